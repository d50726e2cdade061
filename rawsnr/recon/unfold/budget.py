"""The floor of the default regularisation: the strongest that hardly changes the image.

The weight of least error in one image is too weak for a time series, where a steady bias costs
less than noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rawsnr.noise.image import ImageNoise
from rawsnr.recon.steps import Mixing
from rawsnr.recon.unfold.unfolders import GrappaUnfolder

BUDGET = 0.003
CYCLING_BUDGET = 0.15  # of the noise, for a change that differs from one volume to the next
WEAKEST, _STRONGEST, _FIRST, _MOST_STEPS = 3e-5, 0.1, 1e-3, 7
_NEAR_ENOUGH = 0.87
COLUMNS, ROWS = 48, 48  # that are looked at; the rows are those of all probes together


@dataclass(frozen=True, eq=False)
class Probe:
    """Some voxels of a slice's source images."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray  # (x, y, value, volume)
    gain: np.ndarray  # (x,)
    image_noise: ImageNoise

    @classmethod
    def of(
        cls,
        unfolder: GrappaUnfolder,
        images: np.ndarray,
        mixing: Mixing,
        noise: ImageNoise,
        counts: tuple[int, int],
    ) -> "Probe":
        """About `counts` columns and rows of (volume, voxel, value) images, after `mixing`."""
        x, y = unfolder.place.geometry.positions
        across, down = (
            slice(len(each) // count // 2, None, max(1, len(each) // count))
            for each, count in zip((x, y), counts, strict=True)
        )
        voxels = unfolder.place.sources()[across, down]
        values = mixing.apply(images[:, voxels.ravel()]).reshape(len(images), *voxels.shape, -1)
        gain = noise.gain[:: len(y)][across]
        return cls(x[across], y[down], np.moveaxis(values, 0, -1), gain, mixing.noise(noise))

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """(...): the total variance that (..., row, value) rows give, at unit gain."""
        return self.image_noise.variance_of_rows(rows).sum(axis=-1)

    def noise(self, rows: np.ndarray, inside: np.ndarray) -> float:
        """The total variance of the real values that (voxel, volume, value) rows give."""
        gain = np.broadcast_to(self.gain[:, None], inside.shape)[inside]
        return float(gain @ self.variance(rows) / 2)


def in_object(levels: list[np.ndarray]) -> list[np.ndarray]:
    """Which voxels of some magnitude images are bright, by one threshold for all."""
    least = 0.3 * np.percentile(np.concatenate(levels, axis=None), 98)
    return [each > least for each in levels]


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
        for probe, matrices in zip(probes, self._matrices(_FIRST), strict=True):
            images = matrices @ probe.values
            along = self._metric @ images
            levels.append(np.sqrt(np.vecdot(images.mT, along.mT).real))
            self._rows.append((along / levels[-1][:, :, None].clip(1e-30)).conj().mT)
        self._inside = in_object([each.mean(axis=2) for each in levels])
        self._power = sum(
            np.sum(each[inside] ** 2) for each, inside in zip(levels, self._inside, strict=True)
        )
        self._weakest = self._combined(WEAKEST)

    @property
    def noise(self) -> float:
        """Thermal noise in the image, on the same scale."""
        total = sum(map(Probe.noise, self._probes, self._weakest, self._inside))
        return float(np.sqrt(total / self._power)) if self._power else 0.0

    def _matrices(self, regularization: float) -> list[np.ndarray]:
        pairs = zip(self._unfolders(regularization), self._probes, strict=True)
        return [unfolder.matrices(probe.x, probe.y) for unfolder, probe in pairs]

    def _combined(self, regularization: float) -> list[np.ndarray]:
        """(voxel, volume, value): what takes a voxel's source values to its magnitude."""
        parts = zip(self._rows, self._matrices(regularization), self._inside, strict=True)
        return [rows[inside] @ matrices[inside] for rows, matrices, inside in parts]

    def __call__(self, regularization: float) -> float:
        total = shared = 0.0
        for probe, inside, new, old in zip(
            self._probes, self._inside, self._combined(regularization), self._weakest, strict=True
        ):
            rows = new - old
            differences = np.zeros((*inside.shape, rows.shape[1]))
            differences[inside] = np.sum(rows * probe.values[inside].mT, axis=2).real
            total += np.sum(differences**2) - probe.noise(rows, inside)
            # Overstated noise would hide any change. What near columns share is no noise.
            apart = 2 if probe.x[-1] - probe.x[0] < len(probe.x) else 1
            shared += np.sum(differences[apart:] * differences[:-apart])
        return float(np.sqrt(max(total, shared, 0) / (self._power or np.inf)))


def strongest(change: Change, budget: float) -> float:
    """The change grows about as a power of the weight."""
    within, beyond, weight = (WEAKEST, 0.0), (np.inf, np.inf), _FIRST
    for _ in range(_MOST_STEPS):
        found = change(weight)
        within, beyond = ((weight, found), beyond) if found <= budget else (within, (weight, found))
        if within[1] > _NEAR_ENOUGH * budget or within[0] == _STRONGEST:
            break
        power = 0.6
        if within[1] and np.isfinite(beyond[0]):
            power = np.log(beyond[1] / within[1]) / np.log(beyond[0] / within[0])
        weight *= min(0.93 * budget / max(found, 1e-12), 10) ** (1 / power)
        if not within[0] < weight < beyond[0]:
            weight = np.sqrt(within[0] * beyond[0])
        weight = float(f"{min(weight, _STRONGEST):.3g}")
    return within[0]
