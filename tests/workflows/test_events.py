"""Coil combinations, judged by the activation that they detect."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.io.tables.events import read_events
from rawsnr.warning import WarningLog

NOISES = {
    "thermal": {},
    "physiology": {"signal_noise": 0.01, "serial_correlation": 0.6},
}
HEADER = "onset\tduration\ttrial_type\n"


@pytest.mark.parametrize("noise", NOISES)
def test_null_t_is_standard_for_every_method(simulate, figure, noise):
    run = simulate(channels=16, volumes=90, matrix=(36, 36), tr_s=2, snr=100, **NOISES[noise])
    inside = run.maps["labels"] > 0  # 540 voxels: an SD is known to 3%
    result = rawsnr.compare_weights(run.path, events=run.events, masks=inside)
    methods = result.summary["regions"]["mask"]["methods"]
    assert "starc" in methods
    for name, figures in methods.items():
        assert figure("SD", result.maps[f"t_{name}"][inside].std()) == approx(1, abs=0.1)
        assert figure("rate", figures["false_positive_rate"]) == approx(0.05, abs=0.02)


def test_t_is_nilearns_and_held_out_weights_keep_the_effect(simulate, figure):
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import compute_regressor, run_glm

    run = simulate(channels=16, volumes=150, tr_s=2, snr=100, response=2)
    active = run.maps["activation"]
    result = rawsnr.compare_weights(
        run.path, events=run.events, masks=active, methods=["optimal", "starc"]
    )
    times, events = 2.0 * np.arange(150), run.events
    columns = events["onset"], events["duration"], np.ones(len(events["onset"]))
    model = np.c_[compute_regressor(columns, "spm", times)[0], np.vander(times / 300, 3)]
    series = rawsnr.reconstruct(run.path, combine="optimal").maps["image"][active].T
    fit = run_glm(100 * series / series.mean(axis=0, dtype=float), model)
    expected = compute_contrast(*fit, [1, 0, 0, 0]).stat()
    ratio = result.maps["t_optimal"][active].mean() / expected.mean()
    assert figure("ratio", ratio) == approx(1, abs=0.05)
    for figures in result.summary["regions"]["mask"]["methods"].values():
        assert figures["effect"] == approx(2, abs=0.12)  # 25 voxels: known to 0.04


@pytest.mark.parametrize(
    "scan", [{"slices": 4}, {"slices": 4, "three_d": True}, {"slices": 6, "multiband": 2}]
)
def test_each_slice_is_modelled_at_its_own_time_after_discard(simulate, scan):
    task = {"response": 2, "block_s": 9, "tr_s": 3, "marker_mm": (0.0, 0.0, 0.0)}
    run = simulate(channels=8, volumes=36, snr=2e4, **task, **scan)
    active = run.maps["activation"]
    result = rawsnr.compare_weights(run.path, events=run.events, methods=["rss"], discard=3)
    # An error of an eighth of the TR leaves t near 40.
    assert np.median(result.maps["t_rss"][active]) > 100
    assert result.maps["effect_rss"][active].mean() == approx(2, rel=0.05)
    assert any("add 9 s to each" in text for text in result.summary["warnings"])


def test_weights_that_change_between_blocks_leave_no_step(simulate):
    run = simulate(volumes=60, response=2, signal_drift=0.1)
    generator = np.random.default_rng(0)

    def fickle(statistics):
        return statistics.signal * generator.uniform(0.9, 1.1) ** np.arange(4)

    result = rawsnr.compare_weights(run.path, events=run.events, methods=["rss"], combine=fickle)
    active = run.maps["activation"]
    assert result.maps["t_fickle"][active] == approx(result.maps["t_rss"][active], rel=0.1)


def test_a_condition_is_tested_beside_the_others(simulate, results, tmp_path):
    run, path = simulate(volumes=60, response=2, snr=3000), tmp_path / "events.tsv"
    rows = [f"{onset}\t20\t{'ab'[n % 2]}\n" for n, onset in enumerate(run.events["onset"])]
    path.write_text(HEADER + "".join(rows) + "7\t3\tnothing\n")
    for condition, effect in (("b", 2), ("nothing", 0)):
        options = "--events", path, "--condition", condition, "--methods", "optimal"
        saved = results("weights", run.path, *options, report=not effect)
        assert saved["effect_optimal"][run.maps["activation"]].mean() == approx(effect, abs=0.06)
    page = (saved.folder / "report.html").read_text("utf-8")
    assert "Activation in object" in page and "the nothing events" in page


@pytest.mark.parametrize("acceleration", [1, 2])
def test_another_run_is_judged_with_the_first_ones_weights_and_unfolding(simulate, acceleration):
    scan = {"channels": 8, "acceleration": acceleration}
    first = simulate(volumes=30, snr=100, **scan)
    second = simulate(volumes=40, snr=300, seed=1, response=2, **scan)
    inside, active = second.maps["labels"] > 0, second.maps["activation"]
    result = rawsnr.compare_weights(
        first.path, test=second.path, events=second.events, methods=["starc"], masks=inside
    )
    unfolding = {"calibration": first.path} if acceleration > 1 else {}
    tsnr = rawsnr.measure_snr(second.path, combine=result.weights["starc"], **unfolding).maps[
        "tsnr"
    ]
    assert result.maps["tsnr_held_out_starc"][inside] == approx(tsnr[inside], rel=1e-3)
    assert result.maps["effect_starc"][active].mean() == approx(2, abs=0.15)
    assert result.maps["response_kept_starc"][inside].mean() == approx(1, abs=0.03)


def test_unfit_events_and_test_runs_are_refused(simulate, refusal, tmp_path):
    run, path = simulate(volumes=30).path, tmp_path / "events.tsv"
    for rows, options, cause in [
        ("20\t20\tgo", ("--condition", "stop"), "Choose one of go"),
        ("20000\t20000\tgo", (), "in seconds"),
        ("-50\t500\tgo", (), "is constant"),
        ("20\t-1\tgo", (), "line 2: the duration is negative"),
        ("20\t20\tgo\n1e308\t1e308\tgo", (), "line 3: 1e+308 s is too large"),
    ]:
        path.write_text(HEADER + rows)
        assert cause in refusal("weights", run, "--events", path, *options)
    assert "--events" in refusal("weights", run, "--condition", "go")
    assert "same data" in refusal("weights", run, "--test", run)
    for other, cause in (({"channels": 6}, "their channels"), ({"slices": 2}, "different grids")):
        assert cause in refusal("weights", run, "--test", simulate(volumes=30, **other).path)


def test_events_are_read_as_a_spreadsheet_saves_them(tmp_path):
    path, warnings = tmp_path / "events.csv", WarningLog()
    text = "Run 1\r\nTrial Type;Onset;Duration\r\ngrün;1,5;2\r\n\r\nn/a;10;n/a\r\nlost;n/a;1\r\n"
    path.write_text(text, "utf-16")
    table = read_events(path, warnings)
    assert (table.onsets.tolist(), table.durations.tolist()) == ([1.5, 10], [2, 0])
    assert table.conditions.tolist() == ["grün", ""]
    assert len(warnings.texts) == 2


def test_conditions_that_look_alike_are_named():
    warnings = WarningLog()
    read_events({"onset": [1, 9], "duration": [1, 1], "trial_type": ["go", "Go."]}, warnings)
    assert "'Go.' and 'go'" in warnings.texts[0]
