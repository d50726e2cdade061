"""How much of a local change in one slice of a multiband group shows in the others."""

from typing import NamedTuple

import numpy as np

from rawsnr.recon.unfold.unfolders import Place


class Band(NamedTuple):
    place: Place
    signal: np.ndarray  # (voxel, channel), from the run, which the fit has not seen
    rows: np.ndarray  # (voxel, value): takes a voxel's source values to its magnitude
    level: np.ndarray  # (voxel,): that magnitude


def leakage(bands: list[Band], acquired: list[np.ndarray]) -> list[np.ndarray]:
    """For each band, (voxel,). `acquired` are the rows of k-space of each polarity."""
    geometry = bands[0].place.geometry
    x, y = geometry.positions
    period, n_aliases = geometry.phase_axis.period, geometry.lattice.rows * len(acquired)
    maps = []
    for source in bands:
        total = np.zeros((len(x), len(y)))
        # A change is its voxel's signal, which reaches the lines with that band's own ghost.
        signal, ghosts = source.signal.reshape(len(x), len(y), -1, 1), source.place.turns.conj().T
        for other in (each for each in bands if each is not source):
            rows = other.rows.reshape(len(x), len(y), len(acquired), -1)
            for alias in range(n_aliases):
                apart = other.place.rows - source.place.rows + alias * period / n_aliases
                spread = [
                    np.exp(geometry.sign * 2j * np.pi * each * alias / n_aliases).sum() / period
                    for each in acquired
                ]
                target = np.round((y + apart + period / 2) % period - period / 2).astype(int) - y[0]
                shown = (target >= 0) & (target <= len(y) - (period > len(y) + 0.5))
                change = (rows.take(target % len(y), axis=1) @ signal)[..., 0]
                change = (change @ (ghosts * spread)[..., None])[..., 0]
                total += np.abs(change.real) * shown
        with np.errstate(invalid="ignore", divide="ignore"):
            maps.append(total.ravel() / source.level)
    return maps
