"""Fit the phase between forward and reversed lines to the ghost that it throws into air.

A small phase gives a ghost in proportion, so the fit is linear. Each group of terms is kept only
if it lowers the ghost in columns that were left out of its fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_DEGREE_X, _DEGREE_SLOPE = 3, 1
_AIR, _SOURCE = 0.2, 0.25  # magnitudes: of air over its ghost's source, and of that over the peak
_MOST_COLUMNS, _MOST_VOXELS = 48, 512
_STRIPS, _LEAST_VOXELS_PER_STRIP = 16, 3
_USUAL_PHASE, _USUAL_CHANNEL_PHASE = 0.2, 0.05  # rad: priors, for terms that the air hardly shows
_ALIKE_VOXELS = 4  # what else lies in air is smooth, so neighbours are not independent


class _Bar(NamedTuple):
    """What a fall of the ghost must exceed."""

    standard_errors: float
    ghost: float  # the RMS of what is removed, over that of its source


_TO_CORRECT, _TO_ADD_TERMS = _Bar(4, 5e-3), _Bar(2, 2.5e-3)


@dataclass(frozen=True, eq=False)
class GhostPhase:
    """Of reversed over forward lines, in rad: along_x + y × slope + by_channel."""

    along_x: np.ndarray  # (x,)
    slope: np.ndarray  # (x,), with y in encoded fields of view from the centre
    by_channel: np.ndarray  # (channel,)


class Lines(NamedTuple):
    """One slice, transformed along the readout."""

    values: np.ndarray  # (row, x, channel)
    rows: np.ndarray  # from the centre of k-space
    signs: np.ndarray  # (row,): 1 if forward, −1 if reversed
    sign: int  # of the Fourier transform's exponent

    @property
    def positions(self) -> np.ndarray:
        """The y of an image that just holds these rows, in encoded fields of view."""
        half = int(np.abs(self.rows).max()) + 1
        return np.arange(-half, half) / (2 * half)

    @property
    def transform(self) -> np.ndarray:
        """The (y, row) Fourier matrix along the phase axis, with orthonormal columns."""
        waves = np.exp(self.sign * 2j * np.pi * np.outer(self.positions, self.rows))
        return (waves / np.sqrt(len(waves))).astype(np.complex64)

    def corrected(self, phase: GhostPhase) -> np.ndarray:
        """The values of fully sampled lines without the ghost, to first order in the slope."""
        halves = 0.5j * self.signs[:, None, None]
        values = self.values * np.exp(halves * (phase.along_x[:, None] + phase.by_channel))
        times_y = (self.transform.conj().T * self.positions) @ self.transform
        return values + halves * phase.slope[:, None] * np.tensordot(times_y, values, 1)


def spread_columns(n_columns: int) -> np.ndarray:
    """The indices of enough image columns for a fit, evenly spaced."""
    return np.arange(0, n_columns, -(-n_columns // _MOST_COLUMNS))


def fit_ghost(
    lines: Lines,
    columns: np.ndarray,
    unfolding: np.ndarray | None = None,
    with_slope: bool = True,
    beyond: GhostPhase | None = None,
) -> GhostPhase | None:
    """The phase that the lines still have, or None if correcting it would not lower their ghost.

    Only the given columns are looked at. Undersampled lines need their `unfolding`, as
    (column, y, channel out, channel in) at `lines.positions`. With `beyond`, the fit is of what
    that correction would leave.
    """
    _, n_columns, n_channels = lines.values.shape
    # Ringing would fill the air; but a kernel does not fit filtered lines.
    values = _scaled_columns(lines, columns, windowed=unfolding is None)

    def unfolded(images: np.ndarray) -> np.ndarray:
        return images if unfolding is None else _times(unfolding, images)

    transform = lines.transform
    ghosting = transform * (0.5j * lines.signs).astype(np.complex64)
    image, folded_ghost = unfolded(transform @ values), ghosting @ values
    unit_ghost = unfolded(folded_ghost)  # of a phase of 1 rad
    air, weights = _ghosted_air(_power(image), 4 * _power(unit_ghost))
    if len(weights) < _STRIPS * _LEAST_VOXELS_PER_STRIP:
        return None
    powers = _polynomials(n_columns, *columns[air[0][[0, -1]]])
    at_air = powers[columns[air[0]], None]
    slope_ghost = np.zeros_like(image)
    # This unfolds the image again, which one of virtual channels does not allow.
    if with_slope or (beyond and beyond.slope.any()):
        times_y = ghosting @ (transform.conj().T * lines.positions)
        slope_ghost = unfolded(times_y.astype(np.complex64) @ image)
    if beyond:
        turned = folded_ghost * (beyond.along_x[columns, None, None] + beyond.by_channel)
        image = image + unfolded(turned) + slope_ghost * beyond.slope[columns, None, None]
    mixing = np.eye(n_channels, dtype=np.float32) if unfolding is None else unfolding[air]
    effects = [
        unit_ghost[air][..., None] * at_air,
        slope_ghost[air][..., None] * at_air[..., : _DEGREE_SLOPE + 1] * with_slope,
        mixing * folded_ghost[air][:, None] * (n_channels > 1),
    ]
    group = np.repeat(np.arange(3), [effect.shape[2] for effect in effects])
    table = np.concatenate([*effects, image[air][..., None]], axis=2) * weights[:, None, None]
    terms = _proven_terms(table, group)
    if terms is None:
        return None
    along_x, slope, by_channel = (terms[group == number] for number in range(3))
    return GhostPhase(powers @ along_x, powers[:, : len(slope)] @ slope, by_channel)


def _scaled_columns(lines: Lines, columns: np.ndarray, windowed: bool) -> np.ndarray:
    """(column, row, channel): some columns with a peak of 1, perhaps tapered along the rows."""
    values = lines.values[:, columns].swapaxes(0, 1)
    values = (values / (np.abs(values).max() or 1)).astype(np.complex64)
    if not windowed:
        return values
    window = np.cos(np.pi / 2 * lines.rows / _reach(lines.rows))
    return values * window[:, None].astype(np.float32)


def _polynomials(n_columns: int, first: int, last: int) -> np.ndarray:
    """(x, degree): Legendre polynomials from column `first` to `last`, and level beyond them."""
    x = (2 * np.arange(n_columns).clip(first, last) - first - last) / max(last - first, 1)
    return np.polynomial.legendre.legvander(x, _DEGREE_X).astype(np.float32)


def _reach(rows: np.ndarray) -> np.ndarray:
    """For each row, the distance to the first missing one on its side of k-space."""
    return np.where(rows < 0, 1 - rows.min(), 1 + max(rows.max(), 0))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(..., out): each (..., out, in) matrix times its (..., in) vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _power(images: np.ndarray) -> np.ndarray:
    """The sum of squared magnitudes over the last axis, the channels."""
    return np.vecdot(images, images).real


def _ghosted_air(
    power: np.ndarray, source: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Dark voxels whose ghost has a bright source, in order of x, and their weights.

    Both arguments are powers, as (column, y). Fat or tissue among the voxels gets little weight.
    """
    nearby = np.max([np.roll(power, step, axis=1) for step in (-1, 0, 1)], axis=0)
    is_bright = source > _SOURCE**2 * np.percentile(source, 98)
    x, y = np.nonzero(is_bright & (nearby < _AIR**2 * source))
    if not len(x):
        return (x, y), np.zeros(0)
    chosen = np.linspace(0, len(x) - 1, min(len(x), _MOST_VOXELS)).astype(int)
    air = x[chosen], y[chosen]
    usual = np.median(nearby[air]) + 1e-6 * np.median(source[air])
    return air, (nearby[air] + usual) ** -0.5


def _proven_terms(table: np.ndarray, group: np.ndarray) -> np.ndarray | None:
    """The terms that lower the ghost by more than chance, with zeros for the others.

    `table` is (voxel, channel, term + 1): each term's effect on the air, and then the air itself.
    `group` is 0 for terms along x, 1 for those of the slope, and 2 for those of the channels.
    """
    strips = [strip.reshape(-1, len(group) + 1) for strip in np.array_split(table, _STRIPS)]
    products = np.array([(strip.conj().T @ strip).real for strip in strips], float)
    total = products.sum(axis=0)
    priors = np.array([_USUAL_PHASE, 2 * _USUAL_PHASE, _USUAL_CHANNEL_PHASE])[group]
    source_power = 4 * total[0, 0]  # a phase of 1 rad gives a ghost of half its source

    def solve(products: np.ndarray, used: np.ndarray, variance: float) -> np.ndarray:
        """For each matrix of products, the terms followed by a 1."""
        normal = products[:, used][:, :, used] + np.diag(variance / priors[used] ** 2)
        terms = np.zeros(products.shape[:2])
        terms[:, used] = -np.linalg.solve(normal, products[:, used, -1:])[..., 0]
        terms[:, -1] = 1
        return terms

    # The channels of a voxel see the same fat and ringing, so they count as one value.
    per_value = _ALIKE_VOXELS / (2 * len(table))
    richest = solve(total[None], np.arange(len(group)), per_value * total[-1, -1] + 1e-12)[0]
    variance = per_value * max(richest @ total @ richest, 0) + 1e-12
    kept, before = None, solve(products, np.arange(0), variance)
    for groups in ((0,), (0, 1), (0, 2), (0, 1, 2)):
        used = np.flatnonzero(np.isin(group, groups))
        after = solve(total - products, used, variance)
        left = _times(products, after)
        fall = np.sum(before * _times(products, before)) - np.sum(after * left)
        error = 2 * np.linalg.norm(np.vecdot(after - before, left))
        bar = _TO_CORRECT if kept is None else _TO_ADD_TERMS
        if fall > max(bar.standard_errors * error, bar.ghost**2 * source_power):
            kept, before = used, after
    return None if kept is None else solve(total[None], kept, variance)[0, :-1]
