"""Tie the field maps of one BIDS session to its runs, whichever were written first.

Distortion is estimated from images of opposite phase-encoding polarity, which share a
`B0FieldIdentifier`. A run names the estimate that corrects it in `B0FieldSource`. Older tools
read the field map's `IntendedFor` instead.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.orientations import io_orientation

from rawsnr.warning import WarningKind, WarningLog

# How the identifiers begin that may be rewritten; others are the user's.
_IDENTIFIER_PREFIX = "rawsnr_pepolar"
_LINK_FIELDS = "B0FieldIdentifier", "B0FieldSource"
_PARALLEL = 0.9  # the cosine above which two directions count as one
_UNTURNED = np.array([[0, 1], [1, 1], [2, 1]])


@dataclass(frozen=True, eq=False)
class Image:
    """An image of a dataset, with its sidecar's fields."""

    name: str  # its path in the dataset, without .nii.gz
    fields: dict[str, Any]
    affine: np.ndarray
    turn: np.ndarray | None = None  # the nibabel orientation that its array is still to be given

    def entity(self, key: str) -> str | None:
        """The label after `key` in the file name ("2" for "run" in _run-2_), or None."""
        match = re.search(f"_{key}-([A-Za-z0-9]+)_", self.name)
        return match[1] if match else None

    @property
    def is_field_map(self) -> bool:
        return self.name.endswith("_epi")

    @property
    def phase_direction(self) -> np.ndarray | None:
        """The phase-encoding direction as a unit vector (3,) in RAS.

        None if the sidecar lacks the direction or the readout time, which correction needs.
        """
        code = str(self.fields.get("PhaseEncodingDirection"))
        if not re.fullmatch("[ijk]-?", code) or "TotalReadoutTime" not in self.fields:
            return None
        column = self.affine[:3, "ijk".index(code[0])]
        return np.asarray(column / np.linalg.norm(column) * (-1 if "-" in code else 1))

    def opposes(self, other: "Image") -> bool:
        """Whether both images have known phase-encoding directions that point opposite ways."""
        direction, other_direction = self.phase_direction, other.phase_direction
        return (
            direction is not None
            and other_direction is not None
            and bool(direction @ other_direction < -_PARALLEL)
        )


def read_session(dataset: Path, session: str) -> list[Image]:
    """The runs and field maps in a session's folder, except those that the user linked by hand."""
    images = []
    for pattern in ("func/*_bold", "func/*_sbref", "fmap/*_epi"):
        for path in (dataset / session).glob(pattern + ".nii.gz"):
            name = path.relative_to(dataset).as_posix().removesuffix(".nii.gz")
            # What cannot be read is not rawsnr's, and is left alone.
            with suppress(OSError, ValueError, TypeError, EOFError, ImageFileError):
                fields = dict(json.loads((dataset / f"{name}.json").read_text("utf-8")))
                links = [fields[key] for key in _LINK_FIELDS if key in fields]
                may_relink = all(_IDENTIFIER_PREFIX in str(link) for link in links)
                if may_relink and (links or not name.endswith("_epi")):
                    images.append(Image(name, fields, _read_affine(path)))
    return images


def _read_affine(path: Path) -> np.ndarray:
    """A NIfTI file's affine (4, 4). Without geometry it holds voxel sizes only, like a `Grid`'s."""
    image = nibabel.Nifti1Image.load(path)
    if image.header["sform_code"] or image.header["qform_code"]:
        return np.asarray(image.affine)
    return np.diag([*image.header["pixdim"][1:4], 1.0])


def linked(images: list[Image], warnings: WarningLog) -> list[Image]:
    """Copies of one session's images, with the sidecar fields that link them written afresh.

    Field maps are grouped into distortion estimates. An estimate is usable if two of its images, or
    one and a run, have opposite polarity. Each run gets the most suitable usable one as its
    `B0FieldSource`. Runs and field maps that stay unlinked are warned of.
    """
    images = [_without_links(image) for image in sorted(images, key=lambda image: image.name)]
    runs = [image for image in images if not image.is_field_map]
    bolds = [run for run in runs if run.name.endswith("_bold") and run.entity("part") != "phase"]
    estimates: dict[str, list[Image]] = {}  # the field maps of each identifier
    for image in images:
        if image.is_field_map:
            estimates.setdefault(_identifier(image), []).append(image)
    usable = {
        identifier: maps[0]
        for identifier, maps in estimates.items()
        if any(maps[0].opposes(other) for other in maps + bolds)
    }
    for run in runs:
        if usable and run.phase_direction is not None:
            best = max(usable, key=lambda identifier: _suitability(usable[identifier], run))
            run.fields["B0FieldSource"] = best
    field_maps = []
    for identifier, maps in estimates.items():
        corrected_runs = [run for run in runs if run.fields.get("B0FieldSource") == identifier]
        field_maps += _link_field_maps(identifier, maps, corrected_runs, bolds)
    if estimates and bolds:
        unusable = [maps[0] for identifier, maps in estimates.items() if identifier not in usable]
        _warn_of_unlinked(unusable, bolds, warnings)
    return runs + field_maps


def _without_links(image: Image) -> Image:
    """A copy of `image` without `B0FieldIdentifier` and `B0FieldSource`."""
    fields = {key: value for key, value in image.fields.items() if key not in _LINK_FIELDS}
    return replace(image, fields=fields)


def _warn_of_unlinked(unusable: list[Image], bolds: list[Image], warnings: WarningLog) -> None:
    """Warn of the `unusable` field maps, and of the `bolds` that no field map can correct."""
    for field_map in unusable:
        warnings.add(
            WarningKind.BIDS,
            f"{Path(field_map.name).name} corrects no run yet, since no run or field map of its "
            "session is known to have the opposite phase encoding. Export one, or state the "
            "polarity with --assume phase_encoding=j (or j-).",
        )
    if unknown := [Path(run.name).name for run in bolds if run.phase_direction is None]:
        warnings.add(
            WarningKind.BIDS,
            f"No field map corrects {', '.join(unknown)}, for want of PhaseEncodingDirection or "
            "TotalReadoutTime. Export again with --assume phase_encoding=j (or j-).",
        )


def _identifier(field_map: Image) -> str:
    """A field map's `B0FieldIdentifier`. Maps whose names differ only in direction share it."""
    labels = [key + label for key in ("ses", "acq", "run") if (label := field_map.entity(key))]
    return "_".join([_IDENTIFIER_PREFIX, *labels])


def _suitability(field_map: Image, run: Image) -> tuple[bool, bool, bool, int]:
    """A sort key that is larger the better `field_map` suits `run`.

    In order of weight: the same acquisition label; the same voxel size and slice orientation; a run
    number that is not after the run's; and the nearest run number.
    """
    same_slices = np.allclose(
        np.abs(field_map.affine[:3, :3]), np.abs(run.affine[:3, :3]), atol=0.01
    )
    run_number_gap = int(run.entity("run") or 1) - int(field_map.entity("run") or 1)
    return (
        field_map.entity("acq") == run.entity("acq"),
        same_slices,
        run_number_gap >= 0,
        -abs(run_number_gap),
    )


def _link_field_maps(
    identifier: str, maps: list[Image], corrected_runs: list[Image], bolds: list[Image]
) -> list[Image]:
    """Fill in the sidecar fields of one estimate's `maps`, and return them with matching axes.

    `corrected_runs` become their `IntendedFor`. If no two maps have opposite polarity, one of the
    `bolds` that opposes them joins the estimate: its fields are changed in place.
    """
    axes_model = maps[0]
    if corrected_runs and not any(axes_model.opposes(other) for other in maps):
        partners = [run for run in bolds if axes_model.opposes(run)]
        partners.sort(
            key=lambda run: (run not in corrected_runs, "B0FieldIdentifier" in run.fields)
        )
        axes_model = partners[0]
        identifiers = axes_model.fields.get("B0FieldIdentifier")
        earlier = [identifiers] if isinstance(identifiers, str) else identifiers
        axes_model.fields["B0FieldIdentifier"] = [*earlier, identifier] if earlier else identifier
    targets = [run.name.partition("/")[2] + ".nii.gz" for run in corrected_runs]
    for field_map in maps:
        field_map.fields.pop("IntendedFor", None)
        field_map.fields["B0FieldIdentifier"] = identifier
        if targets:
            field_map.fields["IntendedFor"] = targets
    return [_turned_like(axes_model, field_map) for field_map in maps]


def _turned_like(model: Image, field_map: Image) -> Image:
    """`field_map`, marked to be flipped and transposed to the array axes of `model`.

    Pipelines compare directions as `j` and `j-`, but a scanner may reverse the polarity by rotating
    the slice, which leaves both scans at `j`. The direction code is updated to match.
    """
    turn = io_orientation(np.linalg.inv(model.affine) @ field_map.affine)
    code = str(field_map.fields.get("PhaseEncodingDirection"))
    if np.array_equal(turn, _UNTURNED) or field_map.phase_direction is None:
        return field_map
    axis, sign = turn["ijk".index(code[0])]
    is_negative = (sign < 0) != ("-" in code)
    code = "ijk"[int(axis)] + ("-" if is_negative else "")
    return replace(field_map, fields=field_map.fields | {"PhaseEncodingDirection": code}, turn=turn)


def write_turned(source: Path, turn: np.ndarray, target: Path) -> None:
    """Flip and swap a NIfTI file's axes. Every voxel keeps its place in the scanner."""
    image = nibabel.Nifti1Image.load(source).as_reoriented(cast(Any, turn))
    image.set_qform(image.affine, "scanner")
    image.set_sform(image.affine, "scanner")
    nibabel.save(image, target)
