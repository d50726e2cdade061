"""How far a coil accelerates: the g maps of a fully sampled run, and their table."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rawsnr.engine.predicted_g import Acceleration, predict_g
from rawsnr.errors import require
from rawsnr.io.tables.table import write_table
from rawsnr.option import require_count
from rawsnr.study.run import Run
from rawsnr.study.study import Study
from rawsnr.warning import WarningKind

_LARGEST_FACTOR = 16


def wanted_accelerations(
    factors: Sequence[int], bands: Sequence[int], fov_shift: int
) -> list[Acceleration]:
    """The accelerations that the options ask for, each once. Impossible values are refused."""
    for option, values in (("--accelerations", factors), ("--bands", bands)):
        require(np.ndim(values) == 1, f"{option} must be a list such as [2, 3], not {values!r}.")
        for value in values:
            require_count(f"Each of {option}", value, 2, _LARGEST_FACTOR)
    require_count("--fov-shift", fov_shift, 1, _LARGEST_FACTOR)
    return [
        Acceleration(direction, int(factor))
        for direction, values in (("phase", factors), ("read", factors), ("bands", bands))
        for factor in sorted(set(values))
    ]


def record_gfactors(
    study: Study,
    run: Run,
    in_object: np.ndarray,
    regions: dict[str, np.ndarray],
    accelerations: Sequence[Acceleration],
    fov_shift: int,
) -> None:
    """Add a run's g maps to the study's contents, and a row for each to the summary's `gfactors`.

    The voxels of the (read, phase, slice) mask `in_object` alias, and the rows describe them.
    They also go to gfactors.tsv, and each of `regions` gets its mean.
    A warning says why any map is missing.
    """
    contents = study.contents
    rows: list[dict[str, Any]] = []
    contents.entries["gfactors"] = rows
    possible = _possible(study, run, accelerations) if in_object.any() else []
    if not possible:
        return
    maps, folds_over = predict_g(run, in_object, possible, fov_shift, study.options.workers)
    if folds_over:
        study.warnings.add(
            WarningKind.FOLD_OVER,
            f"{run.name}: the object fills the field of view along the phase axis, or folds over. "
            "The g maps do not hold at those edges, or in the voxels that alias with them. Scan "
            "with a larger field of view.",
        )
    unresolved = []
    for acceleration, g in maps.items():
        name = acceleration.map_name
        contents.add_maps({name: g}, run.grid, regions)
        for region, mask in regions.items():
            if np.isinf(g[mask]).any():  # a mean of the rest would flatter the coil
                contents.regions[region][name] = None
        shift = fov_shift if acceleration.direction == "bands" else None
        figures = _figures(g[in_object])
        rows.append({"map": name, **acceleration._asdict(), "fov_shift": shift, **figures})
        if figures["unresolved"]:
            unresolved.append(f"{name} ({100 * figures['unresolved']:.3g}% of the object)")
    cells = [list(row.values()) for row in rows]
    contents.writers["gfactors.tsv"] = partial(write_table, list(rows[0]), cells)
    if unresolved:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{run.name}: g is infinite, and written as NaN, where more voxels alias than its "
            f"{run.series.n_channels} channel(s) can tell apart: {', '.join(unresolved)}.",
        )


def _possible(study: Study, run: Run, accelerations: Sequence[Acceleration]) -> list[Acceleration]:
    """Those of the accelerations that the run can predict, with a warning of the others."""
    if accelerations and run.series.plan.is_folded:
        study.warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{run.name}: there are no g maps, because they need a fully sampled scan and this one "
            "is accelerated. `rawsnr snr` maps the g-factor that it has.",
        )
        return []
    n_slices, possible = run.grid.shape[2], []
    for acceleration in accelerations:
        if acceleration.direction == "bands" and n_slices % acceleration.factor:
            study.warnings.add(
                WarningKind.NOT_COMPUTED,
                f"{run.name}: there is no {acceleration.map_name}, because {acceleration.factor} "
                f"bands cannot be spread evenly over {n_slices} slice(s). Scan a multiple of "
                f"{acceleration.factor} slices, or change --bands.",
            )
        else:
            possible.append(acceleration)
    return possible


def _figures(g: np.ndarray) -> dict[str, Any]:
    """The statistics of (voxel,) g-factors, None if infinite, and the share of infinite ones."""
    with np.errstate(invalid="ignore"):  # a percentile between infinite values is NaN
        percentile = np.percentile(g, 95)
    figures = {"mean": g.mean(dtype=float), "percentile_95": percentile, "maximum": g.max()}
    finite = {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
    return finite | {"unresolved": float(np.isinf(g).mean())}
