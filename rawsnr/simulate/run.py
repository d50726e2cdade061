"""Write a simulated run, and say what is true of it."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rawsnr.io.detect import PathLike
from rawsnr.io.results.output import whole_file
from rawsnr.option import narrowed, takes
from rawsnr.simulate.imperfections import Imperfections
from rawsnr.simulate.mrd_writer import write_hdf5, write_stream
from rawsnr.simulate.scene import Scene
from rawsnr.simulate.settings import Simulation
from rawsnr.simulate.subjects import by_tissue, field_map_hz, voxel_points
from rawsnr.simulate.task import task_events
from rawsnr.simulate.twix_writer import write_twix


@dataclass(frozen=True, eq=False)
class SimulatedRun:
    """The truth of the first echo, at rest, as if the scan were not accelerated."""

    path: Path
    settings: Simulation
    affine: np.ndarray
    signal: np.ndarray  # (read, phase, slice, channel)
    noise_covariance: np.ndarray  # Ψ_img
    # snr0, snr0_optimal, kappa, lambda, alpha, labels, activation; field_hz
    maps: dict[str, np.ndarray]

    @property
    def events(self) -> dict[str, list[Any]]:
        """The task's blocks as BIDS columns. Only a run with a `response` responds to them."""
        return task_events(self.settings)

    def __repr__(self) -> str:
        settings, snr0 = self.settings, self.maps["snr0"][self.maps["labels"] > 0]
        level = f", mean SNR₀ {snr0.mean():.4g}" if len(snr0) else ""
        return (
            f"<SimulatedRun {self.path}: {'×'.join(map(str, settings.shape))} voxels, "
            f"{settings.channels} channels, {settings.volumes} volumes{level}>"
        )


@dataclass(frozen=True, eq=False)
class RunSettings(Simulation):
    path: PathLike
    _: KW_ONLY
    format: str = ""  # by the path's suffix
    force: bool = False

    def __post_init__(self) -> None:
        pass  # they are checked once the format is known


@takes(RunSettings)
def simulate_run(settings: RunSettings) -> SimulatedRun:
    """Write one raw file. It takes `force` and the fields of `rawsnr.simulate.Simulation`."""
    path = Path(settings.path)
    usual = {".h5": "ismrmrd", ".mrd": "ismrmrd"}.get(path.suffix, "twix")
    scene = Scene(narrowed(settings, Simulation, format=settings.format or usual))
    with whole_file(path, settings.force) as partial:
        write_raw(partial, scene)
    return truth(path, scene)


def write_raw(path: Path, scene: Scene) -> None:
    writers = {"ismrmrd": write_hdf5, "ismrmrd-stream": write_stream}
    with threadpool_limits(1):
        writers.get(scene.settings.format, write_twix)(path, scene)


def truth(path: Path, scene: Scene) -> SimulatedRun:
    settings, covariance = scene.settings, scene.image_covariance
    imperfections, signals, slices = Imperfections(scene), [], []
    for index in range(settings.slices):
        signal = scene.encoding.band_limited(imperfections.true_image(index)).astype(complex)
        labels = scene.still(index)[1]
        power = np.sum(np.abs(signal) ** 2, axis=-1)
        along_signal = np.sum(signal.conj() * (signal @ covariance.T), axis=-1).real
        whitened = np.sum(signal.conj() * (signal @ np.linalg.inv(covariance).T), axis=-1).real
        with np.errstate(invalid="ignore", divide="ignore"):
            maps = {
                "snr0": np.nan_to_num(np.sqrt(2) * power / np.sqrt(along_signal)),
                "snr0_optimal": np.sqrt(2 * whitened),
                "kappa": np.sqrt(
                    settings.channels * along_signal / covariance.trace().real / power
                ),
                "lambda": scene.fluctuation(index, 0) * scene.encoding.fluctuation_share,
                "alpha": by_tissue(settings.alpha, labels) * (labels > 0),
                "labels": labels,
                "activation": scene.patch(index) & (labels > 0) & settings.is_activated,
            }
        if settings.field_hz or settings.field_offset_hz:
            maps["field_hz"] = field_map_hz(settings, voxel_points(settings, index))
        slices.append(maps)
        signals.append(signal.astype(np.complex64))
    affine = np.eye(4)
    affine[:3, :3] = settings.directions.T * settings.voxel_mm
    affine[:3, 3] = settings.centre_lps - affine[:3, :3] @ (np.array(settings.shape) // 2)
    affine[:2] *= -1
    stacked = {name: np.stack([each[name] for each in slices], axis=2) for name in slices[0]}
    return SimulatedRun(path, settings, affine, np.stack(signals, axis=2), covariance, stacked)
