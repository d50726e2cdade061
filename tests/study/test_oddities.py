"""Scans that their headers do not describe come out right, or are refused for their true cause."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.odd_scans import ODDITIES, REFUSED, VOXEL_MM, OddScan
from tests.support import relative_error

# What a warning must say of each oddity.
WARNINGS = {
    "no_rf_head": "no-RF volumes are left out",
    "no_rf_tail": "no-RF volumes are left out",
    "bright_start": "steady state",
    "no_navigators": "from the image itself",
    "turned": "from the image itself",
    "unflagged": "none is flagged",
    "echo_dwell": "stated dwell time",
    "wrong_noise_dwell": "assumed dwell time",
    "long_beat": "cardiac phases 3 are incomplete",
    "metres": "metres",
    "small_fov": "smaller field of view",
    "second_encoding": "encoding spaces",
}


def check(scan, folder):
    source = scan.build(folder)
    if causes := scan.oddities & set(REFUSED):
        with pytest.raises(rawsnr.RawSnrError, match=REFUSED[causes.pop()]):
            rawsnr.measure_snr(source, **scan.options)
        return None
    result = rawsnr.measure_snr(source, **scan.options)
    runs, inside = result.summary["runs"], scan.inside
    assert len(runs) == scan.echoes * (1 + scan.has("long_beat"))
    for index, run in enumerate(runs):
        suffix, echo = (
            f"_{run['series']}" * bool(run["series"]),
            index // (len(runs) // scan.echoes),
        )
        true = scan.snr0 * 0.8**echo * (1 + 0.4 * echo * scan.has("echo_dwell"))
        true = true / np.sqrt(getattr(scan, "ramp_penalty", 1))
        mean, image = result.maps["mean" + suffix], np.linalg.norm(scan.signal, axis=-1) * 0.8**echo
        noise = np.sqrt(scan.covariance.trace().real / len(scan.counted)) / np.median(image[inside])
        bright = image > 0.3 * np.median(image[inside])
        assert relative_error(mean[bright], image[bright]) < 0.02 + noise
        assert (
            np.median(mean[~bright] - image[~bright])
            < 0.02 * image.max() + noise * image.max() * len(scan.counted) ** 0.5
        )
        # A level that is read off the image lines has their sampling error, up to 4% in one volume.
        from_lines = scan.has("wrong_noise_dwell") or (echo and scan.has("echo_dwell"))
        if scan.has("wrong_noise_dwell") and scan.covariance.size * scan.volumes * scan.slices == 1:
            notes = [
                each
                for each in run["assumptions"]
                if "dwell" in each["what"] and "noise" in each["what"]
            ]
            if notes[0]["confirmed"] is None:  # too few samples to tell, and the result says so
                continue
        n_lines = scan.size[1] * scan.slices * scan.volumes
        tolerance = 0.04 + 0.6 * bool(from_lines) / np.sqrt(n_lines)
        assert np.median(result.maps["snr0" + suffix][inside] / true[inside]) == approx(
            1, abs=tolerance
        )
        assert run["volumes_used"] == len(scan.counted)
        if scan.volumes > 1:
            tsnr = result.maps["tsnr" + suffix][inside]
            # 7 degrees of freedom in 200 voxels give this RMS an error of 2%.
            assert np.sqrt(np.mean((true[inside] / tsnr) ** 2)) == approx(1, abs=0.08)
            assert run["tr_s"] == approx(scan.tr_s, rel=0.01)
        assert run["voxel_mm"] == approx([VOXEL_MM] * 3)
        if scan.format != "arrays":
            assert result.affines["mean" + suffix][2, 3] == approx(scan.table_mm, abs=1e-3)
            assert run["te_ms"] == 15 + 20 * echo
    return result


def one_of(oddity, format):
    scan = OddScan({oddity}, format, format != "arrays", volumes=18, seed=len(oddity))
    scan.epi = not scan.suits(oddity)
    return scan


CASES = [
    (oddity, format)
    for oddity in [*ODDITIES, *REFUSED]
    for format in ("hdf5", "stream", "twix", "arrays")
    if one_of(oddity, format).suits(oddity)
    and (format != "stream" or oddity in ("ramps", "other_messages"))
]


@pytest.mark.parametrize(("oddity", "format"), CASES)
def test_each_oddity(oddity, format, tmp_path):
    result = check(one_of(oddity, format), tmp_path)
    if oddity in WARNINGS:
        assert WARNINGS[oddity] in " ".join(result.warnings)
    if oddity == "loud_element":
        assert "channel 2" in " ".join(result.warnings)


@pytest.mark.parametrize("part", range(4))
def test_oddities_in_combination(part, draws, tmp_path):
    failures = []
    for seed in draws(part, 4, 16, 2000):
        scan = OddScan.draw(seed)
        try:
            check(scan, tmp_path)
        except (Exception, pytest.fail.Exception) as error:
            failures.append(f"{scan!r:.220}: {error!r:.260}")
        (tmp_path / f"odd-{seed}.raw").unlink(missing_ok=True)
    assert not failures, "\n".join(failures)


def test_navigators_show_the_direction_where_one_channels_image_cannot(tmp_path):
    scan = OddScan.draw(345)
    assert (scan.oddities, scan.channels) == ({"shots", "unflagged"}, 1)
    check(scan, tmp_path)


def test_a_wrong_dwell_time_is_corrected_though_signal_reaches_the_outer_lines(tmp_path):
    assert "may still be low" in " ".join(check(OddScan.draw(1211), tmp_path).warnings)
