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
    """The phase of each volume beside an example, as a straight line in time.

    `phase` and `rate` are (volume,), and NaN where they cannot be measured.
    """

    phase: np.ndarray  # at time 0
    rate: np.ndarray  # radians per echo spacing
    times: np.ndarray  # of every image line, in echo spacings

    def of_lines(self, images: FourierImages) -> np.ndarray:
        """(line,): the drift's phase at every image line of the run, in rad."""
        counts = np.diff(images.frames.spans).sum(axis=(1, 2, 3))
        phase = np.nan_to_num(self.phase).repeat(counts)
        rate = np.nan_to_num(self.rate).repeat(counts)
        return (phase + rate * self.times).astype(np.float32)


def _overlaps(images: FourierImages, places: np.ndarray, example: int) -> np.ndarray:
    """(volume, line): each raw line's inner product with the example's; NaN without signal.

    `places` is (volume, line), the lines' places in the entries.
    """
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
            example_samples = samples
        with np.errstate(all="ignore"):
            overlaps[volume] = np.vecdot(example_samples, samples)
            norms = np.linalg.norm(example_samples) * np.linalg.norm(samples)
        alike = lines[volume][["row", "sweep"]] == lines[example][["row", "sweep"]]
        is_signal = np.abs(overlaps[volume]).sum() > _LEAST_COHERENCE * norms * alike.mean()
        overlaps[volume] = np.where(alike & is_signal, overlaps[volume], np.nan)
    return overlaps


def _unwrapped(phasors: np.ndarray, example: int) -> np.ndarray:
    """(volume,): the angles of `phasors`, unwrapped over time and 0 at the example."""
    angles, known = np.angle(phasors), np.isfinite(phasors)
    angles[known] = np.unwrap(angles[known])
    return angles - angles[example]


def follow_drift(images: FourierImages, example: int, centre: int) -> Drift:
    """The drift of one excitation beside its volume `example`.

    `centre` is the partition at the centre of k-space.
    """
    frames, shots = images.frames, images.frames.shots
    rows, spans = frames.entries["row"], frames.spans[:, 0, centre]
    central_lines = np.array([start + np.abs(rows[start:stop]).argmin() for start, stop in spans])
    if shots is None:
        return _without_navigators(images, example, central_lines, spans)
    navigators = shots.navigators[shots.of_line[central_lines]]
    overlaps = _overlaps(images, np.c_[navigators, central_lines], example)
    navigator_overlaps, delay = overlaps[:, :-1], float(shots.delay[central_lines[example]])
    advance = _unwrapped(overlaps[:, -1] * navigator_overlaps.sum(axis=1).conj(), example)
    phase = np.angle(navigator_overlaps.sum(axis=1))
    navigator_rate = np.angle(
        np.sum(navigator_overlaps[:, 1:] * navigator_overlaps[:, :-1].conj(), axis=1)
    )
    pause = _pause(advance, navigator_rate, delay) if navigator_overlaps.shape[1] > 1 else 0.0
    rate = np.where(np.isnan(advance), navigator_rate, advance / ((delay + pause) or np.inf))
    if shots.per_volume > 1:  # a volume's drift is the mean of its shots'
        places = central_lines - frames.spans[:, 0, 0, 0]
        shot_phase, shot_rate = np.transpose(
            [np.array(images.shot_offsets(volume))[:, place] for volume, place in enumerate(places)]
        )
        phase = phase - shot_phase + shot_phase[example]
        rate = rate - shot_rate + shot_rate[example]
    return Drift(phase, rate, shots.delay + pause)


def _pause(advance: np.ndarray, navigator_rate: np.ndarray, delay: float) -> float:
    """Echo spacings between navigators and train beyond `delay`, which the stamps gave.

    `advance` is each volume's phase from the navigators to the centre of k-space. The navigators
    alone give a noisy rate over a known time, which a large drift makes good enough.
    """
    known = np.isfinite(advance * navigator_rate)
    if known.sum() < 8 or not np.ptp(advance[known]):
        return 0.0
    (slope, _), covariance = np.polyfit(advance[known], navigator_rate[known], 1, cov=True)
    error = np.sqrt(covariance[0, 0])
    is_clear = slope > 20 * error and 1 - slope * delay > 3 * error * delay + 0.02
    return float(1 / slope - delay) if is_clear else 0.0


def _without_navigators(
    images: FourierImages, example: int, central_lines: np.ndarray, spans: np.ndarray
) -> Drift:
    """The drift from the phase along the train, which a move along the phase axis gives too.

    `central_lines` (volume,) and `spans` (volume, 2) are places in the entries: of the line nearest
    the centre of k-space, and of its frame.
    """
    entries = images.frames.entries
    reach = int(
        min(4, (central_lines - spans[:, 0]).min(), (spans[:, 1] - 1 - central_lines).min())
    )
    places = central_lines[:, None] + np.arange(-reach, reach + 1)
    overlaps, frame = _overlaps(images, places, example), entries[slice(*spans[example])]
    step = np.median(np.diff(frame["row"][np.argsort(frame["offset"])])) or 1
    times = entries["row"][: images.frames.spans[-1, -1, -1, 1]] / step
    weights, central_times = np.abs(overlaps[example]), times[places[example]]
    central_times = central_times - weights @ central_times / weights.sum()
    angles = np.angle(overlaps * overlaps.sum(axis=1, keepdims=True).conj())
    with np.errstate(invalid="ignore", divide="ignore"):
        return Drift(
            np.angle(overlaps.sum(axis=1)),
            angles @ (weights * central_times) / (weights @ central_times**2),
            times,
        )
