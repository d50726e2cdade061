"""Place lines by their trajectory, whatever their counters and flags say."""

import numpy as np

# Paths that agree to this share of a k-space step give the same image to 0.3% at its edge.
_SAME_PATH = 1e-3
_MOST_PATHS = 512
OFF_LATTICE = 0.2  # steps; blips that overlap the ramps stay below it over most of a line


class Paths:
    """Numbers the distinct courses of k along the readout."""

    def __init__(self) -> None:
        self.found: list[np.ndarray] = []
        self._known: dict[bytes, int] = {}

    def number(self, k: np.ndarray) -> int:
        """From 1; 0 if there are too many for a Cartesian scan."""
        key = k.astype(np.float32).tobytes()
        if key not in self._known:
            tolerance = _SAME_PATH * np.ptp(k) / len(k)
            alike = (
                number
                for number, path in enumerate(self.found, 1)
                if len(path) == len(k) and np.abs(path - k).max() <= tolerance
            )
            if not (number := next(alike, 0)) and len(self.found) < _MOST_PATHS:
                self.found.append(k.astype(float))
                number = len(self.found)
            if len(self._known) > 8 * _MOST_PATHS:
                self._known.clear()
            self._known[key] = number
        return self._known[key]


def is_even(k: np.ndarray) -> bool:
    """Whether samples are evenly spaced, to a hundredth of their step."""
    line = np.linspace(k[0], k[-1], len(k))
    return bool(np.abs(k - line).max() <= 0.01 * abs(k[-1] - k[0]) / len(k))


def lattice_steps(k: np.ndarray, step: float) -> np.ndarray | None:
    """Whole steps from the centre for each line's k, or None if they lie on no such lattice."""
    steps = k / step
    # A lattice may straddle the centre, which only tilts the image's phase.
    shift = np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
    whole = np.round(steps - (shift + 1 if shift < -0.25 else shift))
    apart = (steps - shift + 0.5) % 1 - 0.5
    return whole.astype(int) if np.abs(apart).max() < OFF_LATTICE else None
