"""Find what a series' steps need: its bands, virtual channels, regularisation and kernels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rawsnr.errors import require
from rawsnr.noise.covariance import whitening_matrix
from rawsnr.recon.calibration.band_layout import bands_of, layout_notes
from rawsnr.recon.calibration.compression import compress
from rawsnr.recon.calibration.reference_motion import warn_of_motion
from rawsnr.recon.calibration.reference_scans import in_plane_references, single_band
from rawsnr.recon.calibration.regularisation import check_fit, regularise, spread
from rawsnr.recon.series import Calibration, Series
from rawsnr.recon.unfold.bands import Bands
from rawsnr.recon.unfold.group import Group, fit_group
from rawsnr.recon.unfold.references import Reference
from rawsnr.recon.unfold.unfolders import SenseUnfolder, Unfolder
from rawsnr.runtime.parallel import Workers
from rawsnr.sampling.references import is_interleaved
from rawsnr.warning import WarningKind, WarningLog

_LEAST_REFERENCE_CONTRAST = 2.0
_CENTRAL_ROWS = 12  # on each side
_COMPRESSED_SLICES = 16
_SENSE_REGULARIZATION = 1e-5  # more would shrink the signal where g is high


def calibrate(
    series: Series, workers: Workers, warnings: WarningLog, bands: Bands | None = None
) -> Calibration:
    """`bands` are those of the scan whose single-band reference this series is."""
    plan, choices = series.plan, series.choices
    own_bands = bands_of(series, warnings)
    references = in_plane_references(series, own_bands or bands)
    singles = single_band(series, own_bands).fourier.unfiltered_images if own_bands else []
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
            series.fourier.geometry,
            images,
            plan.example,
            [own_bands.of_band(band) if own_bands else 0.0 for band in range(len(own))],
            [references[z] for z in own if references],
            [singles[z] for z in own if singles],
            matrix,
            whitener,
        )
        for images, own in zip(series.fourier.unfiltered_images, members, strict=True)
    ]
    fitted: dict[int, Sequence[Unfolder]] = {}
    weight = _SENSE_REGULARIZATION if choices.regularization is None else choices.regularization
    record: dict[str, float | None] = {"image_change": None}
    if choices.unfold == "grappa":
        weight, record, fitted = regularise(series, groups, workers)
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
    if (mismatch := record.get("mismatch")) is not None:
        check_fit(series, groups, fitted, members, mismatch, warnings)
    summary["unfolding"] = {
        "method": choices.unfold,
        "regularization": weight,
        **record,
        "reference": "the run's mean" if is_interleaved(plan) else "reference lines",
    }
    _warn_of_fold_over(series, list(by_slice.values()), warnings)
    return replace(found, unfolders=[by_slice[z] for z in sorted(by_slice)])


def _warn_of_fold_over(series: Series, unfolders: list[Unfolder], warnings: WarningLog) -> None:
    count = sum(each.folds_over for each in unfolders if isinstance(each, SenseUnfolder))
    if count:
        warnings.add(
            WarningKind.FOLD_OVER,
            f"{series.name}: in {count} of {len(unfolders)} slices the object reaches past the "
            "field of view along the phase axis. SENSE has one sensitivity for each voxel, so this "
            "fold-over leaves aliasing, also in the middle of the image. Use --unfold grappa.",
        )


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
            references[index].lines()[1] for index in spread(len(references), _COMPRESSED_SLICES)
        ]
    else:
        central = np.flatnonzero(np.abs(plan.partitions) <= _CENTRAL_ROWS // 2).tolist()
        sources = [
            series.fourier.unfiltered_images[index]
            for index in spread(len(plan.excitations), _COMPRESSED_SLICES)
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
