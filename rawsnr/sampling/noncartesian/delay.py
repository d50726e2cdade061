"""The gradient delay of radial spokes, from the samples near the centre of k-space.

Spokes that oppose or cross each other sample that centre many times over, so one small image must
explain them all. The delay is the one that lets it. Each spoke may shift by a symmetric matrix
times its direction (Peters 2003, doi:10.1002/mrm.10501), and take a phase in proportion to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rawsnr.sampling.noncartesian.coverage import Delay
from rawsnr.sampling.noncartesian.spokes import as_spokes
from rawsnr.sampling.plan import Plan
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.model import Scan

SPOKE_DELAY = "gradient delay (samples)"
_REACH = 3.0  # cycles per field of view on each side of the echo
_FURTHEST = 4.0  # no gradient is so late that it moves the echo further
_SUPPORT = 0.6  # the radius of the small image in fields of view; the object may overfill one
_MOST_SPOKES, _LEAST_SPOKES, _MOST_CHANNELS, _MOST_STEPS = 48, 8, 4, 12
# With a weaker ridge, a wild image imitates a delay along the axis that no spokes oppose.
_RIDGE = 1e-3
_NEGLIGIBLE = 0.005  # cycles per field of view, or radians
# An error that whole spokes share, such as breathing, lets five parameters lower the misfit by a
# few parts in the number of spokes. A delay must do better.
_LEAST_GAIN = 20
_MOST_MISFIT = 0.1  # of the power; above it the samples are mostly noise


class _Centre(NamedTuple):
    """The samples about the echo of some spokes."""

    k: np.ndarray  # complex (sample,): the stated positions
    directions: np.ndarray  # complex (sample,): those of their spokes
    values: np.ndarray  # (sample, channel), with a total power of 1
    pixels: np.ndarray  # complex (pixel,): the small image's positions, in fields of view
    echo: float  # where along a spoke the signal peaks
    n_spokes: int
    step: float  # between the stored samples


def with_spoke_delay(scan: Scan, plan: Plan) -> Plan:
    """A radial plan with its gradient delay corrected and on record; any other as it is.

    One delay serves the whole run, so the reconstruction stays a fixed linear operator.
    """
    if plan.coverage is None or plan.coverage.trajectory.kind != "radial":
        return plan
    delay, note = None, Assumption(SPOKE_DELAY, None, "the samples do not show it")
    # Late in the run the signal is steadier, but only the example is known to have any.
    for volume in dict.fromkeys([plan.n_volumes // 2, plan.example]):
        if (centre := _centre(scan, plan, volume)) is None:
            continue
        stated_misfit = _linearised(centre, np.zeros(5))[0]
        starts = {0.0, -centre.echo if abs(centre.echo) > 0.3 else 0.0}
        misfit, fitted = min((_fit(centre, start) for start in starts), key=lambda fit: fit[0])
        if misfit > _MOST_MISFIT or np.abs(fitted[:3]).max() > _FURTHEST:
            continue
        is_shown = stated_misfit > misfit * (1 + _LEAST_GAIN / centre.n_spokes)
        if is_shown and np.abs(fitted).max() > _NEGLIGIBLE:
            delay = _as_delay(fitted)
            value = round(float(-fitted[:2].mean() / centre.step), 3)
            note = Assumption(SPOKE_DELAY, value, "crossing spokes; it is corrected", True)
        else:
            note = Assumption(SPOKE_DELAY, 0.0, "crossing spokes", True)
        break
    # A file's weights belong to the positions that it states.
    keeps_weights = plan.coverage.has_stated_weights and delay is None
    coverage = replace(plan.coverage, delay=delay, has_stated_weights=keeps_weights)
    return replace(plan, coverage=coverage, assumptions=(*plan.assumptions, note))


def _as_delay(parameters: np.ndarray) -> Delay:
    """From the shifts along read, along phase and between them, and the two phases."""
    return Delay(parameters[[[0, 2], [2, 1]]], parameters[3:])


def _centre(scan: Scan, plan: Plan, volume: int) -> _Centre | None:
    """The centre of k-space in the middle of a volume; None if too few whole spokes cross it."""
    coverage, frames = plan.coverage, plan.excitations[len(plan.excitations) // 2].frames
    assert coverage is not None
    lines = frames.lines_of(volume, int(np.abs(plan.partitions).argmin()))
    spokes = as_spokes(coverage.nominal(lines))
    if spokes is None or len(spokes.angular_widths()[0]) < _LEAST_SPOKES:
        return None
    by_angle = np.argsort(np.angle(spokes.directions))
    chosen = by_angle[np.unique(np.linspace(0, len(lines) - 1, _MOST_SPOKES).astype(int))]
    samples = scan.read(lines[chosen])[..., coverage.window].swapaxes(1, 2)
    if not np.isfinite(samples).all() or not samples.any():  # damage gets its own error later
        return None
    positions = spokes.positions[chosen].astype(float)
    power = np.square(np.abs(samples), dtype=float).sum(axis=2) * (np.abs(positions) <= _FURTHEST)
    echo = float(np.median(positions[np.arange(len(chosen)), power.argmax(axis=1)]))
    is_near = np.abs(positions - echo) <= _REACH + 1e-3
    is_near &= np.arange(positions.shape[1]) % max(1, int(0.51 / spokes.step)) == 0
    directions = np.broadcast_to(spokes.directions[chosen, None], is_near.shape)[is_near]
    left, strengths, _ = np.linalg.svd(samples[is_near].astype(complex), full_matrices=False)
    values = (left * strengths)[:, :_MOST_CHANNELS]
    radius = _SUPPORT * max(coverage.aspect, 1 / coverage.aspect) ** 0.5
    pitch = 1 / (2 * (_REACH + abs(echo)) + 3)
    steps = pitch * np.arange(-int(radius / pitch), int(radius / pitch) + 1)
    pixels = np.add.outer(steps, 1j * steps)
    return _Centre(
        positions[is_near] * directions,
        directions,
        values / (np.linalg.norm(values) or 1),
        pixels[np.abs(pixels) <= radius],
        echo,
        len(chosen),
        spokes.step,
    )


def _fit(centre: _Centre, shift: float) -> tuple[float, np.ndarray]:
    """The least misfit and its parameters, by Gauss-Newton steps from an even `shift`."""
    parameters = np.array([shift, shift, 0, 0, 0])
    misfit, step = _linearised(centre, parameters)
    for _ in range(_MOST_STEPS):
        if np.abs(step).max() < _NEGLIGIBLE / 5:
            break
        step = step / max(1, 2 * np.abs(step).max())
        new_misfit, new_step = _linearised(centre, parameters + step)
        if new_misfit < misfit:
            parameters, misfit, step = parameters + step, new_misfit, new_step
        else:
            step = step / 4
    return misfit, parameters


def _linearised(centre: _Centre, parameters: np.ndarray) -> tuple[float, np.ndarray]:
    """The power that the best small image leaves unexplained, and the step that would lower it."""
    delay, directions, pixels = _as_delay(parameters), centre.directions, centre.pixels
    k = centre.k + delay.shifts(directions)
    angles = 2 * np.pi * np.outer(k, pixels.conj()).real + delay.phases(directions)[:, None]
    waves = np.exp(1j * angles)
    normal = waves.conj().T @ waves + _RIDGE * len(k) * np.eye(len(pixels))
    image = np.linalg.solve(normal, waves.conj().T @ centre.values)
    predicted = waves @ image
    by_read, by_phase = (
        waves @ (2j * np.pi * part[:, None] * image) for part in (pixels.real, pixels.imag)
    )
    cos, sin = directions.real[:, None], directions.imag[:, None]
    by_shift = [cos * by_read, sin * by_phase, sin * by_read + cos * by_phase]
    slopes = np.hstack([*by_shift, 1j * cos * predicted, 1j * sin * predicted])
    # What another image could imitate says nothing of the delay.
    slopes -= waves @ np.linalg.solve(normal, waves.conj().T @ slopes)
    columns = slopes.reshape(len(k), 5, -1).swapaxes(0, 1).reshape(5, -1)
    residual = (centre.values - predicted).ravel()
    curvature, gradient = (columns.conj() @ columns.T).real, (columns.conj() @ residual).real
    step = np.linalg.lstsq(curvature, gradient, rcond=1e-6)[0]
    return float(np.vdot(centre.values, residual).real), step  # with the ridge's share
