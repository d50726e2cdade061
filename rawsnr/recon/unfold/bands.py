"""Which slices a multiband scan collapsed, and with which shift.

The counters and the header stand unless the samples clearly contradict them. A shift is in cycles
per row of k-space, which is its share of the field of view.
"""

from collections.abc import Collection
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.unfold.assignment import best_match
from rawsnr.recon.unfold.band_fits import (
    CoilFit,
    Lines,
    SumFit,
    on_shared_rows,
    seam_misfit,
    slid_groups,
)

Layout = tuple[Fraction, int]  # the shift from band to band, and the band that is not shifted

_MOST_DENOMINATOR = 8
# A reference of another contrast leaves 0.1 to 0.3 when right; wrong candidates leave 0.4 or more.
_WORST_FIT, _CLEAR = 0.6, 1.3
_NO_FIT = 0.7  # half of the signal's energy is left
_LEAST_COHERENCE = 0.5  # rows of unrelated phase give about 0.3
_TIE = 1.02
_NEAR = 0.045  # shifts closer than this share of the field of view are no rivals
_COMPARED_SLICES = 12


@dataclass(frozen=True)
class Choice:
    """The layout that was taken, its misfit, and the least of any that puts a band elsewhere."""

    shift: Fraction
    origin: int
    misfit: float
    rival: float
    is_claimed: bool
    is_tied: bool  # with a rival that agrees with the header just as well

    @property
    def is_clear(self) -> bool:
        return self.misfit < _WORST_FIT and self.rival > _CLEAR * self.misfit

    @property
    def fits_at_all(self) -> bool:
        """A poor fit still counts if it explains clearly more than a wrong layout does."""
        return self.misfit < _NO_FIT or 1 - self.misfit**2 > _CLEAR * (1 - self.rival**2)


@dataclass(frozen=True)
class Bands:
    groups: tuple[tuple[int, ...], ...]  # for each collapsed excitation, its slices in the stack
    shift: Fraction  # from one band to the next
    origin: int  # the band that is not shifted
    in_single_band: bool  # that reference carries the shift too
    in_plane_shift: Fraction  # carried by the in-plane reference
    residual: float
    rival: float
    groups_confirmed: bool
    shift_confirmed: bool
    direction_known: bool

    @property
    def fits_poorly(self) -> bool:
        return self.residual >= _WORST_FIT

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


@dataclass(frozen=True)
class Claims:
    """What the file, or the user, says of the layout."""

    slices: list[int | None]  # the slice of the stack whose counter each collapsed one has
    fov_shift: int | None
    most_slide: int  # by how many slices a head may have moved

    def groups(self) -> list[int] | None:
        """The group of each collapsed slice, if the counters name every group once."""
        groups = [z % len(self.slices) for z in self.slices if z is not None]
        return groups if len(set(groups)) == len(self.slices) else None


def candidates(step: int, proposed: int | None) -> list[Fraction]:
    """Shifts that differ on rows `step` apart; the simplest of each kind."""
    factors = [*range(1, _MOST_DENOMINATOR + 1), *([proposed] if proposed else [])]
    simplest: dict[Fraction, Fraction] = {}
    for denominator in sorted({*factors, *(step * factor for factor in factors)}):
        for shift in (Fraction(1, denominator) % 1, -Fraction(1, denominator)):
            simplest.setdefault(shift * step % 1, shift)
    return list(simplest.values())


def is_one_part_in(shift: Fraction, parts: int, step: int) -> bool:
    """Whether rows `step` apart see the shift as 1 / `parts` of the field of view, either way."""
    return any((shift - Fraction(sign, parts)) * step % 1 == 0 for sign in (1, -1))


def agrees(shift: Fraction, fov_shift: int, step: int) -> bool:
    """A shift factor divides the whole field of view in some sequences, the reduced in others."""
    return any(is_one_part_in(shift, parts, step) for parts in (fov_shift, fov_shift * step))


def _band_shifts(layout: Layout, n_bands: int) -> np.ndarray:
    return float(layout[0]) * (np.arange(n_bands) - layout[1])


def _choose(
    misfits: dict[Layout, float], claimed: Collection[Layout], step: int, n_bands: int
) -> Choice:
    """The best of the claimed layouts, unless another fits well, and clearly better."""

    def rounded(layout: Layout) -> float:
        return round(misfits[layout], 6)

    def is_rival(layout: Layout) -> bool:
        apart = step * (_band_shifts(layout, n_bands) - _band_shifts(taken, n_bands))
        distance = np.abs((apart + 0.5) % 1 - 0.5).max() / step
        return bool(distance > _NEAR * max(1, (n_bands - 1) / 2))

    best = min(misfits, key=rounded)
    taken = min(claimed, key=rounded, default=best)
    if misfits[best] < _WORST_FIT and misfits[taken] > _CLEAR * misfits[best]:
        taken = best
    rivals = {layout: misfit for layout, misfit in misfits.items() if is_rival(layout)}
    is_tied = any(rivals[layout] < _TIE * misfits[taken] for layout in claimed if layout in rivals)
    return Choice(
        *taken, misfits[taken], min(rivals.values(), default=1.0), taken in claimed, is_tied
    )


def _require_settled(name: str, choice: Choice, claims: Claims, witness: str) -> None:
    require(
        choice.is_clear or choice.is_claimed,
        f"{name} is multiband, but "
        + ("its stated shift does not fit" if claims.fov_shift else "it states no shift")
        + f", and {witness} do not show it clearly: the best candidate leaves "
        f"{choice.misfit:.2f} and the next {choice.rival:.2f}. Give the protocol's shift with "
        "--assume fov_shift=N, where N is 3 for a third of the field of view and 1 for none.",
    )


def _fit_sum(
    name: str, fit: SumFit, stack: np.ndarray, claims: Claims, step: int
) -> tuple[Choice, list[int], bool]:
    """The volumes' shift beside the reference, their groups, and whether those are confirmed.

    `stack` has the single-band slices as (group, band).
    """
    n_groups, n_bands = stack.shape
    explained, matches = {}, {}
    for origin in dict.fromkeys((0, n_bands - 1, n_bands // 2)):
        for shift in candidates(step, claims.fov_shift):
            shares = fit.shares(stack, _band_shifts((shift, origin), n_bands)).T
            matches[shift, origin] = match = best_match(shares)
            explained[shift, origin] = shares[range(n_groups), match].sum()
    most = max(explained.values())
    misfits = {layout: fit.misfit(share, most) for layout, share in explained.items()}
    # A reference that carries the shift needs no more, whatever the header says.
    claimed = [
        (shift, origin)
        for shift, origin in misfits
        if claims.fov_shift and (not shift or agrees(shift, claims.fov_shift, step))
    ]
    choice = _choose(misfits, claimed, step, n_bands)
    layout = choice.shift, choice.origin
    shifts, matched = _band_shifts(layout, n_bands), matches[layout].tolist()
    is_coherent = fit.row_coherence(stack[matched], shifts) > _LEAST_COHERENCE
    could_be_settled = choice.misfit < 1 and not claims.fov_shift
    require(
        choice.is_clear or (is_coherent and (choice.fits_at_all or could_be_settled)),
        f"{name} is multiband, but its volumes are not a clear sum of its shifted single-band "
        f"slices: the best candidate leaves {choice.misfit:.2f} of their signal. Its layout is not "
        "one that rawsnr knows, the subject moved far after the reference, or there is no signal; "
        "for a no-RF run, give --calibration.",
    )
    _require_settled(name, choice, claims, "its volumes")
    counted = claims.groups()
    if counted is None or counted == matched:
        return choice, matched, choice.misfit < _WORST_FIT
    # A head that slides makes each group look like its neighbour, which contradicts no counter.
    slid = max(
        np.trace(fit.shares(slid_groups(stack[counted], slide, stack.size), shifts))
        for slide in range(-claims.most_slide, claims.most_slide + 1)
    )
    is_overruled = choice.misfit < _WORST_FIT and fit.misfit(slid, most) > _CLEAR * choice.misfit
    return choice, matched if is_overruled else counted, is_overruled


def _seam_misfits(
    stack: list[Lines], n_groups: int, shifts: list[Fraction]
) -> dict[Fraction, float]:
    """For each shift that a stack may carry, from where one band meets the next."""
    seams = [(stack[z - 1], stack[z]) for z in range(n_groups, len(stack), n_groups)]
    # Slices of neighbouring bands lie far apart if each band has but one.
    return {shift: seam_misfit(seams, float(shift), n_groups > 1) for shift in shifts}


def _coil_misfits(
    in_plane: list[Lines], singles: list[Lines], bands: np.ndarray, step: int, shifts: list[float]
) -> list[float]:
    """For each shift of the single-band slices beside the in-plane reference.

    `bands` is each slice's band, counted from the one that is not shifted.
    """
    shifted = np.flatnonzero(bands)
    energies = np.zeros((len(shifts), 2))
    for z in shifted[:: -(-len(shifted) // _COMPARED_SLICES)]:
        fit = CoilFit(in_plane[z], singles[z], step)
        energies += [fit.energies(shift * bands[z]) for shift in shifts]
    return np.sqrt((1 - energies[:, 0] / energies[:, 1].clip(1e-300)).clip(0)).tolist()


def _in_plane_shift(stack: list[Lines], n_groups: int, proposed: int | None) -> Fraction:
    """An in-plane reference is of single slices, and has no shift unless it clearly shows one."""
    misfits = _seam_misfits(stack, n_groups, candidates(1, proposed))
    choice = _choose({(shift, 0): misfit for shift, misfit in misfits.items()}, [], 1, 2)
    return choice.shift if choice.is_clear else Fraction(0)


def find_bands(
    name: str,
    collapsed: list[Lines],
    singles: list[Lines],
    in_plane: list[Lines],
    claims: Claims,
    step: int,
) -> Bands:
    """From the central lines of one volume and of both references, whose rows are `step` apart."""
    n_groups, n_bands = len(collapsed), len(singles) // len(collapsed)
    rows, arrays = on_shared_rows(collapsed, singles)
    require(
        len(rows) >= 4,
        f"{name} is multiband, but its single-band reference has other rows than its volumes. "
        "Export the scan whole.",
    )
    stack = np.arange(len(singles)).reshape(n_bands, n_groups).T
    summed, match, groups_confirmed = _fit_sum(name, SumFit(rows, *arrays), stack, claims, step)
    choice, factor, in_plane_shift = summed, claims.fov_shift, Fraction(0)
    if in_plane:
        in_plane_shift = _in_plane_shift(in_plane, n_groups, factor and factor * step)
    if not summed.shift:  # then the reference carries whatever shift there is
        counted_bands = {z // n_groups for z in claims.slices if z is not None}
        is_named = claims.groups() == match and len(counted_bands) == 1
        origin, shifts = counted_bands.pop() if is_named else 0, candidates(step, factor)
        if in_plane:
            bands = np.arange(len(singles)) // n_groups - origin
            beside = [float(shift - in_plane_shift) for shift in shifts]
            values = _coil_misfits(in_plane, singles, bands, step, beside)
        else:
            values = list(_seam_misfits(singles, n_groups, shifts).values())
        misfits = {(shift, origin): value for shift, value in zip(shifts, values, strict=True)}
        # Sequences that shift their reference state a part of the whole field of view.
        claimed = [(s, origin) for s in shifts if factor and is_one_part_in(s, factor, step)]
        choice = _choose(misfits, claimed, step, n_bands if in_plane else 2)
        witness = "its two references" if in_plane else "neighbouring slices of its reference"
        _require_settled(name, choice, claims, witness)
    return Bands(
        groups=tuple(map(tuple, stack[match].tolist())),
        shift=choice.shift,
        origin=choice.origin,
        in_single_band=bool(choice.shift) and not summed.shift,
        in_plane_shift=in_plane_shift,
        residual=summed.misfit,
        rival=summed.rival,
        groups_confirmed=groups_confirmed,
        shift_confirmed=summed.is_clear and choice.is_clear,
        direction_known=not (summed.is_tied or choice.is_tied),
    )
