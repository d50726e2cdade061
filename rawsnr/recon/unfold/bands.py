"""Which slices a multiband scan collapsed, and with which shift. The header only proposes.

A shift is in cycles per row of k-space, which is its share of the field of view.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np

from rawsnr.errors import RawSnrError

Lines = tuple[np.ndarray, np.ndarray]  # rows, and (row, x, channel)

_MOST_DENOMINATOR = 8
# A reference of another contrast leaves 0.1 to 0.3 when right; wrong candidates leave 0.4 or more.
_WORST_FIT, _CLEAR = 0.6, 1.3
_NEAR = 0.045  # shifts closer than this share of the field of view are no rivals


@dataclass(frozen=True)
class Bands:
    groups: tuple[tuple[int, ...], ...]  # for each collapsed excitation, its slices in the stack
    shift: Fraction  # from one band to the next
    origin: int  # the band that is not shifted
    in_single_band: bool  # that reference carries the shift too
    in_plane_shift: Fraction  # carried by the in-plane reference
    residual: float
    rival: float

    def of_band(self, band: int) -> float:
        return float(self.shift * (band - self.origin))

    def summary(self) -> dict[str, object]:
        return {
            "factor": len(self.groups[0]),
            "shift": float(self.shift),
            "groups": sorted(self.groups),
            "reference_is_shifted": self.in_single_band,
            "fit_residual": self.residual,
            "next_best_residual": self.rival,
        }


def candidates(step: int, proposed: int | None) -> list[Fraction]:
    """Shifts that differ on rows `step` apart; the simplest of each kind."""
    factors = [*range(1, _MOST_DENOMINATOR + 1), *([proposed] if proposed else [])]
    found: dict[Fraction, Fraction] = {}
    for denominator in sorted({*factors, *(step * each for each in factors)}):
        for shift in (Fraction(1, denominator) % 1, -Fraction(1, denominator)):
            found.setdefault(shift * step % 1, shift)
    return list(found.values())


def _common(first: Lines, second: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, mine, theirs = np.intersect1d(first[0], second[0], return_indices=True)
    return rows, first[1][mine], second[1][theirs]


def _winner(
    name: str, costs: dict[tuple[Fraction, int], float], step: int, n_bands: int, what: str
) -> tuple[Fraction, int, float, float]:
    """The best (shift, origin), its cost, and that of the best that puts some band elsewhere."""

    def shifts(key: tuple[Fraction, int]) -> np.ndarray:
        return float(key[0]) * (np.arange(n_bands) - key[1])

    best = min(costs, key=lambda key: round(costs[key], 6))
    apart = {
        key: np.abs((step * (shifts(key) - shifts(best)) + 0.5) % 1 - 0.5) / step for key in costs
    }
    rival = min(
        (costs[key] for key in costs if apart[key].max() > _NEAR * max(1, (n_bands - 1) / 2)),
        default=1.0,
    )
    if not (costs[best] < _WORST_FIT and rival > _CLEAR * costs[best]):
        raise RawSnrError(
            f"{name} is multiband, but {what}: the best candidate leaves {costs[best]:.2f} and the "
            f"next {rival:.2f}. Its layout is not one that rawsnr knows, the subject moved after "
            "the reference, or there is no signal; for a no-RF run, give --calibration."
        )
    return *best, costs[best], rival


def _match(
    name: str, collapsed: list[Lines], singles: list[Lines], keys: list[tuple[Fraction, int]]
) -> tuple[dict[tuple[Fraction, int], float], np.ndarray]:
    """Each candidate's residual, and the group of each collapsed slice under the best."""
    from scipy.optimize import linear_sum_assignment

    n_groups, n_bands = len(collapsed), len(singles) // len(collapsed)
    rows = reduce(np.intersect1d, [each[0] for each in (*collapsed, *singles)])
    if len(rows) < 4:
        raise RawSnrError(
            f"{name} is multiband, but its single-band reference has other rows than its "
            "volumes. Export the scan whole."
        )
    volumes, references = (
        np.array(
            [lines[np.isin(own, rows)].reshape(len(rows), -1) for own, lines in part]
        ).swapaxes(0, 1)
        for part in (collapsed, singles)
    )
    unit = np.abs(volumes).max() or 1
    volumes, references = volumes / unit, references / unit
    grouped = references.reshape(len(rows), n_bands, n_groups, -1).swapaxes(1, 2)
    normals = (grouped.conj() @ grouped.mT).astype(complex)
    crosses = (references.conj() @ volumes.mT).reshape(len(rows), n_bands, n_groups, n_groups)
    energy = np.sum(np.abs(volumes) ** 2, axis=(0, 2), dtype=float)
    costs, matches = {}, {}
    for shift, origin in keys:
        waves = np.exp(2j * np.pi * float(shift) * np.outer(rows, np.arange(n_bands) - origin))
        normal = np.einsum("ra,rgab,rb->gab", waves.conj(), normals, waves)
        cross = np.einsum("rb,rbgc->gbc", waves.conj(), crosses)
        explained = np.einsum("gbc,gbc->gc", cross.conj(), np.linalg.pinv(normal) @ cross).real
        left = (1 - explained / energy.clip(1e-30)).clip(0)
        matches[shift, origin] = match = linear_sum_assignment(left.T)[1]
        costs[shift, origin] = float(
            np.sqrt(left[match, range(n_groups)] @ energy / max(energy.sum(), 1e-30))
        )
    return costs, matches[min(costs, key=costs.__getitem__)]


def _unlikeness(pairs: list[tuple[Lines, Lines, float]], by_channel: bool) -> float:
    """How much magnitude images differ once a shift is taken out of the second of each pair."""
    sums = np.zeros(3)
    for first, second, shift in pairs:
        rows, *lines = _common(first, second)
        lines[1] = lines[1] * np.exp(-2j * np.pi * shift * rows)[:, None, None]
        window = np.hanning(len(rows) + 2)[1:-1, None, None]
        images = [
            np.abs(np.fft.fft(each * window, 2 * len(rows), 0)).astype(float) for each in lines
        ]
        a, b = (each if by_channel else np.linalg.norm(each, axis=2) for each in images)
        sums += np.vdot(a, b), np.vdot(a, a), np.vdot(b, b)
    return float(np.sqrt(max(1 - sums[0] ** 2 / max(sums[1] * sums[2], 1e-300), 0)))


def _by_continuity(
    name: str, stack: list[Lines], n_groups: int, origin: int, shifts: list[Fraction]
) -> Fraction:
    """The shift that a stack carries, from where one band meets the next."""
    seams = [(stack[z - 1], stack[z]) for z in range(n_groups, len(stack), n_groups)]
    step = int(np.diff(stack[0][0]).min())
    # Slices of neighbouring bands lie far apart if each band has but one.
    costs = {
        (shift, origin): _unlikeness([(*seam, float(shift)) for seam in seams], n_groups > 1)
        for shift in shifts
    }
    return _winner(
        name, costs, step, 2, "neighbouring slices of its reference do not show its shift"
    )[0]


def find_bands(
    name: str,
    collapsed: list[Lines],
    singles: list[Lines],
    in_plane: list[Lines],
    named: list[int | None],
    step: int,
    proposed: int | None,
) -> Bands:
    """`named` is the slice of the stack whose counter each collapsed one has.

    The collapsed volume must be the sum of the shifted references, with one factor for each band.
    """
    n_groups, n_bands = len(collapsed), len(singles) // len(collapsed)
    shifts = candidates(step, proposed)
    keys = [
        (shift, origin)
        for origin in dict.fromkeys((0, n_bands - 1, n_bands // 2))
        for shift in shifts
    ]
    costs, match = _match(name, collapsed, singles, keys)
    what = "its volumes are not a clear sum of its shifted single-band slices"
    shift, origin, residual, rival = _winner(name, costs, step, n_bands, what)
    is_carried, in_plane_shift = not shift, Fraction(0)
    if is_carried:
        own = [
            z // n_groups
            for z, group in zip(named, match, strict=True)
            if z is not None and z % n_groups == group
        ]
        origin = own[0] if len(own) == n_groups and len(set(own)) == 1 else 0
    if in_plane:
        in_plane_shift = _carried_by(
            name, in_plane, n_groups, origin, candidates(1, proposed and proposed * step)
        )
    if is_carried and in_plane:
        costs = {
            (each, origin): _unlikeness(
                [
                    (
                        in_plane[z],
                        singles[z],
                        float(each - in_plane_shift) * (z // n_groups - origin),
                    )
                    for z in range(len(singles))
                ],
                True,
            )
            for each in shifts
        }
        shift = _winner(name, costs, step, n_bands, "its two references do not show its shift")[0]
    elif is_carried:
        shift = _by_continuity(name, singles, n_groups, origin, shifts)
    groups = tuple(tuple(range(group, len(singles), n_groups)) for group in match.tolist())
    return Bands(groups, shift, origin, is_carried and bool(shift), in_plane_shift, residual, rival)


def _carried_by(
    name: str, stack: list[Lines], n_groups: int, origin: int, shifts: list[Fraction]
) -> Fraction:
    """An in-plane reference is of single slices, and has no shift unless it clearly shows one."""
    try:
        return _by_continuity(name, stack, n_groups, origin, shifts)
    except RawSnrError:
        return Fraction(0)
