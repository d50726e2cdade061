"""Receive arrays with known faults: loops around a phantom, and changes to any k-space."""

import numpy as np

import rawsnr
from tests.support import complex_noise


def loop_array(seed, n_channels, size=32, snr=60, shift=(0, 0), draw=0, spread=0.5):
    """K-space (read, phase, channel) and noise lines of a sound array around an ellipse.

    Loops lie up to `spread` fields of view above and below the slice. `shift` moves the phantom
    inside the coil, in fields of view. `draw` gives the same coil other noise.
    """
    generator = np.random.default_rng(seed)
    x, y = np.meshgrid(*[(np.arange(size) - size // 2) / size] * 2, indexing="ij")
    angle = 2 * np.pi * (np.arange(n_channels) + generator.random(n_channels) / 2) / n_channels
    height = generator.uniform(-spread, spread, n_channels)
    offset = (x + 1j * y)[..., None] - 0.55 * np.exp(1j * angle)
    fields = (np.abs(offset) ** 2 + height**2 + 0.2**2) ** -1.5 * offset.conj() / np.abs(offset)
    across, along = generator.uniform(0.25, 0.35, 2)
    phantom = ((x - shift[0]) / across) ** 2 + ((y - shift[1]) / along) ** 2 < 1
    # Neighbours share up to 0.6 of their noise, and elements differ in both noise and gain.
    places = np.c_[0.55 * np.cos(angle), 0.55 * np.sin(angle), height]
    overlap = np.exp(-np.sum((places[:, None] - places) ** 2, axis=-1) / 0.3)
    shared = generator.uniform(0.1, 0.6)
    mixing = np.linalg.cholesky(shared * overlap + (1 - shared) * np.eye(n_channels))
    mixing = generator.uniform(0.8, 1.25, (n_channels, 1)) * mixing
    gains = generator.uniform(0.75, 1.3, n_channels) * np.exp(7j * generator.random(n_channels))
    images = phantom[..., None] * fields * snr / np.linalg.norm(fields[size // 2, size // 2])
    generator = np.random.default_rng([seed, draw])
    thermal, noise = (
        complex_noise(generator, (size, lines, n_channels)) @ mixing.T for lines in (size, 64)
    )
    kspace = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(images, (0, 1)), axes=(0, 1), norm="ortho"), (0, 1)
    )
    return gains * (kspace + thermal), gains * noise


def as_scan(kspace, noise, **keywords):
    return rawsnr.Scan.from_arrays(kspace, axes="read phase channel", noise=noise, **keywords)


def with_fault(fault, channel, kspace, noise, noise_gain=1.0):
    """Copies of both, in which one element has a fault. A coupled one's partner is the next.

    `noise_gain` is the noise SD of k-space over that of the noise lines.
    """
    generator, kspace, noise = np.random.default_rng(channel), kspace.copy(), noise.copy()
    partner, sd = (channel + 1) % kspace.shape[-1], np.sqrt(np.mean(np.abs(noise) ** 2, (0, 1)))

    def fresh(like):
        values = complex_noise(generator, like.shape[:2])
        return values / values.std() * sd[channel] * (noise_gain if like is kspace else 1)

    if fault == "silent":
        kspace[..., channel] = fresh(kspace)
    elif fault == "zero images":
        kspace[..., channel] = 0
    elif fault == "weak":
        kspace[..., channel] = 0.6 * kspace[..., channel] + 0.8 * fresh(kspace)
    elif fault == "loud noise lines":
        noise[..., channel] *= 2.5
    else:
        pair = noise[..., [channel, partner]].reshape(-1, 2) / sd[[channel, partner]]
        before = np.mean(pair[:, 0] * pair[:, 1].conj())
        # Adding this much of the partner brings the correlation to 0.95.
        leak = 0.95 * np.sqrt((1 - abs(before) ** 2) / (1 - 0.95**2)) - before
        for values in (kspace, noise):
            if fault == "noisy":
                values[..., channel] += np.sqrt(2.5**2 - 1) * fresh(values)
            elif fault == "coupled":
                values[..., channel] += leak * sd[channel] / sd[partner] * values[..., partner]
                values[..., channel] *= np.sqrt((1 - 0.95**2) / (1 - abs(before) ** 2))
            else:
                values[..., channel] *= {"off": 0, "low gain": 0.6, "double gain": 2}[fault]
    return kspace, noise


def flagged(result):
    statuses = [element["status"] for element in result.summary["elements"]]
    return {index: status for index, status in enumerate(statuses) if status != "ok"}
