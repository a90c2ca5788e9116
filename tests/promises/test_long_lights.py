"""A light of any length is as it was written, however busy its port is. Or it is refused."""

import re

import pytest
from lab import BITBANG, CLOCKED, FT_X, MPSSE
from pytest import approx

from fakes.bench.rig import NEEDS_PICO
from fakes.bench.watching import flashes_ns, is_accepted, succeed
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


def assert_refused(lab, lines, *words):
    start_ns = lab.now
    result = play(lab, *lines)
    assert (result.code, lab.edges("red", start_ns)) == (2, [])
    for word in words:
        assert word in result.err


# Each of these asks for a change before the port can have finished the last.
TOO_QUICK = [
    pytest.param(MPSSE, "set dim --duty 50 --freq 200Hz", "set dim --duty 20 --freq 200Hz"),
    pytest.param(BITBANG, "set coded --level 9", "set coded --level 5"),
    pytest.param(FT_X, "set wide --level 9", "set wide --level 5"),
    pytest.param("pico", "set keys --level 3", "set keys --level 12", marks=NEEDS_PICO),
]


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
@pytest.mark.parametrize(("rounds", "length"), [(50, "220 ms"), (500_000, "2000 s")])
def test_a_light_around_changes_that_come_too_quickly_is_refused(
    lab, model, first, second, rounds, length
):
    add_chips(lab, model)
    lines = ["set red --duty 100", "wait 20ms", *in_turns(first, second, "2ms", rounds), "off red"]
    assert_refused(lab, lines, "line 9", f"a flash of {length} could last")


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
def test_a_light_that_is_long_enough_may_have_changes_in_it_that_come_too_quickly(
    lab, model, first, second
):
    add_chips(lab, model)
    lines = ["wait 1s", *in_turns(first, second, "2ms", 5)]
    assert_lit_for(lab, lines, 1020, within=0.1)


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
def test_the_least_light_that_a_refusal_names_is_kept(lab, model, first, second):
    add_chips(lab, model)
    quick = in_turns(first, second, "2ms", 5)
    result = play(lab, LIGHT, "wait 100ms", *quick, "off camera")
    number, unit = re.search(r"The least that works is ([\d.]+) (m?s)", result.err).groups()
    least_ms = float(number) * {"ms": 1, "s": 1000}[unit]
    assert_lit_for(lab, [f"wait {least_ms - 20}ms", *quick], least_ms, within=0.1)


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
def test_a_light_that_the_script_leaves_on_has_no_length_to_keep(lab, model, first, second):
    add_chips(lab, model)
    assert play(lab, LIGHT, *in_turns(first, second, "2ms", 50)).code == 0


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
def test_a_light_from_one_round_into_the_next_is_judged(lab, model, first, second):
    """The first round has no light to end, and the lines of the second have all been tried."""
    add_chips(lab, model)
    quick = in_turns(first, second, "2ms", 50)
    a_round = *quick, "off red", "wait 1s", "set red --duty 100", "wait 100ms"
    assert_refused(lab, ["repeat 1000", *a_round, "end"], "a flash of 300 ms")


# In the first of these, only the script is late, since it waits for its chip.
@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK[1:])
def test_changes_that_come_too_quickly_are_refused_beside_a_slow_blink(lab, model, first, second):
    add_chips(lab, model)
    succeed(lab, "blink camera --on 300ms --off 300ms --background")
    assert_refused(lab, in_turns(first, second, "2ms", 100), "would disturb camera")


@pytest.mark.parametrize(("model", "first", "second"), TOO_QUICK)
def test_changes_that_leave_the_port_time_do_not_disturb_a_slow_blink(lab, model, first, second):
    add_chips(lab, model)
    start_ns = lab.now
    succeed(lab, "blink camera --on 300ms --off 300ms --background")
    assert play(lab, *in_turns(first, second, "20ms", 25)).code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([300 * MS] * 2, rel=0.1)


QUICK_BLINK = "blink dim --duty 50 --freq 5kHz --on 6ms --off 4ms"


@NEEDS_PICO
@pytest.mark.parametrize("lines", [["--count 50"], ["--background", "wait 500ms"]])
def test_a_light_around_a_blink_that_a_pico_cannot_keep_up_with_is_refused(lab, lines):
    add_chips(lab, "pico")
    blink = f"{QUICK_BLINK} {lines[0]}", *lines[1:]
    assert_refused(lab, ["set red --duty 100", "wait 20ms", *blink, "off red"], "a flash of 520 ms")


@NEEDS_PICO
@pytest.mark.parametrize("end", ["--count 50", "--background"])
def test_a_blink_that_a_pico_cannot_keep_up_with_is_refused_beside_a_slow_one(lab, end):
    add_chips(lab, "pico")
    succeed(lab, "blink camera --on 300ms --off 300ms --background")
    assert_refused(lab, [f"{QUICK_BLINK} {end}"], "would disturb camera")


@NEEDS_PICO
@pytest.mark.parametrize("after_ms", range(0, 60, 6))
def test_a_pico_s_blink_beside_one_with_codes_is_as_written_or_refused(lab, after_ms):
    add_chips(lab, "pico")
    lab.run("blink coded --level 5 --on 31ms --off 30ms --background")
    lab.sleep(after_ms / 1000)
    start_ns = lab.now
    result = lab.run("blink camera keys --level keys=4 --on 45ms --off 45ms --count 8")
    count = 8 if is_accepted(result) else 0
    assert flashes_ns(lab, "camera", start_ns) == approx([45 * MS] * count, rel=0.1)


@NEEDS_PICO
def test_a_light_whose_end_a_pico_would_read_with_many_later_changes_is_refused(lab):
    add_chips(lab, "pico")
    later = "repeat 100", "set keys --level 3", "wait 1ms", "end"
    assert_refused(lab, ["set red --duty 100", "wait 100ms", "off red", *later], "to read")


@NEEDS_PICO
def test_a_script_that_a_pico_cannot_keep_up_with_is_refused_beside_a_short_timer(lab):
    add_chips(lab, "pico")
    succeed(lab, f"{LIGHT} --for 200ms")
    lines = in_turns("set wide --level 3", "set wide --level 9", "1ms", 50)
    assert_refused(lab, lines, "the timer of camera")


def test_a_light_that_the_dark_time_before_each_blink_would_lengthen_is_refused(lab):
    add_chips(lab, MPSSE)
    succeed(lab, LIGHT)
    flash = "blink camera --on 8ms --off 30ms --count 1"
    lines = "set red --duty 100", "repeat 6", flash, "wait 20ms", "end", "off red"
    assert_refused(lab, lines, "a flash of 348 ms")


def test_a_flash_whose_start_would_wait_for_pwm_that_ends_then_is_refused(lab):
    add_chips(lab, MPSSE)
    succeed(lab, "set dim --duty 50 --freq 5kHz")
    assert_refused(lab, ["set red --duty 100", "off dim", "wait 1ms", "off red"], "a flash of 1 ms")


@pytest.mark.parametrize("model", CLOCKED)
def test_a_status_light_may_be_on_around_a_long_test(lab, model):
    add_chips(lab, model)
    succeed(lab, "blink red --duty 100 --on 500ms --off 500ms --background")
    test = ["set keys --level 3", "wait 50ms", "set coded --level 9", "wait 50ms", "off keys"]
    test += ["fade dim --duty 75 --freq 1kHz --over 1s", "wait 50ms", "off dim", "wait 50ms"]
    script = lab.script(LIGHT, "repeat 100000", *test, "end", "off camera")
    assert lab.run(f"{script} --dry-run").code == 0


@NEEDS_PICO
def test_a_pico_has_only_the_gap_to_read_both_edges_of_a_short_flash(lab):
    add_chips(lab, "pico")
    flashes = "repeat 20", "set keys --level 3", "wait 8ms", "off keys", "wait 3ms", "end"
    assert_refused(lab, ["set red --duty 100", "wait 12ms", *flashes, "off red"], "to read")


def test_a_stop_that_must_follow_a_chip_s_shutdown_time_counts_against_a_slow_blink(lab):
    add_chips(lab, FT_X)
    succeed(lab, "blink camera --on 210ms --off 210ms --background")
    assert_refused(lab, ["blink wide --level 220 --on 11ms --off 3ms --count 50"], "disturb camera")


def test_two_codes_that_wait_for_the_second_one_s_latch_are_refused_beside_a_slow_blink(lab):
    """Each pair takes 1.43 ms, with the latch."""
    add_chips(lab, MPSSE)
    succeed(lab, "blink camera --on 210ms --off 100ms --background")
    pairs = "repeat 500", "set coded --level 9", "set wide --level 20", "wait 1.25ms", "end"
    assert_refused(lab, pairs, "would disturb camera")


def test_a_bit_bang_port_s_stop_for_each_strobe_counts_against_a_light_around_them(lab):
    add_chips(lab, FT_X)
    strobes = "repeat 20", "blink camera --on 1ms --off 6ms --count 1", "wait 12ms", "end"
    assert_refused(lab, ["set red --duty 100", *strobes, "off red"], "a flash of 380 ms")


@NEEDS_PICO
def test_the_loading_of_a_pico_s_program_for_a_request_s_first_train_counts_too(lab):
    add_chips(lab, "pico")
    lines = ["set red --duty 100", "wait 12ms", "set coded --level 20", "wait 607us", "off coded"]
    lines += [LIGHT, "wait 1122us", "off red"]
    assert_refused(lab, lines, "a flash of 13.73 ms")


RESTARTED = "blink wide --level 12 --on 250ms --off 250ms --background"


@pytest.mark.parametrize("model", [FT_X, pytest.param("pico", marks=NEEDS_PICO)])
def test_each_start_of_a_background_effect_counts_against_a_light_around_them(lab, model):
    add_chips(lab, model)
    lines = ["set red --duty 100", *in_turns("off wide", RESTARTED, "2.4ms", 70), "off red"]
    assert_refused(lab, lines, "a flash of 336 ms")


@pytest.mark.parametrize("model", [FT_X, pytest.param("pico", marks=NEEDS_PICO)])
def test_each_start_of_a_background_effect_counts_against_a_slow_blink(lab, model):
    add_chips(lab, model)
    succeed(lab, "blink camera --on 300ms --off 300ms --background")
    assert_refused(lab, ["repeat 200", RESTARTED, "wait 2ms", "end"], "would disturb camera")


@NEEDS_PICO
def test_a_change_just_after_a_background_fade_s_end_counts_against_a_light(lab):
    add_chips(lab, "pico")
    fade = "fade coded --level 27 --over 17ms --background"
    a_round = fade, "wait 18.5ms", "set dim --duty 54 --freq 20kHz", "wait 23ms", "off dim coded"
    lines = ["set red --duty 100", "repeat 5", *a_round, "wait 18.5ms", "end", "off red"]
    assert_refused(lab, lines, "a flash of 300 ms")


def test_the_wait_for_a_fade_s_queued_level_counts_against_a_light(lab):
    """The chip's soft start takes 7.5 ms, and the `off` must wait for the level after it."""
    add_chips(lab, MPSSE)
    fade = "fade coded --level 25 --over 5ms --background"
    lines = ["set red --duty 100", *in_turns(fade, "off coded", "7ms", 20), "off red"]
    assert_refused(lab, lines, "a flash of 280 ms")


@pytest.mark.parametrize("model", CLOCKED)
def test_a_status_light_may_be_on_around_effects_that_are_started_and_ended(lab, model):
    add_chips(lab, model)
    effects = "fade wide --level 200 --over 1s --background", RESTARTED
    assert_lit_for(lab, [*in_turns(*effects, "500ms", 2), "off wide"], 2000)


@pytest.mark.parametrize("model", CLOCKED)
def test_a_quick_breath_of_levels_keeps_its_time(lab, model):
    add_chips(lab, model)
    breath = "blink wide --level 150 --breathe --on 25ms --off 25ms --count 10"
    assert_lit_for(lab, ["wait 30ms", breath, "wait 30ms"], 560, within=0.02)


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize(
    "lines",
    [
        ["blink coded --level 5 --breathe --count 1"],
        [f"set coded --level {level}" for level in (20, 5, 9, 8, 7)] + ["off coded"],
    ],
    ids=["breath", "script"],
)
def test_a_light_with_no_wait_in_it_has_no_length_to_keep(lab, model, lines):
    add_chips(lab, model)
    succeed(lab, "off coded")
    assert play(lab, *lines).code == 0


@pytest.mark.parametrize(
    "effect",
    [
        "blink coded --level 1 --breathe --on 1ms --off 2ms --count 1",
        "fade wide --level 59 --over 3ms",
    ],
)
def test_a_light_around_effects_that_are_too_quick_for_their_chip_is_refused(lab, effect):
    add_chips(lab, MPSSE)
    succeed(lab, "off coded")
    a_round = effect, "wait 5ms", "set wide --level 90", "wait 2ms"
    lines = ["set red --duty 100", "repeat 30", *a_round, "end", "off red"]
    assert_refused(lab, lines, "a flash of 300 ms")


@NEEDS_PICO
def test_the_first_step_of_a_breath_counts_against_a_light_that_has_just_begun(lab):
    add_chips(lab, "pico")
    succeed(lab, "off coded")
    breath = "blink keys coded --brightness 60 --breathe --on 25ms --off 25ms --count 1"
    assert_refused(lab, ["set red --duty 100", "wait 1ms", breath, "off red"], "a flash of 51 ms")


def test_a_bit_bang_port_s_stop_for_a_strobe_counts_after_the_dark_time_before_it_too(lab):
    add_chips(lab, BITBANG)
    strobe = "blink camera --on 1.5ms --off 600us --count 2"
    lines = ["set red --duty 100", *in_turns(strobe, LIGHT, "1.5ms", 20), "off red"]
    assert_refused(lab, lines, "a flash of 144 ms")


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
def test_a_timer_is_not_late_for_a_command_that_ends_just_before_it(lab, model):
    add_chips(lab, model)
    succeed(lab, "set dim --duty 35 --freq 200Hz")
    start_ns = lab.now
    for after_ms in range(40, 160, 9):
        succeed(lab, f"{LIGHT} --for 200ms")
        lab.sleep(after_ms / 1000)
        succeed(lab, "off red")
        lab.sleep(0.2)
    assert max(flashes_ns(lab, "camera", start_ns)) <= 206 * MS


def test_a_bit_bang_port_s_stop_at_the_end_of_each_background_strobe_counts_too(lab):
    add_chips(lab, FT_X)
    strobe = "blink camera --on 330us --off 630us --background"
    a_round = strobe, "wait 24ms", "off camera", "wait 6ms"
    lines = ["set red --duty 100", "repeat 15", *a_round, "end", "off red"]
    assert_refused(lab, lines, "a flash of 450 ms")


@NEEDS_PICO
def test_a_put_back_that_comes_with_no_gap_before_it_counts_against_a_light(lab):
    add_chips(lab, "pico")
    blink = "blink coded --level 10 --on 17ms --off 20ms --for 15ms"
    a_round = "set coded --level 10", "wait 14ms", blink, "wait 9ms"
    lines = ["set red --duty 100", "wait 30ms", "repeat 10", *a_round, "end", "off red"]
    assert_refused(lab, lines, "a flash of 410 ms")


@NEEDS_PICO
def test_a_pico_does_not_stop_to_report_at_the_end_of_a_background_effect(lab):
    add_chips(lab, "pico")
    fade = "fade dim --duty 100 --over 7ms --background"
    a_round = "off dim", "wait 2.5ms", "set dim --duty 100", "wait 2.5ms", fade, "wait 13ms"
    assert_lit_for(lab, ["wait 40ms", "repeat 20", *a_round, "end"], 400, within=0.05)
