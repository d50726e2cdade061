"""What one frame's samples say about the sampling that the headers claim."""

from dataclasses import replace

import numpy as np

from rawsnr.sampling.counters import refuse
from rawsnr.sampling.odd_even import fit_odd_even
from rawsnr.scan.assumption import Assumption
from rawsnr.scan.lines import COUNTERS, Kind, image_lines
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog, WarningRecord

_LEAST_LINES = 8
_MOST_VALUES = 2**24
_ENOUGH_VALUES = 2**21  # of a larger frame, only some channels are looked at
_READ_VALUES = 2**18
_MOST_ECHOES = 32
_CHANNELS, _COLUMNS = 8, 128  # of the image that shows which way the lines run
# Reading lines the wrong way round raises the mean log power by 0.3 or more. Noise moves it by
# about 1 / √values, of which four times are added.
_CLEAR_GAIN = 0.08
_PEAKED = 10.0  # the centre of a line with signal, over its median power; noise stays under 4
# At the edge of k-space only an object one voxel thin keeps so much of the centre's energy.
_EDGE_ENERGY = 0.25
_ALIKE = 0.9  # real images give 0.1 to 0.6, and scans without phase encoding 1.0


def example_frame(scan: Scan, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices and samples of a central frame, in acquisition order and each row once.

    It is the brighter of the first and the middle volume's, since either may be without RF.
    """
    lines = scan.lines
    for name in ("echo", "set", "phase", "average", "samples", "channels"):
        among = among[lines[name][among] == lines[name][among[0]]]
    for name in ("slice", "partition"):
        values = lines[name][among]
        centre = lines["centre_partition"][among[0]] * (name == "partition")
        present = np.flatnonzero(np.bincount(values))
        among = among[
            values == (centre if centre and centre in present else present[len(present) // 2])
        ]
    frames, volumes = [], lines["repetition"][among]
    for volume in dict.fromkeys(volumes[[0, len(among) // 2]]):
        own = among[volumes == volume]
        own = own[np.sort(np.unique(lines["line"][own], return_index=True)[1])]
        size = int(lines["samples"][own[0]]) * int(lines["channels"][own[0]])
        own = own[: max(1, _MOST_VALUES // size)]
        with np.errstate(all="ignore"):
            samples, places = _some_channels(scan, own), np.arange(lines["samples"][own[0]])
            pre, post = (lines[name][own, None, None] for name in ("discard_pre", "discard_post"))
            if pre.any() or post.any():
                samples = np.where((places >= pre) & (places[::-1] >= post), samples, 0)
            peak = np.abs(samples).max()
        # Damaged samples get their own error later.
        frames.append(
            (peak, own, samples * (1 / peak)) if 1e-30 < peak < 1e15 else (0, own[:0], samples[:0])
        )
    return max(frames, key=lambda frame: frame[0])[1:]


def _some_channels(scan: Scan, indices: np.ndarray) -> np.ndarray:
    """These lines as (line, channel, sample), with evenly spread channels if they are large.

    All channels show the same sampling. The choice follows from the shape of a line alone, so that
    the frames of one scan can be compared.
    """
    n_channels, n_samples = (int(scan.lines[name][indices[0]]) for name in ("channels", "samples"))
    n_square = n_channels * n_samples**2  # the values in a frame of as many lines as samples
    step = max(1, min(n_square // _ENOUGH_VALUES, n_channels // _CHANNELS))
    n_lines = max(1, _READ_VALUES // (n_channels * n_samples))
    samples = np.empty((len(indices), -(-n_channels // step), n_samples), np.complex64)
    for first in range(0, len(indices), n_lines):
        samples[first : first + n_lines] = scan.read(indices[first : first + n_lines])[:, ::step]
    return samples


def power_of(samples: np.ndarray) -> np.ndarray:
    """(line, sample), summed over the channels."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    squares = np.einsum("lcs,lcs->ls", parts, parts).astype(float)
    return np.asarray(squares[:, ::2] + squares[:, 1::2])


def has_signal(samples: np.ndarray) -> bool:
    power = power_of(samples)
    if len(power) < _LEAST_LINES or power.shape[1] < _LEAST_LINES:
        return False
    profile = np.convolve(power.mean(axis=0), np.ones(3) / 3, "same")
    return bool(profile.max() > _PEAKED / 2 * np.median(profile[profile > 0]))


def checked_sampling(scan: Scan) -> Scan:
    """The scan with its lines' directions as the samples show them, or the reason to refuse it."""
    imaging = image_lines(scan.lines)
    if not len(imaging) or scan.header.unsupported or scan.header.prescan:
        return scan
    indices, samples = example_frame(scan, imaging)
    informative = has_signal(samples)
    if informative and crosses_centre(scan.lines[indices], samples):
        raise refuse(
            scan,
            "non-Cartesian (every line crosses the centre of k-space, as on a radial trajectory "
            "or without phase encoding)",
        )
    scan = _with_directions(scan, indices, samples if informative else None)
    if informative:
        scan = _with_echo_directions(_with_centres(scan, indices, samples), imaging, samples)
    note = Assumption("trajectory", "lines of a Cartesian grid", "the header", informative or None)
    return replace(scan, assumptions=(*scan.assumptions, note))


def lines_are_alike(samples: np.ndarray) -> bool:
    """Whether lines of one direction show the same profile, as without phase encoding."""
    profiles = np.fft.fft(samples.astype(complex))
    overlap = np.abs(np.sum(profiles[2:] * profiles[:-2].conj(), axis=0)).sum()
    energies = [np.sum(np.abs(each) ** 2, axis=0) for each in (profiles[2:], profiles[:-2])]
    return bool(overlap > _ALIKE * np.sqrt(energies[0] * energies[1]).sum())


def crosses_centre(lines: np.ndarray, samples: np.ndarray) -> bool:
    """Whether the outermost rows hold as strong an echo as the central ones."""
    power = power_of(samples)[np.argsort(lines["line"], kind="stable")]
    peaks, end = power.max(axis=1), max(2, len(power) // 8)
    peaked = peaks > _PEAKED * np.median(power, axis=1)
    strong = peaked & (peaks > _EDGE_ENERGY * peaks.max())
    outermost = strong[:end].all() or strong[-end:].all()
    return bool(
        outermost and (strong.mean() > 0.5 or (peaked.mean() > 0.5 and lines_are_alike(samples)))
    )


def _alternating(lines: np.ndarray) -> np.ndarray:
    """Every second line of each train: a run of lines that differ only by a step of their row."""
    steps = np.diff(lines["line"].astype(int))
    is_navigator = np.isin(lines["kind"], (Kind.NAVIGATOR, Kind.REFERENCE_NAVIGATOR))
    usual = np.sign(np.median(steps[steps != 0])) if steps.any() else 1
    goes_on = np.where(
        is_navigator[1:], is_navigator[:-1], (steps * usual > 0) & ~is_navigator[:-1]
    )
    for name in {*COUNTERS, "samples"} - {"line", "average"}:
        goes_on &= lines[name][1:] == lines[name][:-1]
    places = np.arange(len(lines))
    return (places - np.maximum.accumulate(places * np.r_[True, ~goes_on])) % 2 == 1


def is_mirrored(
    rows: np.ndarray, samples: np.ndarray, chosen: np.ndarray, must_choose: bool = False
) -> bool | None:
    """Whether the chosen lines run against the others as stored; None if the image cannot tell."""
    if chosen.all() or not chosen.any() or np.ptp(rows) > 16 * len(rows):
        return None
    strongest = np.argsort(np.abs(samples).max(axis=(0, 2)))[-_CHANNELS:]
    skip = max(0, samples.shape[2] - _COLUMNS) // 2
    some = samples[:, strongest, skip : samples.shape[2] - skip]
    step = np.gcd.reduce(rows - rows.min())

    def image(lines: np.ndarray, own: np.ndarray) -> np.ndarray:
        kspace = np.zeros((np.ptp(rows) // step + 1, *some.shape[1:]), np.complex64)
        kspace[(rows[own] - rows.min()) // step] = lines[own]
        by_channel = np.fft.fft2(kspace, axes=(0, 2), norm="ortho")  # a norm keeps single precision
        return np.ascontiguousarray(np.fft.fftshift(by_channel, 2).transpose(2, 0, 1))

    rest = image(some, ~chosen)
    halves = [image(each, chosen) for each in (some, some[..., ::-1])]
    stored, turned = (fit_odd_even(rest, half) for half in halves)
    # A ghost can by chance be sparser than the truth, but both halves must also look alike.
    outlines = [np.linalg.norm(each, axis=1) for each in (rest, *halves)]
    misfits = [
        np.sum((each / np.linalg.norm(each) - outlines[0] / np.linalg.norm(outlines[0])) ** 2)
        for each in outlines[1:]
    ]
    by_blur, by_outline = stored.blur > turned.blur, bool(misfits[0] > misfits[1])
    if must_choose:  # shots that are not yet aligned spoil the blur, and not the outline
        return by_outline if max(misfits) > 1.5 * min(misfits) else by_blur
    is_clear = abs(stored.blur - turned.blur) > _CLEAR_GAIN + 4 / np.sqrt(some.size)
    return by_blur if is_clear and by_blur == by_outline else None


def _profile(samples: np.ndarray) -> np.ndarray:
    values = np.linalg.norm(np.fft.fft(samples), axis=0)
    return values / np.linalg.norm(values)


def _navigators_mirrored(scan: Scan, first: int) -> bool | None:
    """As `is_mirrored`, by the two navigators before a train. They share one row and one shot."""
    pair = scan.lines[max(0, first - 2) : first]
    if len(pair) < 2 or np.any(pair["kind"] != Kind.NAVIGATOR):
        return None
    if np.ptp(pair["samples"]) or np.ptp(pair["channels"]):
        return None
    with np.errstate(all="ignore"):
        one, other = scan.read(np.arange(first - 2, first))[:, None].astype(complex)
        stored, turned = (
            np.sum((_profile(each) - _profile(one)) ** 2) for each in (other, other[..., ::-1])
        )
    return True if stored > 4 * turned else False if turned > 4 * stored else None


def _with_directions(scan: Scan, indices: np.ndarray, samples: np.ndarray | None) -> Scan:
    """EPI may come without flags, and with its reversed lines turned round or not."""
    header, frame = scan.header, scan.lines[indices]
    if len(scan.paths) or not len(frame):
        return scan
    flagged = bool(np.ptp(frame["reversed"].astype(int)))
    backward = frame["reversed"] if flagged else _alternating(frame)
    if not flagged and (
        len(frame) < 2 or np.median(np.diff(indices)) > 1
    ):  # other lines lie between: no train
        return scan
    # With EPI that has no flags, there is no claim for the image to outweigh.
    must_choose = header.epi and not flagged
    mirrored = _navigators_mirrored(scan, indices[0]) if must_choose else None
    if mirrored is None and samples is not None:
        mirrored = is_mirrored(frame["line"].astype(int), samples, backward, must_choose)
    in_time = flagged if mirrored is None else mirrored
    if not flagged and not (in_time or header.epi or header.ramp):
        return scan
    lines, warnings = scan.lines, WarningLog(scan.warning_records)
    if not flagged:
        lines = lines.copy()
        trains = np.flatnonzero(lines["kind"] < Kind.NOISE)
        lines["reversed"][trains] = _alternating(lines[trains])
        if in_time:
            warnings.add(
                WarningKind.MIRRORED,
                f"{scan.name}: every second line runs backward, as in EPI, but none is flagged. "
                "Each train is taken to start forward; if not, the image is mirrored along the "
                "readout.",
            )
    how = "stored in time order" if in_time else "stored turned round"
    origin = "line flags" if flagged and in_time else "the image" if mirrored is not None else "EPI"
    note = Assumption("reversed lines", how, origin, None if mirrored is None else True)
    return replace(
        scan,
        lines=lines,
        header=replace(header, turned=not in_time, polarity_known=flagged),
        warning_records=tuple(warnings),
        assumptions=(*scan.assumptions, note),
    )


def _with_centres(scan: Scan, indices: np.ndarray, samples: np.ndarray) -> Scan:
    """A reversed line's centre counts in time order or after turning; its echo tells which."""
    frame = scan.lines[indices]
    backward = frame["reversed"]
    if backward.all() or not backward.any() or scan.header.turned:
        return scan
    power, (ahead, behind) = (
        power_of(samples),
        frame["centre_sample"][[backward.argmin(), backward.argmax()]].astype(int),
    )
    places = np.arange(power.shape[1])
    peaks = [
        np.average(places, weights=power[own].sum(axis=0) ** 2) for own in (~backward, backward)
    ]
    found, after_turning = peaks[1] + peaks[0] - ahead, places[-1] - behind
    in_time = ahead != behind
    if abs(after_turning - behind) > 2:
        in_time = abs(found - behind) < abs(found - after_turning)
    return replace(scan, header=replace(scan.header, centre_in_time=bool(in_time and behind)))


def _with_echo_directions(scan: Scan, imaging: np.ndarray, first: np.ndarray) -> Scan:
    """Bipolar echoes whose flags were lost would come out mirrored."""
    lines, echoes = scan.lines, scan.lines["echo"][imaging]
    if (
        not np.ptp(echoes)
        or len(scan.paths)
        or lines["reversed"][imaging[echoes == echoes[0]]].any()
    ):
        return scan

    wrong, expected = [], _profile(first)
    for echo in np.setdiff1d(echoes, echoes[:1])[:_MOST_ECHOES]:
        indices, samples = example_frame(scan, imaging[echoes == echo])
        if has_signal(samples) and samples.shape[1:] == first.shape[1:]:
            claimed = samples[..., ::-1] if lines["reversed"][indices[0]] else samples
            misfits = [np.sum((_profile(s) - expected) ** 2) for s in (claimed, claimed[..., ::-1])]
            wrong += [echo] * bool(misfits[0] > max(4 * misfits[1], 0.01))
    if not wrong:
        return scan
    lines = lines.copy()
    lines["reversed"] ^= np.isin(lines["echo"], wrong) & (lines["kind"] < Kind.NOISE)
    warning = (
        f"{scan.name}: echoes {', '.join(str(echo + 1) for echo in wrong)} run the other way than "
        "their flags say, and are turned to match the first."
    )
    return replace(
        scan,
        lines=lines,
        warning_records=(*scan.warning_records, WarningRecord(WarningKind.CORRECTED, warning)),
    )
