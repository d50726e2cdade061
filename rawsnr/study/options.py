"""The options that commands share. A command's settings inherit the groups that it takes."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rawsnr.errors import require
from rawsnr.io.alias import Alias
from rawsnr.io.detect import PathLike
from rawsnr.io.raw import Sequences, read_headers, with_own_sequence
from rawsnr.noise.measure import HoldsNoise
from rawsnr.option import require_count
from rawsnr.recon.options import Reconstruction
from rawsnr.runtime.parallel import Progress, Workers
from rawsnr.scan.facts import Assume, Facts
from rawsnr.scan.model import Scan, with_facts

if TYPE_CHECKING:
    from rawsnr.combine.methods import Combine

Source = PathLike | Scan
FileOrArray = PathLike | np.ndarray
_SUFFIX = r"(\.(nii|hdr|img|mgh|mgz|mnc|par|rec)|(\+(orig|acpc|tlrc))?\.(head|brik))(\.gz|\.bz2)?$"


def name_of(mask: FileOrArray) -> str:
    """The region name that a mask gets if the user gives it none."""
    if isinstance(mask, np.ndarray):
        return "mask"
    return re.sub(_SUFFIX, "", Path(mask).name, flags=re.IGNORECASE)


@dataclass(frozen=True, kw_only=True, eq=False)
class Opening:
    measurement: str | int | None = None
    """N: Which measurement or HDF5 group. Default: the last with images."""
    seq: Sequences = None
    """FILE: The Pulseq sequence; repeatable. Default: the .seq beside the scan with its hash."""
    assume: Assume = None
    """NAME=VALUE: A fact that the file does not prove; repeatable: tr (s), te (ms), flip_angle,
    phase_encoding (j or j-), fov_shift, contrasts or pulseq_signs (such as ---)."""

    @property
    def facts(self) -> Facts:
        """What the user stated with --assume, parsed."""
        return Facts.parse(self.assume)

    def open(self, source: Source) -> Scan:
        """Read a raw run, and give it all the facts that the user stated."""
        return with_facts(self.read(source), self.facts)

    def read(self, source: Source) -> Scan:
        """Read a raw run with its Pulseq sequence, but without the other stated facts."""
        signs = self.facts.pulseq_signs
        if isinstance(source, Scan):
            return source
        return with_own_sequence(read_headers(source, self.measurement), self.seq, signs=signs)

    def open_calibration(self, source: Source) -> Scan:
        """Read the --calibration scan: encoded like the runs, with its own times and flip angle."""
        facts = self.facts
        shared = Facts(fov_shift=facts.fov_shift, pulseq_signs=facts.pulseq_signs)
        return with_facts(self.read(source), shared)

    def open_aside(self, source: Source, unencoded: bool = False) -> Scan:
        """Read a scan that serves the run, such as its noise or its ghost reference.

        --measurement does not apply to it, and --seq need not be meant for it.
        """
        if isinstance(source, Scan):
            return source
        signs = self.facts.pulseq_signs
        return with_own_sequence(read_headers(source), self.seq, False, unencoded, signs)


@dataclass(frozen=True, kw_only=True, eq=False)
class Counters(Opening):
    averages: str = "auto"
    """HOW: mean or volumes. auto takes those of single-repetition EPI as volumes."""
    repeats: str | None = None
    """WHAT: What lines with equal counters are: echoes or volumes."""


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseScale:
    noise_dwell: float | None = None
    """US: The noise's dwell time in µs, in place of the assumed one."""
    noise_bandwidth: float | None = None
    """B: The relative noise bandwidth, such as 0.79. Default: measured."""
    estimate_noise: bool = False
    """Take the noise from the image lines, even if the scan has noise lines. It is the default for
    a scan with no other noise, except in kappa and pnc."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading(Reconstruction, NoiseScale, Counters):
    noise: Source | HoldsNoise | np.ndarray | None = None
    """FILE: A no-RF run, a raw file with noise lines, a noise.npz or a covariance matrix; for image
    runs, no-RF images. Default: the file's noise lines, or an estimate from its image lines."""
    series: str | None = None
    """NAME: One of several series, such as echo-2."""
    calibration: Source | None = None
    """RUN: The run whose unfolding kernel to use."""
    ghost_reference: Source | None = None
    """FILE: An EPI scan without phase encoding, for the ghost."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Time:
    discard: int | None = None
    """N: Leading volumes to drop. Default: none, but statistics leave out those before the steady
    state."""
    detrend: int = 2
    """D: The degree of the polynomial removed over time."""
    confounds: FileOrArray | Sequence[FileOrArray] | None = None
    """FILE: Nuisance regressors (FSL, SPM or fMRIPrep); once for each run."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Threads:
    jobs: int | None = None
    """N: Threads. Default: the usable cores."""
    progress: Progress | None = None
    """Called with a stage, its tasks done and its tasks in all."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Running(Threads):
    executor: Any = None
    """ADDRESS: A Dask scheduler to run on; in Python a Client or Executor."""

    @property
    def workers(self) -> Workers:
        return Workers(self.jobs, self.executor, self.progress)


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysing(Running, Time, Reading):
    realign: bool = False
    """Realign all runs to the brightest one's first volume."""
    masks: FileOrArray | Sequence[FileOrArray] | Mapping[str, FileOrArray] | None = None
    """[NAME=]FILE: A mask, label image or probability map; repeatable. Default: the object."""
    mask_threshold: float = 0.3
    """P: Where probability maps are cut."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Combining(Analysing):
    combine: "Combine" = "rss"
    """M: rss, whitened-rss, birdcage, optimal, adaptive, channel:K (from 0), tsnr-optimal, starc,
    or a weights file."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Options(Combining):
    """All of them, as the engine takes them."""

    channels: int | None = None
    """N: The channel count of image runs."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("--discard", self.discard or 0, 0)
        require_count("--detrend", self.detrend, 0, 50)
        require_count("--channels", 1 if self.channels is None else self.channels, 1, 1024)
        require(
            0 < self.mask_threshold <= 1,
            f"--mask-threshold is a probability above 0, not {self.mask_threshold}.",
        )


def recorded(settings: Any) -> dict[str, Any]:
    """A command's keyword options by name, as summary.json holds them.

    Those that only say how to run it, such as --jobs, are left out.
    """
    names = [
        option.name
        for option in fields(settings)
        if option.kw_only and option.name not in vars(Running())
    ]
    values = {name.rstrip("_"): described(getattr(settings, name)) for name in names}
    if "discard" in values:
        values["discard"] = settings.discard or 0
    return values


def listed(value: Any) -> list[Any]:
    """One item or several, as a list. A path or an array is one item."""
    if value is None:
        return []
    is_one = isinstance(value, str | np.ndarray) or not hasattr(value, "__iter__")
    return [value] if is_one else list(value)


def described(value: Any) -> Any:
    """A setting as `summary.json` records it."""
    if isinstance(value, Alias):
        return value.name
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Scan):
        return value.name
    if isinstance(value, Mapping):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    return f"({getattr(value, '__name__', type(value).__name__)})"
