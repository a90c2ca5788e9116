"""What a stalled host does to a fake's pins, and the time that the port says it has lost."""

from itertools import pairwise

import pytest
from pytest import approx

from ledctl.common.waveform import Step, Waveform
from ledctl.protocol import OFF
from ledctl.transport.ftdi.port import Port
from ledctl.transport.wiring import Wiring

from helpers import MS

# Paced by read-backs, by a FIFO that lasts long, by one that does not, and by bit-bang.
STREAMS = [
    (("232h", 1), "D1", 30, 500),
    (("2232h", 1), "D1", 30, 20e3),
    (("232h", 1), "D1", 30, 20e3),
    (("232h", 1), "D4", 50, 20e3),
    (("ft-x", 1), "D1", 50, 1e3),
    (("4232h", 3), "D1", 25, 500),
]
each_stream = pytest.mark.parametrize(("adapter", "pin", "duty", "freq_hz"), STREAMS)


def stream(rig, seconds):
    for _ in range(round(seconds / 0.02)):
        rig.run(20 * MS)


def gaps_ns(port, since):
    runs = [run for run in port.runs if run.size and run.end >= since]
    return sum(after.start - before.end for before, after in pairwise(runs))


@pytest.mark.parametrize("reading", ["shortest", "longest"])
@each_stream
def test_a_healthy_stream_loses_nothing(new_rig, adapter, pin, duty, freq_hz, reading):
    rig = new_rig(*adapter, reading=reading)
    rig.pwm(duty, freq_hz, pin)
    stream(rig, 0.1)
    at_first = rig.transport.stalled_ns
    stream(rig, 8)
    assert (at_first, rig.transport.stalled_ns) == (0, 0)


@pytest.mark.parametrize("stretch", [1, 0.95])  # a clock that gains must not hide a later stall
@each_stream
def test_the_gaps_that_a_stalled_host_leaves_are_counted(
    usb, new_rig, adapter, pin, duty, freq_hz, stretch
):
    rig = new_rig(*adapter, reading="shortest")
    rig.port.shift_stretch = rig.port.clocking_stretch = rig.port.sample_stretch = stretch
    rig.pwm(duty, freq_hz, pin)
    stream(rig, 3)
    start = usb.now
    for seconds in (0.001, 0.1, 0.5):
        usb.clock.sleep(seconds)
        stream(rig, 0.1)
    lost_ns = gaps_ns(rig.port, start)
    assert lost_ns > 500 * MS
    assert lost_ns - 25 * MS <= rig.transport.stalled_ns <= lost_ns


def test_a_stall_that_the_queue_covers_loses_nothing(usb, new_rig):
    rig = new_rig()
    rig.pwm(30, 20e3)
    for _ in range(20):
        stream(rig, 0.04)
        usb.clock.sleep(0.015)
    assert rig.transport.stalled_ns == 0


def test_a_stall_is_counted_as_soon_as_the_host_is_back(usb, new_rig):
    rig = new_rig()
    rig.pwm(30, 20e3)
    stream(rig, 0.1)
    usb.clock.sleep(1)
    rig.transport.flush()
    assert rig.transport.stalled_ns == approx(980 * MS, abs=11 * MS)


@pytest.mark.parametrize("stretch", [1.03, 4])
@each_stream
def test_a_clock_slower_than_believed_loses_time(
    usb, new_rig, adapter, pin, duty, freq_hz, stretch
):
    rig = new_rig(*adapter)
    rig.port.shift_stretch = rig.port.clocking_stretch = rig.port.sample_stretch = stretch
    rig.pwm(duty, freq_hz, pin)
    stream(rig, 2)
    before_ns, start_ns = rig.transport.stalled_ns, usb.now
    stream(rig, 2)
    lost_ns = (1 - 1 / stretch) * (usb.now - start_ns)
    assert rig.transport.stalled_ns - before_ns == approx(lost_ns, rel=0.25)


@pytest.mark.parametrize("model", ["232h", "ft-x"])
def test_time_without_pwm_is_not_lost(usb, new_rig, model):
    rig = new_rig(model)
    rig.level("zled7012", 5, None, "D5")
    rig.transport.drain()
    usb.clock.sleep(5)
    setting = rig.pwm(50, 1e3)
    stream(rig, 0.1)
    rig.play("cat4104", OFF, setting, Wiring((("pwm", "D1"),)))
    rig.transport.drain()
    usb.clock.sleep(5)
    rig.pwm(50, 1e3)
    stream(rig, 0.1)
    assert (rig.transport.stalled_ns, rig.transport.lost_ns) == (0, 0)


def stall_after_every_write(usb, monkeypatch):
    """Stall for 70 ms wherever the adapter could run empty."""
    write = Port.write

    def write_and_stall(port, data):
        write(port, data)
        usb.clock.sleep(0.07)

    monkeypatch.setattr(Port, "write", write_and_stall)


class Blinker:
    """A LED on one pin, and the flashes and gaps that the pin has shown."""

    def __init__(self, rig, pin):
        self.rig = rig
        self.wiring = Wiring((("en", pin),))
        self.show(0)
        rig.transport.drain()
        self.since = rig.port.busy_until

    def show(self, level):
        wave = self.wiring.route(Waveform(("en",), (Step(level, 0),)))
        self.rig.start(wave, flash_ns=11 * MS if level else 0)

    def blink(self, count, lit_ns, dark_ns, in_mid_flash=lambda: None):
        for _ in range(count):
            self.show(1)
            self.rig.transport.wait(lit_ns // 2)
            in_mid_flash()
            self.rig.transport.wait(lit_ns // 2)
            self.show(0)
            self.rig.transport.wait(dark_ns)

    def flashes_and_gaps(self):
        self.rig.transport.drain()
        changes = pairwise(self.rig.port.changes(self.since))
        times = [at for (_, before), (at, after) in changes if (before ^ after) & self.wiring.mask]
        widths = [end - start for start, end in pairwise(times)]
        return widths[::2], widths[1::2]


STREAMERS = [("232h", 1), ("4232h", 3), ("ft-x", 1)]


@pytest.mark.parametrize("adapter", STREAMERS)
@pytest.mark.parametrize("pin", ["D3", "!D3"])
@pytest.mark.parametrize(("lit_ms", "dark_ms"), [(5, 5), (10, 3), (3, 20)])
def test_no_stall_changes_a_short_flash_or_shortens_a_gap(
    usb, new_rig, monkeypatch, adapter, pin, lit_ms, dark_ms
):
    led = Blinker(new_rig(*adapter), pin)
    stall_after_every_write(usb, monkeypatch)
    led.blink(12, lit_ms * MS, dark_ms * MS)
    flashes, gaps = led.flashes_and_gaps()
    assert flashes == [approx(lit_ms * MS, rel=0.01)] * 12
    assert min(gaps) > 0.99 * dark_ms * MS
    assert max(gaps) > 40 * MS


@pytest.mark.parametrize("adapter", STREAMERS)
@pytest.mark.parametrize("call", ["flush", "sync"])
def test_a_command_that_ends_in_mid_flash_does_not_part_its_edges(
    usb, new_rig, monkeypatch, adapter, call
):
    rig = new_rig(*adapter)
    led = Blinker(rig, "D3")
    stall_after_every_write(usb, monkeypatch)
    led.blink(5, 6 * MS, 6 * MS, in_mid_flash=getattr(rig.transport, call))
    assert led.flashes_and_gaps()[0] == [approx(6 * MS, rel=0.01)] * 5


FAST_STREAMS = [
    (("232h", 1), "D1", 30, 1e3),
    (("232h", 1), "D1", 30, 20e3),
    (("232h", 1), "D1", 37, 200e3),
    (("232h", 1), "D4", 37, 5e3),
    (("232h", 1), "D4", 50, 20e3),
    (("ft-x", 1), "D1", 50, 1e3),
    (("ft-x", 1), "D1", 50, 5e3),
    (("4232h", 3), "D1", 25, 10e3),
]


@pytest.mark.parametrize(("adapter", "pin", "duty", "freq_hz"), FAST_STREAMS)
def test_no_stall_lengthens_a_short_flash_beside_pwm(
    usb, new_rig, monkeypatch, adapter, pin, duty, freq_hz
):
    rig = new_rig(*adapter)
    led = Blinker(rig, "D3")
    rig.pwm(duty, freq_hz, pin)
    stall_after_every_write(usb, monkeypatch)
    led.blink(6, 10 * MS, 7 * MS)
    grain_ns, _ = rig.kind.engine.grain(rig.kind, rig.pins)
    assert led.flashes_and_gaps()[0] == [approx(10 * MS, abs=1.1 * grain_ns)] * 6
    assert rig.port.split_commands == 0


@pytest.mark.parametrize(("adapter", "pin", "duty", "freq_hz"), FAST_STREAMS)
def test_short_flashes_leave_the_pwm_beside_them_as_it_is(new_rig, adapter, pin, duty, freq_hz):
    rig = new_rig(*adapter)
    led = Blinker(rig, "D3")
    rig.pwm(duty, freq_hz, pin)
    since = rig.settle()
    led.blink(6, 10 * MS, 7 * MS)
    rig.transport.drain()
    assert rig.measured(int(pin[1]), since) == approx((duty, freq_hz), rel=0.02)


@pytest.mark.parametrize("adapter", [*STREAMERS, ("232r", 1)])
@pytest.mark.parametrize("stall_s", [0.07, 2])
def test_a_stall_moves_all_that_follows_and_is_reported(usb, new_rig, adapter, stall_s):
    rig = new_rig(*adapter)
    led = Blinker(rig, "D3")
    led.blink(10, 5 * MS, 5 * MS)
    usb.clock.sleep(stall_s)
    led.blink(10, 5 * MS, 5 * MS)
    flashes, gaps = led.flashes_and_gaps()
    *others, longest = sorted(gaps)
    assert flashes + others == [approx(5 * MS, rel=0.01)] * 38
    assert longest > 20 * MS
    assert rig.transport.lost_ns == approx(longest - 5 * MS, abs=MS)
    assert rig.transport.late_ns == approx(longest - 5 * MS, abs=MS)


@pytest.mark.parametrize("freq_hz", [1e3, 20e3])
def test_a_change_of_duty_waits_only_for_the_lead_of_twenty_milliseconds(usb, new_rig, freq_hz):
    rig = new_rig()
    rig.pwm(30, freq_hz)
    stream(rig, 0.1)
    start_ns = usb.now
    for duty in range(40, 60):
        rig.pwm(duty, freq_hz)
        rig.transport.drain()
    assert (usb.now - start_ns) / 20 < 25 * MS
    assert gaps_ns(rig.port, start_ns) == 0
