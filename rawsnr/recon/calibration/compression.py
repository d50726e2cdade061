"""Virtual channels (Buehrer 2007, doi:10.1002/mrm.21237), after whitening."""

import numpy as np

from rawsnr.noise.covariance import whitening_matrix


def compress(
    hybrids: list[np.ndarray], covariance: np.ndarray, count: int
) -> tuple[np.ndarray, dict[str, float]]:
    """The (virtual, channel) matrix, and the share of the optimal SNR that voxels keep.

    `hybrids` are central lines as (partition, row, x, channel). The matrix keeps the data's units.
    """
    whitener = whitening_matrix(covariance) / np.sqrt(2)
    images = [
        np.fft.fft2(each * np.hanning(each.shape[1] + 2)[1:-1, None, None], axes=(0, 1))
        for each in hybrids
    ]
    voxels = np.concatenate([each.reshape(-1, len(covariance)) for each in images]) @ whitener.T
    norms = np.linalg.norm(voxels, axis=1)
    # Every voxel of the object counts alike, or the dim centre would lose to the bright rim.
    inside = norms > 0.15 * np.percentile(norms, 99)
    directions = voxels[inside] / norms[inside, None]
    basis = np.linalg.eigh(directions.T @ directions.conj())[1][:, ::-1][:, :count].conj().T
    kept = np.linalg.norm(directions @ basis.T, axis=1) if inside.any() else np.full(1, np.nan)
    matrix = np.sqrt(covariance.diagonal().real.mean()) * basis @ whitener
    return matrix, {
        "snr_kept": float(np.median(kept)),
        "snr_kept_worst": float(np.percentile(kept, 1)),
    }
