"""No flash is over 10 % longer than written, and no gap over 10 % shorter. Or it is refused."""

import re
from pathlib import Path

import pytest
from lab import BITBANG, CLOCKED, FT_X, MPSSE, PICO
from pytest import approx

from fakes.bench.rig import NEEDS_PICO
from fakes.bench.watching import (
    assert_as_written,
    flashes_ns,
    gaps_ns,
    is_accepted,
    is_lit,
    succeed,
)
from helpers import MS, US

STROBE = "--duty 100 --on 250us --off 4.75ms"
QUICK_BLINK = "blink camera --duty 100 --on 5ms --off 5ms --count 60"
NS_PER_UNIT = {"µs": US, "us": US, "ms": MS, "s": 1000 * MS}


def times_named_ns(text):
    found = re.findall(r"(\d+(?:\.\d+)?) ?(µs|us|ms|s)\b", text)
    return [float(number) * NS_PER_UNIT[unit] for number, unit in found]


def write_flashes(name, on, off, count):
    lines = [f"repeat {count}", f"set {name} --duty 100", f"wait {on}", f"off {name}"]
    lines += [f"wait {off}", "end"]
    Path("flashes.txt").write_text("\n".join(lines), encoding="utf-8")


def test_a_script_s_flashes_that_a_soft_start_would_lengthen_are_refused(lab):
    lab.add_lamps(MPSSE, boost=("r1214z", 7, 'pins.ce = "high"'))
    write_flashes("boost", "1ms", "9ms", count=10)
    start_ns = lab.now
    result = lab.run("run flashes.txt")
    assert (result.code, lab.edges("boost", start_ns)) == (2, [])
    # The least time that works is no shorter than the datasheet's soft start.
    assert max(times_named_ns(result.err)) >= 15 * MS


def test_a_strobe_beside_pwm_is_as_written_or_refused(lab, lamps):
    succeed(lab, "set green --duty 50 --freq 1kHz")
    start_ns = lab.now
    if is_accepted(lab.run(f"blink red {STROBE} --count 20")):
        assert_as_written(lab, "red", start_ns, 250 * US, 4750 * US)
    else:
        assert lab.edges("red", start_ns) == []


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X, PICO])
@pytest.mark.parametrize("line", [QUICK_BLINK, f"{QUICK_BLINK} --background", "run flashes.txt"])
def test_no_stall_lengthens_a_short_flash_or_shortens_a_gap(lab, model, line):
    lab.add_lamps(model)
    write_flashes("camera", "5ms", "5ms", count=60)
    start_ns = lab.now
    command = lab.start(line)
    lab.sleep(0.1)
    for _ in range(4):
        # Each stall comes at another point of the period.
        lab.sleep(0.1025)
        lab.computer.stall_all(0.07)
    assert lab.finish(command).code == 0
    lab.sleep(1)
    assert_as_written(lab, "camera", start_ns, 5 * MS, 5 * MS)
    assert flashes_ns(lab, "camera", start_ns) == approx([5 * MS] * 60, rel=0.1)


def test_a_slow_blink_shortens_nothing_to_catch_up_after_a_stall(lab, lamps):
    start_ns = lab.now
    command = lab.start("blink camera --duty 100 --on 30ms --off 30ms --count 10")
    lab.sleep(0.2)
    lab.computer.stall_all(0.09)
    assert lab.finish(command).code == 0
    assert len(flashes_ns(lab, "camera", start_ns)) == 10
    assert min(flashes_ns(lab, "camera", start_ns)) >= 27 * MS
    assert min(gaps_ns(lab, "camera", start_ns)) >= 27 * MS


@pytest.mark.parametrize("stall_s", [0.07, 0.4])
def test_the_result_says_how_much_time_a_stall_has_cost(lab, lamps, stall_s):
    start_ns = lab.now
    command = lab.start(QUICK_BLINK)
    lab.sleep(0.2)
    lab.computer.stall_all(stall_s)
    result = lab.finish(command)
    assert_as_written(lab, "camera", start_ns, 5 * MS, 5 * MS)
    starts_ns = [flash_ns for flash_ns, _ in lab.flashes("camera", start_ns)]
    lost_ns = starts_ns[-1] - starts_ns[0] - 590 * MS
    if lost_ns > 10 * MS:  # An adapter that holds enough signal loses nothing.
        assert approx(lost_ns, rel=0.25, abs=10 * MS) in times_named_ns(result.out + result.err)


def test_flashes_beside_a_strobe_that_once_fell_behind_are_as_written_or_refused(lab, lamps):
    succeed(lab, f"blink camera {STROBE} --background")
    lab.computer.stall(lab.daemons[0], 0.07)
    lab.sleep(0.5)
    start_ns = lab.now
    if is_accepted(lab.run("blink red --duty 100 --on 3ms --off 17ms --count 20")):
        assert flashes_ns(lab, "red", start_ns) == approx([3 * MS] * 20, rel=0.1)
    else:
        assert lab.edges("red", start_ns) == []
    assert_as_written(lab, "camera", start_ns, 250 * US, 4750 * US)


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X, PICO])
@pytest.mark.parametrize("stall_s", [0, 0.07])
def test_turning_off_one_led_of_a_strobe_shortens_no_gap_of_the_other(lab, model, stall_s):
    lab.add_lamps(model)
    start_ns = lab.now
    succeed(lab, f"blink red camera {STROBE} --background")
    lab.computer.stall(lab.daemons[0], stall_s)
    lab.sleep(0.2)
    succeed(lab, "off red")
    assert not is_lit(lab, "red")
    assert_as_written(lab, "camera", start_ns, 250 * US, 4750 * US)


def test_a_quick_fade_of_levels_beside_pwm_does_not_delay_the_script(lab):
    lab.add_lamps(MPSSE, coded=("tps61165", 7, 'rset = "2"'))
    lab.do("set green --duty 50")
    start_ns = lab.now
    fade = "fade coded --brightness max --over 20ms --background"
    lab.play("set camera --duty 100", fade, "wait 200ms", "off camera")
    assert flashes_ns(lab, "camera", start_ns) == [pytest.approx(200 * MS, abs=4 * MS)]


@pytest.mark.parametrize("how", ["--count 50", "--background"])
def test_a_strobe_that_would_disturb_a_blink_in_the_background_is_refused(lab, lamps, how):
    succeed(lab, "blink red --duty 100 --on 10ms --off 40ms --background")
    result = lab.run(f"blink camera {STROBE} {how}")
    assert not is_accepted(result)
    assert "on the FT232H its times could be out by 1.25 ms, because a strobe's" in result.err


@pytest.mark.parametrize(
    ("before", "time", "least"),
    [("off red", "5ms", "50 ms"), ("set red --duty 50 --freq 100Hz", "100ms", "150 ms")],
)
def test_a_timer_that_could_be_over_a_tenth_late_is_refused(lab, lamps, before, time, least):
    succeed(lab, before)
    start_ns = lab.now
    result = lab.run(f"set camera --duty 100 --for {time}")
    assert (result.code, lab.edges("camera", start_ns)) == (2, [])
    assert f"The least that works is {least}" in result.err
    assert "--count 1" in result.err
    assert ("100 Hz PWM" in result.err) == ("100Hz" in before)


@pytest.mark.parametrize("model", [MPSSE, FT_X, PICO])
@pytest.mark.parametrize(
    "before",
    ["off red", "set red --duty 50", "blink red --duty 100 --on 300ms --off 300ms --background"],
)
def test_a_timer_does_not_wait_behind_the_port_s_queue(lab, model, before):
    lab.add_lamps(model)
    succeed(lab, before)
    start_ns = lab.now
    succeed(lab, "set camera --duty 100 --for 70ms")
    lab.sleep(0.3)
    assert flashes_ns(lab, "camera", start_ns) == [approx(70 * MS, rel=0.05)]


def test_a_timer_counts_the_time_of_a_soft_start(lab):
    lab.add_lamps(MPSSE, boost=("r1214z", 7, 'pins.ce = "high"'))
    start_ns = lab.now
    succeed(lab, "set boost --duty 100 --for 50ms")
    lab.sleep(1)
    assert flashes_ns(lab, "boost", start_ns) == [approx(50 * MS, rel=0.1)]


@NEEDS_PICO
def test_no_stall_lengthens_a_flash_that_is_dimmed_half_way(lab):
    lab.add_lamps("pico")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = "set red --duty 100", "wait 2ms", "set red --duty 50 --freq 5kHz", "wait 8ms", "off red"
    succeed(lab, lab.script(*lines))
    edges = lab.edges("red", start_ns)
    assert edges[-1][0] - edges[0][0] < 15 * MS


def test_no_stall_lengthens_a_flash_above_a_dim_light(lab, lamps):
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = "set red --duty 10 --freq 5kHz", "wait 5ms", "set red --duty 100", "wait 5ms"
    succeed(lab, lab.script("repeat 8", *lines, "end", "off red"))
    long_ns = [ns for ns in flashes_ns(lab, "red", start_ns) if ns > MS]
    assert long_ns == approx([5 * MS] * 8, rel=0.1)


@pytest.mark.parametrize(("duty", "code"), [(10, 2), (90, 0)])
def test_full_light_is_judged_as_a_flash_only_above_a_dim_one(lab, lamps, duty, code):
    succeed(lab, f"set red green --duty {duty} --freq 200Hz")
    lines = "set red --duty 100", "wait 1ms", f"set red --duty {duty} --freq 200Hz"
    assert lab.run(lab.script(*lines)).code == code


def test_a_timer_that_is_far_too_short_is_told_the_least_at_once(lab, lamps):
    assert "least that works is 50 ms" in lab.run("set camera --duty 100 --for 500us").err


def test_slow_pwm_that_would_make_a_running_timer_late_is_refused(lab, lamps):
    succeed(lab, "set red --duty 100 --for 500ms")
    result = lab.run("set camera --duty 50 --freq 1Hz")
    assert (result.code, "the timer of red" in result.err) == (2, True)


def test_slow_pwm_may_start_beside_a_timer_that_is_far_from_its_end(lab, lamps):
    succeed(lab, "set red --duty 100 --for 1h")
    succeed(lab, "set camera --duty 50 --freq 1Hz")


def test_a_flash_that_pwm_would_bend_is_refused_with_that_reason(lab, lamps):
    succeed(lab, "set green --duty 50 --freq 1kHz")
    assert "of its 1 kHz PWM" in lab.run(f"blink red {STROBE} --count 20").err


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize(
    ("times", "what"),
    [("--on 52ms --off 2ms", "a gap of 2 ms"), ("--on 12ms --off 60ms", "a flash of 12 ms")],
)
def test_a_time_that_the_last_period_of_its_own_pwm_would_spoil_is_refused(lab, model, times, what):
    """A period of 5 ms always runs to its end, which is 3 ms after the flash should end."""
    lab.add_lamps(model)
    result = lab.run(f"blink red --duty 95 --freq 200Hz {times} --count 4")
    assert (result.code, what in result.err) == (2, True)


@pytest.mark.parametrize("model", CLOCKED)
def test_a_gap_of_ten_periods_after_pwm_is_kept(lab, model):
    lab.add_lamps(model)
    start_ns = lab.now
    succeed(lab, "blink red --duty 95 --freq 200Hz --on 50.5ms --off 50ms --count 4")
    long_gaps_ns = [ns for ns in gaps_ns(lab, "red", start_ns) if ns > MS]
    assert long_gaps_ns == approx([50 * MS] * 3, rel=0.1)


@pytest.mark.parametrize("model", [BITBANG, FT_X])
@pytest.mark.parametrize("us", [510, 650, 860, 1_000, 1_210])
def test_a_flash_s_end_beside_fast_pwm_does_not_wait_for_the_next_packet(lab, model, us):
    lab.add_lamps(model)
    succeed(lab, "set red --duty 50 --freq 20kHz")
    start_ns = lab.now
    flash = "set camera --duty 100", f"wait {us}us", "off camera", "wait 3425us"
    assert lab.run(lab.script("repeat 4", *flash, "end")).code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([us * US] * 4, rel=0.1)
