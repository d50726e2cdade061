"""Volumes that do not belong to a run's series: without RF, or before the steady state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rawsnr.sampling.plan import Plan
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan
from rawsnr.stats.steady_state import before_steady_state, without_rf
from rawsnr.warning import WarningKind, WarningLog

if TYPE_CHECKING:
    from rawsnr.io.images.series import ImageSeries

_SLICES, _ROWS = 3, 4  # rows on each side of the centre: they hold most of the energy
_MOST_LINES = 32  # every spoke or spiral arm is a central line
_MOST_VALUES = 2**23
_NOISE_CORRELATION = 0.3  # an image of noise is less like the mean image than this


@dataclass(frozen=True, eq=False)
class Membership:
    """Which volumes of a series count. `no_rf` and `unsteady` hold volume numbers from 0."""

    n_discarded: int
    no_rf: np.ndarray
    unsteady: np.ndarray
    assumption: Assumption | None = None
    among_all: np.ndarray | None = None  # where contrasts take turns: which of the file's it has

    def kept(self, n_volumes: int) -> np.ndarray:
        """The numbers of the volumes that --discard leaves, of `n_volumes` in all."""
        return np.arange(self.n_discarded, n_volumes)

    def counted(self, n_volumes: int) -> np.ndarray:
        """The numbers of the volumes that statistics use: kept, with RF, and steady."""
        return np.setdiff1d(self.kept(n_volumes), np.r_[self.no_rf, self.unsteady])


def sort_volumes(
    name: str, levels: np.ndarray, is_noise: np.ndarray, discard: int | None, warnings: WarningLog
) -> Membership:
    """Find a series' volumes without RF and those before the steady state, and warn of them.

    `levels` (volume,) is each volume's signal, and `is_noise` (volume,) marks those with none. An
    explicit `discard` takes the place of the search for the steady state.
    """
    kept = np.arange(discard or 0, len(levels))
    if len(kept) < 2 or not np.isfinite(levels).all():
        return Membership(discard or 0, kept[:0], kept[:0])
    lacks_rf = without_rf(levels[kept], is_noise[kept])
    no_rf, with_rf = kept[lacks_rf], kept[~lacks_rf]
    seeks_steady_state = discard is None and not is_noise[with_rf].any()
    unsteady = with_rf[: before_steady_state(levels[with_rf]) if seeks_steady_state else 0]
    if len(no_rf):
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{name}: {_volumes_have(no_rf)} no signal. Such no-RF volumes are left out of the "
            "statistics.",
        )
    if len(unsteady):
        excess = levels[unsteady[0]] / np.median(levels[with_rf[len(unsteady) :]]) - 1
        warnings.add(
            WarningKind.LEFT_OUT,
            f"{name}: {_volumes_have(unsteady)} not reached the steady state (the first is off by "
            f"{excess:+.1%}). The statistics leave such volumes out; --discard {unsteady[-1] + 1} "
            "drops them everywhere, and --discard 0 keeps them.",
        )
    origin = "each volume's signal" + ("" if discard is None else ", after --discard")
    value = f"{len(with_rf) - len(unsteady)} of {len(levels)}"
    note = Assumption("volumes in the series", value, origin, None if is_noise.all() else True)
    return Membership(discard or 0, no_rf, unsteady, note)


def _volumes_have(volumes: np.ndarray) -> str:
    """The start of a sentence on volume numbers: "volumes 0 to 2, 7 (counted from 0) have"."""
    stretches = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    spans = [
        f"{stretch[0]}" + (f" to {stretch[-1]}" if len(stretch) > 1 else "")
        for stretch in stretches[:8]
    ]
    is_single = len(volumes) == 1
    noun, verb = ("volume", "has") if is_single else ("volumes", "have")
    return f"{noun} {', '.join(spans)} (counted from 0) {verb}"


def raw_levels(scan: Scan, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's signal level (volume,), and whether it is only noise (volume,).

    On the central lines of a few slices, the level is the root of the power near the centre of the
    readout, less the noise power that the outer samples predict there. Its unit is arbitrary.
    """
    if plan.n_volumes < 2:
        return np.ones(1), np.zeros(1, bool)
    sums, first_rows = _central_line_power(scan, plan)
    inner_power, outer_power, n_inner, n_outer = sums.T
    with np.errstate(all="ignore"):
        noise_power = outer_power * n_inner / n_outer
        levels = np.sqrt((inner_power - noise_power).clip(0))
        is_noise = inner_power <= noise_power * (1.1 + 6 / np.sqrt(n_inner))
    if np.ptp(first_rows):
        # Volumes that sample other rows have another level, so each pattern is scaled by itself.
        for first_row in np.unique(first_rows):
            in_pattern = first_rows == first_row
            with_signal = levels[in_pattern & ~is_noise]
            levels[in_pattern] /= np.median(with_signal) if len(with_signal) else levels.max() or 1
    return levels, is_noise


def _central_line_power(scan: Scan, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Sums (volume, 4) over the central lines of a few slices, and their first row (volume,).

    The columns are the power in the inner quarter of the readout, the power outside it, and the
    numbers of samples in each.
    """
    n_volumes, sweeps = plan.n_volumes, plan.sweeps
    shape, partition = (scan.n_channels, sweeps.n_samples), np.abs(plan.partitions).argmin()
    relative_k = np.abs(sweeps.k) / np.abs(sweeps.k).max()
    is_inner = (sweeps.width > 0) & (relative_k <= 0.25)
    is_outer = (sweeps.width > 0) & (relative_k > 0.25)
    window = slice(sweeps.first, sweeps.first + relative_k.shape[1])
    slices = np.unique(np.arange(1, _SLICES + 1) * len(plan.excitations) // (_SLICES + 1))
    sums, first_rows, block = np.zeros((n_volumes, 4)), np.zeros(n_volumes, int), None
    for frames in (plan.excitations[index].frames for index in slices):
        for volume in range(n_volumes):
            lines = frames.entries[slice(*frames.spans[volume, 0, partition])]
            lines = lines[np.abs(lines["row"]) <= max(_ROWS, np.abs(lines["row"]).min())]
            lines = lines[:: -(-len(lines) // _MOST_LINES)]
            block = scan.store.fetch(lines["offset"], lines["corrected"], shape, block)
            samples = np.stack([block.line(i, *shape)[:, window] for i in range(len(lines))])
            floats = samples.view("f4")  # (line, channel, real and imaginary parts in turn)
            with np.errstate(all="ignore"):
                squares = np.einsum("lcs,lcs->ls", floats, floats)
                power = squares.reshape(len(lines), -1, 2).sum(2, float)
            inner, outer = is_inner[lines["sweep"]], is_outer[lines["sweep"]]
            sums[volume] += power[inner].sum(), power[outer].sum(), inner.sum(), outer.sum()
            first_rows[volume] = lines["row"][0]
    return sums, first_rows


def image_levels(run: "ImageSeries") -> tuple[np.ndarray, np.ndarray]:
    """As `raw_levels` for an image run: a level (volume,), and whether it is noise (volume,).

    The level is the volume's projection on the demeaned mean image, over a sample of voxels, so a
    noise floor does not enter it. A volume that hardly correlates with that image is noise.
    """
    n_voxels = int(np.prod(run.grid.shape))
    n_sampled = min(n_voxels, max(_MOST_VALUES // run.n_volumes, 1024))
    sampled_voxels = np.sort(np.random.default_rng(0).choice(n_voxels, n_sampled, replace=False))
    values = np.array([volume.ravel("F")[sampled_voxels] for volume in run.volumes()])
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < 2:
        return np.ones(run.n_volumes), np.zeros(run.n_volumes, bool)
    values = values / (np.abs(values).max() or 1)
    mean_image = values.mean(axis=0, dtype=float)
    # A masked run has contrast even without signal, so there only the level inside counts.
    is_masked = np.mean(mean_image == 0) > 0.1
    mean_image -= 0 if is_masked else mean_image.mean()
    levels = np.array([voxel_values @ mean_image for voxel_values in values])
    spread = values.std(axis=1) * np.linalg.norm(mean_image) * np.sqrt(len(mean_image))
    return levels, levels <= _NOISE_CORRELATION * spread
