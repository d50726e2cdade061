"""File formats, extensions, and what the console does to a sequence."""

import hashlib
import re

import numpy as np
import pypulseq as pp
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import rawsnr
from rawsnr.io.pulseq.blocks import read_blocks
from rawsnr.io.pulseq.playback import play
from tests import editing
from tests import pulseq_scans as written


def signed(text):
    return hashlib.md5(text.rpartition("\n[SIGNATURE]")[0].encode()).hexdigest()


def rewrite(path, change):
    """Change a scan's sequence, and the hash that the scan records of it."""
    sequence = path.with_name("any name.seq")
    before = sequence.read_text()
    sequence.write_text(after := change(before))
    path.write_bytes(path.read_bytes().replace(signed(before).encode(), signed(after).encode()))


def extended(text, name, rows, definition=""):
    """Format 1.5.1, with the rows of an extension given to the blocks in turn."""
    head, listing, rest = re.split(r"(?s)(?<=\[BLOCKS\]\n)(.*?)\n\n", text, maxsplit=1)
    lines = [f"{line[:-1]}{n % len(rows) + 1}" for n, line in enumerate(listing.splitlines())]
    links = "".join(f"{n} 1 {n} 0\n" for n in range(1, len(rows) + 1))
    table = "".join(f"{n} {row}\n" for n, row in enumerate(rows, 1))
    section = f"[EXTENSIONS]\n{links}\nextension {name} 1\n{table}\n[SHAPES]"
    head = head.replace("revision 0", "revision 1").replace("FOV ", definition + "FOV ")
    return head + "\n".join(lines) + "\n\n" + rest.replace("[SHAPES]", section)


def about_z(degrees):
    return f"{np.cos(np.radians(degrees / 2))} 0 0 {np.sin(np.radians(degrees / 2))}"


@pytest.fixture
def path(tmp_path):
    return written.scan(written.gradient_echo(range(-12, 12)), tmp_path).path


@pytest.mark.parametrize(
    ("name", "row"), [("LABELSET", "1 OFF"), ("RF_SHIMS", "2 1 0 1 0.8"), ("NOVEL", "3 x")]
)
def test_what_moves_no_sample_is_ignored(path, name, row):
    expected = rawsnr.reconstruct(path).maps["mean"]
    rewrite(path, lambda text: extended(text, name, [row]))
    assert np.array_equal(rawsnr.reconstruct(path).maps["mean"], expected)


def test_an_extension_without_a_table_is_ignored(path):
    """pypulseq writes a soft delay so in format 1.4.1."""
    expected = rawsnr.reconstruct(path).maps["mean"]
    rewrite(path, lambda text: extended(text, "LABELSET", ["0 SLC"]).replace("SET 1", "SET 2"))
    assert np.array_equal(rawsnr.reconstruct(path).maps["mean"], expected)


def test_an_unknown_extension_that_is_required_is_refused(path, refusal):
    rewrite(path, lambda text: extended(text, "NOVEL", ["1"], "RequiredExtensions NOVEL\n"))
    assert "requires the extension NOVEL" in refusal("recon", path)


@pytest.mark.parametrize("degrees", [90, 30])
def test_a_rotation_turns_the_image_in_space(path, degrees):
    plain = rawsnr.reconstruct(path)
    required = "RequiredExtensions ROTATIONS\n"
    rewrite(path, lambda text: extended(text, "ROTATIONS", [about_z(degrees)], required))
    turned = rawsnr.reconstruct(path)
    assert turned.maps["mean"] == approx(plain.maps["mean"], rel=1e-4)
    # The voxels' axes are all opposite to x, y and z, or all along them, and so turn as they do.
    turn = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    expected = plain.affines["mean"][:3, :3] @ turn
    assert turned.affines["mean"][:3, :2] == approx(expected[:, :2], abs=1e-3)


def test_each_block_has_its_own_rotation(tmp_path):
    sequence, angles = pp.Sequence(written.SYSTEM), np.arange(50) * 111.25
    read = pp.make_trapezoid("x", flat_area=100, flat_time=1e-3, system=written.SYSTEM)
    for _ in angles:
        sequence.add_block(pp.make_block_pulse(0.1, duration=1e-4, use="excitation"))
        sequence.add_block(read, pp.make_adc(10, duration=1e-3, delay=read.rise_time))
    sequence.write(str(file := tmp_path / "spokes.seq"))
    file.write_text(extended(file.read_text(), "ROTATIONS", [*map(about_z, angles.repeat(2))]))
    blocks = read_blocks(file)
    playback = play(blocks, 0, scales=(1, 0.5, 1))
    ends = playback.k + [playback.windows[w].k[-1] for w in playback.window]
    expected = np.c_[np.cos(np.radians(angles)), 0.5 * np.sin(np.radians(angles)), 0 * angles]
    assert ends == approx(expected * (read.area / 2 + 45), abs=1e-3) and len(blocks.distinct) == 2


@pytest.mark.parametrize("percents", [(90, 80, 100), (50, 50, 50)])
def test_scaled_gradients_widen_the_voxels(path, percents):
    plain = rawsnr.reconstruct(path)
    lines = "".join(f"sWipMemBlock.adFree[{n}] = {p}\n" for n, p in enumerate(percents, 1))
    with editing.twix(path) as measurement:
        measurement.replace("### ASCCONV END", lines + "### ASCCONV END")
    scaled = rawsnr.reconstruct(path)
    assert scaled.maps["mean"] == approx(plain.maps["mean"], rel=1e-4)
    expected = np.divide([800, 800, 500], percents)
    assert scaled.summary["runs"][0]["voxel_mm"] == approx(expected, abs=1e-4)


def test_blocks_of_format_13_last_as_long_as_their_events(tmp_path):
    (file := tmp_path / "old.seq").write_text(
        "[VERSION]\nmajor 1\nminor 3\nrevision 1\n\n"
        "[BLOCKS]\n1 0 1 0 0 0 0 0\n2 0 0 1 0 0 0 0\n3 1 0 0 0 0 0 0\n4 0 0 1 0 0 1 0\n\n"
        "[RF]\n1 250 1 2 100 0 0\n\n[TRAP]\n1 1000 100 800 100 0\n\n"
        "[ADC]\n1 8 100000 100 0 0\n\n[DELAYS]\n1 5000\n\n[SHAPES]\n\n"
        "shape_id 1\nnum_samples 500\n1\n0\n0\n497\n\nshape_id 2\nnum_samples 500\n0\n0\n498\n\n"
    )
    playback = play(read_blocks(file), 0)
    assert playback.time == approx([0.6e-3 + 1e-3 + 5e-3])
    assert playback.pulses["time"] == approx([0.35e-3]) and playback.pulses["flip"] == approx([45])


def test_soft_delays_are_placed_before_or_after_the_echo(tmp_path):
    sequence = pp.Sequence(written.SYSTEM)
    for _ in range(2):
        sequence.add_block(pp.make_block_pulse(0.1, duration=1e-3, use="excitation"))
        sequence.add_block(pp.make_soft_delay("TE", default_duration=2e-3))
        sequence.add_block(pp.make_adc(10, duration=1e-3))
        sequence.add_block(pp.make_soft_delay("TR", default_duration=6e-3))
    sequence.write(str(tmp_path / "soft.seq"))
    delays = play(read_blocks(tmp_path / "soft.seq"), 0).soft_delays
    assert delays["TE"].before_echo.all() and not delays["TR"].before_echo.any()
    assert delays["TR"].times == approx([4e-3, 14e-3])


@pytest.mark.parametrize("lines_lost", [5, 20, 27, 40, 52])
def test_a_repeated_sequence_that_was_stopped_keeps_its_whole_volumes(tmp_path, lines_lost):
    def run(volumes):
        sequence = written.epi(slices=2, volumes=volumes)
        again = pp.Sequence(written.SYSTEM)
        again.definitions = sequence.definitions
        for number in sequence.block_events:  # the 64 noise ADCs are played only once
            block = sequence.get_block(number)
            events = [e for e in (block.rf, block.gx, block.gy, block.gz, block.adc) if e]
            once = [pp.make_label("ONCE", "SET", int(number == 1))] * (number in (1, 65))
            again.add_block(*events, *once, pp.make_delay(block.block_duration))
        return again

    path = written.scan(run(3), tmp_path, depth=2).path
    run(1).write(str(tmp_path / "one.txt.seq"))
    rewrite(path, lambda _: (tmp_path / "one.txt.seq").read_text())
    expected = rawsnr.reconstruct(path).maps["image"][..., :2]
    with editing.twix(path) as measurement:
        del measurement.records[-1 - lines_lost : -1]
    result = rawsnr.reconstruct(path)
    assert result.maps["image"] == approx(expected, abs=0.01 * float(expected.max()))
    assert any("aborted" in warning for warning in result.warnings)


def test_each_series_has_its_own_flip_angle(tmp_path):
    sequence = written.gradient_echo(range(-12, 12), flips=(120, 4, 5), echoes=2)
    runs = rawsnr.reconstruct(written.scan(sequence, tmp_path, snr=2000).path).summary["runs"]
    flips = {run["series"]: run["flip_angle"] for run in runs}
    expected = {1: 120, 2: 4, 3: 5}
    assert flips == {f"echo-{e}_set-{s}": flip for e in (1, 2) for s, flip in expected.items()}
