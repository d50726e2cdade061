"""Virtual channels (Buehrer 2007, doi:10.1002/mrm.21237), after whitening."""

import numpy as np

from rawsnr.noise.covariance import whitening_matrix


def compress(
    hybrids: list[np.ndarray], covariance: np.ndarray, n_virtual: int
) -> tuple[np.ndarray, dict[str, float]]:
    """The matrix (virtual, channel), and the median and worst share of optimal SNR that it keeps.

    `hybrids` are each slice's central lines (partition, row, x, channel), and `covariance`
    (channel, channel) is their noise. The matrix keeps the data's units.
    """
    whitener = whitening_matrix(covariance) / np.sqrt(2)
    images = [
        np.fft.fft2(lines * np.hanning(lines.shape[1] + 2)[1:-1, None, None], axes=(0, 1))
        for lines in hybrids
    ]
    voxels = np.concatenate([image.reshape(-1, len(covariance)) for image in images]) @ whitener.T
    norms = np.linalg.norm(voxels, axis=1)
    # Every voxel of the object counts alike, or the dim centre would lose to the bright rim.
    inside = norms > 0.15 * np.percentile(norms, 99)
    directions = voxels[inside] / norms[inside, None]
    _, eigenvectors = np.linalg.eigh(directions.T @ directions.conj())  # weakest first
    basis = eigenvectors[:, ::-1][:, :n_virtual].conj().T
    snr_shares = (
        np.linalg.norm(directions @ basis.T, axis=1) if inside.any() else np.full(1, np.nan)
    )
    matrix = np.sqrt(covariance.diagonal().real.mean()) * basis @ whitener
    return matrix, {
        "snr_kept": float(np.median(snr_shares)),
        "snr_kept_worst": float(np.percentile(snr_shares, 1)),
    }
