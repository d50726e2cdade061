"""What each image format says about its voxels, through nibabel, and how to stream them."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel import brikhead, minc1, parrec
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, ImageDataError
from nibabel.tripwire import TripWireError
from nibabel.wrapstruct import WrapStructError

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import header_beside, is_nifti, reading
from rawsnr.io.unread import refuse_unread

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_AFNI_MILLISECONDS = 77001
_DAMAGE_ERRORS: tuple[Any, ...] = (
    *(EOFError, ValueError, LookupError, OverflowError, TypeError, AttributeError),
    *(igzip.BadGzipFile, isal_zlib.error, zlib.error, HeaderDataError, WrapStructError),
    *(ImageFileError, ImageDataError, MGHError, minc1.MincError, parrec.PARRECError),
)


@dataclass(frozen=True, eq=False)
class StoredImage:
    """What an image file's header claims, not yet checked, and a way to read its voxels.

    `shape` is (x, y, z, time). `read()` yields the scaled volumes, each (x, y, z). `slope` is the
    scale factor of the stored values, and `located` says whether `affine` (4, 4) places them in the
    scanner, or holds voxel sizes only. A `tr_s` of 0 means unknown.
    """

    data_file: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    read: Callable[[], Iterator[np.ndarray]]  # scaled volumes
    slope: float = 1.0
    tr_s: float = 0.0
    tr_origin: str = "header"
    located: bool = True
    phase_axis: int | None = None


@contextmanager
def damage_explained(path: Path) -> Iterator[None]:
    """Turn what nibabel and gzip raise inside the block into a `RawSnrError` about `path`."""
    with reading(path):
        try:
            yield
        except RawSnrError:
            raise
        except TripWireError as error:
            raise RawSnrError(f"{path} cannot be unpacked ({error}). Unpack it first.") from None
        except (*_DAMAGE_ERRORS, OSError) as error:
            if isinstance(error, FileNotFoundError) and path.exists():
                raise RawSnrError(
                    f"{path} needs its other half, {error.filename}. Copy both files."
                ) from None
            if isinstance(error, OSError) and error.errno:
                raise
            cause = " ".join(str(error).split())
            raise RawSnrError(
                f"{path}: this image file is truncated or damaged ({cause}). Copy it again."
            ) from None


def open_stored(path: Path) -> StoredImage:
    """Read the header of the image at `path`; refuse it if its voxel file is a placeholder."""
    stored = _read_header(path)
    refuse_unread(stored.data_file)  # a header may be in git, and its voxels only in Git LFS
    return stored


def _read_header(path: Path) -> StoredImage:
    """Tell the format of the image at `path`, and read its header with the matching function."""
    with _open_unpacked(path) as file:
        start = file.read(540)
    if is_nifti(start):  # whatever its name
        header_class = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = header_class(start[: header_class.sizeof_hdr], check=False)
        return _from_nifti(path, header, max(header.get_data_offset(), header.single_vox_offset))
    path = header_beside(path) or path
    with warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() == ".par":
            return _from_par_rec(parrec.load(path, scaling="fp", strict_sort=True))
        image = nibabel.load(path)
    data_file = Path(image.file_map["image"].filename)
    if isinstance(image, minc1.Minc1Image):
        return _from_minc(data_file, image)
    if isinstance(image, nibabel.Nifti1Pair):
        # A loaded image has handed its scaling over to its array.
        image.header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
        return _from_nifti(data_file, image.header, image.dataobj.offset)
    return _from_analyze_afni_or_mgh(data_file, image)


@contextmanager
def _open_unpacked(path: Path) -> Iterator[Any]:
    """Open a file for reading bytes, decompressing it on the way if it is compressed.

    isal unpacks gzip several times as fast as nibabel's own opener.
    """
    with path.open("rb") as raw:
        is_gzip = raw.read(3) == b"\x1f\x8b\x08"
        raw.seek(0)
        if path.suffix.lower() in (".bz2", ".zst"):
            with ImageOpener(path) as file:
                yield file
        else:
            yield igzip.IGzipFile(fileobj=raw) if is_gzip else raw


def _read_volumes(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, slope: Any, intercept: float
) -> Iterator[np.ndarray]:
    """Yield the volumes (x, y, z) that lie one after another in a file, from byte `offset` on.

    `shape` is (x, y, z, time). Values are scaled as value * slope + intercept, where `slope` is one
    number or one per volume.
    """
    if not 0 <= offset < 2**28:
        raise ValueError("its data offset is invalid")
    shape = tuple(map(int, shape))
    n_bytes = prod(shape[:3]) * dtype.itemsize
    with _open_unpacked(path) as file:
        file.read(offset)
        for factor in np.broadcast_to(np.asarray(slope, float), prod(shape[3:])):
            data = file.read(n_bytes)
            if len(data) < n_bytes:
                raise EOFError("it ends before its last volume")
            values = np.frombuffer(data, dtype).reshape(shape[:3], order="F")
            if factor != 1 or intercept:
                with np.errstate(all="ignore"):
                    values = values * factor + intercept
            yield values


def _unitless_tr(tr: float) -> tuple[float, str]:
    """A TR that a header gives without a unit, in seconds, and a note on how it was read.

    Above 30 it is taken as ms. Exactly 1 is most writers' default, and gives 0 for unknown.
    """
    if tr > 30:
        return tr * 1e-3, "header, without a unit: taken as ms"
    return 0.0 if tr == 1 else tr, "header, without a unit: taken as s"


def _from_nifti(path: Path, header: Any, offset: int) -> StoredImage:
    """Describe a NIfTI image in mm and s. Its voxels start at byte `offset` of `path`."""
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    space_unit, time_unit = header.get_xyzt_units()
    located = bool(header["sform_code"] or header["qform_code"])
    with np.errstate(all="ignore"):
        voxel_sizes = np.abs(header["pixdim"][1:4].astype(float))
        affine = (
            header.get_best_affine()
            if located
            else np.diag([*np.where(voxel_sizes > 0, voxel_sizes, 1), 1])
        )
        affine[:3] *= _MILLIMETRES.get(space_unit, 1)
    tr = float(header["pixdim"][4])
    timing = (tr * _SECONDS[time_unit], "header") if time_unit in _SECONDS else _unitless_tr(tr)
    slope, intercept = header.get_slope_inter()
    read = partial(_read_volumes, path, offset, shape, dtype, slope or 1, intercept or 0)
    phase_axis = header.get_dim_info()[1]
    return StoredImage(path, shape, dtype, affine, read, slope or 1, *timing, located, phase_axis)


def _from_analyze_afni_or_mgh(path: Path, image: Any) -> StoredImage:
    """Describe a nibabel Analyze, AFNI or MGH image, whose voxels are in `path`."""
    array, header, affine = image.dataobj, image.header, image.affine
    slope, located = array.slope, True
    tr = float((*header.get_zooms(), 0, 0, 0)[3])
    if isinstance(image, brikhead.AFNIImage):
        slope = 1.0 if array.scaling is None else array.scaling
        in_ms = header.info.get("TAXIS_NUMS", [0, 0, 0])[2] == _AFNI_MILLISECONDS
        timing = tr * (1e-3 if in_ms else 1), "header"
    elif isinstance(image, nibabel.MGHImage):
        timing = tr * 1e-3, "header"
    else:  # Analyze has a position only in SPM's .mat file
        timing = _unitless_tr(tr)
        located = "mat" in image.file_map and Path(image.file_map["mat"].filename).is_file()
        affine = affine if located else np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1])
    read = partial(_read_volumes, path, array.offset, array.shape, array.dtype, slope, array.inter)
    step = float(np.median(slope))
    return StoredImage(path, array.shape, array.dtype, affine, read, step, *timing, located)


def _from_minc(path: Path, image: Any) -> StoredImage:
    """Describe a nibabel MINC image, with its axes reordered to (x, y, z, time).

    MINC lists its slowest axis first, and time may be any of them.
    """
    axis_names = list(image.dataobj.minc_file._dim_names)
    space_axes = [axis for axis, name in enumerate(axis_names) if name.endswith("space")]
    other_axes = [axis for axis in range(len(axis_names)) if axis not in space_axes]
    shape = tuple(image.shape[axis] for axis in (*space_axes[::-1], *other_axes))

    def read() -> Iterator[np.ndarray]:
        for place in np.ndindex(*shape[3:]):
            index_by_axis = dict(zip(other_axes, place, strict=True))
            yield image.dataobj[
                tuple(index_by_axis.get(axis, slice(None)) for axis in range(len(axis_names)))
            ].T

    tr_s = (
        float(image.header.get_zooms()[axis_names.index("time")]) if "time" in axis_names else 0.0
    )
    affine = image.affine[:, [2, 1, 0, 3]]
    return StoredImage(path, shape, np.dtype(float), affine, read, 1, *_unitless_tr(tr_s))


def _from_par_rec(image: Any) -> StoredImage:
    """Describe the magnitude volumes of a nibabel PAR/REC image, which must be one time series.

    The file holds slices in any order, each with its own scaling and image type. `records` (volume,
    slice) gives each slice's place in the file.
    """
    header, path = image.header, Path(image.file_map["image"].filename)
    name, dtype = image.file_map["header"].filename, header.get_data_dtype()
    records = header.get_sorted_slice_indices().reshape(-1, image.shape[2])
    slopes, intercepts = (
        np.reshape(part, records.shape[::-1], order="F").T for part in header.get_data_scaling("fp")
    )
    labels = header.image_defs[records[:, 0]]
    magnitude_volumes = np.flatnonzero(labels["image_type_mr"] == 0)
    require(len(magnitude_volumes), f"{name} holds no magnitude images. Export those.")
    for label in ("echo number", "cardiac phase number", "diffusion_b_factor", "label type"):
        require(
            label not in labels.dtype.names
            or len(np.unique(labels[label][magnitude_volumes])) == 1,
            f"{name} is no single time series: its volumes differ in {label}. Split it into "
            "NIfTI files with dcm2niix, and give one.",
        )
    slice_shape = image.shape[:2]
    n_bytes = prod(map(int, slice_shape)) * dtype.itemsize

    def read() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            for volume in magnitude_volumes:
                planes = []
                for record in records[volume]:
                    file.seek(int(record) * n_bytes)
                    planes.append(
                        np.frombuffer(file.read(n_bytes), dtype).reshape(slice_shape[::-1])
                    )
                yield np.transpose(planes) * slopes[volume] + intercepts[volume]

    tr_s = float((*header.get_zooms(), 0)[3])
    shape, step = (
        (*image.shape[:3], len(magnitude_volumes)),
        float(np.median(slopes[magnitude_volumes])),
    )
    return StoredImage(path, shape, dtype, image.affine, read, step, tr_s)
