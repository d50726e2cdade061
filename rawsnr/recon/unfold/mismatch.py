"""How badly kernels from a reference fit the run, and the regularisation that this allows.

A kernel that fits passes a voxel's own signal unchanged. So an unfolded voxel that is folded on its
own, and unfolded again, must come back as it was. What is missing, net of noise, is the mismatch.
It needs no true image, and up to several percent it is about as large as the image's error.
"""

from collections.abc import Callable

import numpy as np

from rawsnr.recon.unfold.budget import Change, Probe, in_object, strongest
from rawsnr.recon.unfold.unfolders import GrappaUnfolder

_QUIET_PERCENTILE = 20
_LEAST_SHARE_OF_NOISE = 0.1  # of its power; less may be an error of the noise's level
_SOUND_MISMATCH = 0.012  # a kernel of finite size leaves up to 1% in ideal scans
_NOISE_MARGIN = 1.3
_MUCH_THE_SAME = 1.25  # the mismatch, over the least at any weaker weight
_LEAST_SNR_GAIN = 1.15  # a sound EPI reference, with its own distortion, leaves about 10% to gain


class Trial:
    """Kernels, tried on some voxels of the run."""

    def __init__(self, voxels: list[np.ndarray]) -> None:
        """`voxels` has what `tried` gives for each probe."""
        signal, residual, noise, g = np.concatenate(voxels, axis=1)
        probe_of = np.repeat(range(len(voxels)), [each.shape[1] for each in voxels])
        (inside,) = in_object([np.sqrt(signal)])
        # The quietest voxels hold noise alone, so they tell if its level is understated.
        noise *= max(1, np.percentile(residual / noise.clip(1e-300), _QUIET_PERCENTILE))
        self._sums = np.array(
            [np.bincount(probe_of, each * inside) for each in (signal, residual, noise)]
        )
        self.g = float(np.median(g[inside])) if inside.any() else 1.0
        """The median g of the whitened root sum of squares in the object."""

    @property
    def mismatch(self) -> float:
        """The RMS in the object, over that of the whitened signal."""
        return _net_share(*self._sums.sum(axis=1))

    @property
    def clear_mismatches(self) -> np.ndarray:
        """That of each probe; 0 where it is near the noise, or little of the object shows."""
        signal, residual, noise = self._sums
        is_clear = (signal > 0.05 * signal.max()) & (residual > 3 * noise)
        return np.array([_net_share(*sums) for sums in self._sums.T]) * is_clear


def _net_share(signal: float, residual: float, noise: float) -> float:
    is_clear = residual > (1 + _LEAST_SHARE_OF_NOISE) * noise and signal > 0
    return float(np.sqrt((residual - noise) / signal)) if is_clear else 0.0


def tried(unfolder: GrappaUnfolder, probe: Probe, whitener: np.ndarray) -> np.ndarray:
    """(4, voxel): the power of the signal, of the residual and of the residual's noise; and g."""
    geometry, whitener = unfolder.place.geometry, whitener.astype(np.complex64)
    matrices, factor = unfolder.matrices(probe.x, probe.y), geometry.lattice.factor
    turns = unfolder.place.turns[:, probe.x + geometry.n_columns // 2].astype(np.complex64)
    by_polarity = matrices.reshape(*matrices.shape[:3], len(turns), -1)
    round_trip = sum(
        by_polarity[..., side, :] * (turn.conj() / (len(turns) * factor))[:, None, None, None]
        for side, turn in enumerate(turns)
    )
    missing = (whitener @ round_trip - whitener) @ matrices

    def power(images: np.ndarray) -> np.ndarray:
        return np.square(np.abs(images), dtype=float).sum(axis=2).mean(axis=2)

    images = whitener @ (matrices @ probe.values)
    direction = images[..., :1].conj().mT @ whitener
    folded = np.tile(direction, len(turns))
    g = np.sqrt(probe.variance(direction @ matrices) / probe.variance(folded).clip(1e-300)) / factor
    noise = probe.variance(missing) * probe.gain[:, None]
    return np.reshape([power(images), power(missing @ probe.values), noise, g], (4, -1))


def raised(
    floor: float, change: Change, trial: Callable[[float], Trial], unknowns_per_equation: float
) -> float:
    """The weight to use: `floor`, unless kernels that do not fit the run cost much SNR there.

    An image need not be protected from a change that is smaller than its error. The weight rises
    until the change reaches the mismatch, and only as long as the kernels fit about as well.
    """
    at_floor = trial(floor)
    # A least-squares fit errs on new data by about this, also if its reference is sound.
    learnt_noise = unknowns_per_equation**0.5 * change.noise
    if at_floor.mismatch <= np.hypot(_SOUND_MISMATCH, _NOISE_MARGIN * learnt_noise):
        return floor
    highest = max(floor, strongest(change, at_floor.mismatch))
    weight, least = floor, at_floor.mismatch
    for step in np.geomspace(floor, highest, 2 + int(np.log(highest / floor)))[1:]:
        if (mismatch := trial(stronger := float(f"{step:.3g}")).mismatch) > _MUCH_THE_SAME * least:
            break
        weight, least = stronger, min(least, mismatch or least)
    return weight if at_floor.g >= _LEAST_SNR_GAIN * trial(weight).g else floor
