"""Try GRAPPA kernels on the run's own images, to choose their weight and to check their fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from rawsnr.noise.covariance import noise_covariance
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.epi.image_ghost import one_slice
from rawsnr.recon.fourier.slices import as_seen_by
from rawsnr.recon.series import Series
from rawsnr.recon.steps import Mixing
from rawsnr.recon.unfold.budget import (
    BUDGET,
    COLUMNS,
    CYCLING_BUDGET,
    ROWS,
    WEAKEST,
    Change,
    Probe,
    strongest,
)
from rawsnr.recon.unfold.group import Group, GroupFit
from rawsnr.recon.unfold.mismatch import Trial, raised, tried
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Unfolder
from rawsnr.runtime.parallel import Workers, stop_if_cancelled
from rawsnr.sampling.references import is_interleaved
from rawsnr.warning import WarningKind, WarningLog

_PROBED_SLICES, _PROBED_VOLUMES = 3, 4
_CHECKED_VOXELS = 16, 16  # of every slice
_HIGH_MISMATCH = 0.05


class Regularisation(NamedTuple):
    """A chosen weight, the summary's figures on it, and the tried groups' unfolders by index."""

    weight: float
    figures: dict[str, float | None]
    unfolders: dict[int, Sequence[Unfolder]]


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`; all of them if they are no more."""
    return np.unique(
        np.arange(1, most + 1) * count // (most + 1) if count > most else range(count)
    ).tolist()


def probed_groups(series: Series, groups: list[Group]) -> list[int]:
    """The indices of the groups on which weights are tried."""
    return spread(len(groups), 1 if series.plan.bands > 1 else _PROBED_SLICES)


def regularise(series: Series, groups: list[Group], workers: Workers) -> Regularisation:
    """Choose GRAPPA's regularisation weight by trying kernels on a few of the `groups`.

    Unless the user gives a weight, it is the strongest that changes the image within a budget,
    raised further if the reference fits the run poorly.
    """
    plan, local_workers = series.plan, workers.threads
    probed = probed_groups(series, groups)
    fits = local_workers.run("", [partial(GroupFit, groups[index]) for index in probed])
    places = _probed_places(series)

    @cache
    def solved(weight: float) -> list[list[GrappaUnfolder]]:
        """For each probed group, its slices' unfolders at this weight."""
        stop_if_cancelled()
        return local_workers.run("", [partial(fit.grappa, weight) for fit in fits])

    def unfolders(weight: float) -> list[GrappaUnfolder]:
        """The unfolders of the probed slices at this weight, in one list."""
        return [of_group[place] for of_group in solved(weight) for place in places]

    @cache
    def trial(weight: float) -> Trial:
        return Trial(
            local_workers.run(
                "",
                [
                    partial(tried, *pair, groups[0].whitener)
                    for pair in zip(unfolders(weight), probes, strict=True)
                ],
            )
        )

    origins = [(index, place) for index in probed for place in places]
    counts = COLUMNS, max(8, ROWS // len(origins))
    n_volumes = 1 if plan.is_3d else _PROBED_VOLUMES
    probes = [
        _probe(series, groups[index], index, place, unfolder, counts, n_volumes)
        for (index, place), unfolder in zip(origins, unfolders(WEAKEST), strict=True)
    ]
    change = Change(unfolders, probes, groups[0].whitener)
    # The run's own mean fits it by construction, and a bias would cycle with its lines.
    is_separate = not is_interleaved(plan)
    weight, floor = series.choices.regularization, None
    if weight is None:
        budget = BUDGET if is_separate else min(BUDGET, CYCLING_BUDGET * change.noise)
        weight = floor = strongest(change, budget)
        if is_separate and not series.choices.trust_reference:
            weight = raised(floor, change, trial, fits[0].unknowns_per_equation)
    record = {
        "image_change": change(weight),
        "regularization_floor": floor,
        "mismatch_at_floor": trial(floor).mismatch if is_separate and floor else None,
        "mismatch": trial(weight).mismatch if is_separate else None,
        "sampled_g": trial(weight).g,
    }
    return Regularisation(weight, record, dict(zip(probed, solved(weight), strict=True)))


def check_fit(
    series: Series,
    groups: list[Group],
    fitted: Mapping[int, Sequence[Unfolder]],
    members: Sequence[Sequence[int]],
    mismatch: float,
    workers: Workers,
    warnings: WarningLog,
) -> None:
    """Warn if kernels from the reference leave aliasing in the run's first volume.

    `fitted` holds each group's unfolders, and `members` its slices. `mismatch` is that of the
    probed slices; if it is low the others are skipped, except in 2D EPI, where it says little of
    them.
    """
    plan = series.plan
    if mismatch <= _HIGH_MISMATCH and (plan.is_3d or not plan.is_epi):
        return

    def check(index: int, place: int) -> np.ndarray:
        group, unfolder = groups[index], fitted[index][place]
        assert isinstance(unfolder, GrappaUnfolder)
        probe = _probe(series, group, index, place, unfolder, _CHECKED_VOXELS, 1)
        return tried(unfolder, probe, groups[0].whitener)

    checked = list(product(range(len(groups)), _probed_places(series)))
    slices = [place if plan.is_3d else members[index][place] for index, place in checked]
    tasks = [partial(check, *pair) for pair in checked]
    by_slice = Trial(workers.threads.run("", tasks)).clear_mismatches
    if n_misfits := np.sum(by_slice > _HIGH_MISMATCH):
        warnings.add(
            WarningKind.BAD_REFERENCE,
            f"{series.name}: its reference does not fit the run, so the images hold aliasing. The "
            f"mismatch is {by_slice.max():.0%} in slice {slices[by_slice.argmax()] + 1}, and over "
            f"{_HIGH_MISMATCH:.0%} in {n_misfits} of the {len(slices)} slices checked. Usual "
            "causes "
            "are motion since the reference, a reference with another distortion or ghost, and "
            "more acceleration than the coil allows.",
        )


def _probed_places(series: Series) -> Sequence[int]:
    """The slices of a group that are probed: every band, or a few of a slab."""
    plan = series.plan
    return spread(plan.grid.shape[2], _PROBED_SLICES) if plan.is_3d else range(plan.bands)


def _probe(
    series: Series,
    group: Group,
    index: int,
    place: int,
    unfolder: GrappaUnfolder,
    counts: tuple[int, int],
    n_volumes: int,
) -> Probe:
    """A sample of the run's folded voxels with their noise, on which kernels can be tried.

    It is for slice `place` of `group`, which is number `index` in the series, and takes `counts`
    (columns, rows) from each of the first `n_volumes` that count.
    """
    plan, source, mixing = series.plan, as_seen_by(group.images, unfolder), Mixing(group.mixing)
    counted = np.arange(plan.n_volumes) if series.counted is None else series.counted
    along_z = series.fourier.partition_transform[place] if plan.is_3d else None
    volumes = counted[:n_volumes]
    images = np.array([one_slice(source, int(volume), along_z) for volume in volumes])
    unfiltered = (
        replace(series, choices=replace(series.choices, filter=None))
        if series.choices.filter
        else series
    )
    noise = unfiltered.fourier.image_noise(index, source.split)
    noise = noise or _guessed_noise(series, group, source.split)
    return Probe.of(unfolder, images, mixing, noise, counts)


def _guessed_noise(series: Series, group: Group, split: bool) -> ImageNoise:
    """The noise of a group's images where none was measured, good enough to choose a weight.

    It is taken from the outer rows of k-space in the darkest sixth of the columns. `split` says
    whether forward and reversed lines are kept as separate images.
    """
    plan = series.plan
    ((rows, lines),) = group.images.hybrid(plan.example)
    outer_lines = lines[np.abs(rows) >= np.median(np.abs(rows))].astype(complex)
    column_power = np.sum(np.abs(lines[np.abs(rows) < np.median(np.abs(rows))]) ** 2, axis=(0, 2))
    covariance = noise_covariance(
        outer_lines[:, np.argsort(column_power)[: max(2, len(column_power) // 6)]].swapaxes(1, 2)
    )
    sampled_share = (
        len(rows) * len(plan.partitions) / (plan.phase_axis.period * plan.partition_axis.period)
    )
    gain = np.full(len(column_power) * plan.phase_axis.size, sampled_share / plan.n_averages)
    return ImageNoise(covariance, gain, shares=(0.5, 0.5) if split else (1.0,))
