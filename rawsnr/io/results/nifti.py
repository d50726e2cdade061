"""Maps and series, written as NIfTI and read back."""

import zlib
from collections.abc import Iterable
from math import prod
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip_threaded
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from rawsnr.errors import RawSnrError
from rawsnr.grid import Grid
from rawsnr.runtime.parallel import usable_cores
from rawsnr.runtime.scratch import Scratch

_MOST_VALUES_IN_MEMORY = 2**26
_BYTES_PER_THREAD = 2**21


def _nibabel_header(shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> Any:
    """The header of an array on `grid`. NIfTI-2 is used if an axis is too long for 1."""
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_slope_inter(1, 0)
    header.set_dim_info(0, 1, 2)
    header.set_xyzt_units("mm", "sec")
    if grid.located:
        header.set_qform(grid.affine, "scanner")
        header.set_sform(grid.affine, "scanner")
    header["pixdim"][1:5] = *grid.voxel_mm, grid.tr_s or 0
    return header


def _header(shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> bytes:
    """The bytes of a NIfTI file up to its voxels."""
    header = _nibabel_header(shape, dtype, grid)
    header.set_data_offset(header.single_vox_offset)
    return bytes(header.binaryblock).ljust(header.single_vox_offset, b"\0")


def as_image(values: np.ndarray, grid: Grid) -> Any:
    """A nibabel image of `values`, with the header that its file would have."""
    header = _nibabel_header(values.shape, values.dtype, grid)
    is_long = isinstance(header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if is_long else nibabel.Nifti1Image
    return kind(values, header.get_best_affine(), header)


def read_map(path: Path) -> tuple[np.ndarray, Grid]:
    """A map or series that rawsnr wrote. A long series is mapped from a temporary file."""
    try:
        image = nibabel.load(path, keep_file_open=True)
        header, shape = image.header, image.shape
        located = bool(header["sform_code"] or header["qform_code"])
        affine = image.affine if located else np.diag([*header["pixdim"][1:4], 1.0])
        grid = Grid(shape[:3], affine, located, float(header["pixdim"][4]) or None)
        if len(shape) == 3 or prod(shape) <= _MOST_VALUES_IN_MEMORY:
            return np.asarray(image.dataobj), grid
        scratch = Scratch(shape[::-1], header.get_data_dtype().type)
        for index in np.ndindex(shape[:2:-1]):
            scratch.write(index, image.dataobj[(..., *index[::-1])].T)
    except RawSnrError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError):
        raise RawSnrError(
            f"{path} is missing or damaged. Keep a result's maps beside its summary.json, or "
            "write the result again."
        ) from None
    return scratch.mapped().T, grid


def _compressed(path: Path, n_bytes: int, jobs: int | None) -> Any:
    """A gzip file that is open for writing, with as many threads as `n_bytes` can keep busy."""
    threads = min(jobs or usable_cores(), 8, n_bytes // _BYTES_PER_THREAD)
    return igzip_threaded.open(path, "wb", compresslevel=1, threads=threads if threads > 1 else 0)


def write_map(values: np.ndarray, grid: Grid, path: Path, jobs: int | None = None) -> None:
    """Write `values` (x, y, z) or (x, y, z, n) on `grid` as a float32 .nii.gz file."""
    with _compressed(path, 4 * values.size, jobs) as file:
        file.write(_header(values.shape, np.dtype(np.float32), grid))
        file.write(np.asfortranarray(values, np.float32).T.data.cast("B"))


def write_series(
    scratch: Scratch,
    shape: tuple[int, ...],
    grid: Grid,
    path: Path,
    volumes: Iterable[int] | None = None,
    jobs: int | None = None,
) -> None:
    """Write a scratch array (volume, z, y, x) as a .nii.gz file of `shape` (x, y, z, volume).

    `volumes` chooses which to write; by default all.
    """
    with _compressed(path, scratch.dtype.itemsize * prod(shape), jobs) as file:
        file.write(_header(shape, scratch.dtype, grid))
        if volumes is None:
            scratch.copy_to(file)
        else:
            for volume in volumes:
                file.write(scratch.read((volume,)).tobytes())
