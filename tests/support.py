"""Helpers that several test files share."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import typer

from rawsnr.cli.app import build_app

ALL_FORMATS = ["twix", "twix-vb", "twix-xa", "ismrmrd", "ismrmrd-stream"]
BOTH_FORMATS = ["twix", "ismrmrd"]


class Saved:
    """An output folder, read as an outside script would."""

    def __init__(self, folder):
        self.folder = folder
        text = (folder / "summary.json").read_text("utf-8")
        self.summary = json.loads(text, parse_constant=_not_strict)
        self.warnings = " ".join(self.summary["warnings"])

    def image(self, name):
        return nibabel.load(self.folder / f"{name}.nii.gz")

    def __getitem__(self, name):
        return np.asarray(self.image(name).dataobj)

    @property
    def files(self):
        return {path.name for path in self.folder.iterdir()}


def _not_strict(constant):
    raise AssertionError(f"{constant} is not strict JSON")


def rms(values):
    return np.sqrt(np.mean(np.abs(values).astype(float) ** 2))


def relative_error(values, expected):
    assert np.shape(values) == np.shape(expected)
    return rms(values - expected) / rms(expected)


def complex_noise(generator, shape):
    """Unit SD in the real and the imaginary part."""
    return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)


def random_covariance(generator, n_channels):
    mixing = complex_noise(generator, (n_channels, 3 * n_channels))
    return mixing @ mixing.conj().T / (6 * n_channels)


def centred_fft(values, axes, inverse=False):
    transform = np.fft.ifftn if inverse else np.fft.fftn
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axes), None, axes, "ortho"), axes)


def true_snr0(run, weights):
    """√2 |wᴴS| / √(wᴴΨw) from the simulator's truth."""
    weights = np.broadcast_to(weights, run.signal.shape).astype(complex)
    variance = np.einsum("...i,ij,...j", weights.conj(), run.noise_covariance, weights).real
    return np.abs(np.sum(weights.conj() * run.signal, axis=-1)) * np.sqrt(2 / variance)


def textbook_g(aliases):
    """(..., alias): √([(EᴴE)⁻¹]ᵢᵢ [EᴴE]ᵢᵢ) from whitened (..., channel) maps, zero in air."""
    encoding = np.stack(aliases, -1).astype(complex)
    normal = encoding.conj().mT @ encoding
    return np.sqrt(np.einsum("...ii,...ii->...i", np.linalg.pinv(normal), normal).real)


def write_nifti(path, values, affine=None, tr_s=2.0, kind=nibabel.Nifti1Image):
    affine = np.diag([3.0, 3, 3, 1]) if affine is None else affine
    values = values.astype(np.uint8) if values.dtype == bool else values
    image = kind(values.astype(np.float32) if values.dtype == float else values, affine)
    image.header["pixdim"][4] = tr_s or 0
    image.header.set_xyzt_units("mm", "sec" if tr_s else None)
    nibabel.save(image, path)
    return path


def bids_errors(dataset):
    program = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    done = subprocess.run([program, "--json", dataset], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert report["summary"]["totalFiles"] > 2
    return [each for each in report["issues"]["issues"] if each["severity"] == "error"]


def flags_of(command):
    """The spellings of each of a command's options."""
    parameters = typer.main.get_command(build_app([command])).commands[command].params
    return [each.opts for each in parameters if each.opts[0].startswith("-")]
