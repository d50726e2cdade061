"""EPI ghost correction from navigator lines. It only turns phases, so noise is unchanged."""

import math

import numpy as np

from rawsnr.runtime.compiled import inner, kernel


def ghost_phase(navigators: np.ndarray, sweeps: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """`phase` (sweep, x) with half of the linear odd-even phase error given to each polarity.

    Navigators are (x, line, channel). Averaging the first and third of the usual
    three cancels the phase that off-resonance adds between them.
    """
    corrected = phase.copy()
    _correct(navigators, sweeps, np.empty(len(navigators), complex), corrected)
    return corrected


@kernel
def _correct(
    navigators: np.ndarray, sweeps: np.ndarray, work: np.ndarray, phase: np.ndarray
) -> None:
    """The three steps in one call, since each call may have to wait for the GIL."""
    _compare_polarities(navigators, sweeps, work)
    offset, slope = fit_line(work)
    _share_out(offset, slope, phase)


@inner
def _compare_polarities(navigators: np.ndarray, sweeps: np.ndarray, mismatch: np.ndarray) -> None:
    """Fill `mismatch` (x,) with the inner product of the forward and the reversed navigators."""
    for x in range(len(mismatch)):
        total = 0j
        for channel in range(navigators.shape[2]):
            forward = backward = 0j
            for line in range(len(sweeps)):
                if sweeps[line] % 2:
                    backward += navigators[x, line, channel]
                else:
                    forward += navigators[x, line, channel]
            total += forward.conjugate() * backward
        mismatch[x] = total


@inner
def _share_out(offset: float, slope: float, phase: np.ndarray) -> None:
    """Turn `phase` (sweep, x) in place by ± half of offset + slope × x, by polarity."""
    for x in range(phase.shape[1]):
        half = (offset + slope * (x - phase.shape[1] // 2)) / 2
        re, im = math.cos(half), math.sin(half)
        for sweep in range(len(phase)):
            phase[sweep, x] *= complex(re, -im if sweep % 2 else im)


@kernel
def fit_line(mismatch: np.ndarray) -> tuple[float, float]:
    """The offset at the centre (rad) and slope (rad per column) of the phase of (x,) values.

    They are found first without unwrapping, then by weighted least squares.
    """
    count, advance = len(mismatch), 0j
    for index in range(1, count):
        advance += mismatch[index - 1].conjugate() * mismatch[index]
    offset, slope = 0.0, math.atan2(advance.imag, advance.real)
    for step in range(3):
        w = wx = wxx = wc = we = wxe = 0.0
        for index in range(count):
            x = index - count // 2
            left = mismatch[index] * complex(
                math.cos(offset + slope * x), -math.sin(offset + slope * x)
            )
            weight = math.sqrt(left.real * left.real + left.imag * left.imag)
            w, wx, wxx = w + weight, wx + weight * x, wxx + weight * x * x
            wc, we, wxe = wc + left.real, we + left.imag, wxe + left.imag * x
        determinant = w * wxx - wx * wx
        if step == 0:
            offset = math.atan2(we, wc)
        elif determinant > 1e-9 * w * wxx:
            offset += (wxx * we - wx * wxe) / determinant
            slope += (w * wxe - wx * we) / determinant
    return offset, slope
