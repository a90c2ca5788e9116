"""No command spoils an effect or a timer that it does not replace."""

import signal
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from lab import MPSSE

import ledctl
from ledctl.core import fades

from fakes.bench.board import Part, Probe
from fakes.bench.computer import KILL
from fakes.bench.promise import LONGEST_WAKE_NS
from fakes.bench.watching import is_accepted, is_lit, longest_dark_ns, succeed
from helpers import MS

BLINK = "--duty 100 --on 100ms --off 100ms --background"


def start_script(lab, *lines):
    Path("script.txt").write_text("\n".join(lines), encoding="utf-8")
    return lab.start("run script.txt")


def test_a_blink_that_cannot_be_put_back_does_not_stop_another_led_s_timer(lab, lamps):
    succeed(lab, "set blue --duty 100 --for 2s")
    succeed(lab, "set red --duty 30 --freq 500Hz")
    succeed(lab, f"blink red {BLINK} --count 3")
    is_green_lit = is_accepted(lab.run("set green --duty 50 --freq 4kHz"))
    lab.sleep(2.5)
    assert not is_lit(lab, "blue")
    assert is_lit(lab, "green") == is_green_lit


@pytest.mark.parametrize("freq", ["1kHz", "20kHz", "25kHz"])
def test_pwm_does_not_slow_the_wakes_of_a_limited_chip_s_blink(lab, freq):
    url = lab.add_lamps(MPSSE, coded=("tps61165", 7, 'rset = "2"', 'max_current = "60mA"'))
    succeed(lab, "blink coded --current 20mA --on 53ms --off 50ms --background")
    start_ns = lab.now
    is_accepted(lab.run(f"set green --duty 30 --freq {freq}"))
    # A wake that spans two USB transfers is slow only if the computer pauses between them.
    for _ in range(60):
        lab.computer.stall(lab.daemons[0], 0.025)
        lab.sleep(0.0263)
    probe = Probe(Part("tps61165", {"en": "D7"}, 100), pins=0)
    probe.read(lab.devices[url].port.changes(0, start_ns), start_ns)
    probe.read(lab.devices[url].port.changes(start_ns, lab.now), lab.now)
    assert 0 < probe.wake_ns <= LONGEST_WAKE_NS


def test_a_fading_led_stays_lit_while_a_slow_command_prepares_its_next_fade(lab, lamps):
    succeed(lab, "set red --duty 50")
    succeed(lab, "fade red --duty 60 --over 10min --background")
    start_ns = lab.now
    lab.computer.call_s = 10e-6
    succeed(lab, "fade red green blue --duty 90 --over 300ms")
    assert longest_dark_ns(lab, "red", start_ns) < 50 * MS


def test_a_refused_set_leaves_the_led_s_blink_running(lab):
    """The limit forbids this step only while the LED is lit, so it is tried at many moments."""
    lab.add(MPSSE, keys=("aw9364", 3, 'max_current = "10mA"'))
    for after_ms in range(100, 160, 10):
        lab.computer.call_s = 0
        succeed(lab, "off keys")
        succeed(lab, "blink keys --level 14 --on 30ms --off 30ms --background")
        lab.sleep(after_ms / 1000)
        lab.computer.call_s = 50e-6  # The blink moves on while the command computes.
        was_accepted = is_accepted(lab.run("set keys --level 12"))
        lab.sleep(0.1)
        start_ns = lab.now
        lab.sleep(0.2)
        is_blinking = bool(lab.edges("keys", start_ns))
        assert is_blinking != was_accepted


@pytest.mark.parametrize("late_line", ["off red", "off --all", "set red --duty 100"])
def test_a_script_s_late_line_does_not_hold_up_the_led_s_timer(lab, lamps, late_line):
    succeed(lab, "set red --duty 100 --for 1s")
    script = start_script(lab, "set green --duty 100", "wait 3s", late_line)
    lab.sleep(1.5)
    assert not is_lit(lab, "red")
    assert lab.finish(script).code == 0


def test_a_script_s_late_line_does_not_hold_up_off_at_exit(lab, lamps):
    def light_and_linger():
        with ledctl.open("red", off_at_exit=True) as led:
            led.set(duty=100)
        lab.sleep(60)

    program = lab.computer.start(light_and_linger)
    lab.sleep(0.5)
    script = start_script(lab, "set green --duty 100", "wait 3s", "set red --duty 100")
    lab.sleep(0.5)
    assert is_lit(lab, "red")
    lab.computer.send(KILL, program.pid)
    lab.sleep(0.5)
    assert not is_lit(lab, "red")
    assert lab.finish(script).code == 0


@pytest.mark.parametrize("late_line", ["off red", "set red --duty 100"])
def test_a_script_s_late_line_does_not_stop_the_led_s_blink_early(lab, lamps, late_line):
    succeed(lab, f"blink red {BLINK}")
    script = start_script(lab, "repeat 2", "wait 2s", late_line, "end")
    lab.sleep(0.5)
    start_ns = lab.now
    lab.sleep(1.1)
    assert len(lab.flashes("red", start_ns)) >= 5
    assert lab.finish(script).code == 0


def test_a_long_repeat_of_a_background_blink_does_not_stop_another_led_s_pwm(lab, lamps):
    lab.computer.call_s = 1e-6
    succeed(lab, "set green --duty 50 --freq 1kHz")
    start_ns = lab.now
    is_accepted(lab.finish(start_script(lab, "repeat 500", f"blink red {BLINK}", "end")))
    lab.sleep(0.1)
    assert longest_dark_ns(lab, "green", start_ns) < 50 * MS


@pytest.mark.parametrize("goal_percent", [50, 100])
def test_a_signal_handler_s_off_holds_whenever_it_interrupts_a_fade(lab, lamps, goal_percent):
    def fade_until_signal(waits):
        process = lab.computer.thread.process
        with ledctl.open("red") as led, suppress(ledctl.AdapterBusyError):
            process.handlers[signal.SIGTERM] = lambda *_: led.off()
            process.trap = waits, partial(lab.computer.send, signal.SIGTERM, process.pid)
            led.fade(duty=goal_percent, over=1)
        assert process.trap is None, "the fade has ended before the signal came"

    left_lit_at = []
    for waits in range(16):
        lab.call(partial(fade_until_signal, waits))
        if is_lit(lab, "red"):
            left_lit_at.append(waits)
            succeed(lab, "off red")
    assert left_lit_at == []


def test_a_bug_in_one_effect_darkens_only_its_own_led(lab, lamps, monkeypatch):
    succeed(lab, "set green --duty 50")
    succeed(lab, "fade red --duty 50 --over 1s --background")
    lab.sleep(0.3)
    monkeypatch.setattr(fades, "_change_at", lambda *_: 1 / 0)
    lab.sleep(0.1)
    assert is_lit(lab, "green")
    assert not is_lit(lab, "red")
    assert "internal error" in succeed(lab, "status").out


@pytest.mark.parametrize("phase_ms", [50, 300])
@pytest.mark.parametrize("cycles", [0, 2])
def test_a_line_that_ends_a_blink_as_a_flash_is_due_leaves_no_sliver_of_it(
    lab, lamps, phase_ms, cycles
):
    start_ns = lab.now
    lines = [f"blink camera --on {phase_ms}ms --off {phase_ms}ms --background"]
    lines += [f"wait {2 * phase_ms}ms"] * cycles
    lab.play(*lines, "off camera")
    assert len(lab.flashes("camera", start_ns)) == cycles


def test_a_line_that_comes_as_a_blink_ends_finds_the_led_put_back(lab, lamps):
    lab.do("set red --duty 100")
    lab.play(f"blink red {BLINK} --count 2", "wait 400ms", "blink red --count 1")
    assert lab.is_high("red")


@pytest.mark.parametrize("effect", ["fade --over 10us", "blink --breathe --on 20ms --off 20ms"])
def test_effects_that_replace_one_another_quickly_leave_no_queue(lab, effect):
    """The script's waits add up to 50 ms, and the chip needs 0.7 ms for each level."""
    lab.add(MPSSE, wide=("ktd2801", 3))
    succeed(lab, "off wide")
    start_ns = lab.now
    dim = f"{effect} wide --level 3 --background", "wait 100us"
    bright = f"{effect} wide --level 200 --background", "wait 100us"
    succeed(lab, lab.script("repeat 250", *dim, *bright, "end", "off wide"))
    assert lab.now - start_ns < 200 * MS
