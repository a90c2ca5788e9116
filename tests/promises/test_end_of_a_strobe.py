"""A port is given a strobe's flashes ahead of time. Whatever ends the strobe takes them back."""

import signal

import pytest
from lab import CLOCKED
from pytest import approx

from fakes.bench.rig import NEEDS_PICO
from fakes.bench.watching import flashes_ns, is_lit, succeed
from helpers import MS, US

# Only a Pico plays flashes of this length as a strobe.
SLOW_STROBE = "blink red --duty 100 --on 3s --off 100ms"


def add_leds(lab, model):
    lab.add(model, status=("gpio", 3), red=("cat4104", 5), green=("gpio", 6), blue=("gpio", 7))
    succeed(lab, "off status red green blue")


def assert_takes(lab, lines, ms):
    """Check the length of a status light that is on during these lines."""
    start_ns = lab.now
    succeed(lab, lab.script("set status --duty 100", *lines, "off status"))
    assert flashes_ns(lab, "status", start_ns) == [approx(ms * MS, rel=0.05)]


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("on_us", [1000, 500], ids=["the same", "another"])
@pytest.mark.parametrize(("end", "length_ms"), [("--background", 700), ("--for 100ms", 800)])
def test_a_strobe_does_not_wait_for_the_gap_of_the_one_before_it(lab, model, on_us, end, length_ms):
    add_leds(lab, model)
    start_ns = lab.now
    first = f"blink green --on 1ms --off 2s {end}"
    second = f"blink green --on {on_us}us --off 2s --for 100ms"
    assert_takes(lab, [first, "wait 300ms", second, "wait 300ms"], length_ms)
    assert flashes_ns(lab, "green", start_ns) == approx([1 * MS, on_us * US], rel=0.01)


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("length", ["1ms", "1.1ms", "100ms"])
def test_strobes_that_end_in_a_gap_can_follow_one_another_and_are_whole(lab, model, length):
    add_leds(lab, model)
    start_ns = lab.now
    names = "red", "green", "blue"
    lines = [f"blink {name} --duty 100 --on 1ms --off 2s --for {length}" for name in names]
    succeed(lab, lab.script(*lines))
    for name in names:
        assert flashes_ns(lab, name, start_ns) == [approx(1 * MS, rel=0.01)]


@NEEDS_PICO
def test_a_slow_strobe_can_be_started_again_and_again(lab):
    add_leds(lab, "pico")
    assert_takes(lab, ["repeat 10", f"{SLOW_STROBE} --background", "wait 90ms", "end"], 900)


@NEEDS_PICO
def test_a_fade_takes_a_led_from_a_slow_strobe_at_once(lab):
    add_leds(lab, "pico")
    succeed(lab, f"{SLOW_STROBE} --background")
    succeed(lab, "fade red --duty 0 --over 2s --background")
    assert not is_lit(lab, "red")


@NEEDS_PICO
@pytest.mark.parametrize("is_script", [False, True])
def test_ctrl_c_ends_a_slow_strobe_s_flash(lab, is_script):
    add_leds(lab, "pico")
    script = lab.script(f"{SLOW_STROBE} --background", "wait 1min")
    command = lab.start(script if is_script else SLOW_STROBE)
    lab.sleep(0.5)
    assert is_lit(lab, "red")
    lab.computer.send(signal.SIGINT, command.pid)
    lab.finish(command)
    assert not is_lit(lab, "red")


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize(
    "command",
    [
        "set red --duty 100",
        "set red --duty 50 --freq 5kHz",
        "blink red --duty 100 --on 100ms --off 150ms --background",
        "fade red --duty 50 --freq 5kHz --over 1s --background",
    ],
)
def test_a_command_for_one_led_of_a_slow_blink_leaves_the_other_s_flash_whole(lab, model, command):
    add_leds(lab, model)
    start_ns = lab.now
    succeed(lab, "blink red green --duty 100 --on 1s --off 150ms --background")
    lab.sleep(0.2)
    succeed(lab, command)
    lab.sleep(2.2)
    assert flashes_ns(lab, "green", start_ns) == approx([1000 * MS] * 2, rel=0.01)


@NEEDS_PICO
def test_a_led_that_has_left_one_strobe_for_another_shows_only_the_new_one(lab):
    add_leds(lab, "pico")
    succeed(lab, "blink red green --duty 100 --on 500ms --off 150ms --background")
    succeed(lab, "blink red --duty 100 --on 30ms --off 100ms --background")
    start_ns = lab.now
    lab.sleep(1.5)
    assert flashes_ns(lab, "red", start_ns)[:10] == approx([30 * MS] * 10, rel=0.01)
