"""A warning's kind decides whether it is grave, also after it has been stored."""

from dataclasses import replace

import numpy as np
import pytest

import rawsnr
from rawsnr.noise.model import load_noise
from rawsnr.study.contents import Contents
from rawsnr.warning import WarningKind, WarningLog, WarningRecord


def test_no_kind_is_an_alias_of_another():
    assert [kind.name for kind in WarningKind] == list(WarningKind.__members__)


def test_the_answer_goes_by_kind_and_not_by_wording():
    warnings = WarningLog()
    warnings.add(WarningKind.LEFT_OUT, "'shows motion.dat' has a blank row.")
    warnings.add(WarningKind.CLIPPED, "The peaks are flat.")
    warnings.add(WarningKind.CLIPPED, "The peaks are flat.")
    result = rawsnr.Result(Contents("", [], {}, warnings))
    assert result.warnings == ["'shows motion.dat' has a blank row.", "The peaks are flat."]
    assert result.summary["answer"]["warnings"] == ["The peaks are flat."]
    assert result.summary["answer"]["text"][-1].endswith("note that clipping inflates tSNR.")


@pytest.fixture
def stored_noise(simulate, tmp_path):
    """A run, and the noise.npz of its noise lines."""
    path = simulate(volumes=3).path
    rawsnr.estimate_noise(path).save(tmp_path / "noise", report=False)
    return path, tmp_path / "noise" / "noise.npz"


def test_a_file_with_texts_alone_keeps_its_grave_warnings(stored_noise):
    run, noise = stored_noise
    dead = "a.dat: channel 2 looks dead: its noise SD is 0.01 times the median."
    twin = "a.dat: channel 1 duplicates channel 0."
    with np.load(noise) as stored:
        arrays = {key: stored[key] for key in stored if key != "warning_kinds"}
    np.savez(noise, **arrays | {"warnings": np.array([twin, dead])})
    result = rawsnr.reconstruct(run, noise=noise)
    assert result.warnings == [twin, dead] and result.summary["answer"]["warnings"] == [dead]


def test_a_stored_warning_keeps_its_kind_whatever_its_words(stored_noise):
    _, noise = stored_noise
    warnings = (
        WarningRecord(WarningKind.INTERFERENCE, "a.dat: a tone lies in the band."),
        WarningRecord(WarningKind.LEFT_OUT, "looks dead.dat: 2 lines are left out."),
    )
    replace(load_noise(noise), warnings=warnings).save(noise)
    assert load_noise(noise).warnings == warnings
