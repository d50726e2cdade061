"""Find what a series' steps need: its bands, virtual channels, regularisation and kernels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.covariance import whitening_matrix
from rawsnr.recon.calibration.band_layout import bands_of, layout_notes
from rawsnr.recon.calibration.compression import compress
from rawsnr.recon.calibration.reference_motion import warn_of_motion
from rawsnr.recon.calibration.reference_scans import in_plane_references, single_band
from rawsnr.recon.calibration.regularisation import (
    Regularisation,
    check_fit,
    probed_groups,
    regularise,
    spread,
)
from rawsnr.recon.fourier.images import FourierImages
from rawsnr.recon.series import Calibration, Series
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.group import Group, GroupFit, fit_group
from rawsnr.recon.unfold.references import Reference
from rawsnr.recon.unfold.split_slice import equation_bytes
from rawsnr.recon.unfold.unfolders import SenseUnfolder, Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.references import is_interleaved
from rawsnr.scan.assumption import Assumption
from rawsnr.warning import WarningKind, WarningLog

_LEAST_REFERENCE_CONTRAST = 2.0
_CENTRAL_ROWS = 12  # on each side
_COMPRESSED_SLICES = 16
_EARLY_BYTES = 2**28
_SENSE_REGULARIZATION = 1e-5  # more would shrink the signal where g is high


def calibrate(
    series: Series, workers: Workers, warnings: WarningLog, bands: Bands | None = None
) -> Calibration:
    """Fit what a series needs before it is streamed: bands, virtual channels and unfolders.

    There is one unfolder for each slice, and none if the series is not folded. `bands` is given
    only when the series is itself the single-band reference of a scan with those bands.
    """
    plan = series.plan
    series_bands = bands_of(series, warnings)
    references = in_plane_references(series, series_bands or bands)
    singles = single_band(series, series_bands).fourier.unfiltered_images if series_bands else []
    _require_signal(series, references)
    mixing, summary = _virtual_channels(
        series, references or [Reference(images, reach=_CENTRAL_ROWS) for images in singles]
    )
    notes: tuple[Assumption, ...] = ()
    if series_bands:
        summary["multiband_fit"] = series_bands.summary()
        notes = layout_notes(series, series_bands)
    if not plan.is_folded:
        return Calibration(series.name, mixing, (), series_bands, summary, notes)
    groups = _groups(series, series_bands, references, singles, mixing)
    # Choosing the regularisation keeps only one core busy, so other work runs beside it.
    early = _early_groups(series, groups, workers)
    tasks: list[Callable[[], Any]] = [partial(_choose_weight, series, groups, workers)]
    tasks += [partial(GroupFit, groups[index]) for index in early]
    if bands is None:
        tasks.append(partial(warn_of_motion, series, references, series_bands, warnings))
    choice, *outcomes = workers.threads.run("", tasks)
    fits = dict(zip(early, outcomes, strict=False))
    unfolders, summary["unfolding"] = _fit_unfolders(
        series, series_bands, groups, choice, fits, workers, warnings
    )
    _warn_of_fold_over(series, unfolders, warnings)
    return Calibration(series.name, mixing, unfolders, series_bands, summary, notes)


def _slices_by_group(series: Series, bands: Bands | None) -> Sequence[Sequence[int]]:
    """For each excitation, the slices that it holds: several in multiband, else only itself."""
    return bands.groups if bands else [(index,) for index in range(len(series.plan.excitations))]


def _groups(
    series: Series,
    bands: Bands | None,
    references: list[Reference],
    singles: Sequence[FourierImages],
    mixing: np.ndarray | None,
) -> list[Group]:
    """For each excitation, all that its unfolders are fitted from.

    `references` (in-plane) and `singles` (single-band) are by slice, and either may be empty.
    `mixing` (virtual, channel) makes the virtual channels, if there are any.
    """
    matrix = np.eye(series.scan.n_channels) if mixing is None else mixing
    whitener = np.eye(len(matrix))
    if series.covariance is not None:
        whitener = whitening_matrix(matrix @ series.covariance @ matrix.conj().T) / np.sqrt(2)
    slices_by_group = _slices_by_group(series, bands)
    return [
        Group(
            series.fourier.geometry,
            images,
            series.plan.example,
            [bands.of_band(band) if bands else 0.0 for band in range(len(slices))],
            [references[z] for z in slices if references],
            [singles[z] for z in slices if singles],
            matrix,
            whitener,
        )
        for images, slices in zip(series.fourier.unfiltered_images, slices_by_group, strict=True)
    ]


def _early_groups(series: Series, groups: list[Group], workers: Workers) -> list[int]:
    """The multiband groups whose equations are set up before their weight is known."""
    if series.plan.bands == 1 or series.choices.unfold != "grappa" or workers.executor is not None:
        return []
    others = sorted(set(range(len(groups))) - set(probed_groups(series, groups)))
    return others[: _EARLY_BYTES // equation_bytes(series.n_channels)]


def _choose_weight(series: Series, groups: list[Group], workers: Workers) -> Regularisation:
    """GRAPPA's regularisation is found by trial, and SENSE has a fixed one."""
    if series.choices.unfold == "grappa":
        return regularise(series, groups, workers)
    given = series.choices.regularization
    return Regularisation(
        _SENSE_REGULARIZATION if given is None else given, {"image_change": None}, {}
    )


def _fit_unfolders(
    series: Series,
    bands: Bands | None,
    groups: list[Group],
    choice: Regularisation,
    fits: dict[int, GroupFit],
    workers: Workers,
    warnings: WarningLog,
) -> tuple[list[Unfolder], dict[str, object]]:
    """The unfolders by slice, and their summary. `fits` are the groups' that are already set up."""
    plan, choices, (weight, figures, by_group) = series.plan, series.choices, choice
    unfitted = [index for index in range(len(groups)) if index not in by_group]
    tasks = [
        partial(fits[index].grappa, weight)
        if index in fits
        else partial(fit_group, groups[index], choices.unfold, weight)
        for index in unfitted
    ]
    by_group |= dict(zip(unfitted, workers.run("Calibrating", tasks), strict=True))

    slices_by_group = _slices_by_group(series, bands)
    by_slice: dict[int, Unfolder] = {}
    for index, group_slices in enumerate(slices_by_group):
        slices = range(plan.grid.shape[2]) if plan.is_3d else group_slices
        by_slice.update(zip(slices, by_group[index], strict=True))
    if (mismatch := figures.get("mismatch")) is not None:
        check_fit(series, groups, by_group, slices_by_group, mismatch, workers, warnings)
    summary: dict[str, object] = {
        "method": choices.unfold,
        "regularization": weight,
        **figures,
        "reference": "the run's mean" if is_interleaved(plan) else "reference lines",
    }
    return [by_slice[z] for z in sorted(by_slice)], summary


def _warn_of_fold_over(series: Series, unfolders: list[Unfolder], warnings: WarningLog) -> None:
    """Warn if SENSE found the object reaching past the field of view in any slice."""
    n_folded = sum(
        unfolder.folds_over for unfolder in unfolders if isinstance(unfolder, SenseUnfolder)
    )
    if n_folded:
        warnings.add(
            WarningKind.FOLD_OVER,
            f"{series.name}: in {n_folded} of {len(unfolders)} slices the object reaches past the "
            "field of view along the phase axis. SENSE has one sensitivity for each voxel, so this "
            "fold-over leaves aliasing, also in the middle of the image. Use --unfold grappa.",
        )


def _require_signal(series: Series, references: list[Reference]) -> None:
    """Refuse reference lines that hold only noise: no peak along either rows or columns.

    A kernel that is fitted to noise gives images with a plausible, wrong noise level.
    """

    def has_signal(reference: Reference) -> bool:
        power = np.square(np.abs(reference.lines()[1]), dtype=float).sum(axis=(0, 3))
        profiles = power.mean(axis=0), power.mean(axis=1)
        return any(
            profile.max() > _LEAST_REFERENCE_CONTRAST * np.median(profile) for profile in profiles
        )

    require(
        not references or any(map(has_signal, references)),
        f"{series.name}: its reference lines hold no signal, so they cannot calibrate its "
        "unfolding. For a no-RF run, give the brightest run of the study with --calibration.",
    )


def _virtual_channels(
    series: Series, references: list[Reference]
) -> tuple[np.ndarray | None, dict[str, object]]:
    """The matrix (virtual, channel) of --virtual-channels and its summary; else (None, {}).

    It is fitted to the `references`, or without any to the central lines of one volume.
    """
    n_virtual, plan = series.choices.virtual_channels, series.plan
    if n_virtual is None:
        return None, {}
    n_folded = plan.bands * plan.acceleration
    require(
        n_folded <= n_virtual <= series.scan.n_channels,
        f"{series.name} has {series.scan.n_channels} channels and folds {n_folded} voxels "
        "into one, so "
        f"--virtual-channels must lie between those, not at {n_virtual}.",
    )
    assert series.covariance is not None
    if references:
        hybrids = [
            references[index].lines()[1] for index in spread(len(references), _COMPRESSED_SLICES)
        ]
    else:
        central = np.flatnonzero(np.abs(plan.partitions) <= _CENTRAL_ROWS // 2).tolist()
        lines_by_source = [
            series.image_source.central_lines(index, _CENTRAL_ROWS, central)
            for index in spread(len(plan.excitations), _COMPRESSED_SLICES)
        ]
        hybrids = [
            np.array([lines for lines in partitions if len(lines) == max(map(len, partitions))])
            for partitions in lines_by_source
        ]
    matrix, snr_kept = compress(hybrids, series.covariance, n_virtual)
    return matrix, {"virtual_channels": {"channels": n_virtual} | snr_kept}
