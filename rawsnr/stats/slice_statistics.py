"""What is known about the channels of one slice."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.noise.image import ImageNoise, voxel_chunks
from rawsnr.runtime.cached import cached_property
from rawsnr.stats.covariance import CovarianceSum
from rawsnr.stats.design import Design
from rawsnr.stats.signal import SignalMean


class ChannelImages(Protocol):
    """A slice's (voxel, channel) images over time, wherever they come from."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def n_voxels(self) -> int: ...
    @property
    def n_channels(self) -> int: ...
    @property
    def noise(self) -> ImageNoise | None: ...
    def volumes(self, numbers: np.ndarray) -> Iterator[np.ndarray]: ...


class SliceData:
    """Accumulators of an open slice. Each is filled on first use, or during someone's own pass."""

    def __init__(
        self,
        source: ChannelImages,
        design: Design,
        index: int,
        mean: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """`mean` is a quicker way to S than a pass over the channel images."""
        self.source, self.design, self.index, self._mean = source, design, index, mean
        self._signal: SignalMean | None = None
        self._covariance: CovarianceSum | None = None

    @property
    def noise(self) -> ImageNoise:
        if self.source.noise is None:
            raise RawSnrError("This combine needs a noise measurement. Give one with --noise.")
        return self.source.noise

    def listener(self, covariance: bool) -> Callable[[np.ndarray], object]:
        """A function to call with every kept volume, which fills what is still missing."""
        has_signal = self._signal is not None or "signal" in vars(self)
        if self._covariance is not None or (has_signal and not covariance):
            return lambda image: None
        n_voxels, n_channels = self.source.n_voxels, self.source.n_channels
        signal = self._signal = SignalMean(n_voxels, n_channels)
        if not covariance:
            return signal.add
        require(
            self.design.dof >= 2,
            f"{self.design.n_volumes} volumes are too few for covariances over time. Use a "
            "longer run.",
        )
        total = self._covariance = CovarianceSum(self.design, n_voxels, 2 * n_channels)
        return lambda image: total.add(image.view(np.float32), signal.add(image))

    def _fill(self, covariance: bool) -> None:
        listen = self.listener(covariance)
        for image in self.source.volumes(self.design.volumes):
            listen(image)

    @cached_property
    def signal(self) -> np.ndarray:
        if self._signal is None and self._mean is not None:
            return self._mean()
        if self._signal is None:
            self._fill(covariance=False)
        assert self._signal is not None
        return self._signal.mean

    @property
    def covariance(self) -> CovarianceSum:
        if self._covariance is None:
            self._fill(covariance=True)
        assert self._covariance is not None
        return self._covariance


class SliceStatistics:
    """One slice's channel statistics, computed when first used.

    Vectors are (read, phase, channel), and matrices (read, phase, channel, channel). Each
    volume's global phase is removed, and covariances are those of the detrended series.
    """

    def __init__(self, data: SliceData) -> None:
        self._data = data

    def __repr__(self) -> str:
        return (
            f"<SliceStatistics of slice {self.index}: "
            f"{'×'.join(map(str, self._data.source.shape))} voxels, {len(self.raw_covariance)} "
            f"channels, {self.degrees_of_freedom} degrees of freedom>"
        )

    @property
    def index(self) -> int:
        """The slice's place along the third axis of the maps."""
        return self._data.index

    @property
    def degrees_of_freedom(self) -> int:
        return self._data.design.dof

    @property
    def signal(self) -> np.ndarray:
        """S, the temporal mean."""
        return self._data.signal.reshape(*self._data.source.shape, -1)

    @property
    def raw_covariance(self) -> np.ndarray:
        """Ψ₀, (channel, channel). Build weights from this one if the scan is accelerated."""
        return self._data.noise.covariance

    @cached_property
    def thermal_covariance(self) -> np.ndarray:
        """Ψ_img."""
        return self._matrices(self._data.noise.matrices)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Ψ_t = E[d dᴴ]."""
        return self._matrices(lambda voxels: self._data.covariance.complex_pair(voxels)[0])

    @cached_property
    def pseudo_covariance(self) -> np.ndarray:
        """P = E[d dᵀ]."""
        return self._matrices(lambda voxels: self._data.covariance.complex_pair(voxels)[1])

    @property
    def physiological_covariance(self) -> np.ndarray:
        """Ψ_p = Ψ_t − Ψ_img."""
        return self.covariance - self.thermal_covariance

    def c_alpha(self, lambda_: float | np.ndarray) -> np.ndarray:
        """C_α = Ψ_p − λ²SSᴴ, for one λ or a (read, phase) map."""
        scaled = (np.asarray(lambda_)[..., None] * self.signal).astype(np.complex64)
        return self.physiological_covariance - scaled[..., :, None] * scaled[..., None, :].conj()

    def _matrices(self, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
        source = self._data.source
        matrices = np.empty((source.n_voxels, source.n_channels, source.n_channels), np.complex64)
        for voxels in voxel_chunks(source.n_voxels, source.n_channels**2):
            matrices[voxels] = compute(voxels)
        return matrices.reshape(*source.shape, *matrices.shape[1:])
