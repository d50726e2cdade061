"""The g-factors that a fully sampled run would have if it were accelerated, on the workers."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rawsnr.recon.slices import Slice
from rawsnr.recon.unfold.sense_g import MappedSlice, in_plane_g, multiband_g
from rawsnr.recon.unfold.slice_sensitivities import calibration_block, espirit_maps
from rawsnr.runtime.parallel import Workers, stop_if_cancelled
from rawsnr.stats.design import Design
from rawsnr.stats.slice_statistics import SliceData
from rawsnr.study.run import Run

_MOST_VOLUMES = 16  # their mean calibrates the maps; more would only add motion and time
_AXES = {"read": 0, "phase": 1}


class Acceleration(NamedTuple):
    """One way to accelerate a scan."""

    direction: str  # "phase", "read" or "bands"
    factor: int

    @property
    def map_name(self) -> str:
        return f"gfactor_{self.direction}-{self.factor}"


class _SliceResult(NamedTuple):
    block: np.ndarray  # its whitened `calibration_block`, which is far smaller than its maps
    g: dict[Acceleration, np.ndarray]  # (read, phase)
    folds_over: bool


def predict_g(
    run: Run,
    in_object: np.ndarray,
    accelerations: Sequence[Acceleration],
    fov_shift: int,
    workers: Workers,
) -> tuple[dict[Acceleration, np.ndarray], bool]:
    """g (read, phase, slice) for each acceleration, and whether the run's object folds over.

    g is NaN outside the mask `in_object`. A number of bands must divide the number of slices.
    """
    slices = run.series.slices(workers)
    design = Design.polynomial(run.design.volumes[:_MOST_VOLUMES], 0)
    in_plane = [wanted for wanted in accelerations if wanted.direction in _AXES]
    map_bytes = 8 * slices[0].n_voxels * slices[0].n_channels
    results = workers.run(
        "g-factors",
        [
            partial(_map_slice, source, design, in_object[..., z], in_plane)
            for z, source in enumerate(slices)
        ],
        slices[0].working_bytes
        + map_bytes * max((wanted.factor for wanted in in_plane), default=0),
    )
    g = {wanted: np.stack([result.g[wanted] for result in results], -1) for wanted in in_plane}
    blocks = [result.block for result in results]
    for wanted in accelerations:
        if wanted not in in_plane:
            gap = len(slices) // wanted.factor
            tasks = [
                partial(_map_group, blocks[first::gap], in_object[..., first::gap], fov_shift)
                for first in range(gap)
            ]
            groups = workers.run("Multiband g-factors", tasks, (2 * wanted.factor + 4) * map_bytes)
            g[wanted] = np.stack(groups, -1).reshape(in_object.shape)
    return g, any(result.folds_over for result in results)


def _map_slice(
    source: Slice, design: Design, in_object: np.ndarray, accelerations: Sequence[Acceleration]
) -> _SliceResult:
    """Read one slice, and work out its in-plane g-factors."""
    data = SliceData(source.open(), design, 0)
    block = calibration_block(data.signal.reshape(*source.shape, -1))
    whitener = data.noise.whitener
    block = block @ whitener[whitener.any(axis=1)].T  # without the channels that hold no noise
    mapped, folds_over = _mapped(block, in_object)
    g = {way: in_plane_g(mapped, _AXES[way.direction], way.factor) for way in accelerations}
    return _SliceResult(block, g, folds_over)


def _map_group(blocks: list[np.ndarray], in_object: np.ndarray, fov_shift: int) -> np.ndarray:
    """g (read, phase, band) of one multiband group, whose object is (read, phase, band)."""
    bands = [_mapped(block, in_object[..., band])[0] for band, block in enumerate(blocks)]
    return np.stack(multiband_g(bands, fov_shift), -1)


def _mapped(block: np.ndarray, in_object: np.ndarray) -> tuple[MappedSlice, bool]:
    """A slice with its maps, and whether it folds over. One without object needs no maps."""
    stop_if_cancelled()
    if not in_object.any():
        blank = np.zeros((*in_object.shape, block.shape[2]), np.complex64)
        return MappedSlice(blank, in_object), False
    maps, folds_over = espirit_maps(block, in_object.shape)
    return MappedSlice(maps, in_object), folds_over
