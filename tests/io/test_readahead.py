import sys

import numpy as np
import pytest

import rawsnr
from rawsnr.io import readahead


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells its free memory")
@pytest.mark.parametrize("layout", ["twix", "ismrmrd", "ismrmrd-stream"])
def test_of_a_file_larger_than_memory_only_the_headers_are_fetched(layout, tmp_path, monkeypatch):
    settings = {"channels": 32, "matrix": (64, 32), "slices": 2, "volumes": 3, "noise_lines": 4}
    path = rawsnr.simulate_run(tmp_path / "run", format=layout, **settings).path
    expected, announced = rawsnr.open_scan(path).lines, []
    monkeypatch.setattr(readahead, "_available_bytes", lambda: 1)
    monkeypatch.setattr(readahead, "announce", lambda _, *where: announced.append(where))
    np.testing.assert_array_equal(rawsnr.open_scan(path).lines, expected)
    starts, counts = np.array(sorted(announced)).T
    assert counts.sum() < 0.05 * path.stat().st_size
    nearest = starts[np.searchsorted(starts, expected["offset"]) - 1]
    assert np.mean((expected["offset"] - nearest) % 2**40 < 4096) > 0.9
