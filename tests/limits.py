"""The best that a coil allows: SENSE with the true sensitivities and noise."""

import numpy as np


def sense_snr0(run, aliases):
    """`aliases(z)` lists the (rows further on, slice) that fold onto a voxel, itself first.

    Only voxels with signal count as unknowns, which makes this limit a high one.
    """
    signal = run.signal @ np.linalg.inv(np.linalg.cholesky(run.noise_covariance)).T
    norms = np.linalg.norm(signal, axis=-1)
    maps = signal / np.where(norms > 0.002 * norms.max(), norms, np.inf)[..., None]
    factor = run.settings.acceleration * run.settings.partition_acceleration
    g = np.ones(norms.shape)
    for z in range(norms.shape[2]):
        folded = np.stack([np.roll(maps[:, :, k], -round(rows), 1) for rows, k in aliases(z)], -1)
        normal = folded.conj().mT @ folded + 1e-9 * np.eye(folded.shape[-1])
        g[..., z] = np.sqrt(np.linalg.inv(normal)[..., 0, 0].real)
    return np.sqrt(2 / factor) * norms / g


def lattice_aliases(settings):
    """From the point spread of the sampling pattern."""
    n_y, n_z = settings.matrix[1], settings.slices if settings.three_d else 1
    y, z = np.indices((n_y, n_z))
    along = (
        z - settings.caipi_shift * (y // settings.acceleration)
    ) % settings.partition_acceleration
    spread = np.abs(np.fft.fft2((y % settings.acceleration == 0) & (along == 0)))
    peaks = np.argwhere(spread > 0.9 * spread.max())
    return lambda own: [(rows, (own + k) % settings.slices) for rows, k in peaks]


def multiband_aliases(settings):
    n_groups, n_y, step = (
        settings.slices // settings.multiband,
        settings.matrix[1],
        settings.acceleration,
    )
    sign = -1 if settings.siemens else 1

    def aliases(own):
        others = sorted(range(own % n_groups, settings.slices, n_groups), key=lambda z: z != own)
        shifts = {z: sign * settings.band_shift * (z - own) / n_groups for z in others}
        return [(n_y * (shifts[z] + m / step), z) for z in others for m in range(step)]

    return aliases
