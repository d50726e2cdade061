"""Series, times and geometry of sequences whose design gives the truth."""

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.io.raw import read_headers
from rawsnr.workflows import describe_scan
from tests.pulseq_shots import BLIP, ECHO_SPACING, ROWS, SIZE, THICKNESS, Shots, marker


def runs(result):
    return result.summary["runs"]


def assumed(run, what):
    return next(note for note in run["assumptions"] if note["what"] == what)


def assert_markers(path, result, places=(0.0,), run=-1):
    """Each slice's brightest voxel is where Pulseq's axes, all negated, put its marker."""
    series = runs(result)[run]["series"]
    name = f"mean_{series}" if series else "mean"
    image, affine = result.maps[name], result.affines[name]
    header = next(iter(read_headers(path).placements.values()))
    assert image.shape == (SIZE, SIZE, len(places))
    for number, z in enumerate(sorted(places, reverse=True)):
        voxel = np.unravel_index(image[..., number].argmax(), image.shape[:2])
        lps = header.centre - 1000 * np.r_[marker(z), z] @ header.directions
        assert (affine @ [*voxel, number, 1])[:3] == approx(lps * [-1, -1, 1], abs=0.1)


def gradient_echo(shots, rows, flip=10, places=(0.0,)):
    for row in rows:
        for z in places:
            shots.excite(flip, (z,))
            shots.read([row])


def epi(shots, volumes, rows=ROWS, flip=60, **options):
    for _ in range(volumes):
        excited = shots.excite(flip)
        te = shots.read(rows, **options).get(0, 0) - excited
        shots.add(0.05)
    return 1000 * te


def drawn(random):
    """A sequence, its slices, and each series' volumes, TE, TR and flip angle."""

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    def raster(least, most):
        return 1e-5 * int(random.integers(least * 1e5, most * 1e5))

    shots = Shots(shift=tuple(0.016 * random.integers(-1, 2, 2) * maybe(0.3)))
    places = tuple(
        random.permutation([(0.0,), (-0.01, 0.01), (-0.008, 0.0, 0.008)][random.integers(3)])
    )
    labels, fat, composite, inverts, flyback = maybe(), maybe(), maybe(0.3), maybe(0.2), maybe(0.2)
    opening = random.choice(["nothing", "reference", "gradient echo", "reversed"])
    flip, volumes = int(random.integers(25, 90)), int(random.integers(2, 5))
    waits = raster(1e-5, 2e-3), raster(1e-5, 5e-3), raster(0.01, 0.1)
    rows, expected = ROWS[:: 1 + (opening == "reference")], []

    def volume(rows, number):
        if labels:
            shots.label(REP=number)
        for z in places:
            if labels:
                shots.label(SLC=sorted(places).index(z))
            if fat:
                shots.prepare(110, "saturation", waits[0])
            excited = shots.excite(flip, (z,), composite)
            shots.add(waits[1])
            te = shots.read(rows, flyback=flyback)[0] - excited
            shots.add(waits[2])
        return 1000 * te

    if opening in ("reference", "gradient echo"):
        marks = labels and opening == "reference"
        if marks:
            shots.label(REF=1)
        gradient_echo(shots, ROWS, 8, places)
        if marks:
            shots.label(REF=0)
        # Half the pulse, two lobes and half the readout.
        expected += [(1, 0.6 + 1.2 + 0.34, shots.time / SIZE, 8)] * (opening != "reference")
    if opening == "reversed":
        expected.append((1, volume([-row for row in rows], 0), None, flip))
    began = shots.time
    for number in range(volumes):
        if inverts:
            shots.prepare(180, "inversion", 0.02)
            volume(rows, 1 + 2 * number)
        te = volume(rows, 1 + (1 + inverts) * number + inverts)
    expected += [(volumes, te, (shots.time - began) / volumes, flip)] * (1 + inverts)
    return shots, places, expected


@pytest.mark.parametrize("part", range(4))
def test_drawn_sequences(tmp_path, draws, part):
    for seed in draws(part, 4, 12, 500):
        random = np.random.default_rng(seed)
        shots, places, expected = drawn(random)
        path = shots.scan(tmp_path / str(seed), old_format=bool(random.integers(2)))
        try:
            result = rawsnr.reconstruct(path)
            assert len(runs(result)) == len(expected)
            for number, (volumes, te_ms, tr_s, flip) in enumerate(expected):
                run = runs(result)[number]
                assert (run["volumes"], run["te_ms"]) == (volumes, approx(te_ms, abs=0.003))
                assert run["flip_angle"] == approx(flip, abs=0.2)
                assert tr_s is None or run["tr_s"] == approx(tr_s, abs=2e-6)
                assert_markers(path, result, places, number)
        except (AssertionError, rawsnr.RawSnrError) as error:
            raise AssertionError(f"seed {seed}") from error


def test_a_reference_that_is_longer_than_the_run(tmp_path):
    shots = Shots()
    shots.label(REF=1)
    gradient_echo(shots, ROWS)
    shots.label(REF=0)
    epi(shots, 2, ROWS[::2], flyback=True)
    result = rawsnr.reconstruct(path := shots.scan(tmp_path))
    assert [(run["volumes"], run["reference_lines"]) for run in runs(result)] == [(2, SIZE)]
    assert_markers(path, result)


def test_flip_angles_that_rise_within_an_image_are_one_series(tmp_path):
    shots = Shots()
    for row in [*ROWS] * 2:
        gradient_echo(shots, [row], flip=20 + row)
    (run,) = runs(rawsnr.reconstruct(shots.scan(tmp_path)))
    assert (run["volumes"], run["flip_angle"]) == (2, 20)


def test_each_series_has_its_own_matrix(tmp_path):
    shots = Shots()
    gradient_echo(shots, range(-3, 3))
    epi(shots, 2)
    maps = rawsnr.reconstruct(shots.scan(tmp_path)).maps
    assert [maps[f"mean_set-{n}"].shape[1] for n in (1, 2)] == [6, SIZE]


@pytest.mark.parametrize("rows_read", [2, 9])
def test_a_train_that_was_stopped_is_no_series(tmp_path, rows_read):
    shots = Shots()
    epi(shots, 4)
    result = rawsnr.reconstruct(shots.scan(tmp_path, lines=3 * SIZE + rows_read))
    assert [run["volumes"] for run in runs(result)] == [3]
    assert any("aborted" in warning for warning in result.warnings)


def test_flyback_epi_is_epi(tmp_path):
    shots = Shots()
    epi(shots, 2, flyback=True)
    (run,) = runs(rawsnr.reconstruct(shots.scan(tmp_path)))
    assert run["epi"] and run["echo_spacing_s"] == approx(ECHO_SPACING + BLIP)


@pytest.mark.parametrize(("longer_te", "longer_tr"), [(0, 0), (0, 0.3), (0.02, 0.3)])
def test_stamps_outrank_soft_delays(tmp_path, longer_te, longer_tr):
    shots = Shots()
    for _ in range(8):
        excited = shots.excite(60)
        if longer_te:
            shots.soft_delay("TE", 0.002, longer_te)
        te_ms = 1000 * (shots.read(ROWS)[0] - excited)
        shots.soft_delay("TR", 0.05, longer_tr)
    result = rawsnr.reconstruct(shots.scan(tmp_path))
    (run,) = runs(result)
    assert run["tr_s"] == approx((shots.time + shots.late) / 8, abs=2.5e-3 / 7)
    assert run["te_ms"] == (None if longer_te else approx(te_ms))
    assert any("soft delay TE " in warning for warning in result.warnings) == bool(longer_te)
    assert assumed(run, "times")["value"] == ("as stamped" if longer_tr else "as written")


def test_times_without_stamps_are_not_confirmed(tmp_path):
    shots = Shots()
    epi(shots, 3)
    path = shots.scan(tmp_path, edit=lambda _, head: head.__setitem__("ticks", 0))
    (run,) = runs(rawsnr.reconstruct(path))
    assert run["tr_s"] == approx(shots.time / 3)
    assert [assumed(run, what)["confirmed"] for what in ("times", "time per volume (s)")] == [
        None
    ] * 2


@pytest.mark.parametrize(("mapping", "axes"), [("SAG", "zyx"), ("COR", "zxy")])
def test_an_orientation_mapping_names_the_headers_axes(tmp_path, mapping, axes):
    shots, places = Shots(axes), (-0.01, 0.01)
    shots.sequence.set_definition("OrientationMapping", mapping)
    gradient_echo(shots, ROWS, places=places)
    result = rawsnr.reconstruct(path := shots.scan(tmp_path))
    assert_markers(path, result, places)
    assert assumed(runs(result)[0], "orientation mapping")["confirmed"] is None


def test_slice_positions_in_the_headers_count_once(tmp_path):
    shots, places = Shots(), (-0.01, 0.0, 0.01)
    gradient_echo(shots, ROWS, places=places)
    plain = shots.scan(tmp_path / "plain")
    normal = read_headers(plain).placements[0].directions[2]

    def move(number, head):
        head["slice"] = number % 3
        head["position"] -= 1000 * places[number % 3] * normal

    assert_markers(plain, rawsnr.reconstruct(shots.scan(tmp_path / "moved", edit=move)), places)


def test_the_receiver_moves_the_field_of_view(tmp_path):
    shots = Shots(shift=(0.032, -0.016))
    gradient_echo(shots, ROWS)
    result = rawsnr.reconstruct(path := shots.scan(tmp_path))
    assert_markers(path, result)
    assert assumed(runs(result)[0], "shift of the field of view (mm)")["value"] == [-32, 16]


@pytest.mark.parametrize("places", [(-0.03, 0.03), (-0.047, -0.017, 0.013, 0.043)])
def test_multiband_slices_match_their_single_band_reference(tmp_path, places):
    shots, n_groups = Shots(depth=len(places) * THICKNESS), len(places) // 2
    for z in places:
        shots.excite(40, (z,))
        shots.read(ROWS)
    for group in [*range(n_groups)] * 3:
        shots.excite(40, places[group::n_groups])
        shots.read(ROWS, kz=np.arange(SIZE) % 2 / (2 * 0.06))
    result = rawsnr.reconstruct(path := shots.scan(tmp_path))
    (run,) = runs(result)
    assert (run["multiband"], run["volumes"]) == (2, 3)
    assert_markers(path, result, places)
    # Each slice holds one spot, so half a field of view away from it there is nothing.
    for image in np.moveaxis(result.maps["mean"], 2, 0):
        assert np.roll(image, SIZE // 2, 1).flat[image.argmax()] < 0.02 * image.max()


def test_a_short_3d_epi_after_many_reference_shots(tmp_path):
    shots, depth = Shots(depth=0.04), 0.04
    shots.label(REF=1)
    for partition in range(-4, 4):
        for row in ROWS:
            shots.excite(15)
            shots.read([row], kz=[partition / depth])
    shots.label(REF=0)
    for partition in [*range(-4, 4, 2)] * 3:
        shots.excite(15)
        shots.read(ROWS, kz=(partition + np.arange(SIZE) % 2) / depth)
    (series,) = describe_scan(shots.scan(tmp_path))["series"]
    assert (series["volumes"], series["acceleration"], series["three_d"]) == (3, 2, True)
