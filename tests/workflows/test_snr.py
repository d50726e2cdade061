"""SNR₀ against the simulator's truth, and against the SD over time."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests.support import ALL_FORMATS, BOTH_FORMATS, rms, true_snr0

# About 80,000 degrees of freedom give the RMS ratio a sampling error of 0.25%, and 260,000 noise
# samples add 0.1%. The limit of 1% is then more than three standard errors.
LONG = {"matrix": (48, 48), "volumes": 100, "noise_lines": 1024, "snr": 400, "phase_drift": 3.0}
SCANS = {
    "cartesian": {"sequence": "cartesian"},
    "epi": {"centre_mm": (20.0, -10.0, 5.0)},
    "partial_fourier": {"partial_fourier": 0.75, "volumes": 130},
    "3d": {"sequence": "cartesian", "three_d": True, "slices": 4, "matrix": (24, 28)},
}


def true_weights(run):
    signal, (x, y, z) = run.signal.astype(complex), np.array(run.signal.shape[:3]) // 2
    optimal = signal @ np.linalg.inv(run.noise_covariance).T
    return {
        "rss": (signal, 150),
        "whitened-rss": (optimal, 150),
        "optimal": (optimal, 20),
        "birdcage": (signal[x - 2 : x + 3, y - 2 : y + 3, z].mean(axis=(0, 1)), 20),
        "channel:0": (np.eye(signal.shape[-1])[0], 20),
    }


def snr_errors(run, combine, weights, lowest):
    maps = rawsnr.measure_snr(run.path, combine=combine).maps
    with np.errstate(invalid="ignore", divide="ignore"):
        truth = true_snr0(run, weights)
    used = truth > lowest
    return np.median(maps["snr0"][used] / truth[used]) - 1, rms(
        maps["snr0"][used] / maps["tsnr"][used]
    ) - 1


@pytest.mark.parametrize("channels", [1, 12, 32])
@pytest.mark.parametrize("format", BOTH_FORMATS)
@pytest.mark.parametrize("scan", SCANS)
def test_snr0_is_true_for_every_combine(simulate, figure, long_only, scan, format, channels):
    turn = list(SCANS).index(scan) + BOTH_FORMATS.index(format)
    long_only(turn % 2 != channels % 2 if channels < 32 else (scan, format) != ("3d", "twix"))
    seed = channels + len(scan) + 100 * len(format)
    run = simulate(**LONG | SCANS[scan], format=format, channels=channels, seed=seed)
    errors = np.array([snr_errors(run, name, *rest) for name, rest in true_weights(run).items()])
    assert figure("worst median error", np.abs(errors[:, 0]).max()) < 0.01
    assert figure("worst RMS error", np.abs(errors[:, 1]).max()) < 0.01


@pytest.mark.parametrize(
    "settings",
    [
        {"ramp": "sinusoid", "centre_mm": (30.0, 0.0, 0.0)},
        {"ramp": "none"},
        {"sequence": "cartesian", "asymmetric_echo": 0.75, "partial_fourier": 0.75},
        {"sequence": "cartesian", "phase_oversampling": 0.25},
        {"sequence": "cartesian", "phase_resolution": 0.75, "matrix": (48, 40)},
        {"sequence": "cartesian", "averages": 3, "volumes": 60},
        {"matrix": (45, 39)},
        {"three_d": True, "slices": 5, "matrix": (24, 24)},
        {"format": "ismrmrd", "vendor": "other"},
        {"format": "twix-vb", "noise_lines": 4096},
        {"format": "twix-xa", "noise": "inline", "noise_lines": 4096},
        {"format": "ismrmrd-stream", "noise_lines": 4096},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_noise_goes_through_each_step_as_predicted(simulate, settings):
    run = simulate(**LONG | {"volumes": 160} | settings)
    assert snr_errors(run, "rss", run.signal, 150) == approx((0, 0), abs=0.01)


@pytest.mark.parametrize("combine", ["rss", "whitened-rss", "optimal", "birdcage"])
@pytest.mark.parametrize("volumes", [1, 30])
def test_magnitude_bias_is_removed_at_an_snr_of_10(simulate, figure, combine, volumes):
    run = simulate(channels=32, matrix=(64, 64), snr=10, volumes=volumes, noise_lines=256)
    inside = run.maps["labels"] > 0
    maps = rawsnr.measure_snr(run.path, combine=combine).maps
    truth = true_snr0(run, true_weights(run)[combine][0] + 1e-30)
    if combine == "optimal" and volumes == 1:
        # Weights from 9 noisy voxels stray into the other 31 directions, and lose that signal.
        truth = truth / np.sqrt(1 + 31 / 9 / (truth**2 / 2).clip(1))
    assert figure("ratio", np.median(maps["snr0"][inside] / truth[inside])) == approx(1, abs=0.02)


def test_apparent_snr_and_kappa_follow_their_definitions(simulate):
    run = simulate(channels=12, volumes=10, noise_lines=512, snr=300)
    inside, maps = run.maps["labels"] > 0, rawsnr.measure_snr(run.path).maps
    apparent = np.linalg.norm(run.signal, axis=-1) / np.sqrt(run.noise_covariance.trace().real / 24)
    assert maps["snr0_apparent"][inside] == approx(apparent[inside], rel=0.015)
    assert maps["kappa"][inside] == approx(run.maps["kappa"][inside], rel=0.015)


@pytest.mark.parametrize("scan", SCANS)
def test_derived_and_measured_b_agree(simulate, figure, scan):
    run = simulate(**LONG | SCANS[scan] | {"volumes": 30}, flip_angle=0, channels=8, noise="none")
    noise = rawsnr.estimate_noise(run.path).summary["noise"]
    assert figure("ratio", noise["b_measured"] / noise["b"]) == approx(1, abs=0.01)


def test_every_source_of_noise_gives_the_same_map(simulate, results):
    run = simulate(channels=8, volumes=4, noise_lines=512)
    no_rf = simulate(channels=8, flip_angle=0, volumes=120, noise="none", seed=1, dwell_us=6.0)
    stored = results("noise", no_rf.path).folder / "noise.npz"
    other = simulate(channels=8, format="ismrmrd", noise_lines=512, seed=2)
    inside = run.maps["labels"] > 0
    for noise in (no_rf.path, stored, other.path):
        snr0 = results("snr", run.path, "--noise", noise)["snr0"]
        assert np.median(snr0[inside] / run.maps["snr0"][inside]) == approx(1, abs=0.01)


def test_overrides_scale_snr_as_their_square_roots(simulate):
    path = simulate(sequence="cartesian").path

    def snr0(**options):
        return rawsnr.measure_snr(path, **options).summary["regions"]["object"]["snr0"]

    assert snr0(noise_dwell=20) / snr0(noise_dwell=5) == approx(0.5, rel=0.01)
    assert snr0(noise_bandwidth=1) / snr0(noise_bandwidth=0.64) == approx(1.25, rel=0.01)


@pytest.mark.parametrize("format", ALL_FORMATS)
def test_echoes_get_their_own_maps(simulate, results, format):
    saved = results("snr", simulate(format=format, te_ms=(10.0, 35.0, 60.0), snr=500).path)
    means = [saved.summary["regions"]["object"][f"snr0_echo-{echo}"] for echo in (1, 2, 3)]
    assert np.diff(np.log(means)) == approx([-0.5, -0.5], abs=0.01)  # T2* is 50 ms


@pytest.mark.parametrize("scan", SCANS)
def test_pseudo_replicas_agree_with_the_analytic_map(simulate, scan):
    run = simulate(**SCANS[scan] | {"volumes": 1})
    maps = rawsnr.measure_snr(run.path, replicas=400).maps
    inside = run.maps["labels"] > 0
    assert rms(maps["snr0"][inside] / maps["snr0_replica"][inside]) == approx(1, abs=0.01)


def test_discard_detrend_and_confounds_match_a_plain_regression(simulate):
    path = simulate(volumes=30, signal_drift=0.05).path
    confounds = np.random.default_rng(0).standard_normal((30, 3))
    series = np.asarray(rawsnr.reconstruct(path).maps["image"], float)[..., 5:].reshape(-1, 25).T
    design = np.c_[np.vander(np.arange(25.0), 2), confounds[5:]]
    expected = series.mean(axis=0) / np.sqrt(np.linalg.lstsq(design, series)[1] / (25 - 5))
    result = rawsnr.measure_snr(path, discard=5, detrend=1, confounds=confounds)
    assert result.maps["tsnr"].ravel() == approx(expected, rel=1e-4)


@pytest.mark.parametrize("volumes", [1, 30])
@pytest.mark.parametrize(("dwell", "verdict"), [(20, "too low"), (1.25, "too high")])
def test_noise_at_the_wrong_level_is_noticed(simulate, volumes, dwell, verdict):
    result = rawsnr.measure_snr(simulate(volumes=volumes, matrix=(48, 48)).path, noise_dwell=dwell)
    assert any(verdict in warning for warning in result.warnings)


@pytest.mark.parametrize("volumes", [1, 30])
@pytest.mark.parametrize("settings", [{}, {"partial_fourier": 0.625}, {"acceleration": 2}])
def test_an_ordinary_scan_gives_no_warning(simulate, volumes, settings):
    run = simulate(volumes=volumes, slices=3, matrix=(48, 48), channels=8, snr=1000, **settings)
    assert rawsnr.measure_snr(run.path).warnings == []
