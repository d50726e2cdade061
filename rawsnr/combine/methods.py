"""What `--combine` can name. To add a combine, write its `make` function and list it here."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rawsnr.combine import weights as fitted
from rawsnr.combine.combiner import Combiner
from rawsnr.combine.stored import Weights, load_weights
from rawsnr.combine.tsnr_optimal import tsnr_optimal_weights
from rawsnr.combine.walsh import SMALL_PATCH, WIDE_PATCH, aligned_noise_power
from rawsnr.errors import RawSnrError, require
from rawsnr.grid import Grid
from rawsnr.io.detect import PathLike
from rawsnr.noise.model import channel_order
from rawsnr.recon.series import Series
from rawsnr.recon.slices import Slice
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData, SliceStatistics
from rawsnr.warning import WarningKind, WarningLog

Combine = PathLike | np.ndarray | Weights | Callable[[SliceStatistics], np.ndarray]
Make = Callable[[SliceData, np.ndarray], Combiner]  # from a slice, and the voxels worth fitting

_PATCH_BELOW_VOLUMES = 8  # the mean of fewer is too noisy to give a voxel its own weights


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    make: Make | None = None  # None: the weights are fixed for the run, by `for_run`
    needs_noise: bool = False
    fits_time_series: bool = False  # its tSNR on the same volumes is optimistic
    stored: Weights | None = None
    by_slice: list[np.ndarray] | None = None

    @property
    def may_use_covariance(self) -> bool:
        return self.fits_time_series or self.name == "function"

    def check(self, series: Series, design: Design) -> None:
        require(
            not self.fits_time_series or design.dof >= 8,
            f"{series.name}: {design.n_volumes} volumes are too few to fit {self.name} weights. "
            "Use --combine optimal.",
        )

    def for_run(
        self, series: Series, slices: list[Slice], design: Design, warnings: WarningLog
    ) -> list[Make]:
        """For each slice, a picklable function that makes its combiner."""
        self.check(series, design)
        n_channels = series.n_channels
        if self.make is not None:
            return [self.make] * len(slices)
        if self.by_slice is not None:
            return [partial(_fixed, "complex", each) for each in self.by_slice]
        if self.name == "birdcage":
            middle = len(slices) // 2
            shared = fitted.birdcage_weights(SliceData(slices[middle].open(), design, middle))
            return [partial(_fixed, "complex", shared)] * len(slices)
        if self.name.startswith("channel:"):
            channel = _channel(self.name.removeprefix("channel:"), series)
            return [partial(_fixed, "complex", np.eye(n_channels)[channel])] * len(slices)
        assert self.stored is not None
        require(
            not any(label.startswith("virtual-") for label in self.stored.labels),
            f"{self.name}: these weights are for the virtual channels of one run, which no other "
            "shares. Find them without --virtual-channels.",
        )
        values = _matched(self.stored, self.name, series, warnings)
        return [partial(_fixed, self.stored.kind, values[:, :, z]) for z in range(len(slices))]


def _rss(data: SliceData, voxels: np.ndarray) -> Combiner:
    return Combiner("rss")


def _whitened_rss(data: SliceData, voxels: np.ndarray) -> Combiner:
    typical_sd = np.sqrt(data.noise.covariance.diagonal().real.mean())  # keeps the data's units
    return Combiner("whitened-rss", (typical_sd * data.noise.whitener).astype(np.complex64))


def _optimal(data: SliceData, voxels: np.ndarray) -> Combiner:
    n_volumes = data.design.n_volumes
    if n_volumes >= _PATCH_BELOW_VOLUMES:
        return Combiner("complex", fitted.optimal_weights(data).astype(np.complex64), n_volumes)
    weights = fitted.patch_weights(data, SMALL_PATCH).astype(np.complex64)
    return Combiner("complex", weights, aligned_noise=partial(aligned_noise_power, SMALL_PATCH))


def _adaptive(data: SliceData, voxels: np.ndarray) -> Combiner:
    weights = fitted.with_smooth_phase(fitted.patch_weights(data, WIDE_PATCH), data)
    aligned_noise = partial(aligned_noise_power, WIDE_PATCH)
    return Combiner("complex", weights.astype(np.complex64), aligned_noise=aligned_noise)


def _for_phase(data: SliceData, voxels: np.ndarray) -> Combiner:
    return Combiner("complex", fitted.phase_weights(data).astype(np.complex64))


def _tsnr_optimal(data: SliceData, voxels: np.ndarray) -> Combiner:
    weights = tsnr_optimal_weights(data, voxels).astype(np.complex64)
    return Combiner("complex", weights, data.design.n_volumes, adjusts_optimal=True)


def _starc(data: SliceData, voxels: np.ndarray) -> Combiner:
    return Combiner("magnitude", fitted.starc_weights(data, voxels).astype(np.float32))


def _fixed(kind: str, values: np.ndarray, data: SliceData, voxels: np.ndarray) -> Combiner:
    dtype = np.complex64 if kind == "complex" else np.float32
    flat = values.reshape(-1, values.shape[-1]) if values.ndim > 1 else values
    return Combiner(kind, np.ascontiguousarray(flat, dtype))


def _from_function(
    function: Callable[[SliceStatistics], np.ndarray], data: SliceData, voxels: np.ndarray
) -> Combiner:
    values = np.asarray(function(SliceStatistics(data)))
    shape = (*data.source.shape, data.source.n_channels)
    require(
        values.shape in (shape, shape[2:]),
        f"The weight function returned the shape {values.shape}. It must return {shape}, as "
        f"read, phase, channel, or {shape[2:]}.",
    )
    # Only their direction matters, and Ψ⁻¹S in scanner units would overflow single precision.
    values = np.where(np.isfinite(values), values, 0).astype(complex)
    norms = np.linalg.norm(values, axis=-1, keepdims=True).clip(1e-300)
    return _fixed("complex", values / norms, data, voxels)


BUILT_IN = {
    method.name: method
    for method in (
        Method("rss", _rss),
        Method("whitened-rss", _whitened_rss, needs_noise=True),
        Method("birdcage"),
        Method("optimal", _optimal, needs_noise=True),
        Method("adaptive", _adaptive, needs_noise=True),
        Method("tsnr-optimal", _tsnr_optimal, needs_noise=True, fits_time_series=True),
        Method("starc", _starc, fits_time_series=True),
    )
}


def resolve(combine: Combine) -> Method:
    if callable(combine):
        return Method("function", partial(_from_function, combine))
    if isinstance(combine, Weights):
        return Method("weights", stored=combine)
    if not isinstance(combine, str | os.PathLike):
        return Method("weights", stored=Weights(np.asarray(combine)))
    name = os.fspath(combine)
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name.startswith("channel:"):
        return Method(name)
    if name.endswith(".npz") or Path(name).is_file():
        return Method(str(combine), stored=load_weights(name))
    raise RawSnrError(
        f"--combine cannot be {name!r}. Choose one of {', '.join(BUILT_IN)}, channel:K, or a "
        "weights file."
    )


def for_combined_images(method: Method, series: Series) -> Method:
    """SENSE has already combined the channels, optimally; its magnitude is all that is left."""
    if not series.is_combined:
        return method
    require(
        method.name in ("rss", "optimal"),
        f"--combine {method.name} needs channel images, and --unfold sense gives one combined "
        "image. Use --unfold grappa.",
    )
    return Method("sense", _rss)


def with_phase(method: Method) -> Method:
    """A combine that is linear, so that the image has a phase."""
    if method.name in ("rss", "optimal", "sense"):
        return Method("smooth-optimal", _for_phase)
    require(
        method.name not in ("whitened-rss", "starc")
        and (method.stored is None or method.stored.kind == "complex"),
        f"--combine {method.name} takes magnitudes, and has no phase. Leave it out with --phase.",
    )
    return method


def held_fixed(method: Method, by_slice: list[np.ndarray]) -> Method:
    """The complex weights that a method has found, for another echo."""
    return Method(method.name, by_slice=by_slice)


def _channel(wanted: str, series: Series) -> int:
    count, labels = series.n_channels, series.channel_labels
    names = {str(index): index for index in range(count)} | {v: i for i, v in enumerate(labels)}
    require(
        wanted in names,
        f"{series.name} has no channel {wanted}. Give a number from 0 to {count - 1}, or a label "
        "that `rawsnr info` lists.",
    )
    return names[wanted]


def _matched(weights: Weights, name: str, series: Series, warnings: WarningLog) -> np.ndarray:
    """The weights on the series' grid and in its channel order."""
    grid, values = series.plan.grid, weights.values
    shape = (*grid.shape, series.n_channels)
    values = values[:, :, None] if values.ndim == 3 and grid.shape[2] == 1 else values
    require(
        values.shape in (shape, shape[3:]) and len(weights.labels) in (0, shape[3]),
        f"{name}: the weights have the shape {weights.values.shape}, but {series.name} needs "
        f"{shape}, as read, phase, slice, channel. Use a run with the same grid and channels.",
    )
    if weights.affine is not None and not grid.matches(Grid(grid.shape, weights.affine)):
        warnings.add(
            WarningKind.GEOMETRY,
            f"{name}: the weights were found at another position than {series.name}.",
        )
    order = channel_order(weights.labels, series.channel_labels, name, series.name)
    largest = np.abs(values).max()
    values = values if 1e-6 < largest < 1e6 or not largest else values / largest
    return np.broadcast_to(values if order is None else values[..., order], shape)
