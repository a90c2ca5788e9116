"""A light of any length is as it was written, however busy its port is. Or it is refused."""

import pytest
from lab import BITBANG, CLOCKED, FT_X, MPSSE
from pytest import approx

from fakes.bench.rig import NEEDS_PICO
from fakes.bench.watching import flashes_ns, succeed
from helpers import MS

LIGHT = "set camera --duty 100"


def add_chips(lab, model):
    lab.add(
        model,
        camera=("gpio", 3),
        red=("gpio", 5),
        keys=("zled7012", 7),
        coded=("tps61165", 1, 'rset = "2"'),
        wide=("ktd2801", 2),
        dim=("cat4104", 4),
    )
    succeed(lab, "off camera red keys dim")
    succeed(lab, "set coded wide --level 5")


def play(lab, *lines):
    """Run a script, which may warn."""
    return lab.run(lab.script(*lines))


def assert_lit_for(lab, lines, ms, within=0.01):
    """Check the length of the camera's light, which is on during these lines."""
    start_ns = lab.now
    result = play(lab, LIGHT, *lines, "off camera")
    assert result.code == 0, result.err
    assert flashes_ns(lab, "camera", start_ns) == [approx(ms * MS, rel=within)]


def in_turns(first, second, wait, rounds):
    return [f"repeat {rounds}", first, f"wait {wait}", second, f"wait {wait}", "end"]


@pytest.mark.parametrize("model", [BITBANG, FT_X])
@pytest.mark.parametrize(
    "changes",
    [("set coded --level 9", "set coded --level 5"), ("set dim --duty 50 --freq 5kHz", "off dim")],
    ids=["codes", "PWM"],
)
def test_a_bit_bang_port_changes_its_rate_within_the_wait_before_a_change(lab, model, changes):
    add_chips(lab, model)
    assert_lit_for(lab, ["wait 20ms", *in_turns(*changes, "12ms", 20)], 500, within=0.001)


@pytest.mark.parametrize("model", CLOCKED)
def test_a_fade_with_more_steps_than_the_port_can_send_keeps_its_time(lab, model):
    add_chips(lab, model)
    fade = "fade coded wide --level coded=31 --level wide=255 --over 300ms"
    assert_lit_for(lab, [fade, "wait 20ms"], 320, within=0.015)


@NEEDS_PICO
@pytest.mark.parametrize("before_ms", [100, 110])
def test_a_pico_reads_two_close_codes_in_the_quiet_time_before_them(lab, before_ms):
    add_chips(lab, "pico")
    lines = [f"wait {before_ms}ms", "set coded --level 9", "wait 3ms", "set wide --level 9"]
    assert_lit_for(lab, [*lines, "wait 30ms"], before_ms + 33, within=0.002)


def test_slow_pwm_can_change_in_every_period_on_mpsse(lab):
    add_chips(lab, MPSSE)
    duties = "set dim --duty 50 --freq 200Hz", "set dim --duty 20 --freq 200Hz"
    assert_lit_for(lab, in_turns(*duties, "6ms", 50), 600)


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("wait", ["10us", "1ms", "3ms"])
def test_a_timer_keeps_its_time_beside_a_script_that_the_port_cannot_keep_up_with(lab, model, wait):
    add_chips(lab, model)
    start_ns = lab.now
    succeed(lab, f"{LIGHT} --for 500ms")
    assert play(lab, *in_turns("set wide --level 3", "set wide --level 9", wait, 100)).code == 0
    lab.sleep(0.6)
    assert flashes_ns(lab, "camera", start_ns) == [approx(500 * MS, rel=0.05)]


@NEEDS_PICO
def test_a_timer_allows_for_the_time_that_a_pico_takes_to_read_a_script_s_first_lines(lab):
    add_chips(lab, "pico")
    start_ns = lab.now
    succeed(lab, f"{LIGHT} --for 50ms")
    lab.play("set keys --level 3", "set wide --level 200", "wait 200ms")
    (lit_ns,) = flashes_ns(lab, "camera", start_ns)
    assert 40 * MS < lit_ns < 55 * MS


def test_a_fade_of_levels_beside_pwm_keeps_its_time(lab):
    add_chips(lab, MPSSE)
    succeed(lab, "set dim --duty 50 --freq 5kHz")
    assert_lit_for(lab, ["fade wide --level 255 --over 150ms"], 150, within=0.02)
