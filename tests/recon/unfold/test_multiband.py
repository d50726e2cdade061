"""Multiband scans: their slices, noise and leakage, whatever the header says."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.engine.passes import analyse
from rawsnr.engine.unit import Wanted
from rawsnr.simulate.scene import Scene
from rawsnr.study.options import Options
from rawsnr.study.study import open_study
from tests import editing
from tests.limits import multiband_aliases, sense_snr0
from tests.support import relative_error, rms

STACK = {"channels": 32, "slices": 12, "slice_mm": 10.0, "matrix": (28, 48), "fov_mm": 220.0}
STACK |= {"snr": 300, "noise_lines": 512, "subject": "brain"}
SMALL = {"channels": 12, "slices": 4, "slice_mm": 20.0, "multiband": 2, "fov_shift": 3, "snr": 400}
LAYOUTS = [(3, 3, 1), (4, 3, 1), (2, 2, 2), (3, 3, 2)]  # bands, shift factor, R
QUICK = [(1, "product", -1), (3, "cmrr", 1)]  # --long runs all sixteen


def magnitude(run):
    return np.linalg.norm(run.signal, axis=-1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["product", "cmrr"])
@pytest.mark.parametrize("layout", range(4))
def test_slices_noise_and_leakage(simulate, figure, long_only, layout, kind, sign):
    long_only((layout, kind, sign) not in QUICK)
    bands, shift, factor = LAYOUTS[layout]
    settings = STACK | {"multiband": bands, "fov_shift": sign * shift, "acceleration": factor}
    settings |= {"multiband_layout": kind, "format": "ismrmrd" if sign < 0 else "twix"}
    run = simulate(**settings, volumes=14)
    result = rawsnr.measure_snr(run.path, combine="optimal", replicas=10)
    maps, inside = result.maps, run.maps["labels"] > 0
    assert result.affines["mean"] == approx(run.affine, abs=1e-3)
    errors = [relative_error(maps["mean"][..., z], magnitude(run)[..., z]) for z in range(12)]
    assert figure("worst slice", max(errors)) < 0.02
    snr0 = maps["snr0"][inside]
    assert figure("SNR0/tSNR", rms(snr0 / maps["tsnr"][inside])) == approx(1, abs=0.02)
    assert figure("to replicas", rms(snr0 / maps["snr0_replica"][inside])) == approx(1, abs=0.02)
    limit = sense_snr0(run, multiband_aliases(run.settings))[inside]
    assert figure("of the limit", np.median(snr0 / limit)) > 0.9
    figure("g", np.median(maps["gfactor"][inside]))
    weight = result.summary["runs"][0]["unfolding"]["regularization"]
    # Both runs have the same noise, so their difference is the change alone.
    changed = simulate(
        **settings, volumes=2, activation=np.array([0, 0.4]), marker_mm=(15.0, 20.0, -10.0)
    )
    still = simulate(**settings, volumes=2)
    study = open_study("recon", [changed.path, still.path], Options(regularization=weight))
    after, before = (each.volume(1) for each in analyse(study, Wanted(thermal=False, series=True)))
    patch = Scene(changed.settings).patch(5)
    true, difference = 0.4 * magnitude(run)[..., 5][patch].sum(), after - before
    assert figure("kept", difference[..., 5][patch].sum() / true) > 0.97
    leaked = figure("leaked", np.abs(np.delete(difference, 5, axis=2)).sum() / true)
    assert leaked < 0.03
    assert figure("predicted", maps["leakage"][..., 5][patch].mean()) == approx(leaked, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"multiband_layout": "converted", "format": "ismrmrd-stream", "te_ms": (15.0, 35.0)}, {}),
        ({"multiband_layout": "cmrr", "acceleration": 2, "fov_shift": -4, "channels": 20}, {}),
        ({"multiband_layout": "cmrr", "no_rf_volumes": 2, "matrix": (24, 28)}, {}),
        ({"format": "ismrmrd", "vendor": "other", "partial_fourier": 0.75}, {}),
        ({"sequence": "cartesian", "orientation": "oblique"}, {}),
        ({}, {"unfold": "sense"}),
        ({"acceleration": 2, "fov_shift": 2, "channels": 20}, {"unfold": "sense"}),
    ],
    ids=lambda each: "-".join(map(str, each.values())),
)
def test_other_layouts(simulate, figure, settings, options):
    run = simulate(**SMALL | {"matrix": (32, 36), "volumes": 16, "noise_lines": 256} | settings)
    result, inside = rawsnr.measure_snr(run.path, **options), run.maps["labels"] > 0
    suffix = "_echo-1" * ("te_ms" in settings)
    mean, snr0, tsnr, leakage = (
        result.maps[n + suffix][inside] for n in ("mean", "snr0", "tsnr", "leakage")
    )
    assert figure("image", relative_error(mean, magnitude(run)[inside])) < 0.02
    assert rms(snr0 / tsnr) == approx(1, abs=0.03) and np.median(leakage) < 0.02
    assert not any("header" in warning for warning in result.warnings)
    assert any("simulation only" in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", ["product", "cmrr"])
def test_the_reference_and_the_slice_times(simulate, results, cli, kind):
    run = simulate(**SMALL | {"slices": 6, "volumes": 3, "tr_s": 1.2}, multiband_layout=kind)
    saved = results("recon", run.path)
    inside = run.maps["labels"] > 0
    assert relative_error(saved["sbref"][inside], 1.2 * magnitude(run)[inside]) < 0.05
    # Of six slices the second comes first, then the first and the third.
    assert saved.summary["runs"][0]["slice_times_s"] == approx([0.4, 0, 0.8] * 2, abs=0.005)
    text = cli("info", run.path).out
    assert "factor 2, shift 1/3" in text and "0+3 1+4 2+5" in text


@pytest.mark.parametrize(
    ("key", "wrong"), [("lFOVShiftFactor\t = \t3", 2), ("lMultiBandFactor\t = \t2", 4)]
)
def test_a_wrong_header_is_overruled(simulate, key, wrong):
    run = simulate(**SMALL, volumes=2)
    expected = rawsnr.reconstruct(run.path).maps["image"]
    with editing.twix(run.path) as scan:
        scan.replace(key, f"{key[:-1]}{wrong}")
    result = rawsnr.reconstruct(run.path)
    assert np.array_equal(result.maps["image"], expected)
    assert "The data are followed" in " ".join(result.warnings)


def test_volumes_that_do_not_fit_their_reference_are_refused(simulate, refusal):
    path = simulate(**SMALL, volumes=2).path
    with editing.twix(path) as scan:
        for line in scan.images:
            if not line.head["flags"] & 1 << 38:
                line.samples[:] *= np.exp(1j * int(line.head["line"]) ** 2)
    assert "not a clear sum" in refusal("recon", path)
    with editing.twix(path) as scan:
        scan.records = [each for each in scan.records if not each.head["flags"] & 1 << 38]
    assert "0 single-band reference slices" in refusal("recon", path)


def test_kappa_pnc_and_weights(simulate, figure):
    study = SMALL | {"matrix": (28, 30), "volumes": 120, "snr": 180, "noise_lines": 1024}
    runs = [simulate(**study, flip_angle=angle, seed=angle).path for angle in (17, 37, 90)]
    region = rawsnr.fit_kappa(runs, pool_lambda=True).summary["regions"]["object"]
    assert figure("validation ratio", region["validation_ratio"]) == approx(1, abs=0.02)
    alpha = rawsnr.analyze_pnc(runs[2], lambda_=0).summary["regions"]["object"]["alpha_direct"]
    assert figure("alpha", alpha) == approx(0, abs=0.03)
    compared = rawsnr.compare_weights(runs[2], methods=["rss", "optimal"], discard=90)
    methods = compared.summary["regions"]["object"]["methods"]
    assert methods["optimal"]["tsnr_held_out"] > methods["rss"]["tsnr_held_out"]
