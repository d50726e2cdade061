"""Seeded scans of every kind without noise lines, and their true SNR₀."""

from dataclasses import replace

import numpy as np

import rawsnr
from rawsnr.scan.lines import Kind
from rawsnr.scan.stores import ArrayStore
from rawsnr.simulate.coils import CoilArray
from tests.support import ALL_FORMATS, centred_fft

KINDS = ("cartesian", "epi", "3d", "accelerated", "multiband")


def drawn_settings(seed):
    random = np.random.default_rng([seed, 20])
    kind = KINDS[seed % len(KINDS)]
    fewest = {"accelerated": 4, "multiband": 8}.get(kind, 1)
    volumes = int(random.choice([1, 1, 2, 8]))
    settings = {
        "format": random.choice(ALL_FORMATS),
        "sequence": kind if kind in KINDS[:2] else random.choice(KINDS[:2]),
        "channels": int(random.choice([n for n in (1, 2, 4, 8, 20, 32, 64) if n >= fewest])),
        "subject": random.choice(["phantom", "brain"]),
        "matrix": tuple((2 * random.integers(16, 33, 2)).tolist()),
        "slices": int(random.choice([1, 1, 3])),
        "volumes": volumes,
        "snr": float(5 * 200 ** random.random()),
        "partial_fourier": random.choice([1, 1, 0.75]),
        "phase_drift": random.uniform(0, 3),
        "instability": random.uniform(0, 0.003),
        "object_size": random.choice([1, 1.17, 1.3]),
        "centre_mm": (random.uniform(-20, 20), 0.0, 0.0),
        "reference_lines": 16,
    }
    if kind == "3d":
        settings |= {"three_d": True, "slices": 8, "volumes": min(volumes, 2)}
    if kind == "accelerated":
        settings |= {"acceleration": 2 if settings["channels"] < 20 else int(random.choice([2, 3]))}
    if kind == "multiband":
        settings |= {"multiband": 2, "fov_shift": 2, "slices": 4, "slice_mm": 12.0}
        settings |= {"format": "twix", "object_size": min(settings["object_size"], 1.17)}
    if settings["subject"] == "brain":
        settings |= {"signal_noise": (0.005, 0.012, 0.02), "alpha": (0.2, 1.3, 2.5)}
        settings |= {"gain_noise": 0.002, "phase_noise": 0.02}
        settings["motion"] = np.cumsum(random.normal(0, 0.15, (settings["volumes"], 6)), axis=0)
    removes_oversampling = settings["sequence"] == "cartesian" and random.random() < 0.5
    return settings | {"seed": seed, "coil_seed": seed, "noise": "none"}, removes_oversampling


def without_oversampling(scan):
    """The scan as a converter leaves it that keeps the central half of each line's band."""
    lines = scan.lines[scan.lines["kind"] < Kind.NOISE].copy()
    profiles = centred_fft(scan.read(np.flatnonzero(scan.lines["kind"] < Kind.NOISE)), (2,))
    quarter = profiles.shape[2] // 4
    samples = centred_fft(profiles[..., quarter:-quarter], (2,), inverse=True) / np.sqrt(2)
    lines["offset"], lines["samples"] = np.arange(len(lines)), 2 * quarter
    lines["centre_sample"], lines["dwell_us"] = quarter, 2 * lines["dwell_us"]
    oversampling = (1.0, *scan.header.oversampling[1:])
    header = replace(scan.header, oversampling=oversampling, receiver_band=False)
    store = ArrayStore([samples.astype(np.complex64)])
    return replace(scan, lines=lines, header=header, store=store)


def true_noise(run):
    """Keywords that give a reconstruction the simulator's own noise covariance."""
    settings = run.settings
    coils = CoilArray(settings.channels, settings.fov_mm, settings.dwell_us, settings.coil_seed)
    return {"noise": coils.covariance, "noise_dwell": settings.dwell_us, "noise_bandwidth": 1.0}


def against_truth(simulate, seed, combine="rss"):
    """The median of SNR₀ with estimated over that with true noise, and its stated uncertainty."""
    settings, removes_oversampling = drawn_settings(seed)
    run = simulate(**settings)
    scan = rawsnr.open_scan(run.path)
    scan = without_oversampling(scan) if removes_oversampling else scan
    # One weight for both, since its default depends a little on the noise.
    is_folded = settings.get("acceleration", 1) * settings.get("multiband", 1) > 1
    shared = {"combine": combine, "regularization": 1e-3 if is_folded else None}
    try:
        estimated = rawsnr.measure_snr(scan, **shared)
        true = rawsnr.measure_snr(scan, **shared, **true_noise(run))
    finally:
        run.path.unlink()
    inside = run.maps["labels"] > 0
    ratio = np.nanmedian(estimated.maps["snr0"][inside]) / np.nanmedian(true.maps["snr0"][inside])
    return ratio, estimated.summary["noise"]["uncertainty"]
