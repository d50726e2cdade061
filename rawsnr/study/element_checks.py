"""A raw run's faulty coil elements, from its noise and a few lines at the centre of k-space."""

import numpy as np

from rawsnr.noise.checks import describe_channel
from rawsnr.noise.element_faults import PEAK_SAMPLES, Fault, find_faults
from rawsnr.recon.series import Series
from rawsnr.sampling.plan import Excitation, Plan
from rawsnr.study.run import Run
from rawsnr.warning import WarningKind, WarningLog

_MOST_SLICES = 8
_CENTRAL_ROWS = 7
_KINDS = {
    "dead": WarningKind.DEAD_CHANNEL,
    "noisy": WarningKind.NOISY_CHANNEL,
    "coupled": WarningKind.COUPLED_CHANNELS,
    "weak": WarningKind.WEAK_CHANNEL,
}


def element_faults(run: Run) -> dict[int, Fault]:
    """The dead, noisy and coupled elements of a raw run by channel number; none without noise."""
    series = run.series
    if series.noise is None or series.covariance is None or series.scan.n_channels < 2:
        return {}
    peak_power = _peak_power(series, int(run.design.volumes[0]))
    return find_faults(series.covariance, series.noise.n_samples, peak_power)


def check_elements(runs: list[Run], warnings: WarningLog) -> None:
    """Warn of each faulty element once, in the first file that shows it."""
    reported: set[tuple[int, str]] = set()
    first_of_file = {run.number: run for run in reversed(runs)}
    for _, run in sorted(first_of_file.items()):
        faults = element_faults(run)
        new = {i: fault for i, fault in faults.items() if (i, fault.status) not in reported}
        warn_of_faults(run, new, warnings)
        reported |= {(index, fault.status) for index, fault in new.items()}


def warn_of_faults(run: Run, faults: dict[int, Fault], warnings: WarningLog) -> None:
    """Add a warning for each fault that the noise's own checks have not already named."""
    for index, text in describe_faults(faults, run.series.scan.channel_labels).items():
        if not faults[index].is_in_noise_warnings:
            warnings.add(_KINDS[faults[index].status], f"{run.name}: {text}. Have it checked.")


def describe_faults(faults: dict[int, Fault], labels: tuple[str, ...]) -> dict[int, str]:
    """A clause that names each fault, by channel number. A coupled pair gets one for both."""
    clauses: dict[int, str] = {}
    for index, fault in faults.items():
        state = fault.status
        if fault.partner is not None:
            if fault.partner in clauses and faults[fault.partner].partner == index:
                continue
            state += f" to {describe_channel(fault.partner, labels)}"
        clauses[index] = f"{describe_channel(index, labels)} is {state}: {fault.evidence}"
    return clauses


def _peak_power(series: Series, volume: int) -> np.ndarray:
    """(channel,): the mean power of the strongest samples, in the slice where it is highest.

    Nearly all of an image's energy lies in these samples, so they show a signal that is far below
    the noise of any voxel. The cost is a few dozen lines, however long the run.
    """
    scan, excitations = series.scan, series.plan.excitations
    chosen = np.unique(np.linspace(0, len(excitations) - 1, _MOST_SLICES).round().astype(int))
    offsets = [_central_offsets(series.plan, excitations[index], volume) for index in chosen]
    central = np.flatnonzero(np.isin(scan.lines["offset"], np.concatenate(offsets)))
    by_slice = []
    for slice_offsets in offsets:
        lines = central[np.isin(scan.lines["offset"][central], slice_offsets)]
        samples = np.hstack([scan.read([line])[0] for line in lines])
        with np.errstate(all="ignore"):
            magnitudes = np.nan_to_num(np.abs(samples), posinf=0)
        # The median ranks them, so that no element's own noise or spikes choose the samples.
        ordered = np.sort(np.ascontiguousarray(magnitudes.T))  # ten times as fast as np.median
        middle = ordered[:, [(len(samples) - 1) // 2, len(samples) // 2]].astype(float)
        strongest = np.argsort(np.vecdot(middle, middle))[-PEAK_SAMPLES:]
        by_slice.append(np.square(magnitudes[:, strongest], dtype=float).mean(axis=1))
    return np.asarray(np.max(by_slice, axis=0))


def _central_offsets(plan: Plan, excitation: Excitation, volume: int) -> np.ndarray:
    """Where the file holds the lines of one volume that are nearest to the centre of k-space."""
    frames = excitation.frames
    entries = frames.entries[slice(*frames.spans[volume, 0, np.abs(plan.partitions).argmin()])]
    return entries["offset"][np.argsort(np.abs(entries["row"]))[:_CENTRAL_ROWS]]
