"""The area of k-space that each sample stands for, and how far apart the readouts lie.

k is complex (line, sample), in cycles per field of view, so a Cartesian sample has the area 1.
"""

import numpy as np

from rawsnr.sampling.noncartesian.spokes import Spokes, as_spokes

_SAME_PLACE = 1e-3  # cycles per field of view
_EDGE = 0.85  # of the largest radius: from here on, k-space counts as its edge
_UNEVEN = 3  # golden angles leave some spokes up to twice as wide a share as the mean
_CENTRE_SD, _RIDGE = 1.6, 0.1
_EVEN_WITHIN = 0.7  # fields of view; further out lie the aliases of sampling at Nyquist's rate
_RINGS = 4
_MOST_DISAGREEMENT = 1.5


def spoke_areas(spokes: Spokes, shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """(line, sample) areas of whole spokes, whose positions are off by (line,) `shifts`.

    They are a spoke's share of the angle times the ramp of filtered back-projection. A plain |k|
    would wrap the ramp's long kernel round the readout's field of view, and so shade the image.
    This is the transform of the kernel cut off there, which differs near the centre only.
    """
    from scipy.special import sici

    widths, diameter = spokes.angular_widths()
    shares = (widths / np.bincount(diameter))[diameter]
    ramp = np.abs(spokes.positions + np.reshape(shifts, (-1, 1)))
    is_near = ramp < 32 * spokes.step
    angle = np.pi * ramp[is_near].astype(float) / spokes.step
    beyond_cut = np.cos(angle) - angle * (np.pi / 2 - sici(angle)[0])
    ramp[is_near] += 2 * spokes.step / np.pi**2 * beyond_cut
    return np.asarray(ramp * (spokes.step * shares[:, None]), np.float32)


def with_even_centre(areas: np.ndarray, k: np.ndarray) -> np.ndarray:
    """`areas` with the least change that makes them right for the centre of k-space.

    The signal is strong there and changes within one cell, so mere areas shade the image. Right
    weights sum a narrow Gaussian in k to its known transform, at all distances short of aliasing.
    """
    is_central = np.abs(k) < 3.5 * _CENTRE_SD
    central, before = k[is_central].astype(complex), areas[is_central].astype(float)
    path = np.abs(np.diff(k))[is_central[:, 1:]].sum()
    if not path:
        return areas
    steps = np.arange(-6, 7) / 6
    distances = np.add.outer(steps, 1j * steps[6:]).ravel()
    distances = distances[np.abs(distances) <= 1] * _EVEN_WITHIN / max(1, before.sum() / path)
    angles = 2 * np.pi * np.outer(distances, central.conj()).real.astype(np.float32)
    gaussian = np.exp(-0.5 * np.abs(central / _CENTRE_SD) ** 2)
    waves = np.vstack([np.cos(angles), np.sin(angles)]) * gaussian
    transform = 2 * np.pi * _CENTRE_SD**2 * np.exp(-2 * np.abs(np.pi * _CENTRE_SD * distances) ** 2)
    errors = np.r_[transform, 0 * transform] - waves @ before
    normal = waves @ waves.T
    normal += _RIDGE * normal.diagonal().mean() * np.eye(len(normal))
    areas = areas.copy()
    areas[is_central] += np.linalg.solve(normal, errors) @ waves
    return areas


def voronoi_areas(k: np.ndarray) -> np.ndarray:
    """(line, sample) areas of the samples' Voronoi cells. Samples in one place share theirs."""
    from scipy.spatial import Delaunay

    rounded = np.round(k.ravel().astype(complex) / _SAME_PLACE)
    _, first, place = np.unique(rounded, return_index=True, return_inverse=True)
    places = k.ravel()[first].astype(complex)
    points = np.concatenate([places, _fence(places)])
    triangles = Delaunay(np.column_stack([points.real, points.imag])).simplices
    corners = points[triangles]
    to_next, to_previous = (np.roll(corners, turn, axis=1) - corners for turn in (-1, 1))
    products = to_next.conj() * to_previous
    cotangents = products.real / np.abs(products.imag).clip(1e-12)
    # Each end of a side gets the triangle between it, the side's middle and the circumcentre.
    by_opposite_side = np.abs(to_next - to_previous) ** 2 * cotangents / 8
    by_corner = np.roll(by_opposite_side, 1, axis=1) + np.roll(by_opposite_side, -1, axis=1)
    areas = np.bincount(triangles.ravel(), by_corner.ravel(), len(points))[: len(places)].clip(0)
    return np.asarray((areas / np.bincount(place))[place].reshape(k.shape), np.float32)


def _fence(places: np.ndarray) -> np.ndarray:
    """Close points half a cycle outside the samples' convex hull, which end the outer cells."""
    from scipy.spatial import ConvexHull

    hull = places[ConvexHull(np.column_stack([places.real, places.imag]), False, "QJ").vertices]
    outward = hull - hull.mean()
    corners = np.append(*(2 * [hull + 0.5 * outward / np.abs(outward)]))[: len(hull) + 1]
    along = np.r_[0, np.cumsum(np.abs(np.diff(corners)))]
    return np.asarray(np.interp(np.arange(0, along[-1], 0.25), along, corners))


def scaled_like(stated: np.ndarray, areas: np.ndarray, k: np.ndarray) -> np.ndarray | None:
    """A file's `stated` weights in the unit of `areas`; None if they are no density weights.

    They may taper the outer half of k-space. Within it they must follow the areas, or the image
    would have another contrast than the object.
    """
    if not np.isfinite(stated).all() or stated.min() < 0:
        return None
    rings = (2 * _RINGS * np.abs(k) / np.abs(k).max()).astype(int).ravel()
    by_ring = [np.bincount(rings, values.ravel(), _RINGS)[:_RINGS] for values in (stated, areas)]
    ratios = by_ring[0][by_ring[1] > 0] / by_ring[1][by_ring[1] > 0]
    if not len(ratios) or not ratios.max() < _MOST_DISAGREEMENT * ratios.min():
        return None
    return np.asarray(stated * (by_ring[1].sum() / by_ring[0].sum()), np.float32)


def narrowest_extent(k: np.ndarray) -> float:
    """How far the samples extend across their main direction. On a line, that is 0."""
    centred = k.ravel() - k.mean()
    main_angle = float(np.angle(np.dot(centred, centred))) / 2
    return float(np.ptp(centred.imag * np.cos(main_angle) - centred.real * np.sin(main_angle)))


def edge_spacing(k: np.ndarray) -> float:
    """The mean distance between neighbouring readouts at the edge of k-space. Nyquist's is 1."""
    radii = np.abs(k)
    reach, spokes = float(radii.max()), as_spokes(k)
    if spokes is not None and spokes.are_whole:
        widths = spokes.angular_widths()[0]
        return float(reach * max(widths.mean(), widths.max() / _UNEVEN))
    # A readout that repeats another fills no gap.
    outlines = np.round(k[:, :: max(1, k.shape[1] // 4)] * 20) + 0
    distinct = np.unique(outlines, axis=0, return_index=True)[1]
    k, radii = k[distinct], radii[distinct]
    inner, outer = np.sort([radii[:, :-1], radii[:, 1:]], axis=0)
    in_edge = ((outer - _EDGE * reach) / (outer - inner).clip(1e-6)).clip(0, 1)
    length = np.sum(np.abs(np.diff(k)) * in_edge)
    return float(np.pi * reach**2 * (1 - _EDGE**2) / max(length, 1e-6))
