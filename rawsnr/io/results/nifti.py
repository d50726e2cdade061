"""Maps and series, written as NIfTI."""

import zlib
from collections.abc import Iterable
from pathlib import Path

import nibabel
import numpy as np
from isal import igzip, igzip_threaded
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from rawsnr.errors import RawSnrError
from rawsnr.grid import Grid
from rawsnr.runtime.parallel import usable_cores
from rawsnr.runtime.scratch import Scratch


def _header(shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> bytes:
    """The bytes of a NIfTI file up to its voxels. NIfTI-2 is used if an axis is too long for 1."""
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
    header.set_data_offset(header.single_vox_offset)
    return bytes(header.binaryblock).ljust(header.single_vox_offset, b"\0")


def write_map(values: np.ndarray, grid: Grid, path: Path) -> None:
    """Write `values` (x, y, z) or (x, y, z, n) on `grid` as a float32 .nii.gz file."""
    with igzip.open(path, "wb", compresslevel=1) as file:
        file.write(_header(values.shape, np.dtype(np.float32), grid))
        file.write(values.astype(np.float32).tobytes("F"))


def write_series(
    scratch: Scratch,
    shape: tuple[int, ...],
    grid: Grid,
    path: Path,
    volumes: Iterable[int] | None = None,
) -> None:
    """Write a scratch array (volume, z, y, x) as a .nii.gz file of `shape` (x, y, z, volume).

    `volumes` chooses which to write; by default all.
    """
    threads = min(usable_cores(), 8)
    with igzip_threaded.open(path, "wb", compresslevel=1, threads=threads) as file:
        file.write(_header(shape, scratch.dtype, grid))
        if volumes is None:
            scratch.copy_to(file)
        else:
            for volume in volumes:
                file.write(scratch.read((volume,)).tobytes())


def read_map(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The values and the affine of a map that `write_map` wrote."""
    try:
        image = nibabel.Nifti1Image.from_filename(path)
        return image.get_fdata(dtype=np.float32), np.asarray(image.affine)
    except (OSError, EOFError, ValueError, zlib.error, HeaderDataError, WrapStructError):
        raise RawSnrError(
            f"{path} is missing or damaged. Keep a result's maps beside its summary.json, or "
            "write the result again."
        ) from None
