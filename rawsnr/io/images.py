"""Image runs and masks, read a volume at a time."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.io.detect import PathLike, file_kind, reading
from rawsnr.scan.assumption import Assumption

MAX_VOLUME_VOXELS = 2**30
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_MOST_EXPANSION = 1100  # of gzip
_DAMAGE: tuple[Any, ...] = (
    *(EOFError, ValueError, KeyError, OverflowError),
    *(igzip.BadGzipFile, isal_zlib.error, zlib.error, HeaderDataError, WrapStructError),
)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with reading(path), path.open("rb") as raw:
        compressed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        try:
            yield igzip.IGzipFile(fileobj=raw) if compressed else raw
        except RawSnrError:
            raise
        except _DAMAGE as error:
            raise RawSnrError(
                f"{path}: this NIfTI file is truncated or damaged ({error}). Copy it again."
            ) from None


@dataclass(frozen=True, eq=False)
class ImageSeries:
    path: Path
    grid: Grid
    n_volumes: int
    phase_axis: int
    header: Any
    assumptions: tuple[Assumption, ...] = ()

    @property
    def name(self) -> str:
        return str(self.path)

    def volumes(self) -> Iterator[np.ndarray]:
        """Scaled values as float32; the magnitude of complex ones."""
        dtype = self.header.get_data_dtype()
        n_bytes = int(np.prod(self.grid.shape)) * dtype.itemsize
        with _opened(self.path) as file:
            slope, intercept = self.header.get_slope_inter()
            file.read(max(self.header.get_data_offset(), self.header.single_vox_offset))
            for _ in range(self.n_volumes):
                data = file.read(n_bytes)
                if len(data) < n_bytes:
                    raise EOFError("it ends before its last volume")
                values = np.frombuffer(data, dtype).reshape(self.grid.shape, order="F")
                with np.errstate(all="ignore"):
                    values = np.abs(values) if dtype.kind == "c" else values.astype(float)
                    scaled = (values * (slope or 1) + (intercept or 0)).astype(np.float32)
                yield scaled


def open_image(path: PathLike) -> ImageSeries:
    path = Path(path)
    require(
        file_kind(path) == "image", f"{path} is not a NIfTI image. Give a .nii or .nii.gz file."
    )
    with _opened(path) as file:
        start = file.read(540)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape = (*map(int, header.get_data_shape()), 1, 1, 1)
        dtype, (space_unit, time_unit) = header.get_data_dtype(), header.get_xyzt_units()
        with np.errstate(all="ignore"):
            sizes = np.abs(header["pixdim"][1:4].astype(float))
            located = bool(header["sform_code"] or header["qform_code"])
            affine = (
                header.get_best_affine()
                if located
                else np.diag([*np.where(sizes > 0, sizes, 1), 1])
            )
            affine[:3] *= _MILLIMETRES.get(space_unit, 1)
            sane = np.all(np.abs(affine) < 1e6) and abs(np.linalg.det(affine)) > 1e-12
        n_voxels = int(np.prod(shape[:3], dtype=object))
        room = path.stat().st_size * _MOST_EXPANSION
        if min(shape) < 1 or n_voxels > min(MAX_VOLUME_VOXELS, room) or n_voxels * shape[3] > room:
            raise ValueError(f"its header claims the shape {shape[:-3]}")
        if not sane or not 0 <= header.get_data_offset() < 2**28:
            raise ValueError("its affine or data offset is invalid")
        require(
            dtype.kind in "iufc" and max(shape[4:], default=1) == 1,
            f"{path} is not a series of scalar images (shape {shape[:-3]}, type {dtype}). Give "
            "one magnitude image per time point.",
        )
        tr = float(header["pixdim"][4])
        # Without a unit, 1 is the default of most writers rather than a TR.
        unit = _SECONDS.get(time_unit, 0.0 if tr == 1 else 1e-3 if tr > 30 else 1.0)
        tr_s = tr * unit if 0 < tr * unit < 1e5 else None
        phase_axis = header.get_dim_info()[1]
    grid = Grid((shape[0], shape[1], shape[2]), affine, located, tr_s)
    return ImageSeries(path, grid, shape[3], 1 if phase_axis in (None, 2) else phase_axis, header)
