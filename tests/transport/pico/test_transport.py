"""The transport and the board's program on a real MicroPython, judged by the emulated pins.

Times are multiples of 40 ns, which are whole cycles at 125, 150 and 200 MHz.
"""

import os
from itertools import groupby
from random import Random

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ledctl.errors import AdapterFailedError, UsageError
from ledctl.transport.pins import Pins, Pwm
from ledctl.transport.wiring import Wiring

from fakes.pico_waves import (
    GP2,
    GP3,
    GP4,
    GP5,
    GP7,
    GP9,
    edges,
    level,
    pulses,
    pwm,
    steps_since,
    wave,
)  # fmt: skip
from helpers import MS, ROOT, US, periods


@pytest.fixture
def pico(any_pico):
    return any_pico


@pytest.fixture
def port(pico, connect):
    return connect(pico)


@pytest.fixture
def play(port):
    def play(*waves):
        port.play(*waves)
        port.drain()

    return play


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 10_000)), min_size=1, max_size=80))
@example([(1, 1), (2, 1)] * 300)
@example([(1, 8_000_000), (2, 1)])
def test_any_timed_steps_are_exact_whatever_the_processor_does(pico, play, drawn):
    timed = [(levels << 2, 40 * length) for levels, length in drawn]
    since = pico.chip.now
    play(wave(GP2 | GP3 | GP4, [*((levels, ns, ns) for levels, ns in timed), (0, US)]))
    merged = [(levels, sum(ns for _, ns in run)) for levels, run in groupby(timed, lambda s: s[0])]
    assert steps_since(pico, since)[1:] == merged


@pytest.mark.parametrize("rest", [0, GP2])
def test_a_train_adds_no_edge_as_it_takes_the_pin_and_gives_it_back(pico, port, play, rest):
    play(level(GP2, rest))
    since = pico.chip.now
    for _ in range(2):
        port.play(wave(GP2, [(rest ^ GP2, 2 * US, 75 * US), (rest, 500 * US)]))
    port.drain()
    assert [levels for _, levels in edges(pico, since)] == [rest ^ GP2, rest] * 2


@pytest.mark.parametrize("clock_hz", [None, 200_000_000])
@pytest.mark.parametrize(("lit_ns", "period_ns"), [(40, 3360), (3320, 3360), (MS, 100 * MS)])
def test_pwm_and_trains_are_exact_at_any_clock(pico, play, clock_hz, lit_ns, period_ns):
    pico.chip.clock_hz = clock_hz or pico.chip.clock_hz
    play(pwm(GP2, lit_ns, period_ns), pulses(GP3, 3))
    pico.run(5 * period_ns)
    assert set(periods(pico.chip, 2)) == {(lit_ns, period_ns)}
    assert periods(pico.chip, 3) == [(2 * US, 3 * US)] * 3


@pytest.mark.parametrize("pins", [GP2, GP2 | GP4])
def test_a_duty_changes_between_two_periods(pico, port, pins):
    timings = [(10 * US, 50 * US), (49 * US, 50 * US), (40, 20 * US), (150 * US, 200 * US)]
    for timing in timings:
        port.play(pwm(pins, *timing))
    port.drain()
    pico.run(MS)
    # Loading the new counts adds two or three cycles to one dark time.
    found = [timing for timing, _ in groupby(periods(pico.chip, 2))]
    assert found[::2] == timings
    for (lit_ns, period_ns), before in zip(found[1::2], timings, strict=False):
        assert (lit_ns, 0 < period_ns - before[1] <= 24) == (before[0], True)


@pytest.mark.parametrize(("lit", "dark"), [(GP2, 0), (0, GP2), (GP2 | GP3, GP4 | GP3)])
def test_pwm_meets_fully_lit_with_no_dark_gap_and_ends_with_a_whole_pulse(pico, play, lit, dark):
    mask, loop = lit | dark, [(lit, 90 * US), (dark, 10 * US)]
    play(level(mask, lit))
    since = pico.chip.now
    for each in (wave(mask, loop=loop), level(mask, lit), wave(mask, loop=loop), level(mask, dark)):
        play(each)
    steps = steps_since(pico, since)
    assert {step for step in steps if step[0] != lit} == {(dark, 10 * US)}
    assert min(ns for levels, ns in steps if levels == lit) == 90 * US
    assert (steps[-1], pico.chip.levels) == ((lit, 90 * US), dark)


@pytest.mark.parametrize("next_up", ["other PWM", "train", "strobe", "release"])
def test_pwm_that_gives_way_stops_dark_after_a_whole_pulse(pico, port, play, next_up):
    play(pwm(GP2, 10 * US, 100 * US))
    since = pico.chip.now
    if next_up == "release":
        port.release()
    elif next_up == "train":
        play(wave(GP2, [(0, US, US), (GP2, 10 * US, 10 * US), (0, US)]))
    else:
        play(pwm(GP2 | GP3, 10 * US, 100 * US, flashes=3 * (next_up == "strobe")))
    pico.run(MS)
    assert {ns for levels, ns in steps_since(pico, since, GP2)[1:] if levels} == {10 * US}


def test_ctrl_c_from_another_tool_cannot_cut_a_change_in_two(pico, port, play):
    play(level(GP2, 0))
    pico.after_write = lambda: pico.type(b"\x03")
    play(pulses(GP2, 5))
    assert (len(periods(pico.chip, 2)), pico.chip.levels) == (5, GP2)


def test_a_train_and_four_frequencies_leave_one_another_alone(pico, play):
    timings = {0: (8 * US, 40 * US), 1: (MS, 2 * MS), 3: (80, 96 * US), 28: (200 * US, 304 * US)}
    for pin, timing in timings.items():
        play(pwm(1 << pin, *timing))
    play(pulses(GP2, 3, 5 * MS))
    assert {pin: set(periods(pico.chip, pin)) for pin in timings} == {
        pin: {timing} for pin, timing in timings.items()
    }
    assert periods(pico.chip, 2) == [(2 * US, 3 * US)] * 3
    with pytest.raises(AdapterFailedError, match="four earlier PWM outputs are still running"):
        play(pwm(GP4, MS, 2 * MS))


def test_the_levels_of_several_leds_move_at_one_instant_even_when_first_driven(pico, play):
    for levels in (GP2 | GP3 | GP9, GP4, 0):
        play(*(level(pins, levels & pins) for pins in (GP2 | GP3, GP4, GP9)))
    assert [levels for _, levels in edges(pico)] == [GP2 | GP3 | GP9, GP4, 0]


def test_the_pwm_of_several_leds_starts_in_one_cycle_and_ends_within_a_period(pico, play):
    play(pwm(GP2, 200 * US, MS), pwm(GP3, 800 * US, MS), pwm(GP9, 40 * US, MS), level(GP4, GP4))
    first = {pin: edges(pico, 0, pin)[0][0] for pin in (GP2, GP3, GP9, GP4)}
    assert first[GP2] == first[GP3] == first[GP9] == pytest.approx(first[GP4], abs=50 * US)
    play(*(level(pin, 0) for pin in first))
    last = [edges(pico, 0, pin)[-1][0] for pin in first]
    assert (max(last) - min(last) < 3 * MS, pico.chip.levels) == (True, 0)


def test_a_hold_delays_only_its_own_pins(pico, port):
    port.play(level(GP2, GP2, 50 * MS))
    port.play(level(GP3, GP3, 80 * MS))
    port.play(level(GP2, 0))
    port.drain()
    (start, _), (other, _), (end, _) = edges(pico)
    assert other - start < MS
    assert 50 * MS <= end - start < 51 * MS
    assert pico.chip.now - other >= 80 * MS


def test_a_hold_counts_from_when_a_late_waveform_really_played(pico, port):
    for _ in range(10):  # these take longer than their nominal time
        port.play(pulses(GP3, 1))
    port.play(level(GP2, GP2, 20 * MS))
    port.wait(20 * MS)
    port.play(level(GP2, 0))
    port.drain()
    assert steps_since(pico, 0, GP2)[1][1] >= 20 * MS
    assert 5 * MS < port.late_ns < 100 * MS


def test_turning_slow_pwm_off_does_not_hold_up_other_pins(pico, port):
    port.play(pwm(GP2, 90 * MS, 100 * MS), level(GP3, 0))
    port.wait(10 * MS)
    port.play(level(GP2, 0, 30 * MS))
    port.wait(10 * MS)
    port.play(level(GP3, GP3))
    port.play(level(GP2, GP2))
    port.drain()
    (start, _), (other, _), (dark, _), (lit, _) = edges(pico)
    assert (other - start, dark - start) == (pytest.approx(20 * MS, abs=MS), 90 * MS)
    assert lit - dark >= 30 * MS


def test_edges_keep_to_the_nominal_clock_through_syncs_and_collections(pico, port):
    for flash in range(150):
        port.play(level(GP2, GP2), flash_ns=11 * MS)
        port.wait(MS)
        port.play(level(GP2, 0))
        if flash % 40 == 20:
            port.sync()
        port.wait(14 * MS)
    port.drain()
    times = [at for at, _ in edges(pico)]
    assert [at - times[0] for at in times] == pytest.approx(
        [(15 * flash + part) * MS for flash in range(150) for part in (0, 1)], abs=100 * US
    )
    assert port.late_ns == 0


def test_a_short_first_wait_is_kept_however_much_there_is_to_set_up(pico, port):
    port.play(pwm(GP2, MS, 2 * MS), pwm(GP4, MS, 2 * MS), level(GP3, GP3))
    port.wait(MS)
    port.play(level(GP3, 0))
    port.drain()
    assert steps_since(pico, 0, GP3)[1] == (GP3, pytest.approx(MS, abs=100 * US))


def test_a_wait_after_pulse_trains_is_not_used_up_by_them(pico, port):
    for _ in range(10):
        port.play(pulses(GP3, 1, 0))
    port.play(level(GP2, GP2))
    port.wait(5 * MS)
    port.play(level(GP2, 0))
    port.drain()
    assert steps_since(pico, 0, GP2)[1][1] == pytest.approx(5 * MS, abs=100 * US)
    assert port.lost_ns == 0


def test_a_wait_after_the_end_of_slow_pwm_is_not_used_up_by_it(pico, port):
    port.play(pwm(GP3, 10 * MS, 20 * MS), level(GP2, 0))
    port.wait(25 * MS)
    port.play(level(GP3, 0), level(GP2, GP2))
    port.wait(5 * MS)
    port.play(level(GP2, 0))
    port.drain()
    assert steps_since(pico, 0, GP2)[1][1] == pytest.approx(5 * MS, rel=0.1)


@pytest.mark.parametrize("pin", ["GP2", "!GP2"])
@pytest.mark.parametrize("stalled_flash", [9, 10])
def test_a_stall_lengthens_one_gap_and_changes_no_flash(pico, port, play, pin, stalled_flash):
    wiring = Wiring((("en", pin),))
    dark, lit = wiring.to_pins(0), wiring.to_pins(1)
    play(level(GP2, dark))
    since = pico.chip.now
    for flash in range(20):
        port.play(level(GP2, lit), flash_ns=11 * MS)
        port.wait(4 * MS)
        port.flush()
        port.wait(6 * MS)
        port.play(level(GP2, dark))
        port.wait(10 * MS)
        if flash == stalled_flash:
            pico.stall_ns = 70 * MS
    port.drain()
    steps = steps_since(pico, since, GP2)[1:]
    *gaps, long_gap = sorted(ns for levels, ns in steps if levels == dark)
    ten_ms = pytest.approx(10 * MS, abs=100 * US)
    assert ([ns for levels, ns in steps if levels == lit], gaps) == ([ten_ms] * 20, [ten_ms] * 18)
    assert port.lost_ns == pytest.approx(long_gap - 10 * MS, abs=MS)


def test_a_sync_in_mid_flash_changes_no_flash(pico, port):
    port.play(level(GP2, GP2), flash_ns=11 * MS)
    port.wait(MS)
    port.sync()
    pico.stall_ns = 70 * MS
    port.wait(MS)
    port.play(level(GP2, 0))
    port.drain()
    assert steps_since(pico, 0, GP2)[1][1] == pytest.approx(2 * MS, abs=100 * US)


def test_edges_that_come_faster_than_the_board_reads_them_are_never_rushed(pico, port):
    for step in range(60):
        is_lit = step % 2 == 0
        port.play(level(GP2, GP2 if is_lit else 0), flash_ns=11 * MS if is_lit else 0)
        port.wait(700 * US)
    port.drain()
    steps = steps_since(pico, 0, GP2)[1:]
    assert [ns for on, ns in steps if on] == [pytest.approx(700 * US, abs=100 * US)] * 30
    assert min(ns for on, ns in steps if not on) > 600 * US


@pytest.mark.parametrize(
    "each",
    [
        lambda step: pwm(GP2, (1 + step) * US, 200 * US),
        lambda _: pulses(GP2, 18),
    ],
    ids=["duties", "trains"],
)
def test_the_port_keeps_up_with_changes_as_close_as_its_engine_allows(port, each):
    kind = port.identify()
    for step in range(60):
        least_ns = kind.engine.least_ns(kind, port.pins or Pins(), each(step))
        port.play(each(step))
        port.wait(least_ns - each(step).lead_ns)
    port.drain()
    assert port.late_ns < 12 * MS


@pytest.mark.parametrize("pins", [GP2, GP2 | GP9, GP2 | GP3 | GP7 | GP9])
@pytest.mark.parametrize(
    ("lit_ns", "period_ns", "chunks"),
    [
        (250 * US, 5 * MS, [2, 10, 3] * 2 + [9, 1]),
        (1001, 100_003, [100] * 5),
        (MS, 35 * MS, [1] * 16),
    ],
)
def test_a_strobe_has_exactly_its_flashes_while_other_pins_play(
    pico, port, pins, lit_ns, period_ns, chunks
):
    for flashes in chunks:
        port.play(pwm(pins, lit_ns, period_ns, flashes=flashes))
        between = pulses(GP5, 14, 0)
        port.wait(flashes * period_ns - between.lead_ns)
        port.play(between)
        port.sync()
    port.play(level(pins, 0))
    port.drain()
    times = [at for at, _ in edges(pico, 0, GP2)]
    assert [at - times[0] for at in times] == pytest.approx(
        [flash * period_ns + part for flash in range(sum(chunks)) for part in (0, lit_ns)], abs=500
    )
    assert [at for at, _ in edges(pico, 0, pins & GP9 or GP2)] == pytest.approx(times, abs=8)
    assert len(periods(pico.chip, 5)) >= 14 * len(chunks) - len(chunks)
    assert {lit for lit, _ in periods(pico.chip, 5)[:14]} == {2 * US}


def test_two_strobes_keep_their_own_times_and_polarities(pico, port, play):
    play(level(GP2, 0), level(GP3, GP3))
    since = pico.chip.now
    inverted = wave(GP3, loop=[(0, MS), (GP3, 3 * MS)], flashes=5)
    for _ in range(4):
        port.play(pwm(GP2, 400 * US, 2 * MS, flashes=10), inverted)
        port.wait(20 * MS)
    port.drain()
    assert [ns for on, ns in steps_since(pico, since, GP2) if on] == [400 * US] * 40
    assert [ns for on, ns in steps_since(pico, since, GP3) if not on] == [MS] * 20
    assert edges(pico, since)[0][1] == GP2


def test_after_the_host_has_stalled_a_strobe_does_not_hold_up_other_pins_for_good(pico, port):
    for chunk in range(30):
        port.play(pwm(GP2, MS, 10 * MS, flashes=2))
        for _ in range(2):
            port.wait(9 * MS)
            port.play(level(GP3, GP3))
            port.wait(MS)
            port.play(level(GP3, 0))
        if chunk == 5:
            pico.stall_ns = 300 * MS
    port.drain()
    assert [ns for on, ns in steps_since(pico, 0, GP2) if on] == [MS] * 60
    assert periods(pico.chip, 3)[-20:] == [pytest.approx((MS, 10 * MS), abs=200 * US)] * 20
    assert 200 * MS < port.late_ns < 300 * MS


def test_another_waveform_cuts_a_strobe_short(pico, port):
    port.play(pwm(GP2 | GP9, 30 * MS, 50 * MS, flashes=1))
    port.wait(10 * MS)
    port.play(level(GP2 | GP9, 0))
    port.drain()
    pico.run(60 * MS)
    assert steps_since(pico, 0)[1:] == [(GP2 | GP9, pytest.approx(10 * MS, abs=MS))]


@pytest.mark.parametrize("off_after_ms", [1, 7, 19])
def test_turning_off_one_led_of_a_strobe_leaves_its_partner_s_flashes_whole(
    pico, port, off_after_ms
):
    port.play(pwm(GP2 | GP9, 2 * MS, 5 * MS, flashes=4))
    port.wait(off_after_ms * MS)
    port.play(level(GP9, 0))
    port.wait((20 - off_after_ms) * MS)
    for _ in range(2):
        port.play(pwm(GP2, 2 * MS, 5 * MS, flashes=4))
        port.wait(20 * MS)
    port.drain()
    steps = steps_since(pico, 0, GP2)[1:]
    assert [ns for on, ns in steps if on] == [2 * MS] * 12
    assert min(ns for on, ns in steps if not on) == pytest.approx(3 * MS, abs=US)
    assert len(edges(pico, 0, GP9)) == 2 * (1 + off_after_ms // 5)


def test_a_pin_can_leave_a_running_strobe_for_another(pico, port):
    port.play(pwm(GP2 | GP9, 30 * MS, 50 * MS, flashes=1))
    port.wait(10 * MS)
    port.play(level(GP9, 0))
    port.wait(10 * MS)
    port.play(pwm(GP9, 20 * MS, 30 * MS, flashes=1))
    port.wait(30 * MS)
    port.drain()
    assert [ns for on, ns in steps_since(pico, 0, GP2) if on] == [30 * MS]
    lit_ns = [ns for on, ns in steps_since(pico, 0, GP9) if on]
    assert lit_ns == [pytest.approx(10 * MS, abs=2 * MS), 20 * MS]


def test_strobes_end_dark_when_the_host_dies_and_the_next_host_can_strobe(pico, port, connect):
    for _ in range(10):
        port.play(pwm(GP2, 4 * MS, 5 * MS, flashes=2), pwm(GP3, 4 * MS, 5 * MS, flashes=2))
        port.wait(10 * MS)
    port.close()
    pico.execute("pass")
    pico.run(100 * MS)
    assert ({ns for on, ns in steps_since(pico, 0) if on}, pico.chip.levels) == ({4 * MS}, 0)
    port = connect(pico)
    port.play(pwm(GP4, MS, 5 * MS, flashes=3))
    port.drain()
    pico.run(30 * MS)
    assert len(edges(pico, 0, GP4)) == 6


def test_a_pin_that_a_resistor_holds_high_is_taken_with_no_edge(pico, play):
    if not hasattr(pico.chip, "mcu"):
        pytest.skip("this emulator has no resistors")
    pico.chip = type(pico.chip)(pulled_up=GP2 | 1 << 26)
    play(level(GP2, GP2), wave(1 << 26, loop=[(0, 10 * US), (1 << 26, 90 * US)]))
    assert edges(pico, 0, GP2) == []
    assert {ns for on, ns in steps_since(pico, 0, 1 << 26) if not on} == {10 * US}


def test_release_leaves_no_pad_that_can_stay_high(pico, port, play):
    play(level(GP2, GP2), wave(GP3, loop=[(0, 10 * US), (GP3, 90 * US)]))
    port.release()
    assert pico.chip.levels == 0
    if "RP2350" in pico.uname:  # pads_bank0.h: isolated, input off, pulled down
        assert [pico.chip.peek(0x40038004 + 4 * pin) for pin in (2, 3)] == [0x116] * 2


def test_memory_and_kept_strings_stay_flat_over_changes_of_every_kind(pico, connect):
    def change(rounds):
        port = connect(pico)
        for step in range(rounds):
            port.play(level(GP3, GP3 * (step % 2)), pwm(GP2, (1 + step) * US, 200 * US))
            port.play(pulses(GP4, 1 + step % 5), pwm(GP5, US, 20 * US, flashes=1 + step))
            port.drain()
        port.close()
        return pico.memory()

    used, strings = change(2)
    used_later, strings_later = change(40)
    assert (used_later < used + 512, strings_later) == (True, strings)


@pytest.mark.parametrize("seed", range(int(os.environ.get("PICO_SEEDS", 1))))
def test_any_mixture_of_changes_reads_back_and_never_waits_in_vain(pico, connect, seed):
    random, port = Random(f"{seed} {pico.uname}"), connect(pico)
    kind, strobes = port.identify(), set()

    def any_wave(mask):
        lit, dark = (mask & random.getrandbits(12) for _ in range(2))
        lit_ns, dark_ns = random.choices([200 * US, 400 * US, 3 * MS], k=2)
        if lit == dark or random.random() < 0.3:
            return pulses(mask, 2) if mask.bit_count() == 1 and lit else level(mask, dark, lit_ns)
        flashes = random.choice([0, 0, 4]) * (len(strobes - {mask}) < 2)
        strobes.add(mask) if flashes else strobes.discard(mask)
        return wave(mask, loop=[(lit, lit_ns), (dark, dark_ns)], flashes=flashes)

    for _ in range(40):
        masks = random.sample([1, 2, GP2 | GP3, GP4, GP5 | 64 | GP7, GP9], random.randint(1, 3))
        waves = [any_wave(mask) for mask in masks]
        try:
            kind.engine.check(kind, port.pins or Pins(), *waves)
        except UsageError:
            strobes.update(masks)
            continue
        began = pico.chip.now
        for _ in range(random.choice([1, 1, 2])):
            port.play(*waves)
            port.wait(random.choice([0, MS, waves[0].hold_ns]))
        ending = random.choice([port.flush, port.flush, port.sync, port.drain, None])
        (ending or port.drain)()
        if not ending:
            pins = port.pins
            port.close()
            port.resume(pins, 0)
            assert port.pins == pins
        assert pico.chip.now - began < 1000 * MS
    port.release()
    assert pico.chip.levels == 0


# What 0.2.0 sent for PWM beside a steady pin, for select lines with PWM, and for a level.
ORDERS_OF_0_2_0 = """[["pwm", 50, 12, 8, 4, 1873, 4373, 795914354, 50],
["pwm", 1000, 192, 128, 192, 31247, 93747, 390379666, 1000],
["hold", 1, 512, 512]]"""


@pytest.mark.parametrize("any_pico", ["pico1"], indirect=True)
def test_leds_that_the_previous_release_lit_are_taken_over_with_no_flash(pico, port, play):
    source = (ROOT / "tests/data/pico/board_program-0.2.0.txt").read_text("utf-8")
    pico.execute(f"_ledctl_0123abcd = {{}}; exec({source!r}, _ledctl_0123abcd)")
    pico.execute(f"_ledctl_0123abcd['run']({ORDERS_OF_0_2_0!r}, True)")
    since = pico.chip.now
    pwms = (Pwm(GP2, 15 * US, 50 * US), Pwm(64 | GP7, 250 * US, MS))
    saved = Pins(GP2 | GP3 | 64 | GP7 | GP9, GP3 | GP7 | GP9, pwms)
    port.resume(saved, 0)
    assert port.pins == saved
    play(wave(GP2 | GP3, loop=[(GP2 | GP3, 30 * US), (GP3, 20 * US)]), pwm(GP4, MS, 2 * MS))
    assert [lit for lit, _ in groupby(lit for lit, _ in periods(pico.chip, 2))] == [15_000, 30_000]
    assert max(period for _, period in periods(pico.chip, 2)) <= 50 * US + 24
    assert (set(periods(pico.chip, 6)), edges(pico, since, GP3 | GP9)) == ({(250 * US, MS)}, [])
    port.close()
    assert b"0123abcd" not in pico.execute("print(dir())")
