"""Simulated spokes and spirals, as the ismrmrd library reads them."""

import ismrmrd
import numpy as np
import pytest

import rawsnr
from rawsnr.errors import RawSnrError

SIZE = 24


def simulated(folder, name="run.h5", **settings):
    """The truth, k as (line, sample, 2), and the samples as (line, channel, sample)."""
    usual = dict(channels=2, matrix=(SIZE, SIZE), snr=1e6, noise="none")
    run = rawsnr.simulate_run(folder / name, **usual | settings)
    if run.settings.format == "ismrmrd-stream":
        with run.path.open("rb") as file:
            lines = list(ismrmrd.ProtocolDeserializer(file).deserialize())[1:]
    else:
        with ismrmrd.File(run.path, "r") as file:
            lines = file["dataset"].acquisitions[:]
    return run, np.array([line.traj for line in lines]), np.array([line.data for line in lines])


@pytest.mark.parametrize("sequence", ["radial", "spiral"])
@pytest.mark.parametrize(
    ("vendor", "sign", "format"), [("siemens", 1, "ismrmrd"), ("other", -1, "ismrmrd-stream")]
)
def test_samples_are_the_spectrum_of_the_truth(tmp_path, sequence, vendor, sign, format):
    run, k, samples = simulated(
        tmp_path, sequence=sequence, vendor=vendor, format=format, volumes=2, turning=True
    )
    waves = np.exp(sign * 2j * np.pi * k[..., None] * (np.arange(SIZE) - SIZE // 2))
    expected = np.einsum(
        "lsx,lsy,xyc->lcs", waves[:, :, 0], waves[:, :, 1], run.signal[:, :, 0], optimize=True
    )
    assert np.linalg.norm(samples - expected / SIZE) < 0.01 * np.linalg.norm(samples)
    assert np.linalg.norm(k, axis=-1).max() == pytest.approx(0.5)
    assert not np.allclose(*np.split(k, 2), atol=0.01)


def test_a_late_gradient_shifts_the_samples_and_not_the_trajectory(tmp_path):
    _, k, prompt = simulated(tmp_path, sequence="radial")
    _, same_k, late = simulated(tmp_path, "late.h5", sequence="radial", gradient_delay=2)
    assert np.array_equal(k, same_k)
    assert np.allclose(late[..., 2:], prompt[..., :-2], atol=1e-4 * np.abs(prompt).max())


def test_undersampling_is_the_gap_at_the_edge_in_nyquist_steps(tmp_path):
    spokes = simulated(tmp_path, sequence="radial", undersampling=2)[1]
    assert np.pi * SIZE / 2 / len(spokes) == pytest.approx(2, rel=0.03)
    arms = simulated(tmp_path, "arms.h5", sequence="spiral", undersampling=2, arms=3)[1]
    turns = np.ptp(np.unwrap(np.angle(arms[0] @ [1, 1j]))) / (2 * np.pi)
    assert SIZE / 2 / (turns * len(arms)) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (dict(sequence="radial", format="twix"), "cannot hold a radial trajectory"),
        (dict(sequence="spiral", acceleration=2), "acceleration needs the sequence epi or"),
        (dict(undersampling=2), "undersampling needs the sequence radial or spiral"),
    ],
)
def test_settings_of_another_sequence_are_refused(tmp_path, settings, cause):
    with pytest.raises(RawSnrError, match=cause):
        simulated(tmp_path, **settings)
