"""Flip angles, bands and roles of pulses, against closed forms and what each sequence intends."""

import numpy as np
import pypulseq as pp
import pytest
from pytest import approx

from rawsnr.io.pulseq.blocks import read_blocks
from rawsnr.io.pulseq.playback import play
from tests.pulseq_scans import FOV, SYSTEM, THICKNESS

SIZE = 8
ROWS = np.arange(SIZE) - SIZE // 2
READ = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=6.4e-4, system=SYSTEM)
ADC = pp.make_adc(SIZE, duration=READ.flat_time, delay=READ.rise_time)


def lobe(axis, area):
    return pp.make_trapezoid(axis, area=area or 1e-9, duration=1.5e-3, system=SYSTEM)


def sinc(flip, place=0.0, axis="z", bands=(0.0,), **settings):
    """A pulse and its gradient, and the area that rephases it."""
    rf, select, rephase = pp.make_sinc_pulse(
        np.radians(flip),
        duration=2e-3,
        slice_thickness=THICKNESS,
        apodization=0.5,
        return_gz=True,
        system=SYSTEM,
        **settings,
    )
    rf.freq_offset, select.channel = select.amplitude * place, axis
    turns = np.outer(rf.t - rf.center, bands) * select.amplitude
    rf.signal = rf.signal * np.exp(2j * np.pi * turns).sum(axis=1)
    return (rf, select), rephase.area


def hard(flip, **settings):
    return pp.make_block_pulse(np.radians(flip), duration=5e-4, system=SYSTEM, **settings)


def read_row(sequence, row, rephase=0.0, spoil=900.0, adc=True):
    sequence.add_block(lobe("x", -READ.area / 2), lobe("y", row / FOV), lobe("z", rephase))
    sequence.add_block(READ, *[ADC] * adc)
    sequence.add_block(lobe("x", -READ.area / 2), lobe("y", -row / FOV), lobe("z", spoil))


@pytest.fixture
def played(tmp_path):
    def played(sequence, old=True):
        """Format 1.4 states no pulse's use."""
        sequence.write(str(tmp_path / "a.seq"), v141_compat=old)
        return play(read_blocks(tmp_path / "a.seq"), 0)

    return played


def uses(playback):
    return "".join("erp"[use] for use in playback.pulses["use"])


def assert_rows(playback, rows):
    """The middle of each ADC lies on its row, and at the centre along x and z."""
    middles = playback.k + [playback.windows[w].k.mean(axis=0) for w in playback.window]
    assert middles == approx(np.outer(rows, [0, 1 / FOV, 0]), abs=0.3)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("weights", [(1, 1), (1, 2, 1), (1, 3, 3, 1)])
@pytest.mark.parametrize("bipolar", [False, True])
def test_the_parts_of_a_binomial_pulse_add_up(played, weights, bipolar, old):
    sequence = pp.Sequence(SYSTEM)
    for row in ROWS:
        for number, weight in enumerate(weights):
            if number and not bipolar:
                sequence.add_block(lobe("z", 2 * sinc(1)[1]))
            sign = (-1) ** (number * bipolar)
            (rf, select), rephase = sinc(60 * weight / sum(weights), 0.02 * sign, use="excitation")
            rf.phase_offset = (row**2 - 2 * np.pi * rf.freq_offset * rf.center) % (2 * np.pi)
            sequence.add_block(rf, pp.scale_grad(select, sign))
        read_row(sequence, row, sign * rephase)
    playback = played(sequence, old)
    assert playback.pulses["flip"] == approx([60] * SIZE, abs=0.1)
    assert playback.pulses["place_m"] == approx(np.tile([0, 0, 0.02], (SIZE, 1)), abs=1e-6)
    assert playback.pulses["time"][0] == approx((playback.time[0] - 1.5e-3) / 2, abs=2e-6)
    assert_rows(playback, ROWS)


def test_parts_about_different_axes_follow_bloch(played):
    sequence = pp.Sequence(SYSTEM)
    for phase in (0, np.pi / 2):
        sequence.add_block(hard(60, phase_offset=phase))
    read_row(sequence, 0)
    # Each leaves cos 60° of the longitudinal magnetisation.
    assert played(sequence).pulses["flip"] == approx([np.degrees(np.arccos(0.25))], abs=0.01)


def test_a_spectral_spatial_pulse_selects_one_slice(played):
    lobe_rf = np.sinc(np.linspace(-2, 2, 600)) * np.hanning(600)
    shape = np.concatenate([np.r_[np.zeros(100), w * lobe_rf, np.zeros(900)] for w in (1, 2, 1)])
    rf = pp.make_arbitrary_rf(shape, np.radians(40), system=SYSTEM)
    corners = np.add.outer([0, 1600, 3200], [0, 100, 700, 800, 900, 1500]).ravel()
    strength = 4 / 6e-4 / 0.02
    select = pp.make_extended_trapezoid(
        "z",
        amplitudes=strength * np.array([0, 1, 1, 0, -1, -1] * 3 + [0]),
        times=np.r_[corners, 4800] * 1e-6,
        system=SYSTEM,
    )
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(rf, select)
    read_row(sequence, 0, strength * 3.5e-4)
    (pulse,) = played(sequence).pulses
    assert pulse["bands"] == 1 and pulse["flip"] == approx(40, abs=0.1)
    assert pulse["thickness_m"] == approx(0.02, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_bands_lie_where_they_were_put(played, seed):
    random = np.random.default_rng(seed)
    bands = np.arange(seed + 1) * random.uniform(0.015, 0.04) - random.uniform(0, 0.05)
    flip, shift = random.uniform(5, 90), random.uniform(-0.03, 0.03)
    events, rephase = sinc(flip, shift, bands=bands)
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(*events)
    read_row(sequence, 0, rephase)
    playback = played(sequence)
    assert playback.band_places_m(0) == approx(np.outer(bands + shift, [0, 0, 1]), abs=1e-4)
    assert playback.pulses["flip"][0] == approx(flip, rel=0.02)  # the bands disturb each other


def test_stripes_along_the_readout_are_no_slices(played):
    sequence = pp.Sequence(SYSTEM)
    for row in ROWS:
        events, rephase = sinc(90, axis="x", bands=(-0.03, 0.03))
        sequence.add_block(*events)
        sequence.add_block(lobe("x", rephase), lobe("z", 500))
        sequence.add_block(*sinc(180, 0.012)[0])
        read_row(sequence, row, 500)
    playback = played(sequence)
    assert uses(playback) == "er" * SIZE and playback.pulses["bands"].max() == 1
    assert playback.pulses["place_m"][0] == approx([0, 0, 0.012], abs=1e-5)
    assert_rows(playback, ROWS)


def prepare(sequence, kind):
    events = {
        "fat": [pp.make_gauss_pulse(np.radians(110), duration=8e-3, freq_offset=-425)],
        "hard inversion": [hard(180)],
        "adiabatic": [pp.make_adiabatic_pulse("hypsec", duration=0.01, dwell=1e-5)],
        "band": sinc(90, 0.06, "y")[0],
    }
    sequence.add_block(*events[kind])
    sequence.add_block(lobe("z", 700), pp.make_delay(0.01))


@pytest.mark.parametrize("kind", ["fat", "hard inversion", "adiabatic", "band"])
def test_excitations_of_any_angle_after_a_preparation(played, kind):
    sequence = pp.Sequence(SYSTEM)
    for flip in (4, 60, 120):
        events, rephase = sinc(flip)
        for number, row in enumerate([0, *ROWS]):  # the first is a dummy
            prepare(sequence, kind)
            sequence.add_block(*events)
            read_row(sequence, row, rephase, adc=number > 0)
    playback = played(sequence)
    assert uses(playback) == "pe" * 3 * (SIZE + 1)
    flips = playback.pulses["flip"]
    assert flips[playback.excitation] == approx(np.repeat([4, 60, 120], SIZE), abs=0.01)
    assert flips[0] == approx({"fat": 110, "band": 90}.get(kind, 180), rel=0.06)
    assert_rows(playback, np.tile(ROWS, 3))


@pytest.mark.parametrize("skipped", [0, 1, 2])
@pytest.mark.parametrize("angles", [(180,) * 4, (140, 80, 60, 70), (90,) * 4])
def test_a_turbo_spin_echo_refocuses_at_any_angle(played, angles, skipped):
    """With one echo skipped, it is also the twice-refocused echo of diffusion imaging."""
    sequence, shots = pp.Sequence(SYSTEM), ROWS.reshape(4, 2).T
    for rows in shots:
        prepare(sequence, "fat")
        events, rephase = sinc(90)
        sequence.add_block(*events)
        sequence.add_block(lobe("x", READ.area / 2), lobe("z", rephase + 400))
        for echo, (angle, row) in enumerate(zip(angles, rows, strict=True)):
            sequence.add_block(*sinc(angle)[0])
            sequence.add_block(lobe("y", row / FOV), lobe("z", 400))
            sequence.add_block(READ, *[ADC] * (echo >= skipped))
            sequence.add_block(lobe("y", -row / FOV), lobe("z", 400))
    playback = played(sequence)
    assert uses(playback) == "perrrr" * 2
    assert_rows(playback, shots[:, skipped:].ravel())


@pytest.mark.parametrize("diffusion", [0, 1500])
def test_spin_echo_epi_with_hard_pulses_and_a_navigator(played, diffusion):
    sequence = pp.Sequence(SYSTEM)
    for _ in range(2):
        sequence.add_block(hard(90))
        read_row(sequence, 0, spoil=diffusion)
        sequence.add_block(hard(180))
        sequence.add_block(lobe("x", -READ.area / 2), lobe("y", -2 / FOV), lobe("z", diffusion))
        for line in range(6):
            sequence.add_block(pp.scale_grad(READ, (-1) ** line), ADC)
            sequence.add_block(lobe("y", 1 / FOV))
    playback = played(sequence)
    assert uses(playback) == "erer"
    assert_rows(playback, [0, *range(-2, 4)] * 2)


@pytest.mark.parametrize("flip", [40, 110])
@pytest.mark.parametrize("dummies", [0, 3])
def test_balanced_ssfp_is_neither_composite_nor_refocused(played, flip, dummies):
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(hard(flip / 2), pp.make_delay(3e-3))
    for number, row in enumerate([0] * dummies + [*ROWS]):
        sequence.add_block(hard(flip, phase_offset=np.pi * (number % 2 == 0)))
        read_row(sequence, row, spoil=0, adc=number >= dummies)
    playback = played(sequence)
    excitations = playback.pulses[playback.excitation]
    assert excitations["flip"] == approx([flip] * SIZE, abs=0.01)
    assert playback.time - excitations["time"] == approx([1.75e-3] * SIZE)
    assert_rows(playback, ROWS)


def test_a_sampled_gradient_has_the_area_of_its_steps_whatever_came_before(played):
    """Older formats do not state a shape's first value, and one shape may follow many others."""
    sequence, steps = pp.Sequence(SYSTEM), np.arange(20) + 0.5
    up = pp.make_arbitrary_grad("z", 4e4 * steps, first=0, last=8e5, system=SYSTEM)
    down = pp.make_arbitrary_grad("z", 4e4 * steps[::-1], first=8e5, last=0, system=SYSTEM)
    sequence.add_block(hard(10))
    for events in ([up], [down], [up], [down], [ADC]):
        sequence.add_block(*events)
    assert played(sequence).k[0] == approx([0, 0, 2 * 8e5 * 2e-4], abs=1e-3)
