"""NUMBA_DISABLE_JIT=1 leaves a user's code in Python, and rawsnr's kernels compiled."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.runtime import compiled

USER_SCRIPT = """
import inspect, sys
import numba, numpy as np, rawsnr

@numba.njit
def doubled(signal):
    assert sys._getframe().f_code.co_name == "doubled"  # only plain Python has frames
    return 2 * signal

result = rawsnr.measure_snr(sys.argv[1], combine=lambda statistics: doubled(statistics.signal))
np.save(sys.argv[2], result.maps["snr0"])
assert inspect.isfunction(numba.njit(lambda: 0)), "the user's setting was lost"
"""
# A kernel that no cache holds, with a helper of ours and one that numba builds on first use.
NEW_KERNEL = """
import numpy as np
from rawsnr.runtime.compiled import inner, kernel

@inner
def larger(first, second):
    return max(first, second)

@kernel
def peak(values):
    return larger(values.sum(), abs(values[0]))

assert peak(np.array([-3.0, 1.0])) == 3 and len(peak.signatures) == 1
"""


def run_without_jit(script, *arguments):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_a_users_weights_run_in_python_and_give_the_same_map(simulate, tmp_path):
    path = simulate(volumes=6).path
    usual = rawsnr.measure_snr(path, combine=lambda statistics: 2 * statistics.signal)
    run_without_jit(USER_SCRIPT, path, tmp_path / "snr0.npy")
    assert np.load(tmp_path / "snr0.npy") == approx(usual.maps["snr0"], rel=1e-6, nan_ok=True)


def test_a_kernel_compiles_from_nothing():
    run_without_jit(NEW_KERNEL)


@pytest.mark.parametrize(
    ("module", "durations", "n_notices"),
    [("rawsnr.x", [400, 400], 0), ("rawsnr.x", [400] * 5, 1), ("users_own", [5000], 0)],
)
def test_the_notice_comes_once_and_only_after_long_compiling(
    module, durations, n_notices, monkeypatch, caplog
):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(compiled, "time", SimpleNamespace(monotonic=lambda: clock.now))
    notice = compiled._CompilationNotice(patience_s=1000)
    happening = SimpleNamespace(data={"dispatcher": SimpleNamespace(__module__=module)})
    for duration in durations:
        notice.on_start(happening)
        clock.now += duration
        notice.on_end(happening)
    assert caplog.text.count("Compiling") == n_notices
