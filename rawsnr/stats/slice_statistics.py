"""What is known about the channels of one slice."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.noise.image import ImageNoise, voxel_chunks
from rawsnr.runtime.cached import cached_property
from rawsnr.stats.covariance import CovarianceSum
from rawsnr.stats.design import Design
from rawsnr.stats.free_directions import free_directions
from rawsnr.stats.patches import patches_around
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
    def aliased_signals(self, numbers: np.ndarray) -> np.ndarray: ...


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
        self._only_image: np.ndarray | None = None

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

    def keep_only_image(self, image: np.ndarray) -> None:
        """A listener for a single volume, which is its own mean. It must stay as it is."""
        self._only_image = image

    def _fill(self, covariance: bool) -> None:
        listen = self.listener(covariance)
        for image in self.source.volumes(self.design.volumes):
            listen(image)

    @cached_property
    def signal(self) -> np.ndarray:
        if self._only_image is not None:
            return self._only_image.astype(complex)
        if self._signal is None and self._mean is not None:
            return self._mean()
        if self._signal is None:
            self._fill(covariance=False)
        assert self._signal is not None
        return self._signal.mean

    @property
    def single_precision_signal(self) -> np.ndarray:
        """`signal` as complex64, without the detour through double precision where possible."""
        if self._only_image is not None:
            return self._only_image
        if self._signal is not None:
            return self._signal.single_precision_mean
        return self.signal.astype(np.complex64)

    @cached_property
    def aliased_signals(self) -> np.ndarray:
        """(voxel, alias, channel): what the unfolding leaves of each voxel that aliases."""
        return self.source.aliased_signals(self.design.volumes)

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
        """Ψ₀, (channel, channel). Its inverse, unlike the others', does not undo an unfolding."""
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

    @property
    def aliased_signals(self) -> np.ndarray:
        """(read, phase, alias, channel): what the unfolding leaves of each voxel that aliases.

        Weights w pass |wᴴa| of such a signal a. A scan that is not accelerated has no aliases.
        """
        aliases = self._data.aliased_signals
        return aliases.reshape(*self._data.source.shape, *aliases.shape[1:])

    def least_variance_weights(self, covariance: np.ndarray) -> np.ndarray:
        """The weights w with least wᴴCw that pass S and its aliases just as Ψ₀⁻¹S does.

        C is a positive definite `covariance`, for each voxel or one for all. Without aliases, w has
        the direction of C⁻¹S.
        """
        data, shape = self._data, self.signal.shape
        require(
            np.shape(covariance) in ((*shape, shape[2]), (shape[2], shape[2])),
            f"least_variance_weights got the shape {np.shape(covariance)}. Give a covariance as "
            f"{(*shape, shape[2])}, or one for all voxels as {(shape[2], shape[2])}.",
        )
        matrices = np.reshape(covariance, (-1, shape[2], shape[2]))
        weights = data.noise.solve(data.signal)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(1e-300)
        for voxels in voxel_chunks(len(weights), shape[2] ** 2):
            signals = np.concatenate([data.signal[voxels, None], data.aliased_signals[voxels]], 1)
            free = free_directions(signals)
            with_channels = free.conj().mT @ (matrices[voxels] if len(matrices) > 1 else matrices)
            # A dead channel leaves a direction without any variance.
            inverse = np.linalg.pinv(with_channels @ free, rcond=1e-7, hermitian=True)
            slopes = inverse @ (with_channels @ weights[voxels, :, None])
            weights[voxels] -= (free @ slopes)[..., 0]
        return weights.reshape(shape)

    @property
    def volume_numbers(self) -> np.ndarray:
        """The volumes that these statistics rest on, counted from 0 in the file."""
        return self._data.design.volumes.copy()

    def time_series(self) -> np.ndarray:
        """The channel images of `volume_numbers` as (read, phase, volume, channel), with any trend.

        Each call reads them again, and takes 8 bytes for each value.
        """
        source, numbers = self._data.source, self._data.design.volumes
        series = np.empty((source.n_voxels, len(numbers), source.n_channels), np.complex64)
        mean = SignalMean(source.n_voxels, source.n_channels)
        for row, image in enumerate(source.volumes(numbers)):
            series[:, row] = image * mean.add(image)
        return series.reshape(*source.shape, *series.shape[1:])

    def neighbours(self, values: np.ndarray, width: int = 3) -> np.ndarray:
        """The square of (read, phase, ...) `values` around each voxel, with zero beyond the edge.

        It is a read-only (read, phase, width, width, ...) view, and `width` must be odd.
        """
        shape = self._data.source.shape
        require(
            np.shape(values)[:2] == shape and width > 0 and width % 2 == 1,
            f"neighbours needs values whose shape starts with {shape} and an odd width, not "
            f"{np.shape(values)} and {width}.",
        )
        return patches_around(np.asarray(values), int(width))

    def _matrices(self, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
        source = self._data.source
        matrices = np.empty((source.n_voxels, source.n_channels, source.n_channels), np.complex64)
        for voxels in voxel_chunks(source.n_voxels, source.n_channels**2):
            matrices[voxels] = compute(voxels)
        return matrices.reshape(*source.shape, *matrices.shape[1:])
