"""Pseudo-replicas (Robson 2008, doi:10.1002/mrm.21728): synthetic noise in place of samples."""

from dataclasses import dataclass

import numpy as np

from rawsnr.scan.stores import Block, LineStore


@dataclass
class NoiseStore(LineStore):
    """Each frame is its own draw of noise, with the covariance Ψ₀ and the receiver's spectrum."""

    covariance: np.ndarray
    densities: np.ndarray  # power per FFT bin, of a forward and of a reversed line
    reversed_offsets: np.ndarray
    seed: tuple[int, ...]

    def load(
        self, offsets: np.ndarray, n_channels: int, n_samples: int, reuse: Block | None
    ) -> Block:
        """Synthetic noise as (line, channel, sample), for the lines at `offsets`."""
        # A line's offset seeds it, so the draw does not depend on which worker makes it.
        generator = np.random.default_rng([*self.seed, int(offsets[0])])
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance)
        colouring = (eigenvectors * np.sqrt(eigenvalues.clip(0) / 2)).astype(np.complex64)
        white = generator.standard_normal((len(offsets), n_channels, 2 * n_samples), np.float32)
        amplitudes = np.sqrt(self.densities).astype(np.float32)
        polarities = np.isin(offsets, self.reversed_offsets).astype(int)
        spectrum = colouring @ white.view(np.complex64) * amplitudes[polarities, None]
        return Block.of(np.fft.ifft(spectrum, norm="ortho"))
