"""Image runs and masks in any format that nibabel reads, a volume at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path

import numpy as np

from rawsnr.errors import require
from rawsnr.grid import Grid
from rawsnr.io.detect import PathLike, file_kind
from rawsnr.io.images.formats import damage_explained, open_stored
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.facts import Facts

MAX_VOLUME_VOXELS = 2**30
_MOST_EXPANSION = 1100  # of gzip
_DEFAULT_PHASE_AXIS = 1


@dataclass(frozen=True, eq=False)
class ImageSeries:
    """An opened image run or mask. `read()` yields its volumes as stored; use `volumes()`.

    Where unsigned values have overflowed a signed type, `wrap` is added to those below
    `wrap_below`.
    """

    path: Path
    grid: Grid
    n_volumes: int
    phase_axis: int
    read: Callable[[], Iterator[np.ndarray]]
    step: float  # between the values of integer storage; 0 for floats
    assumptions: tuple[Assumption, ...] = ()
    wrap: float = 0.0  # the range of a signed type that unsigned values have overflowed
    wrap_below: float = 0.0
    facts: Facts = field(default_factory=Facts)  # what the user has stated

    @property
    def name(self) -> str:
        return str(self.path)

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each volume as float32 (x, y, z), scaled, and as a magnitude if it is complex."""
        with damage_explained(self.path):
            for values in self.read():
                with np.errstate(all="ignore"):
                    values = np.abs(values) if values.dtype.kind == "c" else values
                    values = values.astype(np.float32).reshape(self.grid.shape)
                if self.wrap:
                    values[values < self.wrap_below] += self.wrap
                yield values


def open_image(path: PathLike) -> ImageSeries:
    """Open an image run or mask: check its header, and note what is assumed. No voxel is read."""
    path = Path(path)
    _require_image_format(path)
    with damage_explained(path):
        stored = open_stored(path)
        shape = (*map(int, stored.shape), 1, 1, 1)  # padded, so that a 2D image has a time axis
        n_voxels, n_volumes = prod(shape[:3]), prod(shape[3:])
        if (
            min(shape) < 1
            or n_voxels > MAX_VOLUME_VOXELS
            or n_voxels * n_volumes > _most_values_in(stored.data_file)
        ):
            raise ValueError(f"its header claims the shape {shape[:-3]}")
        if not _is_valid_affine(stored.affine):
            raise ValueError("its affine is invalid")
    require(
        stored.dtype.kind in "iufc" and n_volumes == max(shape[3:]) and max(shape[:4]) > 1,
        f"{path} is not a series of scalar images (shape {shape[:-3]}, type {stored.dtype}). Give "
        "one magnitude image per time point, with each echo in its own file.",
    )
    tr_s = stored.tr_s if 0 < stored.tr_s < 1e5 else None
    grid = Grid((shape[0], shape[1], shape[2]), stored.affine, stored.located, tr_s)
    states_phase_axis = stored.phase_axis in (0, 1)
    phase_axis = int(stored.phase_axis or 0) if states_phase_axis else _DEFAULT_PHASE_AXIS
    geometry = ("affine", "header") if stored.located else ("voxel sizes only", "not stated")
    assumptions = (
        Assumption("geometry", *geometry),
        Assumption("tr_s", tr_s, stored.tr_origin if tr_s else "not stated"),
        Assumption("phase_axis", phase_axis, "header" if states_phase_axis else "default"),
    )
    step = abs(stored.slope) if stored.dtype.kind in "iu" else 0.0
    return ImageSeries(path, grid, n_volumes, phase_axis, stored.read, step, assumptions)


def _require_image_format(path: Path) -> None:
    """Refuse a file that nibabel does not read as an image, and say how to convert it."""
    kind = file_kind(path)
    require(kind != "dicom", f"{path} is a DICOM image. Convert it to NIfTI with dcm2niix.")
    require(
        kind not in ("hdf5", "stream", "mrd_images"),
        f"{path} is an ISMRMRD or other HDF5 file, not a NIfTI image. Save its images as NIfTI.",
    )
    require(
        kind == "image",
        f"{path} is not a NIfTI image, nor Analyze, AFNI, MGH, MINC or PAR/REC. Give a .nii or "
        ".nii.gz file.",
    )


def _most_values_in(data_file: Path) -> int:
    """The most voxel values that a file of this size could hold, if tightly compressed."""
    n_values = data_file.stat().st_size * _MOST_EXPANSION
    if data_file.suffix in (".bz2", ".zst", ".mnc"):  # which pack masks far tighter than gzip
        n_values += 2**26
    return n_values


def _is_valid_affine(affine: np.ndarray) -> bool:
    """Whether an affine (4, 4) is finite, of a plausible size and invertible."""
    with np.errstate(all="ignore"):
        return bool(np.all(np.abs(affine) < 1e6) and abs(np.linalg.det(affine)) > 1e-12)
