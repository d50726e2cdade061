"""GRAPPA (Griswold 2002, doi:10.1002/mrm.10171), as one matrix per voxel.

In the image domain the kernel gives the noise covariance exactly (Breuer 2009,
doi:10.1002/mrm.22066).
"""

import numpy as np

from rawsnr.sampling.axes import Axis

REGULARISATION = 3e-5
_COLUMN_REACH = 3


def calibrate(
    hybrid: np.ndarray,
    acceleration: int,
    phase_axis: Axis,
    sign: int,
    whitener: np.ndarray | None,
) -> np.ndarray:
    """The unfolding matrices W, (voxel, channel out, channel in), for zero-filled images.

    Parameters
    ----------
    hybrid : (row, x, channel)
        Consecutive reference lines, transformed along the readout.
    whitener : (channel, channel)
        Calibration runs on whitened data, and W is returned for the original channels.
    """
    n_rows, n_columns, n_channels = hybrid.shape
    whitener = np.eye(n_channels) if whitener is None else whitener
    kspace = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid @ whitener.T, 1), axis=1), 1)
    reach = min(_COLUMN_REACH, (n_columns - 1) // 4)
    shifts = np.arange(-reach, reach + 1)
    # Four source rows gain a few percent at best, and fail where the reference is short for them.
    sources = np.array([0, acceleration])
    targets = np.arange(1, acceleration)
    rows = np.arange(n_rows - acceleration)[:, None, None, None]
    columns = np.arange(reach, n_columns - reach)[:, None, None]
    known = kspace[rows + sources[:, None], columns + shifts].reshape(rows.size * columns.size, -1)
    wanted = kspace[rows + targets[:, None], columns].reshape(len(known), -1)
    weights = _solve(known, wanted)

    weights = weights.reshape(len(sources), len(shifts), n_channels, len(targets), n_channels)
    # Back to the original channels, as (source row, target row, shift, out, in).
    weights = np.linalg.pinv(whitener) @ weights.transpose(0, 3, 1, 4, 2) @ whitener
    weights = weights.reshape(-1, len(shifts) * n_channels**2).astype(np.complex64)
    distances = (sources[:, None] - targets).ravel()
    along_y = phase_axis.transform(distances, -sign) * np.sqrt(phase_axis.period)
    along_x = np.exp(
        -2j * np.pi * np.outer(np.arange(n_columns) - n_columns // 2, shifts) / n_columns
    )
    per_row = (along_y.astype(np.complex64) @ weights).reshape(phase_axis.size, len(shifts), -1)
    unfolding = along_x.astype(np.complex64) @ per_row.swapaxes(0, 1).reshape(len(shifts), -1)
    unfolding = unfolding.reshape(-1, n_channels, n_channels)
    unfolding += np.eye(n_channels, dtype=np.complex64)  # acquired lines stay as they are
    return unfolding


def _solve(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Least squares with Tikhonov regularisation."""
    gram = known.conj().T @ known
    ridge = REGULARISATION * np.trace(gram).real / len(gram)
    gram[np.diag_indices_from(gram)] += ridge or 1.0
    return np.linalg.solve(gram, known.conj().T @ wanted)
