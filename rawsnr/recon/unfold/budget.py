"""The default regularisation: the strongest that hardly changes the image.

The weight of least error in one image is too weak for a time series, where a steady bias costs
less than noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rawsnr.recon.unfold.unfolders import GrappaUnfolder

BUDGET = 0.003
WEAKEST, _STRONGEST, _HALVINGS = 1e-6, 0.1, 6
_SIDE = 32  # voxels along each axis that are looked at


@dataclass(frozen=True, eq=False)
class Probe:
    """Some voxels of a slice's source images."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray  # (x, y, value, volume)
    covariance: np.ndarray  # of the values
    gain: np.ndarray  # (x,)

    @classmethod
    def of(
        cls, unfolder: GrappaUnfolder, images: np.ndarray, covariance: np.ndarray, gain: np.ndarray
    ) -> "Probe":
        x, y = unfolder.place.geometry.positions
        across, down = (
            slice(len(each) // _SIDE // 2, None, max(1, len(each) // _SIDE)) for each in (x, y)
        )
        values = np.moveaxis(images[:, unfolder.place.sources()[across, down]], 0, -1)
        return cls(x[across], y[down], values, covariance, gain[across])


class Change:
    """The RMS change of the whitened root sum of squares in the object, net of noise."""

    def __init__(
        self,
        unfolders: Callable[[float], list[GrappaUnfolder]],
        probes: list[Probe],
        whitener: np.ndarray,
    ) -> None:
        self._unfolders, self._probes, self._metric = (
            unfolders,
            probes,
            whitener.conj().T @ whitener,
        )
        self._rows, levels = [], []
        # The direction of the signal comes from a quiet image, so that it holds little noise.
        for probe, matrices in zip(probes, self._matrices(1e-2), strict=True):
            images = matrices @ probe.values
            along = self._metric @ images
            levels.append(np.sqrt(np.vecdot(images.mT, along.mT).real))
            self._rows.append((along / levels[-1][:, :, None].clip(1e-30)).conj().mT)
        level = [each.mean(axis=2) for each in levels]
        least = 0.3 * np.percentile(np.concatenate(level, axis=None), 98)
        self._inside = [each > least for each in level]
        self._power = sum(
            np.sum(each[inside] ** 2) for each, inside in zip(levels, self._inside, strict=True)
        )
        self._weakest = self._combined(WEAKEST)

    def _matrices(self, regularization: float) -> list[np.ndarray]:
        pairs = zip(self._unfolders(regularization), self._probes, strict=True)
        return [unfolder.matrices(probe.x, probe.y) for unfolder, probe in pairs]

    def _combined(self, regularization: float) -> list[np.ndarray]:
        """(voxel, volume, value): what takes a voxel's source values to its magnitude."""
        parts = zip(self._rows, self._matrices(regularization), self._inside, strict=True)
        return [rows[inside] @ matrices[inside] for rows, matrices, inside in parts]

    def __call__(self, regularization: float) -> float:
        total = 0.0
        for probe, inside, new, old in zip(
            self._probes, self._inside, self._combined(regularization), self._weakest, strict=True
        ):
            rows, gain = new - old, np.broadcast_to(probe.gain[:, None], inside.shape)[inside]
            differences = np.sum(rows * probe.values[inside].mT, axis=2).real
            noise = gain @ np.vecdot(rows, rows @ probe.covariance).real.sum(axis=1) / 2
            total += np.sum(differences**2) - noise
        return float(np.sqrt(max(total, 0) / self._power)) if self._power else 0.0


def strongest(change: Change) -> float:
    low, high = np.log([WEAKEST, _STRONGEST])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if change(float(np.exp(middle))) <= BUDGET else (low, middle)
    return float(f"{np.exp(low):.3g}")
