"""One matrix that takes a line's samples to image columns: it regrids, transforms and crops."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rawsnr.recon.fourier.fft import Fft, fft_of_size
from rawsnr.runtime.cached import cached_property
from rawsnr.sampling.axes import Axis
from rawsnr.sampling.sweeps import Sweeps


class PackedReadout(NamedTuple):
    """The operator as the kernels take it, apart from its phase along x.

    Columns ±x share their cosine and sine terms. If k-space is symmetric about the middle of the
    line (`folded`), so do the two halves of the line. Together that saves 3/4 of the arithmetic.
    """

    first: int
    length: int
    folded: bool
    modulated: bool
    modulation: np.ndarray  # (sweep, sample)
    waves: np.ndarray  # (sweep, cosine and sine, x ≥ 0, sample)


class FftReadout(NamedTuple):
    """The operator as an FFT, apart from its phase along x."""

    first: int
    weights: np.ndarray  # (sweep, sample): 1, unless a sample is filtered or not acquired
    outputs: np.ndarray  # (sweep, x): each column's row in the FFT's table
    ramps: np.ndarray  # (sweep, x): they multiply the result
    fft: Fft


@dataclass(frozen=True, eq=False)
class Readout:
    """The transform along the readout for each sweep, a way of passing through k-space.

    Sweeps with odd numbers are reversed. `centred` holds the rows x ≥ 0 of the matrix, whose
    conjugates are the rows x < 0, and `phase` multiplies the result.
    """

    axis: Axis
    sign: int
    n_samples: int
    first: int  # the first sample that is not discarded
    centred: np.ndarray  # (sweep, x ≥ 0, sample)
    phase: np.ndarray  # (sweep, x)
    lag: np.ndarray  # (sweep, sample): flat-top k less true k, in cycles per voxel
    offset_mm: float = 0.0
    turn: np.ndarray | complex = 1  # the part of the forward sweeps' phase that corrects the ghost
    even_k: np.ndarray | None = None  # (sweep, sample) in cycles per voxel, if evenly spaced

    def shifted(self, offset_mm: float) -> "Readout":
        """The transform for a field of view that is off centre by `offset_mm`.

        The scanner demodulates at a fixed frequency, which is wrong for samples on the ramps.
        """
        usable = self.lag.any() and abs(offset_mm) < 1e4
        return replace(self, offset_mm=offset_mm) if usable else self

    def without_ghost(self, mismatch: np.ndarray) -> "Readout":
        """The transform that also removes `mismatch` (x,), the reversed lines' extra phase.

        Each polarity is turned by half of it.
        """
        signs = 1 - 2 * (np.arange(len(self.phase)) % 2)
        return replace(
            self,
            phase=self.phase * np.exp(0.5j * np.outer(signs, mismatch)),
            turn=self.turn * np.exp(0.5j * mismatch),
        )

    @property
    def modulation(self) -> np.ndarray:
        """(sweep, sample): unit factors that correct ramp samples for the off-centre shift."""
        return np.exp(-self.sign * 2j * np.pi * self.lag * self.offset_mm / self.axis.voxel_mm)

    def matrix(self, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The operator, (sweep, x, sample), for all or some `columns`."""
        x = (np.arange(self.axis.size) - self.axis.size // 2)[columns]
        rows = self.centred[:, np.abs(x)]
        rows = np.where((x < 0)[:, None], rows.conj(), rows)
        return rows * self.phase[:, columns, None] * self.modulation[:, None, :]

    def noise_gain(self, density: np.ndarray) -> np.ndarray:
        """Output variance (sweep, x) for unit-variance noise with a power per (sweep, FFT bin)."""
        x = np.arange(self.axis.size) - self.axis.size // 2
        rows = self.matrix() if self.offset_mm else self.centred
        power = np.abs(np.fft.ifft(rows, self.n_samples, norm="ortho")) ** 2
        gain = np.vecdot(power, density[..., None, :])
        if self.offset_mm:
            return gain
        # A column at −x sees the frequencies of that at x mirrored.
        mirrored = np.vecdot(power, np.roll(density[..., None, ::-1], 1, axis=-1))
        return np.where(x < 0, mirrored[:, np.abs(x)], gain[:, np.abs(x)])

    @cached_property
    def by_fft(self) -> FftReadout | None:
        """None unless the samples lie on the grid of an FFT of a size that has one."""
        k, period = self.even_k, self.axis.period
        if k is None or self.offset_mm or not k.shape[1] <= round(period) <= 8 * k.shape[1]:
            return None
        steps, fft = np.abs(k - k[:, :1]) * period, fft_of_size(period)
        if fft is None or not np.allclose(steps, np.arange(k.shape[1]), rtol=0, atol=1e-7):
            return None
        x = np.arange(self.axis.size) - self.axis.size // 2
        directions = np.sign(k[:, -1:] - k[:, :1]).astype(int)
        outputs = fft.places[self.sign * directions * x % len(fft.roots)]
        # The readout counts k from the middle of the line, and the FFT from its first sample.
        ramps = np.exp(self.sign * 2j * np.pi * (k[:, :1] - k.mean(axis=1, keepdims=True)) * x)
        ramps = (ramps / np.sqrt(period)).astype(np.complex64)
        weights = (self.centred[:, 0].real * np.sqrt(period)).astype(np.float32, order="C")
        return FftReadout(self.first, weights, outputs, ramps, fft)

    @cached_property
    def packed(self) -> PackedReadout:
        """The operator in the form that the compiled kernel takes."""
        n_samples, modulation = self.centred.shape[2], self.modulation
        folded = np.allclose(
            self.centred, self.centred[..., ::-1].conj(), atol=1e-9
        ) and np.allclose(modulation, modulation[:, ::-1].conj())
        n_kept = (n_samples + 1) // 2 if folded else n_samples
        terms = self.centred[..., :n_kept].copy()
        if folded and n_samples % 2:
            terms[..., -1] /= 2  # the middle sample is its own partner
        waves = np.stack([terms.real, terms.imag], axis=1).astype(np.float32, order="C")
        turns = modulation[:, :n_kept].astype(np.complex64, order="C")
        return PackedReadout(
            self.first, n_samples, bool(folded), bool(np.any(turns != 1)), turns, waves
        )


def build_readout(sweeps: Sweeps, sign: int) -> Readout:
    """The transform from samples to image columns, with `sign` in its exponent.

    Evenly spaced samples get a Fourier sum, and others a least-squares fit.
    """
    axis, k = sweeps.axis, sweeps.k
    if sweeps.is_even:
        middle = k.mean(axis=1, keepdims=True)
        centred = np.empty((len(k), axis.size // 2 + 1, k.shape[1]), complex)
        centred[:, :1], centred[:, 1:] = 1, np.exp(sign * 2j * np.pi * (k - middle))[:, None]
        np.cumprod(centred, axis=1, out=centred)  # far quicker than an exponential for each
        centred *= (sweeps.width > 0)[:, None] / np.sqrt(axis.period)
        phase = np.exp(sign * 2j * np.pi * middle * (np.arange(axis.size) - axis.size // 2))
    else:
        inverses = [
            _invert(sweep_k, widths, axis.size // 2, sign)
            for sweep_k, widths in zip(k, sweeps.width, strict=True)
        ]
        centred = np.array(inverses) * np.sqrt(axis.period)
        phase = np.ones((len(k), axis.size), complex)
    readout = Readout(axis, sign, sweeps.n_samples, sweeps.first, centred, phase, sweeps.lag)
    return replace(readout, even_k=k) if sweeps.is_even else readout


def _invert(k: np.ndarray, step: np.ndarray, reach: int, sign: int) -> np.ndarray:
    """The (x, sample) matrix for 0 ≤ x ≤ `reach` that fits an image row to samples at `k`.

    Each sample is weighted by `step`, the k-space that it covers. Unlike interpolation, this is
    exact for the image grid and leaves the noise even across it.
    """
    encoding = np.exp(-sign * 2j * np.pi * np.outer(k, np.arange(-reach, reach + 1)))
    weighted = encoding.conj().T * step
    return (np.linalg.pinv(weighted @ encoding, rtol=0.05, hermitian=True) @ weighted)[reach:]
