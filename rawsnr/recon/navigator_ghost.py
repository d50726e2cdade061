"""EPI ghost correction from navigator lines. It only turns phases, so noise is unchanged."""

import math

import numpy as np

from rawsnr.runtime.compiled import kernel


def ghost_phase(navigators: np.ndarray, sweeps: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """`phase` (sweep, x) with half of the linear odd-even phase error given to each polarity.

    Navigators are (line, x, channel). Averaging the first and third of the usual
    three cancels the phase that off-resonance adds between them.
    """
    polarities = np.equal.outer((0, 1), sweeps % 2).astype(np.complex64)
    with np.errstate(all="ignore"):
        sums = polarities @ navigators.reshape(len(sweeps), -1)
        forward, backward = sums.astype(complex).reshape(2, *navigators.shape[1:])
        offset, slope = fit_line(np.vecdot(forward, backward))
        half = np.exp(0.5j * (offset + slope * (np.arange(len(forward)) - len(forward) // 2)))
        corrected = phase.copy()
        corrected[::2] *= half
        corrected[1::2] *= half.conj()
    return corrected


def fit_line(mismatch: np.ndarray) -> tuple[float, float]:
    """Offset and slope of the phase: first without unwrapping, then by weighted least squares."""
    slope = np.angle(np.vdot(mismatch[:-1], mismatch[1:]))
    return _refined(np.abs(mismatch), np.angle(mismatch), float(slope))


@kernel
def _refined(weights: np.ndarray, angles: np.ndarray, slope: float) -> tuple[float, float]:
    count, offset = len(weights), 0.0
    for step in range(3):
        w = wx = wxx = wc = we = wxe = 0.0
        for index in range(count):
            x, weight = index - count // 2, weights[index]
            left = angles[index] - offset - slope * x
            error = weight * math.sin(left)
            w, wx, wxx = w + weight, wx + weight * x, wxx + weight * x * x
            wc, we, wxe = wc + weight * math.cos(left), we + error, wxe + error * x
        determinant = w * wxx - wx * wx
        if step == 0:
            offset = math.atan2(we, wc)
        elif determinant > 1e-9 * w * wxx:
            offset += (wxx * we - wx * wxe) / determinant
            slope += (w * wxe - wx * we) / determinant
    return offset, slope
