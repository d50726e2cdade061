"""EPI ghost correction from navigator lines. It only turns phases, so noise is unchanged."""

import numpy as np

from rawsnr.runtime.compiled import kernel


@kernel
def ghost_phase(navigators: np.ndarray, sweeps: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """`phase` (sweep, x) with half of the linear odd-even phase error given to each polarity.

    Navigators are (line, x, channel). Averaging the first and third of the usual
    three cancels the phase that off-resonance adds between them.
    """
    n_lines, n_columns, n_channels = navigators.shape
    mismatch = np.zeros(n_columns, np.complex128)
    for x in range(n_columns):
        for c in range(n_channels):
            forward = backward = 0j
            for line in range(n_lines):
                if sweeps[line] % 2:
                    backward += navigators[line, x, c]
                else:
                    forward += navigators[line, x, c]
            mismatch[x] += backward * forward.conjugate()
    offset, slope = fit_line(mismatch)
    corrected = np.empty_like(phase)
    for x in range(n_columns):
        half = np.exp(0.5j * (offset + slope * (x - n_columns // 2)))
        for sweep in range(len(phase)):
            corrected[sweep, x] = phase[sweep, x] * (half.conjugate() if sweep % 2 else half)
    return corrected


@kernel
def fit_line(mismatch: np.ndarray) -> tuple[float, float]:
    """Offset and slope of the phase: first without unwrapping, then by weighted least squares."""
    count = len(mismatch)
    steps = total = 0j
    for x in range(count - 1):
        steps += mismatch[x + 1] * mismatch[x].conjugate()
    slope = np.arctan2(steps.imag, steps.real)
    for x in range(count):
        total += mismatch[x] * np.exp(-1j * slope * (x - count // 2))
    offset = np.arctan2(total.imag, total.real)
    for _ in range(2):
        w = wx = wxx = we = wxe = 0.0
        for index in range(count):
            x = index - count // 2
            left = mismatch[index] * np.exp(-1j * (offset + slope * x))
            weight = abs(left)
            w, wx, wxx = w + weight, wx + weight * x, wxx + weight * x * x
            we, wxe = we + left.imag, wxe + left.imag * x
        determinant = w * wxx - wx * wx
        if determinant > 1e-9 * w * wxx:
            offset += (wxx * we - wx * wxe) / determinant
            slope += (w * wxe - wx * we) / determinant
    return offset, slope
