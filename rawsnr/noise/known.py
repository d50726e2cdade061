"""A covariance matrix that the user already has."""

import zipfile
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike, file_kind, reading
from rawsnr.io.tables.matrices import read_square_matrix
from rawsnr.noise.checks import channel_faults
from rawsnr.noise.covariance import is_covariance
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.noise.model import EXACT, NoiseModel
from rawsnr.noise.spectrum import stated_bandwidth, typical_filter
from rawsnr.scan.header import Header
from rawsnr.warning import WarningLog

_MOST_BYTES = 2**25  # 512 channels as text
_TEXT_PRECISION = 1e-3


def read_matrix(path: PathLike) -> tuple[np.ndarray, float | None] | None:
    """The matrix in a .npy, a plain .npz or a text file, and any `dwell_us`; else None."""
    path = Path(path)
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            return None
        with path.open("rb") as file:
            start = file.read(64)
        try:
            if start.startswith(b"\x93NUMPY"):
                return np.array(np.load(path, mmap_mode="r")), None
            if start.startswith(b"PK"):
                return _from_archive(path)
        except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile):
            return None
    matrix = read_square_matrix(path) if file_kind(path) == "unknown" else None
    return None if matrix is None else (matrix, None)


def _from_archive(path: Path) -> tuple[np.ndarray, float | None] | None:
    with zipfile.ZipFile(path) as packed:
        sizes = {entry.filename: entry.file_size for entry in packed.infolist()}
    if "format.npy" in sizes or "covariance.npy" not in sizes or max(sizes.values()) > _MOST_BYTES:
        return None
    with np.load(path) as arrays:
        return arrays["covariance"], float(arrays["dwell_us"]) if "dwell_us" in arrays else None


def known_noise(
    matrix: np.ndarray, name: str, dwell_us: float | None, header: Header
) -> NoiseMeasurement:
    """From Ψ = E[n nᴴ] of raw samples. The filter is the one that the scan's header states."""
    if matrix.dtype.kind not in "iufc" or not is_covariance(
        matrix.astype(complex), _TEXT_PRECISION
    ):
        raise RawSnrError(
            f"{name} is not a covariance matrix: it must be square, Hermitian and positive. Give "
            "E[n nᴴ] of the raw samples; noise samples themselves go to `Scan.from_arrays`."
        )
    require(
        dwell_us and 0 < dwell_us < 1e5,
        f"{name} needs the dwell time at which it was measured. Give --noise-dwell in µs.",
    )
    covariance = (matrix.astype(complex) + matrix.conj().T) / 2
    warnings = WarningLog()
    dead = channel_faults(covariance, (), name, warnings)
    bandwidth, origin = stated_bandwidth(header)
    model = NoiseModel(
        covariance=covariance,
        labels=(),
        dwell_us=dwell_us or 0.0,
        bandwidth=bandwidth,
        filter_shape=typical_filter(bandwidth),
        n_samples=EXACT,
        line_samples=0,
        source=name,
        dwell_origin="given by the user",
        bandwidth_origin=origin,
        warnings=tuple(warnings),
    )
    return NoiseMeasurement(model, dead_channels=tuple(dead))
