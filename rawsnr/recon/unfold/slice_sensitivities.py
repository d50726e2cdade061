"""The sensitivities of a fully sampled slice, from its channel images alone."""

import numpy as np

from rawsnr.recon.unfold.espirit import Sensitivities
from rawsnr.recon.unfold.taps import Geometry
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.slab_lattice import Lattice

_CALIBRATION_WIDTH = 24  # samples along each axis
# The kernel has about five cycles over the field of view, so this many points describe its maps.
_MOST_POINTS = 64
_EMPTY_POWER = 1e-12  # of the strongest line: rounding in single precision stays below it


def calibration_block(images: np.ndarray) -> np.ndarray:
    """The k-space (column, row, channel) around the echo of (read, phase, channel) images.

    Lines that partial Fourier left empty are cut off, since no sensitivity explains them.
    """
    block = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (0, 1)), axes=(0, 1)), (0, 1))
    for axis in (0, 1):
        power = np.square(np.abs(block), dtype=float).sum(axis=(1 - axis, 2))
        acquired = np.flatnonzero(power >= _EMPTY_POWER * power.max())
        nearest = np.argsort(np.abs(acquired - power.argmax()), kind="stable")
        block = block.take(np.sort(acquired[nearest[:_CALIBRATION_WIDTH]]), axis)
    return block.astype(np.complex64)


def espirit_maps(block: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """ESPIRiT maps (read, phase, channel) of unit norm, and whether the object folds over.

    `block` is the `calibration_block` of whitened images of this `shape`.
    """
    n_read, n_phase = (min(size, _MOST_POINTS) for size in shape)
    hybrid = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(block, 0), axis=0), 0)
    phase_axis, one_partition = (Axis(size, size, 0, 1.0) for size in (shape[1], 1))
    geometry = Geometry(shape[0], phase_axis, one_partition, 1, Lattice())
    sensitivities = Sensitivities(hybrid.swapaxes(0, 1)[None], geometry)
    maps = sensitivities.uncropped(
        np.linspace(0, shape[0] - 1, n_read) - shape[0] // 2,
        np.linspace(0, shape[1] - 1, n_phase) - shape[1] // 2,
    )
    for axis, size in enumerate(shape):
        maps = interpolated(maps, np.linspace(0, maps.shape[axis] - 1, size), axis)
    return maps, sensitivities.folds_over


def interpolated(maps: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    """Unit-norm (read, phase, channel) maps at `positions` along an axis, which wraps around.

    A voxel's map has an arbitrary phase, so its neighbour is turned to match before they are mixed.
    """
    below = np.floor(positions + 1e-6).astype(int)
    lower, fractions = maps.take(below, axis, mode="wrap"), (positions - below).astype(np.float32)
    if fractions.max() < 1e-6:
        return lower
    upper = maps.take(below + 1, axis, mode="wrap")
    turn = np.exp(1j * np.angle(np.vecdot(upper, lower)))[..., None]
    mixed = lower + np.expand_dims(fractions, (1 - axis, 2)) * (upper * turn - lower)
    return mixed / np.sqrt(np.vecdot(mixed, mixed).real).clip(1e-30)[..., None]
