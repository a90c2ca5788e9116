"""Levels, holds, waits and strobes on the pins of fake FTDI chips, on a virtual clock."""

from itertools import pairwise
from random import Random

import pytest
from ftdi_rig import READINGS
from pytest import approx

from ledctl import UsageError, chips
from ledctl.common.waveform import Step, Waveform
from ledctl.protocol import OFF, Lines, Setting, encode
from ledctl.transport.base import SLICE_NS
from ledctl.transport.wiring import Wiring

from helpers import MS, US, periods, shown, watch_port

FT232H, FT4232H_C, FT_X, FT232R = ("232h", 1), ("4232h", 3), ("ft-x", 1), ("232r", 1)
STREAMERS = [FT232H, FT4232H_C, FT_X]
each_streamer = pytest.mark.parametrize("adapter", STREAMERS)
each_adapter = pytest.mark.parametrize("adapter", [*STREAMERS, FT232R])


def on(*bits):
    return tuple("en" if bit in bits else "" for bit in range(8))


def level(bit, is_high, hold_ns=0):
    return Waveform(on(bit), (Step(is_high << bit, hold_ns),))


def loop(bit, lit_ns, dark_ns, flashes=0):
    return Waveform(on(bit), loop=(Step(1 << bit, lit_ns), Step(0, dark_ns)), flashes=flashes)


def edges(rig, bit):
    return [at for (_, a), (at, b) in pairwise(rig.port.changes()) if (a ^ b) >> bit & 1]


def widths(rig, bit):
    """The high times and the low times on a pin."""
    found = [end - start for start, end in pairwise(edges(rig, bit))]
    return found[::2], found[1::2]


def wait(rig, ns):
    for start_ns in range(0, ns, SLICE_NS):
        rig.transport.wait(min(SLICE_NS, ns - start_ns))


def strobe(rig, bit, lit_ns, dark_ns, count):
    """In chunks of about 20 ms."""
    chunk = max(1, 20 * MS // (lit_ns + dark_ns))
    for done in range(0, count, chunk):
        rig.start(wave := loop(bit, lit_ns, dark_ns, min(chunk, count - done)))
        wait(rig, wave.hold_ns)


def exactly(ns, count):
    return [approx(ns, rel=0.01, abs=US)] * count


def grain_ns(rig):
    return rig.kind.engine.grain(rig.kind, rig.pins)[0]


@each_adapter
@pytest.mark.parametrize("was_driven", [(), (3,), (3, 5, 6)])
def test_levels_change_at_one_instant(new_rig, adapter, was_driven):
    rig = new_rig(*adapter)
    for bit in was_driven:
        rig.start(level(bit, 0))
    rig.start(*(level(bit, 1, MS) for bit in (3, 5, 6)))
    rig.start(*(level(bit, 0, 50 * MS) for bit in (3, 5, 6)))
    rig.transport.drain()
    assert edges(rig, 3) == edges(rig, 5) == edges(rig, 6)
    assert len(edges(rig, 3)) == 2


@each_streamer
def test_pwm_and_levels_start_at_one_instant(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(loop(3, 250 * US, 750 * US), loop(5, 500 * US, 500 * US), level(6, 1))
    rig.run(20 * MS)
    assert edges(rig, 3)[0] == edges(rig, 5)[0] == edges(rig, 6)[0]
    assert [rig.measured(bit, 0)[0] for bit in (3, 5)] == approx([25, 50], rel=0.02)


@each_streamer
def test_trains_follow_one_another_without_waiting_for_a_latch(new_rig, adapter):
    rig, zled = new_rig(*adapter), chips.find("zled7012")
    (wave,) = encode(zled, Setting(3), OFF, Lines())
    rig.start(level(3, 0, MS), level(5, 0, MS))
    rig.start(*(Wiring((("en", pin),)).route(wave) for pin in ("D3", "D5")))
    rig.transport.drain()
    assert edges(rig, 5)[0] - edges(rig, 3)[-1] < 50 * US
    assert [shown(watch_port(rig.port, "zled7012", [bit]))[-1] for bit in (3, 5)] == [3, 3]


@each_adapter
def test_a_hold_delays_only_its_own_pins_and_drain_waits_it_out(usb, new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 0), level(5, 0))
    rig.transport.drain()
    rig.start(level(3, 1, 30 * MS))
    rig.start(level(5, 1))
    rig.start(level(3, 0, 40 * MS))
    rig.transport.drain()
    (rise, fall), (other,) = edges(rig, 3), edges(rig, 5)
    assert other - rise < 200 * US
    assert fall - rise == approx(30 * MS, rel=0.1)
    # The requests that confirm the end take a few frames on full-speed USB.
    assert 40 * MS <= usb.now - fall < 45 * MS
    assert rig.transport.late_ns == approx(30 * MS, rel=0.02)


@each_adapter
def test_a_wait_counts_from_when_a_late_change_really_played(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 0))
    rig.transport.drain()
    rig.start(level(3, 1, 30 * MS))
    rig.start(level(3, 0))
    wait(rig, 100 * MS)
    rig.start(level(3, 1))
    rig.transport.drain()
    assert widths(rig, 3)[1] == [approx(100 * MS, abs=200 * US)]
    assert (rig.transport.late_ns, rig.transport.lost_ns) == (approx(30 * MS, rel=0.01), 0)


@pytest.mark.parametrize(
    ("adapter", "reading"),
    [*((FT232H, each) for each in READINGS), *((each, "likely") for each in (FT_X, FT232R))],
)
def test_a_thousand_rounds_of_levels_and_waits_do_not_drift(new_rig, adapter, reading):
    rig = new_rig(*adapter, reading=reading)
    rig.start(level(3, 0))
    rig.transport.drain()
    for _ in range(1000):
        for is_high, ns in ((1, MS), (0, 9 * MS)):
            rig.start(level(3, is_high))
            rig.transport.wait(ns)
    rig.transport.drain()
    highs, _ = widths(rig, 3)
    assert highs == [approx(MS, abs=grain_ns(rig))] * 1000
    # The pauses that nobody has measured add about as much doubt as a crystal does.
    assert edges(rig, 3)[-2] - edges(rig, 3)[0] == approx(9990 * MS, rel=150e-6)


@each_streamer
@pytest.mark.parametrize("freq_hz", [200, 5e3])
def test_beside_pwm_an_edge_keeps_its_time_to_the_grain(new_rig, adapter, freq_hz):
    rig = new_rig(*adapter)
    rig.start(level(3, 0))
    rig.pwm(50, freq_hz)
    rig.transport.drain()
    for index in range(20):
        rig.start(level(3, 1 - index % 2))
        wait(rig, 7_300 * US)
        rig.transport.sync()
    rig.transport.drain()
    errors = [at - edges(rig, 3)[0] - n * 7_300 * US for n, at in enumerate(edges(rig, 3))]
    assert grain_ns(rig) / 2 < max(errors) <= 1.03 * grain_ns(rig) + 100 * US
    assert all(whole == approx(1e9 / freq_hz, rel=0.03) for _, whole in periods(rig.port, 1))


@each_adapter
@pytest.mark.parametrize("chip", ["zled7012", "aw9364"])
def test_changes_that_are_least_ns_apart_are_not_late(new_rig, adapter, chip):
    rig = new_rig(*adapter)
    pin = "D0" if adapter == FT232R else "D5"
    rig.level(chip, 1, None, pin)
    rig.transport.drain()
    for goal in range(2, 14):
        (wave,) = encode(chips.find(chip), Setting(goal), Setting(goal - 1), Lines())
        wave = Wiring((("en", pin),)).route(wave)
        least_ns = rig.kind.engine.least_ns(rig.kind, rig.pins, wave)
        rig.start(wave)
        rig.transport.wait(least_ns + wave.hold_ns - wave.lead_ns)
    rig.transport.drain()
    assert rig.transport.late_ns <= least_ns < 10 * MS


STROBES = [(250, 4750), (1000, 9000), (2000, 500), (100, 900), (33, 967), (50, 100_000)]
FAST_STROBES = [(10, 40), (5, 15), (2, 8), (1, 28), (25, 4), (90, 110)]


@pytest.mark.parametrize(
    ("adapter", "reading", "lit_us", "dark_us"),
    [
        *((FT232H, each, *times) for each in READINGS for times in STROBES + FAST_STROBES),
        *((FT4232H_C, "likely", *times) for times in STROBES + FAST_STROBES),
        *((FT_X, "likely", *times) for times in STROBES),
    ],
)
def test_a_strobe_is_exact_and_every_packet_ends_dark(new_rig, adapter, reading, lit_us, dark_us):
    rig = new_rig(*adapter, reading=reading)
    count = max(40, 45_000 // (lit_us + dark_us))
    strobe(rig, 3, lit_us * US, dark_us * US, count)
    rig.start(level(3, 0))
    rig.transport.drain()
    assert widths(rig, 3) == (exactly(lit_us * US, count), exactly(dark_us * US, count - 1))
    assert not any(run.changes[-1][1] & 0x08 for run in rig.port.runs if run.changes)
    assert rig.port.split_commands == 0


@each_streamer
def test_other_pins_move_during_a_strobe_and_do_not_disturb_it(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 0), level(5, 0), level(6, 0, MS))
    rig.transport.drain()
    for chunk in range(4):
        rig.start(loop(3, 250 * US, 4750 * US, flashes=10))
        for step in range(10):
            rig.transport.wait(4990 * US)
            rig.start(level(5, 1 - step % 2))
        rig.transport.wait(100 * US)
        rig.start(level(6, chunk % 2))
    rig.transport.drain()
    assert widths(rig, 3) == (exactly(250 * US, 40), exactly(4750 * US, 39))
    assert len(edges(rig, 5)) == 40


@each_streamer
def test_a_pulse_train_waits_for_the_flash_that_it_would_delay(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 0), level(5, 0, MS))
    rig.transport.drain()
    rig.start(loop(3, 250 * US, 4750 * US, flashes=10))
    rig.transport.wait(9990 * US)
    rig.level("zled7012", 14, OFF, "D5")
    rig.transport.drain()
    assert widths(rig, 3) == (exactly(250 * US, 10), exactly(4750 * US, 9))
    assert shown(watch_port(rig.port, "zled7012", [5]))[-1] == 14


@each_streamer
def test_a_level_ends_a_strobe_and_never_lengthens_a_flash(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(loop(3, 250 * US, 4750 * US, flashes=10))
    rig.transport.wait(10_100 * US)
    rig.start(level(3, 0))
    rig.transport.drain()
    assert widths(rig, 3)[0] == exactly(250 * US, 3)


@each_streamer
def test_a_stall_loses_no_flash_and_shortens_no_dark(usb, new_rig, adapter):
    rig = new_rig(*adapter)
    strobe(rig, 3, 250 * US, 4750 * US, 20)
    usb.clock.sleep(0.08)
    strobe(rig, 3, 250 * US, 4750 * US, 20)
    rig.start(level(3, 0))
    rig.transport.drain()
    highs, lows = widths(rig, 3)
    assert (highs, sorted(lows)[:-1]) == (exactly(250 * US, 40), exactly(4750 * US, 38))


@each_streamer
def test_pwm_with_a_strobe_s_own_times_replaces_it_and_goes_on(new_rig, adapter):
    rig = new_rig(*adapter)
    strobe(rig, 3, 250 * US, 750 * US, 5)
    rig.start(loop(3, 250 * US, 750 * US))
    rig.run(50 * MS)
    assert len(widths(rig, 3)[0]) >= 55


def test_two_strobes_at_once_are_refused(new_rig):
    with pytest.raises(UsageError, match="cannot time a strobe together with another"):
        new_rig().start(loop(3, 250 * US, 4750 * US, 4), loop(5, 100 * US, 3900 * US, 5))


@pytest.mark.parametrize(
    ("adapter", "pwm_hz", "lit_ns", "dark_ns"),
    [
        (FT232H, None, 500 * MS, 500 * MS),
        (FT232H, None, 200, 800),
        (FT232H, 1e3, 250 * US, 4750 * US),
        (FT_X, None, 2 * US, 8 * US),
        (FT232R, None, 250 * US, 4750 * US),
    ],
)
def test_a_strobe_that_cannot_or_need_not_be_timed_is_refused(
    new_rig, adapter, pwm_hz, lit_ns, dark_ns
):
    rig = new_rig(*adapter)
    if pwm_hz:
        rig.pwm(50, pwm_hz)
    with pytest.raises(UsageError, match="cannot time"):
        rig.start(loop(3, lit_ns, dark_ns, flashes=5))


def wake_of(chip, pin="D5"):
    (wave,) = encode(chips.find(chip), Setting(4), OFF, Lines())
    return Wiring(((chips.find(chip).signals[0], pin),)).route(wave)


WAKES = [(FT232H, None), (FT232H, 100), (FT232H, 1e3), (FT4232H_C, None), (FT4232H_C, 500)]


@pytest.mark.parametrize(
    ("chip", "adapter", "pwm_hz"),
    [
        *((chip, *each) for chip in ("tps61165", "ktd2801") for each in WAKES),
        ("ktd2801", FT_X, None),
    ],
)
def test_a_wake_and_its_level_are_one_packet_and_under_3_ms(new_rig, adapter, pwm_hz, chip):
    rig = new_rig(*adapter)
    rig.level(chip, None, None, "D5")
    if pwm_hz:
        rig.pwm(30, pwm_hz, min_hz=100)
    said_ns = rig.kind.engine.wake_ns(rig.kind, rig.pins, wake_of(chip))
    rig.start(wake_of(chip))
    rig.transport.drain()
    first, *_, last = edges(rig, 5)
    assert any(run.start <= first and last <= run.end for run in rig.port.runs)
    assert 0.85 * said_ns < last - first <= said_ns < 3 * MS
    model = watch_port(rig.port, chip, [5])
    assert (shown(model)[-1], model.violations) == (4, [])


@pytest.mark.parametrize(
    ("adapter", "chip", "pin"), [(FT_X, "tps61165", "D5"), (FT232R, "aw9364", "D0")]
)
def test_a_wake_that_takes_several_packets_says_so_and_still_works(new_rig, adapter, chip, pin):
    rig = new_rig(*adapter)
    rig.level(chip, None, None, pin)
    assert rig.kind.engine.wake_ns(rig.kind, rig.pins, wake_of(chip, pin)) is None
    rig.level(chip, 4, OFF, pin)
    rig.transport.drain()
    assert shown(watch_port(rig.port, chip, [int(pin[1])]))[-1] == 4


@pytest.mark.parametrize("adapter", [FT4232H_C, FT_X])
@pytest.mark.parametrize("after_us", range(0, 2000, 400))
def test_a_new_output_never_leaves_another_led_s_pwm_lit(usb, new_rig, adapter, after_us):
    rig = new_rig(*adapter)
    rig.start(loop(1, 625 * US, 1375 * US))
    rig.run(50 * MS)
    usb.clock.sleep(after_us / 1e6)
    rig.start(level(5, 1))
    rig.run(50 * MS)
    highs, lows = widths(rig, 1)
    assert highs == exactly(625 * US, len(highs))
    # The port stops for a few requests, and each takes a frame on full-speed USB.
    stop_ns = 3 * MS if rig.transport.adapter.kind.packet_bytes == 64 else MS
    assert max(lows) < 1375 * US + stop_ns


@each_streamer
def test_a_strobe_through_an_inverter_ends_every_packet_high(new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 1))
    rig.transport.drain()
    start = rig.port.busy_until
    rig.start(Waveform(on(3), loop=(Step(0, 250 * US), Step(0x08, 4750 * US)), flashes=8))
    rig.transport.drain()
    assert widths(rig, 3)[1] == exactly(250 * US, 8)
    assert all(r.changes[-1][1] & 0x08 for r in rig.port.runs if r.changes and r.start >= start)


@each_streamer
@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_changes_and_stalls_breaks_a_hold_or_a_flash(usb, new_rig, adapter, seed):
    rig, random = new_rig(*adapter), Random(seed)
    lit_ns, dark_ns = random.choice([20, 250, 1500]) * US, random.choice([980, 30_000]) * US
    rig.start(level(3, 0), level(6, 0))
    holds, flashes, strobe_left_ns = [], 0, 0
    for action in random.choices(
        ["strobe", "level", "wait", "sync", "stall"], [4, 4, 6, 1, 1], k=80
    ):
        if action == "strobe" and strobe_left_ns <= 0:
            rig.start(wave := loop(3, lit_ns, dark_ns, random.randint(1, 8)))
            flashes, strobe_left_ns = flashes + wave.flashes, wave.hold_ns
        elif action == "level":
            holds.append(random.choice([1, 200, 3000]) * US)
            rig.start(level(6, len(holds) % 2, holds[-1]))
        elif action == "wait":
            rig.transport.wait(ns := random.choice([1, 30, 700, 10_000]) * US)
            strobe_left_ns -= ns
        elif action == "sync":
            rig.transport.sync()
        elif action == "stall":
            usb.clock.sleep(random.choice([0.001, 0.05, 0.3]))
    rig.transport.drain()
    highs, lows = widths(rig, 3)
    assert (highs, min(lows) >= 0.99 * dark_ns) == (exactly(lit_ns, flashes), True)
    for (start, end), hold_ns in zip(pairwise(edges(rig, 6)), holds[:-1], strict=True):
        assert end - start >= 0.995 * hold_ns - 300


@each_streamer
@pytest.mark.parametrize("off_after_us", [100, 4990, 12_000, 19_999])
def test_turning_off_one_led_of_a_strobe_leaves_its_partner_s_flashes_alone(
    new_rig, adapter, off_after_us
):
    rig = new_rig(*adapter)
    rig.start(level(3, 0), level(5, 0))
    rig.start(Waveform(on(3, 5), loop=(Step(0x28, 250 * US), Step(0, 4750 * US)), flashes=4))
    wait(rig, off_after_us * US)
    rig.start(level(5, 0))
    wait(rig, 20 * MS - off_after_us * US)
    strobe(rig, 3, 250 * US, 4750 * US, 8)
    rig.transport.drain()
    assert widths(rig, 3) == (exactly(250 * US, 12), exactly(4750 * US, 11))
    assert len(widths(rig, 5)[0]) == 1 + off_after_us // 5000


@each_streamer
def test_beside_a_strobe_that_fell_behind_other_edges_keep_to_its_grain(usb, new_rig, adapter):
    rig = new_rig(*adapter)
    rig.start(level(3, 0), level(5, 0))
    piece = loop(3, 250 * US, 4750 * US, flashes=4)
    for index in range(20):
        rig.start(piece)
        wait(rig, 5100 * US)
        rig.start(level(5, 1))
        wait(rig, 3 * MS)
        rig.start(level(5, 0))
        wait(rig, 11_900 * US)
        if index == 5:
            usb.clock.sleep(0.09)
    rig.transport.drain()
    grain_ns, _ = rig.kind.engine.strobe_grain(rig.kind, piece)
    assert sorted(widths(rig, 5)[0])[:-1] == [approx(3 * MS, abs=grain_ns)] * 19
    assert min(widths(rig, 3)[1]) == approx(4750 * US, rel=0.01)


@each_adapter
def test_a_wait_after_pulse_trains_is_not_used_up_by_them(new_rig, adapter):
    rig = new_rig(*adapter)
    train_pin = "D0" if adapter == FT232R else "D5"
    rig.level("zled7012", None, None, train_pin)
    rig.start(level(2, 0))
    rig.transport.drain()
    (wave,) = encode(chips.find("zled7012"), Setting(3), Setting(4), Lines())
    for _ in range(20):
        rig.start(Wiring((("en", train_pin),)).route(wave))
    rig.start(level(2, 1))
    wait(rig, 5 * MS)
    rig.start(level(2, 0))
    rig.transport.drain()
    rise, fall = edges(rig, 2)[-2:]
    assert (fall - rise, rig.transport.lost_ns) == (approx(5 * MS, rel=0.05), 0)


def test_the_computer_s_jitter_does_not_add_up_and_shortens_no_time_by_much(usb, new_rig):
    rig, random = new_rig(*FT232R), Random(1)
    rig.start(level(3, 0))
    rig.transport.drain()
    for index in range(201):
        usb.clock.sleep(0.003 if index % 20 == 10 else random.uniform(0, 0.0003))
        rig.start(level(3, 1 - index % 2))
        wait(rig, 20 * MS)
    rig.transport.drain()
    highs, lows = widths(rig, 3)
    assert min(highs + lows) > 19 * MS
    assert (sum(highs + lows), rig.transport.lost_ns) == (approx(4000 * MS, abs=MS), 0)
