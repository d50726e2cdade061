"""Frames to images by FFT, for large matrices whose samples are evenly spaced."""

import numpy as np

from rawsnr.recon.fourier.fft import Fft, transform_lines
from rawsnr.recon.fourier.transforms import LineTransform
from rawsnr.runtime.simd import FLOATS, LANES, aligned
from rawsnr.sampling.axes import Axis

LEAST_VOXELS = 128 * 128  # smaller images stay in the cache, where matrix products do as well
_READ_BYTES = 2**21  # at a time, so that the samples are still in the cache when they are used


class FftFrameTransform:
    """Does what `FrameTransform` does, to frames without navigators. It keeps its buffers."""

    def __init__(self, reader: LineTransform, axis: Axis, along_x: Fft, along_y: Fft) -> None:
        self._reader, self._axis, self._along_x, self._along_y = reader, axis, along_x, along_y
        readout = reader.readout
        assert readout.even_k is not None
        k, x = readout.even_k, np.arange(readout.axis.size) - readout.axis.size // 2
        directions = np.sign(k[:, -1:] - k[:, :1]).astype(int)
        self._outputs = along_x.places[readout.sign * directions * x % len(along_x.roots)]
        # The readout counts k from the middle of the line, and the FFT from its first sample.
        ramps = np.exp(readout.sign * 2j * np.pi * (k[:, :1] - k.mean(axis=1, keepdims=True)) * x)
        self._ramps = ramps.astype(np.complex64)
        self._weights = readout.centred[:, 0].real.astype(np.float32, order="C")
        self._work = along_x.work(-(-reader.n_channels // LANES))
        self._buffer = np.empty(0, np.float32)

    @classmethod
    def if_faster(cls, reader: LineTransform, axis: Axis) -> "FftFrameTransform | None":
        """None if the images are small, or if an FFT cannot give them."""
        readout, k = reader.readout, reader.readout.even_k
        if k is None or readout.axis.size * axis.size < LEAST_VOXELS:
            return None
        along_x, along_y = Fft.of_size(readout.axis.period), Fft.of_size(axis.period)
        if along_x is None or along_y is None or k.shape[1] > len(along_x.roots):
            return None
        steps = np.abs(k - k[:, :1]) * readout.axis.period
        is_on_grid = np.allclose(steps, np.arange(k.shape[1]), rtol=0, atol=1e-7)
        has_navigators = np.diff(reader.frames.navigator_spans).any()
        if not is_on_grid or readout.offset_mm or has_navigators:
            return None
        return cls(reader, axis, along_x, along_y)

    def run(self, cell: tuple[int, int, int], factors: np.ndarray) -> np.ndarray:
        """The (voxel, channel) image of the frame at `cell`: (volume, average, partition).

        `factors` multiply the lines of that whole volume. The image is valid until the next call.
        """
        reader, axis = self._reader, self._axis
        frames, readout, n_channels = reader.frames, reader.readout, reader.n_channels
        places, n_lines = frames.places(cell)
        factors = factors[places - frames.volume(cell[0]).start].astype(np.complex64)
        # The image takes the place of the hybrid, column by column.
        shape = readout.axis.size, max(n_lines, axis.size), 2 * n_channels
        n_floats = shape[0] * shape[1] * shape[2]
        if len(self._buffer) < n_floats + FLOATS:
            self._buffer = aligned((n_floats + FLOATS,))
        hybrid = self._buffer[:n_floats].reshape(shape)
        n_at_once = max(1, _READ_BYTES // (8 * n_channels * readout.n_samples))
        for first in range(0, n_lines, n_at_once):
            some = slice(first, first + n_at_once)
            reader.read(places[some], len(places[some]), cell[0])
            transform_lines(
                reader.source,
                readout.first,
                reader.sweeps,
                self._weights,
                self._outputs,
                (reader.phase * self._ramps)[reader.sweeps] * factors[some, None],
                tuple(self._along_x),
                self._work,
                hybrid,
                first,
            )
        image = self._buffer[: shape[0] * axis.size * shape[2]].view(np.complex64)
        source = hybrid.view(np.complex64)
        target = image.reshape(shape[0], axis.size, n_channels)
        steps, y = readout.sign * frames.entries["row"][places], np.arange(axis.size)
        self._along_y.along_rows(source, target, steps, y - axis.size // 2, axis.period**-0.5)
        return image.reshape(-1, n_channels)
