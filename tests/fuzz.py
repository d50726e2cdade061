"""Seeded mutations of simulated files must give a result or a clear error.

python -m tests.fuzz [COUNT [FIRST_SEED]]

The cases run in a child process under caps on time and memory, so that a hang or a crash in
compiled code is reported with its seed.
"""

import contextlib
import faulthandler
import io
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import rawsnr
from rawsnr.cli import main
from tests import pulseq_scans, pulseq_turning

SECONDS, BYTES = 60, 4 * 2**30
ORIGINALS = [
    {"format": "twix", "slices": 2},
    {"format": "twix-vb", "sequence": "cartesian", "three_d": True, "slices": 2},
    {"format": "twix-xa", "acceleration": 2, "reference_lines": 8},
    {"format": "ismrmrd", "slices": 2},
    {"format": "ismrmrd", "sequence": "cartesian", "acceleration": 2, "reference": "integrated"},
    {"format": "ismrmrd-stream", "te_ms": (10.0, 20.0)},
    {"format": "twix", "multiband": 2, "slices": 4, "slice_mm": 20.0, "channels": 4},
]
TURNING_FROM = 10**6  # seeds from here on mutate spokes and spirals
TURNING = [
    {"format": "ismrmrd", "sequence": "radial", "turning": True},
    {"format": "ismrmrd-stream", "sequence": "spiral", "arms": 2, "three_d": True, "slices": 2},
]
_EXTREMES = [bytes(8), b"\xff" * 8, b"\xff\xff\xff\x7f" * 2, b"\0\0\xc0\x7f" * 2, b"\x01\0" * 4]
_NUMBERS = [b"0", b"1", b"-1", b"3", b"4000", b"1e30", b"1e-9", b"nan", b"99999999"]


def mutate(original, generator):
    data = bytearray(original)
    # Samples and padding make up most of a file, so aim at what lies between zeros: headers.
    values = np.frombuffer(original, np.uint8)
    headers = np.flatnonzero((values[:-2] != 0) & (values[1:-1] == 0) & (values[2:] == 0))
    headers = headers if len(headers) else np.arange(len(values))
    numbers = [found.span(1) for found in re.finditer(rb"[\t> ](\d[\d.]*)[\n< ]", original)]
    for kind in generator.integers(7, size=generator.choice([1, 1, 2, 8])):
        anywhere = int(generator.integers(len(data)))
        at = max(0, int(generator.choice(headers) + generator.integers(-8, 24)))
        if kind == 0:
            data[anywhere] ^= 1 << generator.integers(8)
        elif kind <= 2:
            data[at : at + 1] = bytes([generator.integers(256 if kind == 1 else 6)])
        elif kind == 3:
            width = generator.choice([2, 4, 8])
            data[at : at + width] = _EXTREMES[generator.integers(len(_EXTREMES))][:width]
        elif kind <= 5:
            start, stop = numbers[generator.integers(len(numbers))]
            number = _NUMBERS[generator.integers(len(_NUMBERS))]
            data[start : max(stop, start + len(number))] = number.ljust(stop - start)
        else:
            chunk = slice(anywhere, anywhere + int(generator.choice([1, 100, 5000, len(data)])))
            data[chunk] = [b"", bytes(len(data[chunk])), 2 * data[chunk]][generator.integers(3)]
            data = data or bytearray(1)
    return data


def _work(seeds):
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    with tempfile.TemporaryDirectory() as name:
        folder, small = (
            Path(name),
            {"channels": 2, "matrix": (12, 12), "volumes": 3, "noise_lines": 4},
        )
        paths = [
            rawsnr.simulate_run(folder / str(index), **small | settings).path
            for index, settings in enumerate(ORIGINALS + TURNING)
        ]
        sequence = pulseq_scans.epi(size=24, slices=2, volumes=2, labels=True)
        scan = pulseq_scans.scan(sequence, folder / "pulseq", depth=3).path
        spokes = pulseq_turning.scan(
            folder / "spokes", [np.arange(24) * np.pi / 24], rotations=True
        )
        for path in (*paths, scan, spokes.path):
            rawsnr.measure_snr(path)  # compiles, off the clock
        # Without a hash in the scan, any sequence is taken at its word.
        rows, turning = paths[: len(ORIGINALS)], paths[len(ORIGINALS) :]
        for played, group in ((scan, rows), (spokes.path, turning)):
            played.write_bytes(
                played.read_bytes().replace(b"tSequenceVariant", b"tSequenceUnknown")
            )
            group.append(next(played.parent.glob("*.seq")))
        warnings.simplefilter("error", RuntimeWarning)
        for seed in seeds:
            print(seed, end=" ", flush=True)
            group = rows if seed < TURNING_FROM else turning
            path, case = group[seed % len(group)], folder / "case"
            original = path.read_bytes()
            played = path.with_name("scan.dat")
            inputs = [str(played), "--seq", str(case)] if path.suffix == ".seq" else [str(case)]
            (folder / "case").write_bytes(mutate(original, np.random.default_rng(seed)))
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()) as errors,
            ):
                main(["info", *inputs])
                status = main(["snr", *inputs, "-o", f"{folder}/out", "--no-report"])
            assert status == 0 or str(folder) in errors.getvalue(), errors.getvalue()
            assert (folder / "out").exists() == (status == 0)
            shutil.rmtree(folder / "out", ignore_errors=True)
            print({0: "result", 2: "error"}[status], flush=True)


def fuzz(seeds):
    """The outcome of each seed: "result", "error", or what went wrong."""
    outcomes = {}
    while len(outcomes) < len(seeds):
        code = f"from tests.fuzz import _work; _work({seeds[len(outcomes) :]})"
        child = subprocess.run(
            [sys.executable, "-c", code],
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
        )
        assert child.stdout, child.stderr
        for line in child.stdout.splitlines():
            seed, _, outcome = line.partition(" ")
            outcomes[int(seed)] = outcome or f"exit {child.returncode}: {child.stderr[-700:]}"
    return outcomes


if __name__ == "__main__":
    count, start = map(int, [*sys.argv[1:], *["20000", "0"][len(sys.argv) - 1 :]])
    found = list(fuzz(range(start, start + count)).items())
    faults = [(seed, outcome) for seed, outcome in found if outcome not in ("result", "error")]
    for seed, outcome in faults:
        print(f"Seed {seed}, {outcome}")
    results = sum(outcome == "result" for _, outcome in found)
    print(f"{results} results, {count - results - len(faults)} clear errors, {len(faults)} faults")
    sys.exit(bool(faults))
