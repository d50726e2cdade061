"""The 95% intervals of `stability` hold the truth as often as they say."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal, stats

import rawsnr
from rawsnr.digits import interval_text
from tests.support import write_nifti

SHAPE, LEVEL, I_SFNR, P_SFNR = (12, 12, 1), 1000.0, 1330, 200
AIR = ((2, 2), (2, 2), (0, 0))
MASK = {"object": np.pad(np.ones(SHAPE), AIR)}


def write_pair(folder, generator, volumes, snr, memory, p_sfnr=np.inf):
    """Two flip angles with independent noise. The scanner's gain and four tissues fluctuate."""

    def courses(count):
        white = generator.standard_normal((count, volumes + 50))
        return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[:, 50:]

    paths = []
    for name, level in (("high", LEVEL), ("low", 0.18 * LEVEL)):
        gain = 1 + courses(1) / I_SFNR + np.repeat(courses(4), 36, axis=0) / p_sfnr
        values = np.pad((level * gain).reshape(*SHAPE, -1), (*AIR, (0, 0)))
        values = np.abs(values + LEVEL / snr * generator.standard_normal(values.shape))
        paths.append(write_nifti(folder / f"{name}.nii", values))
    return paths


def holds(interval, truth):
    return interval is not None and interval[0] <= truth <= (interval[1] or np.inf)


@pytest.mark.parametrize(
    ("volumes", "snr", "memory"), [(40, 1500, 0), (100, 300, 0), (100, 1500, 0.5)]
)
def test_coverage(draws, figure, tmp_path, volumes, snr, memory):
    weighted = I_SFNR**-2 + P_SFNR**-2
    truths = {
        "sfnr": (weighted + snr**-2) ** -0.5,
        "bg_sfnr": snr,
        "p_sfnr": P_SFNR,
        "extra_scan_time_percent": 100 * (P_SFNR / I_SFNR) ** 2,
    }
    hits = {key: [] for key in ("isfnr", *truths)}
    for seed in draws(0, 1, 12, 200):
        generator = np.random.default_rng(seed)
        runs = write_pair(tmp_path, generator, volumes, snr, memory)
        phantom = rawsnr.measure_stability(*runs, masks=MASK)
        region = phantom.summary["regions"]["object"]
        hits["isfnr"].append(holds(region["sw_sfnr_interval"], I_SFNR))
        if region["sw_sfnr"] is None:
            continue
        phantom.save(tmp_path / "phantom", report=False, force=True)
        runs = write_pair(tmp_path, generator, volumes, snr, memory, P_SFNR)
        person = rawsnr.measure_stability(*runs, masks=MASK, isfnr=tmp_path / "phantom")
        assert person.summary["isfnr_interval"] == region["sw_sfnr_interval"]
        for key, truth in truths.items():
            hits[key].append(holds(person.summary["regions"]["object"][f"{key}_interval"], truth))
    for key, found in hits.items():
        figure(key, np.mean(found))
    for key, found in hits.items():
        assert stats.binomtest(sum(found), len(found), 0.95).pvalue > 0.001, (key, np.mean(found))


def test_a_shared_gain_has_the_interval_of_one_variance(tmp_path):
    runs = write_pair(tmp_path, np.random.default_rng(1), 200, 30_000, 0)
    region = rawsnr.measure_stability(*runs, masks=MASK).summary["regions"]["object"]
    expected = np.sqrt(stats.chi2.ppf([0.025, 0.975], 197) / 197)
    assert np.divide(region["sw_sfnr_interval"], region["sw_sfnr"]) == approx(expected, abs=0.01)


def test_raw_runs_show_the_interval_everywhere(simulate, cli, results, tmp_path):
    settings = {"volumes": 40, "snr": 600, "instability": 1 / I_SFNR}
    runs = [simulate(flip_angle=angle, seed=angle, **settings).path for angle in (77, 10)]
    saved = results("stability", *runs, report=True)
    region = saved.summary["regions"]["object"]
    assert region["method"] == "low-snr" and holds(region["sw_sfnr_interval"], I_SFNR)
    text = interval_text(region["sw_sfnr"], region["sw_sfnr_interval"])
    assert text in saved.summary["answer"]["text"][0]
    assert text in (saved.folder / "report.html").read_text("utf-8")
    assert (
        text
        in cli(
            "trend", saved.folder, results("stability", *runs).folder, "-o", tmp_path / "trend"
        ).out
    )


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (1213.4, [1013.2, 1453.9], "1200 (1000 to 1500)"),
        (289.31, [283.2, 295.4], "289 (283 to 295)"),
        (1813.0, [934.0, None], "1800 (930 to ∞)"),
        (None, [934.0, None], "above 930"),
        (4.728, [3.11, 7.29], "4.7 (3.1 to 7.3)"),
        (1330, None, "1330"),
    ],
)
def test_only_meaningful_digits_are_shown(value, interval, text):
    assert interval_text(value, interval) == text
