"""One time series, raw or NIfTI, with the volumes that count and their regressors."""

from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from rawsnr.errors import require
from rawsnr.grid import Grid
from rawsnr.io.images.series import ImageSeries
from rawsnr.io.tables.confounds import read_confounds
from rawsnr.recon.series import Series
from rawsnr.stats.design import Design
from rawsnr.study.foreign_volumes import Membership
from rawsnr.study.options import FileOrArray, Options
from rawsnr.warning import WarningLog


@dataclass(frozen=True, eq=False)
class Run:
    """One series of one input file, with the volumes and regressors of its statistics."""

    source: Series | ImageSeries
    design: Design
    number: int  # of its file on the command line, from 1
    membership: Membership | None = None
    frequency_hz: np.ndarray | None = None  # of every volume, beside the first that counts

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def series(self) -> Series:
        """The source of a run that is known to be raw."""
        assert isinstance(self.source, Series)
        return self.source

    @property
    def suffix(self) -> str:
        """What tells the series from others in its file, such as "_echo-2"; else empty."""
        return self.source.plan.suffix if isinstance(self.source, Series) else ""

    @property
    def kept(self) -> np.ndarray:
        """The volumes that --discard leaves, whether or not they count."""
        return (
            self.membership.kept(self.source.n_volumes) if self.membership else self.design.volumes
        )

    @property
    def label(self) -> str:
        """What tells the run from all others in the study, such as "_run-1_echo-2"."""
        return f"_run-{self.number}{self.suffix}"

    @property
    def acceleration(self) -> int:
        return self.source.plan.acceleration if isinstance(self.source, Series) else 1

    @cached_property
    def brightness(self) -> float:
        """Power of the first kept volume, to rank runs before any is analysed."""
        first = int(self.design.volumes[0])
        if isinstance(self.source, Series):
            return self.source.relative_power(first)
        volume = next(islice(self.source.volumes(), first, None)).astype(float)
        return float(np.mean(np.where(np.isfinite(volume), volume, 0) ** 2))

    def summary(self) -> dict[str, Any]:
        """This run's entry under "runs" in summary.json."""
        source, membership = self.source, self.membership
        notes = [*(source.plan.assumptions if isinstance(source, Series) else ())]
        notes += [
            *source.assumptions,
            *(source.calibration.assumptions if isinstance(source, Series) else ()),
            *([membership.assumption] if membership and membership.assumption else []),
        ]
        entry = {
            "file": self.name,
            "run": self.number,
            "volumes_used": self.design.n_volumes,
            "degrees_of_freedom": self.design.dof,
            "no_rf_volumes": membership.no_rf if membership else [],
            "unsteady_volumes": membership.unsteady if membership else [],
            "assumptions": [asdict(note) for note in notes],
        }
        if isinstance(self.source, ImageSeries):
            facts = self.source.facts
            stated = {"te_ms": facts.te, "flip_angle": facts.flip_angle}
            entry |= {key: values[0] for key, values in stated.items() if values}
            return entry | self.grid.summary() | {"volumes": self.source.n_volumes}
        series = self.source
        calibration = series.calibration
        return (
            entry
            | series.plan.summary()
            | calibration.summary
            | {
                "channels": series.scan.n_channels,
                "noise_source": series.noise and series.noise.source,
                "noise_uncertainty": series.noise and series.noise.uncertainty,
                "b": series.noise and series.b,
                "kernel_from": calibration.source if calibration.unfolders else None,
                "frequency_hz": self.frequency_hz,
                "slice_times_s": series.slice_times,
            }
        )


def uneven_onsets(source: Series | ImageSeries, volumes: np.ndarray) -> np.ndarray | None:
    """The times of these volumes in s, if the run is sparse or gated. Images hold none."""
    return source.plan.uneven_onsets(volumes) if isinstance(source, Series) else None


def make_design(
    source: Series | ImageSeries,
    membership: Membership,
    options: Options,
    confounds: FileOrArray | None,
    warnings: WarningLog,
) -> Design:
    """The volumes that count and their regressors: a polynomial trend, and any `confounds`.

    `confounds` is a file or an array (volume, regressor). It may have a row for every volume of the
    file, for those that --discard leaves, or for those that count.
    """
    n_volumes, discard = source.n_volumes, membership.n_discarded
    require(
        discard < n_volumes,
        f"{source.name} has {n_volumes} volumes, so --discard {discard} leaves too few. "
        "Discard fewer.",
    )
    volumes = membership.counted(n_volumes)
    design = Design.polynomial(volumes, options.detrend, uneven_onsets(source, volumes))
    if confounds is None:
        return design
    if isinstance(confounds, np.ndarray):
        name, values = "The confounds array", np.column_stack([confounds]).astype(float)
        require(np.isfinite(values).all(), f"{name} must hold finite numbers.")
    else:
        name, values = str(confounds), read_confounds(confounds, warnings)
    if membership.among_all is not None and len(values) == len(membership.among_all):
        values = values[membership.among_all]
    after_discard = f" ({n_volumes - discard} after --discard)" if discard else ""
    require(
        len(values) in (n_volumes, n_volumes - discard, design.n_volumes),
        f"{name} has {len(values)} rows, but {source.name} has {n_volumes} "
        f"volumes{after_discard}. Give confounds with one row per volume of this run.",
    )
    has_counted_rows = len(values) == design.n_volumes
    design = design.with_confounds(
        values if has_counted_rows else values[design.volumes - n_volumes]
    )
    require(
        design.dof > 0,
        f"{name}: its {values.shape[1]} confounds leave no degree of freedom in the "
        f"{design.n_volumes} volumes of {source.name}. Use fewer columns.",
    )
    return design
