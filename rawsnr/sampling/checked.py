"""The checks of a scan's lines against their samples, which come before any plan."""

from rawsnr.runtime.ahead import may_be_done_ahead
from rawsnr.sampling.evidence import checked_sampling
from rawsnr.sampling.plain_reading import read_plainly
from rawsnr.scan.model import Scan
from rawsnr.scan.padding import without_padding


@may_be_done_ahead
def checked_lines(scan: Scan) -> Scan:
    """The scan without stored zeros, and with its lines' directions as the samples show them."""
    if scan.trajectory is not None:  # it places every sample, and lines are no rows of a grid
        return scan
    return checked_sampling(read_plainly(without_padding(scan)))
