"""Fit the unfolding of one excitation: a slice, a slab, or a multiband group."""

from dataclasses import dataclass

import numpy as np

from rawsnr.recon.epi.image_ghost import without_ghost
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.unfold.espirit import Sensitivities
from rawsnr.recon.unfold.grappa import GrappaFit
from rawsnr.recon.unfold.references import Reference
from rawsnr.recon.unfold.split_slice import ROWS, SplitSliceFit
from rawsnr.recon.unfold.taps import Geometry
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Place, SenseUnfolder, Unfolder

_MILD_REGULARIZATION = 1e-4


@dataclass(frozen=True, eq=False)
class Group:
    """Picklable. Lists have an entry for each band, and references have their shift taken out."""

    geometry: Geometry
    images: FourierImages
    example: int
    shifts: list[float]
    in_plane: list[Reference]
    singles: list[FourierImages]
    mixing: np.ndarray  # to the channels that are unfolded
    whitener: np.ndarray  # of those

    def whitened(self, hybrid: np.ndarray) -> np.ndarray:
        return hybrid @ (self.whitener @ self.mixing).T


class GroupFit:
    def __init__(self, group: Group, with_grappa: bool = True) -> None:
        self._group, geometry = group, group.geometry
        step = geometry.lattice.rows
        self._references = [group.whitened(each.lines()[1]) for each in group.in_plane]
        singles = [without_ghost(each, 0) for each in group.singles]
        self._singles = [each.hybrid(0, step * ROWS // 2)[0] for each in singles]
        turns = None
        if singles and group.images.frames.is_epi:
            shared = group.images.ghost_turn(group.example)
            turns = [
                each.ghost_turn(0) / shared if each.frames.is_epi else 0 * shared + 1
                for each in singles
            ]
        size = geometry.partition_axis.size
        self.places = [
            Place(geometry, z - size // 2, shift, turns[band] if turns else None)
            for band, shift in enumerate(group.shifts)
            for z in range(size)
        ]
        self._in_plane = [
            GrappaFit(each, geometry.lattice) for each in self._references if with_grappa
        ]
        self._through = None
        if singles and with_grappa:
            # Folded references would teach the kernel to null only sums of aliasing voxels.
            shifted = []
            for band, (rows, lines) in enumerate(self._singles):
                lines = group.whitened(lines)
                if self._in_plane:
                    lines = self._in_plane[band].taps(_MILD_REGULARIZATION).fill(lines, step)
                    rows = np.arange(rows[0], rows[-1] + 1)
                shifted.append(
                    lines * np.exp(2j * np.pi * group.shifts[band] * rows)[:, None, None]
                )
            self._through = SplitSliceFit(shifted, turns, step)

    @property
    def unknowns_per_equation(self) -> float:
        """Of the in-plane fit. The more there are, the more of the reference's noise it learns."""
        return max((each.unknowns_per_equation for each in self._in_plane), default=0.0)

    def grappa(self, regularization: float) -> list[GrappaUnfolder]:
        """For each band, or each slice of a slab."""
        whitener, n_bands = self._group.whitener, len(self._group.shifts)
        in_plane = [each.taps(regularization, whitener) for each in self._in_plane]
        through = self._through.taps(regularization, whitener) if self._through else [[]] * n_bands
        return [
            GrappaUnfolder(
                place, in_plane[index % n_bands] if in_plane else None, through[index % n_bands]
            )
            for index, place in enumerate(self.places)
        ]

    def sense(self, regularization: float) -> list[SenseUnfolder]:
        group = self._group
        references = self._references or [group.whitened(lines)[None] for _, lines in self._singles]
        maps = [Sensitivities(each, group.geometry) for each in references]
        bands = list(zip(self.places, maps, strict=False))
        witnesses = self.grappa(_MILD_REGULARIZATION) if self._through else None
        found = []
        for index, place in enumerate(self.places):
            own = index % len(maps)
            ordered = [(place, maps[own]), *bands[:own], *bands[own + 1 :]]
            found.append(
                SenseUnfolder(
                    place,
                    ordered,
                    group.whitener,
                    regularization,
                    witnesses[index] if witnesses else None,
                )
            )
        return found


def fit_group(group: Group, method: str, regularization: float) -> list[Unfolder]:
    if method == "grappa":
        return [*GroupFit(group).grappa(regularization)]
    return [*GroupFit(group, with_grappa=bool(group.singles)).sense(regularization)]
