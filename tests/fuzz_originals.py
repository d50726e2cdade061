"""The sound files that `tests.fuzz` damages, with the commands that read each."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rawsnr
from tests import editing, pulseq_scans, pulseq_turning
from tests.mutations import mutate_bytes, mutate_table, mutate_text, mutate_trajectory

CASE = "CASE"  # in a command, it stands for the damaged file
_SMALL = {"channels": 2, "matrix": (12, 12), "volumes": 3, "noise_lines": 4}
_EXTENSIONS = {
    "ROTATIONS": "0.9659258 0 0 0.258819",
    "LABELSET": "0 SLC",
    "LABELINC": "0 REP",
    "DELAYS": "0 0 1 TR",
    "TRIGGERS": "1 1 0 100",
    "RF_SHIMS": "2 1 0 1 0.8",
}
_EVENTS = (
    "onset\tduration\ttrial_type\tresponse_time\n"
    "6.5\t10\tgo\t0.4\n24\t0\tstop\tn/a\n38.25\t12.5\tgo\t0.6\n60\t2\tstop\t0.5\n"
)


class Original(NamedTuple):
    path: Path
    mutators: list  # one is drawn for each case
    commands: list  # the last one writes results


def _info_and_snr(*inputs):
    return [[command, *map(str, inputs)] for command in ("info", "snr")]


def _raw(folder, **settings):
    path = rawsnr.simulate_run(folder / "scan", **_SMALL | settings).path
    return Original(path, [mutate_bytes], _info_and_snr(CASE))


def _with_trajectory(folder, **settings):
    """An ISMRMRD file of which half the mutations change k itself."""
    original = _raw(folder, **settings)
    is_hdf5 = settings["format"] == "ismrmrd"
    twin = original if is_hdf5 else _raw(folder / "twin", **settings | {"format": "ismrmrd"})
    with editing.mrd(twin.path) as groups:
        group = max(groups.values(), key=lambda group: len(group.records))
        if settings["sequence"] == "cartesian":
            _write_rows(group)
    readouts = {k.tobytes() for k in group.records["traj"] if len(k)}
    data = original.path.read_bytes()
    spans = sorted(match.span() for k in readouts for match in re.finditer(re.escape(k), data))
    n_columns = int(group.heads["trajectory_dimensions"].max())
    in_k = partial(mutate_trajectory, spans=spans, n_columns=n_columns)
    return original._replace(mutators=[mutate_bytes, in_k])


def _write_rows(group):
    """Give Cartesian lines the `traj` that some converters write, in cycles per field of view."""
    group.heads["trajectory_dimensions"] = 2
    for index, head in enumerate(group.heads):
        kx = (np.arange(head["number_of_samples"]) - int(head["center_sample"])) / 2
        ky = np.full(len(kx), int(head["idx"]["kspace_encode_step_1"]) - _SMALL["matrix"][1] // 2)
        group.records["traj"][index] = np.c_[kx, ky].astype("<f4").ravel()


def _sequence(scan, mutators=(mutate_bytes, mutate_text, mutate_text)):
    # Without a hash in the scan, any sequence is taken at its word.
    scan.write_bytes(scan.read_bytes().replace(b"tSequenceVariant", b"tSequenceUnknown"))
    return Original(next(scan.parent.glob("*.seq")), mutators, _info_and_snr(scan, "--seq", CASE))


def _epi_sequence(folder):
    played = pulseq_scans.epi(size=24, slices=2, volumes=2, labels=True)
    return _sequence(pulseq_scans.scan(played, folder, depth=3).path, [mutate_bytes])


def _extended_sequence(folder):
    """Format 1.5.1, with every extension that rawsnr knows in every block."""
    original = _sequence(pulseq_scans.scan(pulseq_scans.gradient_echo(range(-12, 12)), folder).path)
    text = original.path.read_text()
    head, listing, rest = re.split(r"(?s)(?<=\[BLOCKS\]\n)(.*?)\n\n", text, maxsplit=1)
    head = head.replace("revision 0", "revision 1")
    head = head.replace("FOV ", "RequiredExtensions ROTATIONS\nFOV ")
    listing = re.sub(r"(?m)0$", str(len(_EXTENSIONS)), listing)
    links = "".join(f"{n + 1} {n + 1} 1 {n}\n" for n in range(len(_EXTENSIONS)))
    tables = "".join(
        f"extension {name} {n}\n1 {row}\n\n" for n, (name, row) in enumerate(_EXTENSIONS.items(), 1)
    )
    rest = rest.replace("[SHAPES]", f"[EXTENSIONS]\n{links}\n{tables}[SHAPES]")
    original.path.write_text(f"{head}{listing}\n\n{rest}")
    return original


def _spokes_sequence(folder):
    """Format 1.5.1, in which rotations turn one written spoke."""
    return _sequence(pulseq_turning.scan(folder, [np.arange(24) * np.pi / 24], rotations=True).path)


def _spiral_sequence(folder):
    return _sequence(pulseq_turning.scan(folder, [np.arange(4) * np.pi / 2], spiral=True).path)


def _spokes_scan(folder):
    """The scan is damaged, and its sequence is sound."""
    sequence = _spokes_sequence(folder).path
    return Original(folder / "scan.dat", [mutate_bytes], _info_and_snr(CASE, "--seq", sequence))


def _events(folder, *options):
    scan, events = _raw(folder, volumes=24).path, folder / "events.tsv"
    events.write_text(_EVENTS)
    command = ["weights", str(scan), "--methods", "rss", "--events", CASE, *options]
    return Original(events, [mutate_bytes, mutate_table, mutate_table], [command])


# By name, a function that writes the original into a folder.
ORIGINALS = {
    "twix": partial(_raw, format="twix", slices=2),
    "twix-vb": partial(_raw, format="twix-vb", sequence="cartesian", three_d=True, slices=2),
    "twix-xa": partial(_raw, format="twix-xa", acceleration=2, reference_lines=8),
    "multiband": partial(_raw, format="twix", multiband=2, slices=4, slice_mm=20.0, channels=4),
    "ismrmrd": partial(_raw, format="ismrmrd", slices=2),
    "integrated": partial(
        _raw, format="ismrmrd", sequence="cartesian", acceleration=2, reference="integrated"
    ),
    "stream": partial(_raw, format="ismrmrd-stream", te_ms=(10.0, 20.0)),
    "traj-rows": partial(_with_trajectory, format="ismrmrd", sequence="cartesian"),
    "traj-spokes": partial(_with_trajectory, format="ismrmrd", sequence="radial", turning=True),
    "traj-spiral": partial(
        _with_trajectory, format="ismrmrd-stream", sequence="spiral", arms=2, three_d=True, slices=2
    ),
    "seq-epi": _epi_sequence,
    "seq-extensions": _extended_sequence,
    "seq-spokes": _spokes_sequence,
    "seq-spiral": _spiral_sequence,
    "pulseq-scan": _spokes_scan,
    "events": _events,
    "events-condition": lambda folder: _events(folder, "--condition", "go"),
}
