"""Where the samples of a frame lie in k-space, and what they weigh."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rawsnr.errors import require
from rawsnr.sampling.noncartesian.density import (
    narrowest_extent,
    scaled_like,
    spoke_areas,
    voronoi_areas,
    with_even_centre,
)
from rawsnr.sampling.noncartesian.spokes import as_spokes
from rawsnr.scan.noncartesian import Trajectory

_SAME_PLACE = 2e-3  # cycles per field of view
_OVERSAMPLED = 0.6  # the longest step along a spoke, in cycles per field of view
_MOST_REMEMBERED = 8


class Delay(NamedTuple):
    """What late gradients and their eddy currents do to a spoke along the unit vector n."""

    shift: np.ndarray  # (2, 2): its samples lie this times n further, in cycles per field of view
    phase: np.ndarray  # (2,): they are turned by this times n, in radians

    def shifts(self, directions: np.ndarray) -> np.ndarray:
        """The complex shifts in k of spokes with these complex `directions`."""
        along_read, along_phase = self.shift @ [directions.real, directions.imag]
        return np.asarray(along_read + 1j * along_phase)

    def phases(self, directions: np.ndarray) -> np.ndarray:
        """The phase errors of spokes with these complex `directions`."""
        return np.asarray(self.phase @ [directions.real, directions.imag])


class Samples(NamedTuple):
    """The samples of one frame, as (line, sample)."""

    k: np.ndarray  # complex: along read and phase, in cycles per field of view
    weights: np.ndarray  # the areas; complex if they also take out a phase error


@dataclass(frozen=True, eq=False)
class Coverage:
    """How the readouts of a series cover k-space. It is picklable, with what it remembers."""

    name: str  # of the scan, for messages
    trajectory: Trajectory
    window: slice  # the samples of a line that are not discarded
    aspect: float  # the field of view along read over that along phase
    undersampling: float = 1.0  # at the edge of k-space
    turns: bool = False  # the volumes differ in their trajectory
    has_stated_weights: bool = False  # the file's own are used
    delay: Delay | None = None
    # Trajectories, turned to a common angle, with their Voronoi areas.
    _remembered: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def nominal(self, lines: np.ndarray) -> np.ndarray:
        """The stated k of the scan's `lines`, as complex (line, sample).

        The unit is the same along both axes, cycles per mean field of view, so that a turn of the
        gradients is a turn of k.
        """
        k = np.ascontiguousarray(self.trajectory.of(lines)[:, self.window], np.float32)
        return self._stretched(k.view(np.complex64)[..., 0], self.aspect**-0.5)

    def samples(self, lines: np.ndarray) -> Samples:
        """The true positions and the weights of the samples in `lines`, which form one frame."""
        k = self.nominal(lines)
        # The plan judges the first frame only. Under one cycle, a frame resolves nothing that way.
        require(
            narrowest_extent(k) >= 1,
            f"{self.name}: the trajectory of the image that starts at readout {np.min(lines)} lies "
            "on a line or in a point, which gives no image. Check kx and ky of its readouts.",
        )
        spokes, offsets, phases = as_spokes(k), np.zeros(1), None
        if spokes is not None and self.delay is not None:
            k = k + self.delay.shifts(spokes.directions).astype(np.complex64)[:, None]
            # Spokes that miss the centre crowd most where this offset, across them, puts it.
            across = 1j * spokes.directions
            offsets = (self.delay.shifts(across) / across).real
            phases = self.delay.phases(spokes.directions)
        if spokes is not None and spokes.are_whole:
            weights = spoke_areas(spokes, offsets.astype(np.float32))
            if self.delay is not None or spokes.step > _OVERSAMPLED:  # else they are exact
                weights = with_even_centre(weights, k)
        else:
            weights = self._voronoi_areas(k)
        if self.has_stated_weights and (stated := self.stated_weights(lines, weights)) is not None:
            weights = stated
        if phases is not None:
            weights = weights * np.exp(-1j * phases).astype(np.complex64)[:, None]
        return Samples(self._stretched(k, self.aspect**0.5), weights)

    def stated_weights(self, lines: np.ndarray, areas: np.ndarray) -> np.ndarray | None:
        """The file's weights of a frame on the scale of its `areas`, if it has ones that fit."""
        stated = self.trajectory.weights(lines)
        if stated is None:
            return None
        return scaled_like(stated[:, self.window], areas, self.nominal(lines))

    def summary(self) -> dict[str, Any]:
        """What summary.json says of the trajectory."""
        shift = None if self.delay is None else self.delay.shift[[0, 1, 0], [0, 1, 1]].round(4)
        return {
            "trajectory": self.trajectory.kind,
            "edge_undersampling": round(self.undersampling, 3),
            "trajectory_turns": self.turns,
            "density_weights": "the file" if self.has_stated_weights else "the trajectory",
            "spoke_shift": None if shift is None else shift.tolist(),
        }

    def _voronoi_areas(self, k: np.ndarray) -> np.ndarray:
        """The areas of Voronoi cells, worked out once for trajectories that differ by a turn."""
        for known, areas in self._remembered:
            if known.shape == k.shape:
                turn = np.exp(1j * np.angle(np.vdot(known[0], k[0])))
                if np.abs(known * turn - k).max() < _SAME_PLACE:
                    return areas
        areas = with_even_centre(voronoi_areas(k), k)
        if len(self._remembered) < _MOST_REMEMBERED:
            self._remembered.append((k, areas))
        return areas

    @staticmethod
    def _stretched(k: np.ndarray, factor: float) -> np.ndarray:
        """`k` times `factor` along read and over it along phase, which keeps areas."""
        return k if factor == 1 else np.asarray(k.real * factor + 1j * k.imag / factor, k.dtype)
