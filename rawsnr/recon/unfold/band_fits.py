"""How well a multiband scan's samples fit a layout. Each misfit runs from 0, perfect, to 1."""

from functools import reduce

import numpy as np

Lines = tuple[np.ndarray, np.ndarray]  # rows, and (row, x, channel)

_CONTRAST_MISFIT = 0.3  # the most that a reference of another contrast leaves under a right layout
_CHANCE_FACTOR = 10
_COHERENT_ROWS = 13


def on_shared_rows(*stacks: list[Lines]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows that every slice has, and each stack as (slice, row, x, channel), at most 1."""
    shared = reduce(np.intersect1d, [rows for stack in stacks for rows, _ in stack])
    arrays = [np.array([lines[np.isin(rows, shared)] for rows, lines in stack]) for stack in stacks]
    return shared, [array / (np.abs(array).max(initial=0) or 1) for array in arrays]


def slid_groups(groups: np.ndarray, slide: int, n_slices: int) -> np.ndarray:
    """The slices `slide` places on. The last of the stack stands in for those beyond it."""
    return (groups + slide).clip(0, n_slices - 1)


def _signal_share(rows: np.ndarray, stack: np.ndarray) -> float:
    """Of the power in (slice, row, x, channel). The outer rows show the noise."""
    power = np.mean(np.abs(stack) ** 2, axis=3, dtype=float)
    noise = np.median(power[:, np.abs(rows) >= np.quantile(np.abs(rows), 0.75)])
    return float(np.clip(1 - noise / (power.mean() or 1), 0, 1))


class SumFit:
    """Collapsed slices as sums of shifted single-band slices, with one factor for each band.

    Both are (slice, row, x, channel). `shifts` are those of the bands, in cycles per row.
    """

    def __init__(self, rows: np.ndarray, collapsed: np.ndarray, singles: np.ndarray) -> None:
        self._rows = rows
        self._most_explained = _signal_share(rows, collapsed) * _signal_share(rows, singles)
        self._chance = len(singles) / collapsed.size
        volumes, references = (
            stack.reshape(*stack.shape[:2], -1).swapaxes(0, 1) for stack in (collapsed, singles)
        )
        energy = max(np.sum(np.abs(volumes) ** 2, dtype=float), 1e-30)
        self._normals = references.conj() @ references.mT
        self._crosses = references.conj() @ volumes.mT / np.sqrt(energy)

    def shares(self, groups: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(group, collapsed slice): the share of the volume's energy that the pairing explains.

        `groups` are single-band slices, as (group, band).
        """
        return np.asarray(self._overlaps(groups, shifts).sum(axis=0).real)

    def row_coherence(self, groups: np.ndarray, shifts: np.ndarray) -> float:
        """Near 1 if the volume's phase beside its fit runs evenly over the central rows.

        A move leaves it so. The misfit hardly shows this, as the centre row outweighs the rest.
        """
        central = np.sort(np.argsort(np.abs(self._rows))[:_COHERENT_ROWS])
        phases = np.angle(np.einsum("rgg->r", self._overlaps(groups, shifts)))[central]
        return float(np.abs(np.exp(1j * np.diff(phases)).mean()))

    def _overlaps(self, groups: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(row, group, collapsed slice): the inner product of the best sum with the volume."""
        waves = np.exp(2j * np.pi * np.outer(self._rows, shifts))
        normals = self._normals[:, groups[:, :, None], groups[:, None]]
        normal = np.einsum("ra,rgab,rb->gab", waves.conj(), normals, waves)
        crosses = waves.conj()[:, None, :, None] * self._crosses[:, groups]
        factors = np.linalg.pinv(normal) @ crosses.sum(axis=0)
        return np.asarray(np.einsum("gbc,rgbc->rgc", factors.conj(), crosses))

    def misfit(self, explained: float, best: float) -> float:
        """What a layout leaves of the signal, given the share that it and the best explain.

        No layout explains noise, so that is left out, but never so far as to flatter the best.
        """
        if best <= _CHANCE_FACTOR * self._chance:
            return 1.0
        ceiling = min(1.0, max(self._most_explained, best / (1 - _CONTRAST_MISFIT**2)))
        return float(np.sqrt(max(1 - explained / ceiling, 0)))


def _images(rows: np.ndarray, lines: np.ndarray, shift: float, size: int) -> np.ndarray:
    """(y, x, channel) over the whole field of view, with a shift taken out."""
    window = np.cos(np.pi * (rows - rows.mean()) / (np.ptp(rows) + 2 * np.diff(rows).min())) ** 2
    transform = np.exp(-2j * np.pi * np.outer(np.arange(size) / size + shift, rows)) * window
    return np.tensordot(transform.astype(np.complex64), lines, 1)


def seam_misfit(seams: list[tuple[Lines, Lines]], shift: float, by_channel: bool) -> float:
    """How much magnitude images differ once a shift is taken out of the second of each pair."""
    sums = np.zeros(3)
    for below, above in seams:
        rows, stacks = on_shared_rows([below, above])
        images = [
            np.abs(_images(rows, lines, taken, 2 * int(np.ptp(rows)) + 2)).astype(float)
            for lines, taken in zip(stacks[0], (0, shift), strict=True)
        ]
        a, b = (image if by_channel else np.linalg.norm(image, axis=2) for image in images)
        sums += np.vdot(a, b), np.vdot(a, a), np.vdot(b, b)
    return float(np.sqrt(max(1 - sums[0] ** 2 / max(sums[1] * sums[2], 1e-300), 0)))


class CoilFit:
    """A folded slice against the coil's sensitivities, as an in-plane reference shows them.

    In each voxel the channels must be a sum of those of the voxels that fold into it. Unlike the
    magnitude, that holds whatever the reference's contrast, and distortion changes it little.
    """

    def __init__(self, reference: Lines, folded: Lines, step: int) -> None:
        self._size = step * len(reference[0])
        images = _images(*reference, 0, self._size)
        aliases = np.moveaxis(images.reshape(step, -1, *images.shape[1:]), 0, -1)
        self._bases = np.linalg.qr(aliases)[0].conj()  # (y, x, channel, alias)
        rows, lines = folded
        is_near = np.abs(rows) <= max(np.abs(reference[0]).max(), 2 * step)
        self._folded = rows[is_near], lines[is_near]

    def energies(self, shift: float) -> np.ndarray:
        """The energy that is explained once a shift is taken out, and the whole."""
        images = _images(*self._folded, shift, self._size)[: len(self._bases)]
        parts = images[:, :, None] @ self._bases
        return np.array([np.square(np.abs(part), dtype=float).sum() for part in (parts, images)])
