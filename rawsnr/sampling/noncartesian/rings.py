"""Density weights near the centre of k-space, from the rings that the readouts cross.

The signal changes fastest there, and a spiral's first samples lie at the edge of their Voronoi
cells. Those cells therefore overrate the centre, and make an image 5 to 14% too bright.
"""

import numpy as np

_ZONE = 4.0  # cycles per field of view; further out, cells and rings agree
_AT_CENTRE = 1.0
_MOST_CROSSINGS = 2.5  # of the zone by one readout: in and out again, with some jitter
_RING_WIDTH = 0.01


def with_ring_centre(areas: np.ndarray, k: np.ndarray) -> np.ndarray:
    """(line, sample) Voronoi `areas`, scaled so that each central ring has its true area.

    k is complex, in cycles per field of view. The areas stay as they are unless every readout
    that comes near the centre runs to it or from it.
    """
    radii = np.abs(k).astype(float)
    zone = min(_ZONE, radii.max() / 2)
    nearest, travel = radii.min(axis=1), np.abs(np.diff(radii.clip(max=zone))).sum(axis=1)
    is_near = nearest < zone
    if not is_near.any() or nearest[is_near].max() > _AT_CENTRE:
        return areas
    if travel.max() > _MOST_CROSSINGS * zone:
        return areas
    is_central = radii < zone
    ring = np.unique(np.round(radii[is_central] / _RING_WIDTH), return_inverse=True)[1]
    true, cells = (np.bincount(ring, part[is_central]) for part in (_swept_areas(radii), areas))
    scaled = areas.copy()
    scaled[is_central] *= (true / cells.clip(1e-12))[ring]
    return scaled


def _swept_areas(radii: np.ndarray) -> np.ndarray:
    """The ring that each of (line, sample) sweeps, shared among all readouts that cross it."""
    inner, outer = np.sort([radii[:, :-1], radii[:, 1:]], axis=0)
    bounds = np.concatenate([inner.ravel(), outer.ravel()])
    order = np.argsort(bounds, kind="stable")
    bounds, crossings = bounds[order], np.cumsum(np.where(order < inner.size, 1, -1))[:-1]
    shared = np.r_[0, np.cumsum(np.pi * np.diff(bounds**2) / crossings.clip(1))]
    at_samples, midway = (np.interp(r**2, bounds**2, shared) for r in (radii, (inner + outer) / 2))
    areas = np.zeros_like(radii)
    areas[:, :-1] += np.abs(midway - at_samples[:, :-1])
    areas[:, 1:] += np.abs(midway - at_samples[:, 1:])
    # The innermost samples get the disc within them, less Euler and Maclaurin's end correction.
    is_innermost = radii < bounds[0] + _RING_WIDTH
    step = (outer - inner)[is_innermost[:, :-1] | is_innermost[:, 1:]].max()
    areas[is_innermost] += np.pi * (bounds[0] ** 2 - step**2 / 12) / is_innermost.sum()
    return areas.clip(0)
