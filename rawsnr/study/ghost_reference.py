"""Where an EPI series takes its ghost correction from, which may be a separate scan."""

from dataclasses import replace

import numpy as np

from rawsnr.errors import require
from rawsnr.recon.epi.navigator_ghost import fit_line
from rawsnr.recon.fourier.readout import build_readout
from rawsnr.recon.series import Series
from rawsnr.sampling.evidence import lines_are_alike
from rawsnr.sampling.sweeps import plan_sweeps
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import Kind, most_common
from rawsnr.scan.model import Scan
from rawsnr.study.options import Options, Source
from rawsnr.warning import WarningKind, WarningLog

_MOST_LINES = 512


def with_ghost_source(series: Series, options: Options, warnings: WarningLog) -> Series:
    if options.ghost_reference is not None:
        return _from_reference(series, options.ghost_reference, options)
    if not series.plan.is_epi:
        return series
    navigated = all(each.frames.has_navigators for each in series.plan.excitations)
    if not navigated:
        warnings.add(
            WarningKind.METHOD_LIMIT,
            f"{series.name} is EPI without usable navigator lines, so its ghost is corrected from "
            "the image itself, once for the whole run.",
        )
    note = Assumption("ghost", "linear in x", "navigators" if navigated else "the image itself")
    return replace(series, assumptions=(*series.assumptions, note))


def _from_reference(series: Series, source: Source, options: Options) -> Series:
    require(series.plan.is_epi, f"{series.name} is not EPI. Leave out --ghost-reference.")
    source = options.open_aside(source, unencoded=True)
    require(
        not source.header.unsupported or source.paths,
        f"{source.name} holds {source.header.unsupported} data, and is no ghost reference.",
    )
    require(
        not source.header.pulseq,
        f"{source.name} is a Pulseq scan whose sequence is not beside it. Add it with --seq.",
    )
    lines = source.lines
    usable = np.flatnonzero(lines["kind"] < Kind.NOISE)
    require(
        len(usable), f"{source.name} holds no readouts. Give an EPI scan without phase encoding."
    )
    usable = usable[lines["samples"][usable] == most_common(lines["samples"][usable])]
    ghosts = []
    for excitation in series.plan.excitations:
        own = usable[lines["slice"][usable] == excitation.counter]
        own = own if len(own) else usable[lines["slice"][usable] == lines["slice"][usable[0]]]
        ghosts.append(_mismatch(source, own[:_MOST_LINES], series, excitation.offset_mm))
    note = Assumption("ghost", "linear in x", source.name)
    return replace(series, ghosts=ghosts, assumptions=(*series.assumptions, note))


def _mismatch(scan: Scan, indices: np.ndarray, series: Series, offset_mm: float) -> np.ndarray:
    """The phase of reversed over forward lines along x."""
    lines, samples = scan.lines[indices], scan.read(indices)
    backward = lines["reversed"]
    between = 1 + np.flatnonzero(
        (backward[1:-1] != backward[:-2]) & (backward[1:-1] != backward[2:])
    )
    require(
        len(between) and lines_are_alike(samples),
        f"{scan.name} is not an EPI scan without phase encoding, so it cannot be the ghost "
        f"reference of {series.name}.",
    )
    plan = series.plan
    sweeps, numbers = plan_sweeps(scan, indices, scan.header.ramp, plan.sweeps.axis)
    require(
        np.isclose(sweeps.width.max(), plan.sweeps.width.max(), rtol=0.05)
        and np.isclose(lines["dwell_us"][0], plan.dwell_us),
        f"{scan.name} and {series.name} have different readouts, and so different ghosts. Give "
        "the calibration scan of this protocol.",
    )
    matrix = build_readout(sweeps, series.readout.sign).shifted(offset_mm).matrix()
    window = samples[..., sweeps.first : sweeps.first + matrix.shape[2]]
    profiles = np.array(
        [matrix[number] @ line.T for number, line in zip(numbers[indices], window, strict=True)]
    )
    # The mean of both neighbours cancels the phase that off-resonance adds between lines.
    products = np.vecdot(profiles[between - 1] + profiles[between + 1], profiles[between])
    offset, slope = fit_line(
        np.where(backward[between, None], products, products.conj()).sum(axis=0)
    )
    return offset + slope * (np.arange(len(matrix[0])) - len(matrix[0]) // 2)
