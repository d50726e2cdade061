"""Each volume's frequency offset in EPI (Pfeuffer 2002, doi:10.1002/mrm.10065).

Beside an example volume, the phase at the navigators and at the centre of k-space gives a line in
time. Neither is phase encoded, so motion does not enter.
"""

from dataclasses import dataclass

import numpy as np

from rawsnr.recon.fourier.images import FourierImages

_LEAST_COHERENCE = 0.5  # below it a volume holds no signal


@dataclass(frozen=True, eq=False)
class Drift:
    """By volume; NaN where it cannot be measured."""

    phase: np.ndarray  # at time 0
    rate: np.ndarray  # radians per echo spacing
    times: np.ndarray  # of every image line, in echo spacings

    def of_lines(self, images: FourierImages) -> np.ndarray:
        counts = np.diff(images.frames.spans).sum(axis=(1, 2, 3))
        phase, rate = (np.nan_to_num(each).repeat(counts) for each in (self.phase, self.rate))
        return (phase + rate * self.times).astype(np.float32)


def _overlaps(images: FourierImages, places: np.ndarray, example: int) -> np.ndarray:
    """(volume, line): each line's inner product with the example's. NaN without signal."""
    lines = images.frames.entries[places]
    shape, block = (images.n_channels, images.readout.n_samples), None
    window = slice(images.readout.first, images.readout.first + images.readout.centred.shape[2])
    overlaps = np.zeros(places.shape, complex)
    for volume in [example, *range(len(places))]:
        block = images.fetch(lines[volume], block)
        samples = np.array(
            [block.line(i, *shape)[:, window].ravel() for i in range(places.shape[1])]
        )
        if volume == example:
            first = samples
        with np.errstate(all="ignore"):
            overlaps[volume] = np.vecdot(first, samples)
            norms = np.linalg.norm(first) * np.linalg.norm(samples)
        alike = lines[volume][["row", "sweep"]] == lines[example][["row", "sweep"]]
        is_signal = np.abs(overlaps[volume]).sum() > _LEAST_COHERENCE * norms * alike.mean()
        overlaps[volume] = np.where(alike & is_signal, overlaps[volume], np.nan)
    return overlaps


def _unwrapped(phasors: np.ndarray, example: int) -> np.ndarray:
    angles, known = np.angle(phasors), np.isfinite(phasors)
    angles[known] = np.unwrap(angles[known])
    return angles - angles[example]


def follow_drift(images: FourierImages, example: int, centre: int) -> Drift:
    """`centre` is the partition at the centre of k-space."""
    frames, shots = images.frames, images.frames.shots
    rows, spans = frames.entries["row"], frames.spans[:, 0, centre]
    nearest = np.array([start + np.abs(rows[start:stop]).argmin() for start, stop in spans])
    if shots is None:
        return _without_navigators(images, example, nearest, spans)
    navigators = shots.navigators[shots.of_line[nearest]]
    overlaps = _overlaps(images, np.c_[navigators, nearest], example)
    opening, delay = overlaps[:, :-1], float(shots.delay[nearest[example]])
    advance, phase = (
        _unwrapped(overlaps[:, -1] * opening.sum(axis=1).conj(), example),
        np.angle(opening.sum(axis=1)),
    )
    coarse = np.angle(np.sum(opening[:, 1:] * opening[:, :-1].conj(), axis=1))
    pause = _pause(advance, coarse, delay) if opening.shape[1] > 1 else 0.0
    rate = np.where(np.isnan(advance), coarse, advance / ((delay + pause) or np.inf))
    if shots.per_volume > 1:  # the volume's own is the mean of its shots'
        places = nearest - frames.spans[:, 0, 0, 0]
        own = np.array(
            [np.array(images.shot_offsets(v))[:, place] for v, place in enumerate(places)]
        )
        phase, rate = (
            each - mine + mine[example] for each, mine in zip((phase, rate), own.T, strict=True)
        )
    return Drift(phase, rate, shots.delay + pause)


def _pause(advance: np.ndarray, coarse: np.ndarray, delay: float) -> float:
    """Time between navigators and train that the stamps did not show.

    The navigators alone give a noisy rate over a known time, which a large drift makes good enough.
    """
    known = np.isfinite(advance * coarse)
    if known.sum() < 8 or not np.ptp(advance[known]):
        return 0.0
    (slope, _), covariance = np.polyfit(advance[known], coarse[known], 1, cov=True)
    error = np.sqrt(covariance[0, 0])
    is_clear = slope > 20 * error and 1 - slope * delay > 3 * error * delay + 0.02
    return float(1 / slope - delay) if is_clear else 0.0


def _without_navigators(
    images: FourierImages, example: int, nearest: np.ndarray, spans: np.ndarray
) -> Drift:
    """The phase along the train, which a move along the phase axis gives too."""
    entries = images.frames.entries
    reach = int(min(4, (nearest - spans[:, 0]).min(), (spans[:, 1] - 1 - nearest).min()))
    places = nearest[:, None] + np.arange(-reach, reach + 1)
    overlaps, frame = _overlaps(images, places, example), entries[slice(*spans[example])]
    step = np.median(np.diff(frame["row"][np.argsort(frame["offset"])])) or 1
    times = entries["row"][: images.frames.spans[-1, -1, -1, 1]] / step
    weights, own = np.abs(overlaps[example]), times[places[example]]
    own = own - weights @ own / weights.sum()
    angles = np.angle(overlaps * overlaps.sum(axis=1, keepdims=True).conj())
    with np.errstate(invalid="ignore", divide="ignore"):
        return Drift(
            np.angle(overlaps.sum(axis=1)), angles @ (weights * own) / (weights @ own**2), times
        )
