"""Align the shots of one volume to each other. That only turns phases, so noise is unchanged."""

import numpy as np

# Navigators less alike than this hold no signal, or are phase encoded, and cannot be compared.
_LEAST_COHERENCE = 0.5


def shot_offsets(navigators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shot's phase at its middle navigator, and its advance per echo spacing.

    Both count from the mean of the shots, so what all of them share stays in the image.
    `navigators` is (shot, navigator, value).
    """
    navigators = navigators.astype(complex)
    n_shots, n_lines = navigators.shape[:2]
    overlaps = np.vecdot(navigators[0], navigators)
    energies = np.vecdot(navigators, navigators).real.sum(axis=1)
    if not np.all(np.abs(overlaps).sum(axis=1) > _LEAST_COHERENCE * energies.max()):
        return np.zeros(n_shots), np.zeros(n_shots)
    rate = np.angle(np.sum(overlaps[:, 1:] * overlaps[:, :-1].conj(), axis=1))
    times = np.arange(n_lines) - (n_lines - 1) / 2
    phasors = np.sum(overlaps * np.exp(-1j * np.outer(rate, times)), axis=1)
    return np.angle(phasors * phasors.sum().conj()), rate - rate.mean()
