"""Find what a series' steps need: its bands, virtual channels, regularisation and kernels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.covariance import noise_covariance, whitening_matrix
from rawsnr.noise.image import ImageNoise
from rawsnr.recon.band_layout import bands_of, layout_notes
from rawsnr.recon.compression import compress
from rawsnr.recon.image_ghost import one_slice
from rawsnr.recon.reference_motion import warn_of_motion
from rawsnr.recon.reference_scans import in_plane_references, single_band
from rawsnr.recon.series import Calibration, Series, as_seen_by
from rawsnr.recon.steps import Mixing
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.budget import (
    BUDGET,
    CYCLING_BUDGET,
    ROWS,
    WEAKEST,
    Change,
    Probe,
    strongest,
)
from rawsnr.recon.unfold.group import Group, GroupFit, fit_group
from rawsnr.recon.unfold.references import Reference
from rawsnr.recon.unfold.unfolders import GrappaUnfolder, Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.references import is_interleaved

_LEAST_REFERENCE_CONTRAST = 2.0
_CENTRAL_ROWS = 12  # on each side
_PROBED_SLICES, _PROBED_VOLUMES, _COMPRESSED_SLICES = 3, 4, 16
_SENSE_REGULARIZATION = 1e-5  # more would shrink the signal where g is high


def calibrate(
    series: Series, workers: Workers, warnings: list[str], bands: Bands | None = None
) -> Calibration:
    """`bands` are those of the scan whose single-band reference this series is."""
    plan, choices = series.plan, series.choices
    own_bands = bands_of(series, warnings)
    references = in_plane_references(series, own_bands or bands)
    singles = single_band(series, own_bands).plain_sources if own_bands else []
    _require_signal(series, references)
    mixing, summary = _virtual_channels(
        series, references or [Reference(each, reach=_CENTRAL_ROWS) for each in singles]
    )
    summary |= {"multiband_fit": own_bands.summary()} if own_bands else {}
    notes = layout_notes(series, own_bands) if own_bands else ()
    found = Calibration(series.name, mixing, (), own_bands, summary, notes)
    if not plan.is_folded:
        return found
    if bands is None:
        warn_of_motion(series, references, own_bands, warnings)
    matrix = np.eye(series.scan.n_channels) if mixing is None else mixing
    whitener = np.eye(len(matrix))
    if series.covariance is not None:
        whitener = whitening_matrix(matrix @ series.covariance @ matrix.conj().T) / np.sqrt(2)
    members = (
        own_bands.groups if own_bands else [(index,) for index in range(len(plan.excitations))]
    )
    groups = [
        Group(
            series.geometry,
            images,
            plan.example,
            [own_bands.of_band(band) if own_bands else 0.0 for band in range(len(own))],
            [references[z] for z in own if references],
            [singles[z] for z in own if singles],
            matrix,
            whitener,
        )
        for images, own in zip(series.plain_sources, members, strict=True)
    ]
    fitted: dict[int, Sequence[Unfolder]] = {}
    weight, change = choices.regularization, None
    if choices.unfold == "grappa":
        weight, change, fitted = _regularised(series, groups, workers)
    weight = _SENSE_REGULARIZATION if weight is None else weight
    rest = [index for index in range(len(groups)) if index not in fitted]
    tasks = [partial(fit_group, groups[index], choices.unfold, weight) for index in rest]
    fitted |= dict(zip(rest, workers.run("Calibrating", tasks), strict=True))
    by_slice = {
        z: each
        for index, own in enumerate(members)
        for z, each in zip(
            range(plan.grid.shape[2]) if plan.is_3d else own, fitted[index], strict=True
        )
    }
    summary["unfolding"] = {
        "method": choices.unfold,
        "regularization": weight,
        "image_change": change,
        "reference": "the run's mean" if is_interleaved(plan) else "reference lines",
    }
    return replace(found, unfolders=[by_slice[z] for z in sorted(by_slice)])


def _spread(count: int, most: int) -> list[int]:
    return np.unique(
        np.arange(1, most + 1) * count // (most + 1) if count > most else range(count)
    ).tolist()


def _require_signal(series: Series, references: list[Reference]) -> None:
    """A kernel that is fitted to noise gives images with a plausible, wrong noise level."""

    def has_signal(reference: Reference) -> bool:
        power = np.square(np.abs(reference.lines()[1]), dtype=float).sum(axis=(0, 3))
        profiles = power.mean(axis=0), power.mean(axis=1)
        return any(each.max() > _LEAST_REFERENCE_CONTRAST * np.median(each) for each in profiles)

    require(
        not references or any(map(has_signal, references)),
        f"{series.name}: its reference lines hold no signal, so they cannot calibrate its "
        "unfolding. For a no-RF run, give the brightest run of the study with --calibration.",
    )


def _virtual_channels(
    series: Series, references: list[Reference]
) -> tuple[np.ndarray | None, dict[str, object]]:
    count, plan = series.choices.virtual_channels, series.plan
    if count is None:
        return None, {}
    least = plan.bands * plan.acceleration
    require(
        least <= count <= series.scan.n_channels,
        f"{series.name} has {series.scan.n_channels} channels and folds {least} voxels into one, "
        "so "
        f"--virtual-channels must lie between those, not at {count}.",
    )
    assert series.covariance is not None
    if references:
        hybrids = [
            references[index].lines()[1] for index in _spread(len(references), _COMPRESSED_SLICES)
        ]
    else:
        central = np.flatnonzero(np.abs(plan.partitions) <= _CENTRAL_ROWS // 2).tolist()
        sources = [
            series.plain_sources[index]
            for index in _spread(len(plan.excitations), _COMPRESSED_SLICES)
        ]
        found = [
            [lines for _, lines in each.hybrid(plan.example, _CENTRAL_ROWS, central)]
            for each in sources
        ]
        hybrids = [
            np.array([lines for lines in each if len(lines) == max(map(len, each))])
            for each in found
        ]
    matrix, kept = compress(hybrids, series.covariance, count)
    return matrix, {"virtual_channels": {"channels": count} | kept}


def _regularised(
    series: Series, groups: list[Group], workers: Workers
) -> tuple[float, float, dict[int, Sequence[Unfolder]]]:
    """The weight, the change that it makes, and the groups that were fitted to find it."""
    plan, local = series.plan, replace(workers, executor=None, progress=None)
    probed = _spread(len(groups), 1 if plan.bands > 1 else _PROBED_SLICES)
    fits = local.run("", [partial(GroupFit, groups[index]) for index in probed])
    places = _spread(plan.grid.shape[2], _PROBED_SLICES) if plan.is_3d else range(plan.bands)

    @cache
    def solved(weight: float) -> list[list[GrappaUnfolder]]:
        return local.run("", [partial(fit.grappa, weight) for fit in fits])

    def unfolders(weight: float) -> list[GrappaUnfolder]:
        return [each[place] for each in solved(weight) for place in places]

    origins = [(index, place) for index in probed for place in places]
    probes = [
        _probe(series, groups[index], index, place, each, max(8, ROWS // len(origins)))
        for (index, place), each in zip(origins, unfolders(WEAKEST), strict=True)
    ]
    change = Change(unfolders, probes, groups[0].whitener)
    given = series.choices.regularization
    budget = min(BUDGET, CYCLING_BUDGET * change.noise) if is_interleaved(plan) else BUDGET
    weight = strongest(change, budget) if given is None else given
    return weight, change(weight), dict(zip(probed, solved(weight), strict=True))


def _probe(
    series: Series, group: Group, index: int, place: int, unfolder: GrappaUnfolder, n_rows: int
) -> Probe:
    plan, source, mixing = series.plan, as_seen_by(group.images, unfolder), Mixing(group.mixing)
    counted = np.arange(plan.n_volumes) if series.counted is None else series.counted
    along_z = series.along_z[place] if plan.is_3d else None
    volumes = counted[: 1 if plan.is_3d else _PROBED_VOLUMES]
    images = np.array([one_slice(source, int(volume), along_z) for volume in volumes])
    unfiltered = (
        replace(series, choices=replace(series.choices, filter=None))
        if series.choices.filter
        else series
    )
    noise = mixing.noise(
        unfiltered.source_noise(index, source.split) or _guessed_noise(series, group, source.split)
    )
    covariance = np.kron(np.diag(noise.shares), noise.covariance)
    return Probe.of(
        unfolder, mixing.apply(images), covariance, noise.gain[:: plan.phase_axis.size], n_rows
    )


def _guessed_noise(series: Series, group: Group, split: bool) -> ImageNoise:
    """Without a noise scan: the darkest columns of the outer rows stand in for one."""
    plan = series.plan
    ((rows, lines),) = group.images.hybrid(plan.example)
    outer = lines[np.abs(rows) >= np.median(np.abs(rows))].astype(complex)
    inner = np.sum(np.abs(lines[np.abs(rows) < np.median(np.abs(rows))]) ** 2, axis=(0, 2))
    covariance = noise_covariance(
        outer[:, np.argsort(inner)[: max(2, len(inner) // 6)]].swapaxes(1, 2)
    )
    filled = (
        len(rows) * len(plan.partitions) / (plan.phase_axis.period * plan.partition_axis.period)
    )
    gain = np.full(len(inner) * plan.phase_axis.size, filled / plan.n_averages)
    return ImageNoise(covariance, gain, shares=(0.5, 0.5) if split else (1.0,))
