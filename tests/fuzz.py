"""Seeded mutations of simulated files must give a result or a clear error.

python -m tests.fuzz [COUNT [FIRST_SEED [ORIGINAL ...]]]

The seeds take turns among the named originals, or among all of `tests.fuzz_originals`. The cases
run in a child process under caps on time and memory, so that a hang or a crash in compiled code is
reported with its seed.
"""

import argparse
import contextlib
import faulthandler
import io
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import typer

from rawsnr.cli import app, main
from tests.fuzz_originals import CASE, ORIGINALS

SECONDS, BYTES = 60, 4 * 2**30
SOUND = ("result", "error")


def _outcome(commands, data, folder):
    """Runs the commands on a file with these bytes: "result", "error", or what went wrong."""
    case, output = folder / "case", folder / "out"
    case.write_bytes(data)
    *readers, writer = [[str(case) if word == CASE else word for word in c] for c in commands]
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()) as errors,
            warnings.catch_warnings(action="error", category=RuntimeWarning),
        ):
            for command in readers:
                main(command)
            status = main([*writer, "-o", str(output), "--no-report", "--quiet"])
        assert status == 0 or str(folder) in errors.getvalue(), errors.getvalue()
        assert output.exists() == (status == 0)
        return {0: "result", 2: "error"}[status]
    except Exception:
        return traceback.format_exc(-4)[-1500:]
    finally:
        shutil.rmtree(output, ignore_errors=True)


def _work():
    """The child: it reads the cases from stdin, and prints a line of JSON for each."""
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    cases, build_app = json.load(sys.stdin), app.build_app
    # Building a command's options takes as long as most cases do.
    command_named = cache(lambda name: typer.main.get_command(build_app([name])))
    with (
        tempfile.TemporaryDirectory() as temporary,
        mock.patch.object(app, "build_app", lambda words: command_named(words[0])),
    ):
        folder, originals = Path(temporary), {}
        for name in dict(cases):
            path, mutators, commands = ORIGINALS[name](folder / name)
            originals[name] = path.read_bytes(), mutators, commands
            # An original that is refused would test little. This also compiles, off the clock.
            outcome = _outcome(commands, path.read_bytes(), folder)
            assert outcome == "result", f"{name}, undamaged: {outcome}"
        print("ready", flush=True)
        for name, seed in cases:
            data, mutators, commands = originals[name]
            generator = np.random.default_rng(seed)
            mutate = mutators[generator.integers(len(mutators))]
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            print(json.dumps(_outcome(commands, mutate(data, generator), folder)), flush=True)


def fuzz(cases):
    """Yields each case, an original's name and a seed, with its outcome."""
    while cases:
        with tempfile.TemporaryFile("w+") as errors:
            with subprocess.Popen(
                [sys.executable, "-c", "from tests.fuzz import _work; _work()"],
                cwd=Path(__file__).parents[1],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            ) as child:
                with child.stdin:
                    json.dump(cases, child.stdin)
                is_ready = child.stdout.readline()
                for line in child.stdout:
                    yield cases[0], json.loads(line)
                    cases = cases[1:]
            errors.seek(0)
            assert is_ready, errors.read()
            if cases:
                yield cases[0], f"exit {child.returncode}: {errors.read()[:1500]}"
                cases = cases[1:]


def in_turn(seeds, names=tuple(ORIGINALS)):
    return [(names[seed % len(names)], seed) for seed in seeds]


def _main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=20000)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    parser.add_argument("originals", nargs="*", default=list(ORIGINALS))
    given = parser.parse_args()
    tallies = {name: Counter() for name in (*given.originals, "all")}
    seeds = range(given.first_seed, given.first_seed + given.count)
    for (name, seed), outcome in fuzz(in_turn(seeds, given.originals)):
        if outcome not in SOUND:
            print(f"Fault in `python -m tests.fuzz 1 {seed} {name}`:\n{outcome}", flush=True)
            outcome = "fault"
        tallies[name][outcome] += 1
        tallies["all"][outcome] += 1
    for name, tally in tallies.items():
        results, errors, faults = (tally[outcome] for outcome in (*SOUND, "fault"))
        print(f"{name}: {results} results, {errors} clear errors, {faults} faults")
    sys.exit(bool(tallies["all"]["fault"]))


if __name__ == "__main__":
    _main()
