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

_OURS = "rawsnr_pepolar"  # how identifiers begin that may be rewritten; others are the user's
_LINKS = "B0FieldIdentifier", "B0FieldSource"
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
        match = re.search(f"_{key}-([A-Za-z0-9]+)_", self.name)
        return match[1] if match else None

    @property
    def is_field_map(self) -> bool:
        return self.name.endswith("_epi")

    @property
    def phase_direction(self) -> np.ndarray | None:
        """The unit vector in RAS along which it is distorted; None if it cannot be corrected."""
        code = str(self.fields.get("PhaseEncodingDirection"))
        if not re.fullmatch("[ijk]-?", code) or "TotalReadoutTime" not in self.fields:
            return None
        column = self.affine[:3, "ijk".index(code[0])]
        return np.asarray(column / np.linalg.norm(column) * (-1 if "-" in code else 1))

    def opposes(self, other: "Image") -> bool:
        mine, theirs = self.phase_direction, other.phase_direction
        return mine is not None and theirs is not None and bool(mine @ theirs < -_PARALLEL)


def read_session(dataset: Path, session: str) -> list[Image]:
    """The runs and field maps in a session's folder, less those that the user has tied."""
    images = []
    for pattern in ("func/*_bold", "func/*_sbref", "fmap/*_epi"):
        for path in (dataset / session).glob(pattern + ".nii.gz"):
            name = path.relative_to(dataset).as_posix().removesuffix(".nii.gz")
            # What cannot be read is not rawsnr's, and is left alone.
            with suppress(OSError, ValueError, TypeError, EOFError, ImageFileError):
                fields = dict(json.loads((dataset / f"{name}.json").read_text("utf-8")))
                links = [fields[key] for key in _LINKS if key in fields]
                is_free = all(_OURS in str(link) for link in links)
                if is_free and (links or not name.endswith("_epi")):
                    images.append(Image(name, fields, _affine(path)))
    return images


def _affine(path: Path) -> np.ndarray:
    """Without geometry it holds voxel sizes only, as a `Grid`'s does."""
    image = nibabel.Nifti1Image.load(path)
    if image.header["sform_code"] or image.header["qform_code"]:
        return np.asarray(image.affine)
    return np.diag([*image.header["pixdim"][1:4], 1.0])


def linked(images: list[Image], warnings: WarningLog) -> list[Image]:
    """One session's images with their links made afresh, and field maps turned where needed."""
    images = [
        replace(image, fields={k: v for k, v in image.fields.items() if k not in _LINKS})
        for image in sorted(images, key=lambda image: image.name)
    ]
    groups: dict[str, list[Image]] = {}
    for image in images:
        if image.is_field_map:
            groups.setdefault(_identifier(image), []).append(image)
    runs = [image for image in images if not image.is_field_map]
    bolds = [run for run in runs if run.name.endswith("_bold") and run.entity("part") != "phase"]
    usable = {
        identifier: maps
        for identifier, maps in groups.items()
        if any(maps[0].opposes(other) for other in maps + bolds)
    }
    for run in runs:
        if usable and run.phase_direction is not None:
            run.fields["B0FieldSource"] = max(usable, key=lambda key: _fit(usable[key][0], run))
    field_maps = []
    for identifier, maps in groups.items():
        served = [run for run in runs if run.fields.get("B0FieldSource") == identifier]
        field_maps += _estimate(identifier, maps, served, bolds)
        if bolds and identifier not in usable:
            warnings.add(
                WarningKind.BIDS,
                f"{Path(maps[0].name).name} corrects no run yet, since no run or field map of its "
                "session is known to have the opposite phase encoding. Export one, or state the "
                "polarity with --assume phase_encoding=j (or j-).",
            )
    if groups and (
        unknown := [Path(run.name).name for run in bolds if run.phase_direction is None]
    ):
        warnings.add(
            WarningKind.BIDS,
            f"No field map corrects {', '.join(unknown)}, for want of PhaseEncodingDirection or "
            "TotalReadoutTime. Export again with --assume phase_encoding=j (or j-).",
        )
    return runs + field_maps


def _identifier(field_map: Image) -> str:
    """Field maps whose names differ only in direction make one estimate."""
    labels = [key + label for key in ("ses", "acq", "run") if (label := field_map.entity(key))]
    return "_".join([_OURS, *labels])


def _fit(field_map: Image, run: Image) -> tuple[bool, bool, bool, int]:
    """Larger for a better field map: by its acquisition label, its slices, then its number."""
    same_slices = np.allclose(
        np.abs(field_map.affine[:3, :3]), np.abs(run.affine[:3, :3]), atol=0.01
    )
    lead = int(run.entity("run") or 1) - int(field_map.entity("run") or 1)
    return field_map.entity("acq") == run.entity("acq"), same_slices, lead >= 0, -abs(lead)


def _estimate(
    identifier: str, maps: list[Image], served: list[Image], bolds: list[Image]
) -> list[Image]:
    """One estimate's field maps. Without an opposite among them, a run is marked as theirs."""
    model = maps[0]
    if served and not any(model.opposes(other) for other in maps):
        partners = [run for run in bolds if model.opposes(run)]
        partners.sort(key=lambda run: (run not in served, "B0FieldIdentifier" in run.fields))
        model = partners[0]
        taken = model.fields.get("B0FieldIdentifier")
        earlier = [taken] if isinstance(taken, str) else taken
        model.fields["B0FieldIdentifier"] = [*earlier, identifier] if earlier else identifier
    targets = [run.name.partition("/")[2] + ".nii.gz" for run in served]
    for field_map in maps:
        field_map.fields.pop("IntendedFor", None)
        field_map.fields["B0FieldIdentifier"] = identifier
        field_map.fields.update({"IntendedFor": targets} if targets else {})
    return [_turned_like(model, field_map) for field_map in maps]


def _turned_like(model: Image, field_map: Image) -> Image:
    """With the model's array axes, since pipelines compare directions as `j` and `j-`.

    A scanner may reverse the polarity by rotating the slice, which leaves both scans at `j`.
    """
    turn = io_orientation(np.linalg.inv(model.affine) @ field_map.affine)
    code = str(field_map.fields.get("PhaseEncodingDirection"))
    if np.array_equal(turn, _UNTURNED) or field_map.phase_direction is None:
        return field_map
    axis, sign = turn["ijk".index(code[0])]
    code = "ijk"[int(axis)] + "-" * bool((sign < 0) != ("-" in code))
    return replace(field_map, fields=field_map.fields | {"PhaseEncodingDirection": code}, turn=turn)


def write_turned(source: Path, turn: np.ndarray, target: Path) -> None:
    """Flip and swap a NIfTI file's axes. Every voxel keeps its place in the scanner."""
    image = nibabel.Nifti1Image.load(source).as_reoriented(cast(Any, turn))
    image.set_qform(image.affine, "scanner")
    image.set_sform(image.affine, "scanner")
    nibabel.save(image, target)
