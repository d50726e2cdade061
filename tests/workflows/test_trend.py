"""`trend` of `coil` results marks the scan and the element that were changed."""

import json

import numpy as np
import pytest

import rawsnr
from rawsnr.workflows import summarize_trend
from tests.coil_scans import as_scan, loop_array, with_fault

LABELS = [f"Head:1:H{index}" for index in range(8)]


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    """Eight checks with any gain. The fourth has another TE, and the last a weak element."""
    folders, generator = [], np.random.default_rng(0)
    for week in range(8):
        shift, order = generator.uniform(-0.015, 0.015, 2), generator.permutation(8)
        arrays = loop_array(7, 8, snr=30 if week == 3 else 100, shift=shift, draw=week, spread=0.2)
        arrays = with_fault("weak", 5, *arrays) if week == 7 else arrays
        scan = as_scan(
            *((1 + week) * values[..., order] for values in arrays),
            channel_labels=[LABELS[index] for index in order],
            te_ms=40 if week == 3 else 5,
        )
        folders.append(tmp_path_factory.mktemp("weeks") / f"week-{week}")
        result = rawsnr.check_coil(scan, accelerations=(), date=f"2026-03-{1 + 3 * week:02}")
        result.save(folders[-1], report=False)
    return folders


def test_the_failing_element_and_the_other_protocol_are_named(weeks, results):
    summary = results("trend", *weeks[::-1], report=True).summary
    scans = summary["scans"]
    marked = [[scan["elements"][i]["label"] for i in scan["marked_elements"]] for scan in scans]
    assert marked == [[]] * 7 + [["Head:1:H5"]]
    assert [scan["differences"] for scan in scans if scan["differences"]] == [
        ["the TE (ms) is 40, not 5"]
    ]
    assert "snr0" in scans[3]["outliers"] and not any(scan["outliers"] for scan in scans[:3])
    assert "(Head:1:H5) left its usual SNR₀" in summary["answer"]["text"][0]
    assert "week-3 differs from the other scans" in summary["warnings"][0]


def test_stability_scans_with_another_coil_or_flip_angle_are_named(simulate, tmp_path, weeks):
    summary = rawsnr.measure_stability(simulate(volumes=12, flip_angle=60).path).summary
    paths = [tmp_path / f"{name}.json" for name in "abcd"]
    turned = {"runs": [summary["runs"][0] | {"flip_angle": 30}]}
    for path, change in zip(paths, ({"coil": "Knee"}, {}, turned, {}), strict=True):
        path.write_text(json.dumps(summary | change))
    assert [scan["differences"] for scan in summarize_trend(paths).summary["scans"]] == [
        ["the coil is Knee, not Array"],
        [],
        ["the flip angle (°) is 30, not 60"],
        [],
    ]
    with pytest.raises(rawsnr.RawSnrError, match="one trend for each command"):
        summarize_trend([paths[0], weeks[0]])
