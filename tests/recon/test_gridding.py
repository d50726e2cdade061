"""Spokes and spirals from arrays, against Gaussian blobs, whose transform is known everywhere."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.recon.gridding.noise import noise_gain
from rawsnr.sampling.noncartesian.coverage import Samples
from rawsnr.sampling.noncartesian.density import voronoi_areas
from rawsnr.workflows import describe_scan

N = 32
GOLDEN = np.pi * (5**0.5 - 1) / 2
PLACES = np.array([0, 0.2 + 0.1j, -0.15 + 0.2j, -0.1 - 0.22j, 0.15 - 0.15j])  # fields of view
WIDTHS = np.array([0.12, 0.05, 0.06, 0.045, 0.07])
GAINS = np.random.default_rng(0).normal(size=(4, 5, 2)) @ [1, 1j] + 2  # (channel, blob)


class PicklingExecutor(ThreadPoolExecutor):
    def submit(self, task):
        return super().submit(pickle.loads(pickle.dumps(task)))


def spokes(count=56, first=0, step=GOLDEN):
    return np.outer(np.exp(1j * step * (first + np.arange(count))), np.arange(-N, N) / 2)


def spiral(arms=4, turns=4.5):
    along = np.linspace(0, 1, 500) ** 0.7
    angles = 2 * np.pi * (np.arange(arms)[:, None] / arms + turns * along)
    return N / 2 * along * np.exp(1j * angles)


def signal(k):
    """(..., channel, line, sample) for complex k (..., line, sample)."""
    k = k[..., None]
    exponent = -2 * (np.pi * WIDTHS * np.abs(k)) ** 2 - 2j * np.pi * (k * PLACES.conj()).real
    return np.moveaxis(N * 2 * np.pi * WIDTHS**2 * np.exp(exponent) @ GAINS.T, -1, -3)


def truth():
    x = (np.arange(N) - N // 2) / N
    distances = np.abs(np.add.outer(x, 1j * x)[..., None] - PLACES)
    return np.exp(-(distances**2) / (2 * WIDTHS**2)) @ GAINS.T


def noise(shape, seed, sd=0.02):
    """Lines through a filter that falls off, to one side more, so that the variance is uneven."""
    white = np.random.default_rng(seed).normal(scale=sd, size=(*shape[:-1], shape[-1] + 2, 2))
    white = white @ [1, 1j]
    return white[..., 1:-1] + (0.2 + 0.15j) * white[..., 2:] + 0.2 * white[..., :-2]


def scan_of(k, kspace=None, weights=None, axes="channel phase read", **options):
    columns = [k.real, k.imag] + ([] if weights is None else [weights])
    kspace = signal(k) if kspace is None else kspace
    trajectory = np.stack(columns, axis=-1)
    return rawsnr.Scan.from_arrays(kspace, axes=axes, trajectory=trajectory, matrix=N, **options)


def noisy_scan(k, clean, axes="volume channel phase read"):
    lines = noise((4, 1500, k.shape[-1] if k.shape[-1] < 100 else 64), 1)
    options = {"noise": lines, "noise_dwell_us": 1, "readout_oversampling": 2, "tr_s": 1}
    return scan_of(k, clean + noise(clean.shape, 2), axes=axes, **options)


def error_of(scan, **options):
    result = rawsnr.reconstruct(scan, channel_images=True, **options)
    images = np.reshape(result.maps["channel_images"], (N, N, 4))
    x = np.arange(N) - N // 2
    in_disc = np.hypot(x[:, None], x) < N / 2
    error = np.linalg.norm((images - truth())[in_disc]) / np.linalg.norm(truth()[in_disc])
    return error, result.summary


@pytest.mark.parametrize(
    ("k", "limit"),
    [
        (spokes(), 0.005),
        (spokes(104, step=2 * np.pi / 104), 0.005),  # every spoke has an opposite
        (spokes(110, step=2 * GOLDEN)[:, N:], 0.01),
        (spiral(), 0.005),
    ],
    ids=["golden", "opposed", "centre-out", "spiral"],
)
def test_images_are_the_object(k, limit):
    error, summary = error_of(scan_of(k))
    assert error < limit and not summary["warnings"]
    assert summary["runs"][0]["spoke_shift"] is None


def test_voronoi_cells_of_a_sheared_lattice_have_its_area():
    k = np.add.outer((0.3 + 0.7j) * np.arange(-9, 10), 0.5 * np.arange(-9, 10))
    assert voronoi_areas(np.vstack([k, k]))[3:16, 3:16] == approx(0.7 * 0.5 / 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_variance_is_that_of_the_whole_operator(seed):
    generator, k = np.random.default_rng(seed), spiral()[:, ::4]
    weights, sign = generator.uniform(size=k.shape), (-1) ** seed
    taps = np.pad(generator.normal(size=(4, 2)) @ [1, 1j], (0, k.shape[1] - 4))
    x, y = (np.arange(12) - 6) / 12, (np.arange(9) - 4) / 9
    phases = x[:, None, None, None] * k.real + y[:, None, None] * k.imag
    rows = np.pad(weights * np.exp(sign * 2j * np.pi * phases), [(0, 0)] * 3 + [(0, 3)])
    on_white = sum(tap * np.roll(rows, -lag, axis=-1) for lag, tap in enumerate(taps[:4]))
    gain = noise_gain(Samples(k, weights), np.abs(np.fft.fft(taps)) ** 2, (12, 9), sign)
    assert gain == approx(np.sum(np.abs(on_white) ** 2, axis=(2, 3)), rel=3e-3)


@pytest.mark.parametrize(
    ("k", "options"),
    [
        (np.array([spokes(first=56 * volume) for volume in range(80)]), {}),
        (spiral(), {"filter": "hann", "virtual_channels": 3}),
    ],
    ids=["turning spokes", "spiral"],
)
def test_snr0_is_the_tsnr_of_a_phantom_and_that_of_replicas(k, options):
    clean = np.broadcast_to(signal(k), (80, 4, *k.shape[-2:]))
    result = rawsnr.measure_snr(noisy_scan(k, clean), combine="optimal", replicas=80, **options)
    radii = np.hypot(*np.ogrid[-N // 2 : N // 2, -N // 2 : N // 2])[..., None] / N
    # 80 draws in some 60 independent voxels know a ratio to 1%.
    for region in (radii < 0.25, (radii > 0.25) & (result.maps["snr0"] > 8)):
        for other in ("tsnr", "snr0_replica"):
            assert np.mean(result.maps["snr0"][region] / result.maps[other][region]) == approx(
                1, abs=0.03
            )
    assert not [text for text in result.summary["warnings"] if "noise" in text]


def test_a_stack_has_its_slices_and_its_noise_also_from_pickled_tasks():
    k, profile = spokes(), np.array([1.0, 2, 4, 3])
    partitions = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profile), norm="ortho"))
    clean = np.tile(partitions[:, None, None, None] * signal(k), (30, 1, 1, 1, 1))
    scan = noisy_scan(k, clean, "volume partition channel phase read")
    result = rawsnr.measure_snr(scan)
    expected = np.linalg.norm(truth(), axis=2)[..., None] * profile
    inside = expected > 1
    assert result.maps["mean"][inside] == approx(expected[inside], rel=0.02)
    assert np.mean((result.maps["snr0"] / result.maps["tsnr"])[inside]) == approx(1, abs=0.03)
    assert not result.summary["warnings"]
    with PicklingExecutor(1) as executor:
        assert rawsnr.measure_snr(scan, executor=executor).maps["tsnr"] == approx(
            result.maps["tsnr"]
        )


@pytest.mark.parametrize("step", [GOLDEN, np.pi / 56, 2 * np.pi / 55])
@pytest.mark.parametrize("shift", [(0.2, 0.1, 0.03), (-1.1, -0.8, 0)])
def test_a_gradient_delay_is_found_and_corrected(step, shift):
    k = spokes(step=step)
    cos, sin = (part(k[:, -1:] / np.abs(k[:, -1:])) for part in (np.real, np.imag))
    late = k + shift[0] * cos + shift[2] * sin + 1j * (shift[2] * cos + shift[1] * sin)
    kspace = signal(late) * np.exp(0.1j * cos) + noise((4, *k.shape), 0, 0.003)
    error, summary = error_of(scan_of(k, kspace))
    assert summary["runs"][0]["spoke_shift"] == approx(shift, abs=0.01)
    assert error < 0.02


def test_spokes_that_breathe_or_hold_only_noise_show_no_delay():
    k, levels = spokes(), 1 + 0.05 * np.random.default_rng(0).normal(size=(56, 1))
    for kspace in (signal(k) * levels, noise((4, *k.shape), 0)):
        assert error_of(scan_of(k, kspace))[1]["runs"][0]["spoke_shift"] is None


def test_stated_weights_are_used_unless_they_contradict_the_trajectory():
    k = spokes()
    tapered = 7 * np.abs(k).clip(0.1, 10)
    result = rawsnr.reconstruct(scan_of(k, weights=tapered), channel_images=True)
    x = (np.arange(N) - N // 2) / N
    along_x, along_y = (np.exp(2j * np.pi * np.outer(x, part)) for part in (k.real, k.imag))
    direct = along_x * (tapered * signal(k)[0]).ravel() @ along_y.T
    image = np.reshape(result.maps["channel_images"], (N, N, 4))[..., 0]
    assert image / np.linalg.norm(image) == approx(direct / np.linalg.norm(direct), abs=1e-4)
    error, summary = error_of(scan_of(k, weights=1 / (1 + np.abs(k))))
    assert error < 0.005 and "do not fit its trajectory" in summary["warnings"][0]


@pytest.mark.parametrize(("k", "factor"), [(spokes(21), np.pi * 16 / 21), (spiral(2), 16 / 9)])
def test_undersampling_is_stated_and_warned_of(k, factor):
    summary = describe_scan(scan_of(k))
    assert summary["series"][0]["edge_undersampling"] == approx(factor, rel=0.02)
    assert "streaks" in summary["warnings"][0]


def test_what_gridding_cannot_do_is_refused_by_name():
    with pytest.raises(rawsnr.RawSnrError, match=r"undersampled 10.1-fold, and the limit is 8"):
        rawsnr.reconstruct(scan_of(spokes(5)))
    for flag, value in (("unfold", "sense"), ("correct_frequency", True), ("regularization", 1)):
        with pytest.raises(rawsnr.RawSnrError, match=f"radial.*--{flag.replace('_', '-')}"):
            rawsnr.reconstruct(scan_of(spokes()), **{flag: value})


def test_the_delay_of_real_spokes_over_half_a_circle_brings_them_nearer_to_a_cartesian_scan(
    real_file, monkeypatch
):
    def image(name):
        return np.ravel(rawsnr.reconstruct(real_file(f"pulseq/{name}.dat")).maps["image"])

    cartesian, corrected = image("gre_dicom"), image("radial")
    monkeypatch.setattr("rawsnr.study.open_scan.with_spoke_delay", lambda scan, plan: plan)
    with_delay, without = np.corrcoef([cartesian, image("radial"), corrected])[0, 1:]
    assert without > max(with_delay, 0.97)
