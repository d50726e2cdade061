"""EPI as tutorials write it: no navigators, and a field of view that is cropped or read one way."""

import numpy as np
import pypulseq as pp
import pytest

import rawsnr
from tests import pulseq_scans as written
from tests.pulseq_scans import FOV, SYSTEM, THICKNESS
from tests.support import relative_error


def epi(rows, flyback):
    """24 × 24 voxels, whose phase axis is oversampled to `rows`."""
    sequence, step = pp.Sequence(SYSTEM), 24 / rows / FOV
    sequence.set_definition("FOV", [FOV, FOV, THICKNESS])
    rf, select, rephase = written._pulse(THICKNESS)
    read = pp.make_trapezoid("x", flat_area=24 / FOV, flat_time=4.8e-4, system=SYSTEM)
    adc = pp.make_adc(24, duration=read.flat_time, delay=read.rise_time)
    back = pp.make_trapezoid("x", area=-read.area, system=SYSTEM)
    sequence.add_block(rf, select)
    sequence.add_block(
        rephase, written._lobe("x", -read.area / 2), written._lobe("y", -rows / 2 * step)
    )
    for row in range(rows):
        sequence.add_block(pp.scale_grad(read, 1 if flyback else (-1) ** row), adc)
        sequence.add_block(pp.make_trapezoid("y", area=step, system=SYSTEM), *[back] * flyback)
    return sequence


@pytest.mark.parametrize(("rows", "flyback"), [(32, False), (24, True)])
def test_it_gives_the_image_and_counts_as_epi(tmp_path, rows, flyback):
    scan = written.scan(epi(rows, flyback), tmp_path, snr=2000)
    result = rawsnr.reconstruct(scan.path)
    expected = scan.image[scan.inside] * np.sqrt(rows / 24)
    assert relative_error(result.maps["mean"][scan.inside], expected) < 0.01
    assert result.summary["runs"][0]["epi"]
