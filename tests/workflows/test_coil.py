"""`coil` names the element that was given a fault, and no other."""

import numpy as np
import pytest
import scipy.io
from pytest import approx

import rawsnr
from tests.coil_scans import as_scan, flagged, loop_array, with_fault

LABELS = [f"Head:1:H{index}" for index in range(8)]
STATUS = {
    "silent": "dead",
    "zero images": "dead",
    "off": "dead",
    "noisy": "noisy",
    "loud noise lines": "noisy",
    "coupled": "coupled",
    "weak": "weak",
    "low gain": "weak",
    "double gain": None,
}
REAL_ARRAYS = [
    *("ve11_gre.dat", "ve11_epi.dat", "ve11_gre_2rep.dat", "shepp_logan_8ch.h5"),
    *("ve11_pulseq_32ch.dat", "xa61_pulseq_16ch.dat", "pulseq/epi.dat", "pulseq/epi_one_adc.dat"),
    *("pulseq/gre_dicom.dat", "pulseq/gre_short_protocol.dat"),
]


@pytest.fixture(scope="module")
def phantom(real_file):
    stored = scipy.io.loadmat(real_file("phantom_16ch_with_noise.mat"))
    return stored["S"], stored["N"]


def check_phantom(kspace, noise, estimated=False, **keywords):
    scan = as_scan(kspace, None if estimated else noise, dwell_us=2, noise_dwell_us=1)
    return rawsnr.check_coil(scan, accelerations=(), **keywords)


def check(arrays, baseline=None, **keywords):
    return rawsnr.check_coil(as_scan(*arrays, **keywords), baseline=baseline, accelerations=())


@pytest.mark.parametrize("estimated", [False, True], ids=["measured", "estimated"])
@pytest.mark.parametrize("fault", STATUS)
def test_a_fault_in_the_real_phantom_is_named(phantom, fault, estimated, draws):
    if estimated and fault == "loud noise lines":
        pytest.skip("an estimate does not use the noise lines")
    status = STATUS[fault]
    baseline = check_phantom(*phantom, estimated) if status == "weak" else None
    for draw in draws(0, 1, 1, 16):
        channel = (3 + draw) % 16  # channel 3 is the quietest, and so the hardest to find noisy
        # Removing the oversampling left k-space with half of the pass band's noise power.
        faulty = with_fault(fault, channel, *phantom, noise_gain=np.sqrt(0.5 / 0.792))
        result = check_phantom(*faulty, estimated, baseline=baseline)
        named = [channel, (channel + 1) % 16][: {None: 0, "coupled": 2}.get(status, 1)]
        assert flagged(result) == dict.fromkeys(named, status), channel
        assert result.summary["verdict"]["passed"] == (status is None)
        opening = result.summary["answer"]["text"][0].lower()
        assert all(f"channel {index}" in opening for index in named)


def test_another_receiver_gain_and_place_are_no_fault(phantom):
    kspace, noise = phantom
    baseline = check_phantom(kspace, noise)
    doubled = check_phantom(2 * kspace, 2 * noise, baseline=baseline)
    assert doubled.summary["verdict"]["passed"] and not flagged(baseline)
    assert doubled.summary["regions"]["centre"]["snr0_ratio"] == approx(1, abs=1e-3)
    moved = kspace * np.exp(2j * np.pi * 5 * np.arange(96) / 96)[:, None, None]
    assert not flagged(check_phantom(moved, noise, baseline=baseline))
    weak = with_fault("weak", 6, 2 * moved, 2 * noise, 0.8)
    assert flagged(check_phantom(*weak, baseline=baseline)) == {6: "weak"}


@pytest.mark.parametrize("name", REAL_ARRAYS)
def test_real_arrays_pass(real_file, name):
    assert not flagged(rawsnr.check_coil(real_file(name), accelerations=()))


def test_sound_simulated_arrays_pass(draws):
    for seed in draws(0, 1, 10, 200):
        generator = np.random.default_rng(seed)
        count = (2, 64)[seed] if seed < 2 else round(2 ** generator.uniform(1, 6))
        coil = {"snr": 10 ** generator.uniform(1.2, 2.7), "spread": generator.uniform(0.1, 1.5)}
        baseline = check(loop_array(seed, count, **coil))
        again = loop_array(seed, count, shift=generator.uniform(-0.05, 0.05, 2), draw=1, **coil)
        assert not flagged(baseline) and not flagged(check(again, baseline)), seed


@pytest.mark.parametrize("snr", [10, 100, 1000])
def test_an_element_far_from_the_slice_is_sound(snr):
    kspace, noise = loop_array(1, 8, snr=snr, spread=0.1)
    thermal = loop_array(1, 8, snr=0, spread=0.1)[0][..., 2]
    kspace[..., 2] = thermal + 0.04 * (kspace[..., 2] - thermal)
    assert not flagged(check((kspace, noise)))


def test_a_weak_element_is_found_by_its_label_after_the_phantom_moved():
    baseline = check(loop_array(2, 8), channel_labels=LABELS)
    kspace, noise = with_fault("weak", 1, *loop_array(2, 8, shift=(0.06, -0.04), draw=1))
    result = check((kspace[..., ::-1], noise[..., ::-1]), baseline, channel_labels=LABELS[::-1])
    assert flagged(result) == {6: "weak"}
    element = result.summary["elements"][6]
    assert element["baseline_channel"] == 1 and element["snr0_change"] == approx(0.6, abs=0.04)
    assert "channel 6 (Head:1:H1) is weak" in result.warnings[-1]


def test_element_maps_equal_those_of_single_channels(simulate):
    for settings in ({}, {"acceleration": 2}):
        path = simulate(volumes=1, **settings).path
        result, alone = rawsnr.check_coil(path), rawsnr.measure_snr(path, combine="channel:2")
        assert result.maps["element_snr0"][..., 2] == approx(alone.maps["snr0"], abs=0.02)
        optimal = rawsnr.measure_snr(path, combine="optimal").maps["snr0"]
        assert result.maps["snr0"] == approx(optimal, abs=0.02)


def test_centre_and_periphery_of_a_disc_have_their_areas():
    radius = np.hypot(*np.mgrid[-48:48, -48:48])
    disc = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(100.0 * (radius < 40)), norm="ortho"))
    thermal, noise = loop_array(0, 2, size=96, snr=0)
    regions = check((disc[..., None] + thermal, noise)).summary["regions"]
    shares = [regions[n]["voxels"] / regions["object"]["voxels"] for n in ("centre", "periphery")]
    assert shares == approx([1 / 9, 5 / 9], abs=0.02)


def test_the_ratio_follows_the_affines_and_names_another_protocol():
    kspace, noise = loop_array(3, 4, snr=200)
    baseline = check((kspace, noise), affine=np.diag([4.0, 4, 4, 1]), te_ms=5)
    # The same object, three voxels further along in a field of view that is moved back by as much.
    moved = kspace * np.exp(-2j * np.pi * 3 * np.arange(32) / 32)[:, None, None]
    affine = np.diag([4.0, 4, 4, 1])
    affine[0, 3] = -12
    result = check((moved, 2 * noise), baseline, affine=affine, te_ms=5)
    assert np.nanpercentile(result.maps["snr0_ratio"], [1, 99]) == approx(0.5, abs=0.01)
    assert "only 50% of the baseline's" in result.summary["verdict"]["reason"]
    other = check((moved, 2 * noise), baseline, affine=affine, te_ms=30).summary
    assert other["comparison"]["protocol_differences"] == ["the TE (ms) is 30, not 5"]
    assert other["verdict"]["passed"] and "does not measure the coil" in other["answer"]["text"][0]


@pytest.mark.parametrize("count", [8, 12])
def test_another_coil_gets_a_ratio_and_no_weak_elements(count):
    result = check(loop_array(5, count, snr=120), check(loop_array(4, 8)))
    assert not flagged(result) and result.summary["regions"]["centre"]["snr0_ratio"] > 1.3


@pytest.mark.parametrize("fault", ["silent", "off", "noisy", "coupled"])
@pytest.mark.parametrize("command", [rawsnr.measure_snr, rawsnr.reconstruct, rawsnr.check_coil])
def test_other_commands_warn_once(command, fault):
    arrays = with_fault(fault, 3, *loop_array(6, 8, snr=200, spread=0.1))
    warnings = command(as_scan(*arrays, channel_labels=LABELS)).warnings
    named = [text for text in warnings if "Head:1:" in text]
    assert len(named) == 1 and "channel 3 (Head:1:H3)" in named[0]


def test_the_command_and_its_baseline(simulate, results, refusal, tmp_path):
    path, first = simulate(volumes=1).path, tmp_path / "first"
    rawsnr.check_coil(path).save(first, report=False)
    for baseline in (first, first / "summary.json"):
        saved = results("coil", path, "--baseline", baseline, "--date", "2026-01-05", report=True)
        assert saved.summary["regions"]["periphery"]["snr0_ratio"] == approx(1, abs=1e-4)
    assert saved["element_snr0"].shape == (24, 24, 1, 4)
    assert [saved.summary[key] for key in ("coil", "date")] == ["Array", "2026-01-05"]
    assert len((first / "elements.tsv").read_text().splitlines()) == 5
    assert "--virtual-channels" in refusal("coil", path, "--virtual-channels", 2)
    (first / "snr0.nii.gz").write_bytes(b"damaged")
    assert "snr0.nii.gz is missing or damaged" in refusal("coil", path, "--baseline", first)
    with pytest.raises(rawsnr.RawSnrError, match="result of `snr`"):
        rawsnr.check_coil(path, baseline=rawsnr.measure_snr(path))
