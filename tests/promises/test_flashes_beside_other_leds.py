"""Whatever other LEDs do meanwhile, a flash is as it was written. Or the pair is refused."""

import re

import pytest
from lab import BITBANG, CLOCKED, FT_X, MPSSE
from pytest import approx

from ledctl.transport.ftdi.port import Port

from fakes.bench.rig import NEEDS_PICO
from fakes.bench.watching import flashes_ns, is_accepted, succeed
from helpers import MS

KEYS = ("zled7012", 7)
CODED = ("tps61165", 1, 'rset = "2"')
LIGHT = "set camera --duty 100"


def play(lab, *lines):
    """Run a script, which may warn."""
    return lab.run(lab.script(*lines))


@pytest.mark.parametrize("model", CLOCKED)
def test_no_stall_lengthens_a_flash_that_follows_a_strobe(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    strobe = "blink red --duty 100 --on 100us --off 900us --count 9"
    assert play(lab, strobe, LIGHT, "wait 8ms", "off camera").code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(8 * MS, rel=0.1)]


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
def test_no_stall_lengthens_a_flash_beside_slow_blinks_that_overlap(lab, model):
    lab.add_lamps(model, blue=("gpio", 7))
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = []
    for name in ("red", "green", "blue"):
        lines += [f"blink {name} --duty 100 --on 15ms --off 12ms --background", "wait 9ms"]
    lines += ["repeat 30", LIGHT, "wait 8ms", "off camera", "wait 5ms", "end"]
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([8 * MS] * 30, rel=0.1)


@pytest.mark.parametrize("freq", ["5kHz", "20kHz"])
def test_no_stall_lengthens_a_flash_that_has_a_pulse_train_beside_pwm_in_it(lab, freq):
    lab.add_lamps(MPSSE, coded=CODED, dim=("cat4104", 4))
    succeed(lab, f"set dim --duty 50 --freq {freq}")
    succeed(lab, "set coded --level 5")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = LIGHT, "wait 3ms", "set coded --level 9", "wait 7ms", "off camera", "wait 10ms"
    assert play(lab, "repeat 5", *lines, "end").code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([10 * MS] * 5, rel=0.1)


@pytest.mark.parametrize("model", [BITBANG, FT_X])
@pytest.mark.parametrize("after_ms", [0, 3, 15])
def test_no_stall_lengthens_a_flash_when_an_off_is_a_pin_s_first_use(lab, model, after_ms):
    url = lab.add(model, camera=("gpio", 6), new=("gpio", 2))
    for port in lab.devices[url].ports:
        port.floats = 1 << 2
    succeed(lab, "off camera")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    succeed(lab, "blink camera --on 9ms --off 1ms --background")
    assert play(lab, f"wait {after_ms}ms", "off new").code == 0
    lab.sleep(0.5)
    found_ns = flashes_ns(lab, "camera", start_ns)
    assert found_ns == approx([9 * MS] * len(found_ns), rel=0.01)
    # The pin floats high, and falls once.
    assert [level for _, level in lab.edges("new", start_ns)] == [0]


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_train_that_needs_no_other_rate_keeps_the_one_that_the_flash_has(lab, model):
    lab.add_lamps(model, keys=KEYS, dim=("cat4104", 4))
    succeed(lab, "set keys --level 3")
    succeed(lab, "set dim --duty 50 --freq 5kHz")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = LIGHT, "wait 1ms", "off dim", "wait 4ms", "set keys --level 9", "wait 5ms", "off camera"
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(10 * MS, rel=0.1)]
    assert lab.shown("keys", "zled7012").output.level == 9


def assert_refused(lab, result, start_ns, *words):
    assert (result.code, lab.edges("camera", start_ns)) == (2, [])
    for word in words:
        assert word in result.err


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize(
    "lines",
    [
        [LIGHT, "wait 4.9ms", "set coded --level 9", "wait 100us", "off camera"],
        ["set coded --level 9", "wait 100us", LIGHT, "wait 5ms", "off camera"],
        ["fade coded --level 31 --over 1s --background", LIGHT, "wait 5ms", "off camera"],
        [LIGHT, "fade coded --level 31 --over 5ms", "off camera"],
    ],
    ids=["at its end", "at its start", "in the background", "in a fade"],
)
def test_a_flash_whose_edge_would_wait_for_a_pulse_train_is_refused(lab, model, lines):
    lab.add_lamps(model, coded=CODED)
    succeed(lab, "set coded --level 5")
    start_ns = lab.now
    assert_refused(lab, play(lab, *lines), start_ns, "a flash of 5 ms", "coded")


def test_a_pulse_train_that_is_over_before_the_flash_ends_leaves_it_exact(lab):
    lab.add_lamps(MPSSE, coded=CODED)
    succeed(lab, "set coded --level 5")
    start_ns = lab.now
    lab.play(LIGHT, "wait 1ms", "set coded --level 9", "wait 2ms", "off camera")
    assert flashes_ns(lab, "camera", start_ns) == [approx(3 * MS, rel=0.01)]


@pytest.mark.parametrize("model", [BITBANG, FT_X])
@pytest.mark.parametrize("line", ["set coded --level 9", "set red --duty 50 --freq 5kHz"])
def test_a_short_flash_in_which_a_bit_bang_port_would_stop_is_refused(lab, model, line):
    lab.add_lamps(model, coded=CODED)
    start_ns = lab.now
    result = play(lab, LIGHT, "wait 1ms", line, "wait 9ms", "off camera")
    assert_refused(lab, result, start_ns, "a flash of 10 ms", "must pause")


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_flash_that_starts_with_pwm_comes_after_the_port_s_stop(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    succeed(lab, "blink red camera --duty red=50 --freq 5kHz --on 9ms --off 9ms --count 5")
    assert flashes_ns(lab, "camera", start_ns) == approx([9 * MS] * 5, rel=0.1)


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_script_s_first_use_of_a_pin_takes_nothing_from_a_flash(lab, model):
    lab.add(model, camera=("gpio", 6), new=("gpio", 3))
    lab.play(LIGHT, "wait 11ms", "set new --duty 100", "wait 1ms", "off camera")
    assert flashes_ns(lab, "camera", 0) == [approx(12 * MS, rel=0.01)]


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
def test_a_pulse_train_that_would_disturb_a_blink_in_the_background_is_refused(lab, model):
    lab.add_lamps(model, coded=CODED)
    succeed(lab, "blink camera --on 5ms --off 300ms --background")
    result = lab.run("set coded --level 9")
    assert (result.code, "would disturb camera" in result.err) == (2, True)


@pytest.mark.parametrize("model", CLOCKED)
def test_every_chip_can_be_set_beside_a_status_light(lab, model):
    lab.add_lamps(model, coded=CODED, keys=KEYS)
    lab.do("blink camera --on 100ms --off 400ms --background")
    for line in ("set keys --level 3", "set coded --level 9", "set red --duty 50"):
        succeed(lab, line)


def test_a_flash_that_the_script_s_wait_for_a_chip_would_lengthen_is_refused(lab):
    lab.add_lamps(MPSSE, boost=("r1214z", 7, 'pins.ce = "high"'))
    start_ns = lab.now
    lines = ["set boost camera --duty 100", "wait 1ms", "set boost --duty 50", "wait 1ms"]
    lines += ["set boost --duty 20", "wait 10ms", "off camera"]
    assert_refused(lab, play(lab, *lines), start_ns, "a flash of 12 ms", "wait for a chip")


def test_lines_that_follow_one_another_may_lengthen_the_light_around_them(lab):
    lab.add_lamps(MPSSE, keys=KEYS)
    ramp = [f"set keys --level {level}" for level in range(14, 0, -1)]
    assert play(lab, LIGHT, *ramp, "wait 5ms", "off camera keys").code == 0


def test_a_flash_is_judged_across_a_repeat(lab):
    lab.add_lamps(MPSSE, coded=CODED)
    succeed(lab, "set coded --level 5")
    start_ns = lab.now
    lines = LIGHT, "repeat 49", "wait 100us", "end", "set coded --level 9", "wait 100us"
    assert_refused(lab, play(lab, *lines, "off camera"), start_ns, "a flash of 5 ms")


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("body", [["wait 1us"], ["blink red --duty 100 --background", "off red"]])
def test_a_light_around_a_repeat_of_tiny_rounds_does_not_make_each_round_new(lab, model, body):
    lab.add_lamps(model)
    script = lab.script(LIGHT, "repeat 1000000", *body, "end", "wait 1s", "off camera")
    assert lab.run(f"{script} --dry-run").code == 0


@pytest.mark.parametrize("model", CLOCKED)
def test_a_flash_ends_before_the_port_stops_for_pwm_that_starts_at_that_instant(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    assert play(lab, LIGHT, "wait 2ms", "off camera", "set red --duty 50 --freq 5kHz").code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(2 * MS, rel=0.1)]


@NEEDS_PICO
def test_a_pico_s_flash_does_not_wait_for_the_last_period_of_its_partner_s_pwm(lab):
    lab.add_lamps("pico")
    start_ns = lab.now
    succeed(lab, "blink red camera --duty red=50 --freq 200Hz --on 51ms --off 60ms --count 3")
    assert flashes_ns(lab, "camera", start_ns) == approx([51 * MS] * 3, abs=MS)


@pytest.mark.parametrize("model", CLOCKED)
def test_no_stall_lengthens_flashes_that_follow_one_another_with_no_gap(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = []
    for lit, last in (("red", "camera"), ("green", "red"), ("camera", "green")):
        lines += [f"set {lit} --duty 100", f"off {last}", "wait 5ms"]
    assert play(lab, "repeat 8", *lines, "end", "off camera").code == 0
    for name in ("red", "green", "camera"):
        assert flashes_ns(lab, name, start_ns) == approx([5 * MS] * 8, rel=0.1)


def test_a_light_that_is_no_flash_goes_off_at_the_instant_when_pwm_starts(lab):
    lab.add_lamps(FT_X)
    start_ns = lab.now
    lab.play(LIGHT, "wait 200ms", "off camera", "set red --duty 50")
    assert lab.edges("camera", start_ns)[-1][0] == lab.edges("red", start_ns)[0][0]


def overlapping(rounds):
    """Return the lines of flashes of 6 ms, in which `red` and `camera` take turns to begin."""
    turns = ["set red --duty 100", "wait 1ms", "off camera", "wait 4ms"]
    turns += [LIGHT, "wait 1ms", "off red", "wait 4ms"]
    return [f"repeat {rounds}", *turns, "end", "wait 1ms", "off camera"]


@pytest.mark.parametrize("model", CLOCKED)
def test_flashes_that_overlap_for_longer_than_a_transfer_are_refused(lab, model):
    lab.add_lamps(model)
    start_ns = lab.now
    assert_refused(lab, play(lab, *overlapping(4)), start_ns, "no moment in which all are dark")


@pytest.mark.parametrize("model", CLOCKED)
def test_no_stall_lengthens_flashes_that_overlap_for_a_while(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    assert play(lab, "repeat 3", *overlapping(3), "wait 1ms", "end").code == 0
    for name in ("red", "camera"):
        assert flashes_ns(lab, name, start_ns) == approx([6 * MS] * 9, rel=0.1)


def test_lights_that_are_no_flashes_may_follow_one_another_without_end(lab):
    lab.add_lamps(MPSSE)
    chase = []
    for lit, last in (("red", "green"), ("green", "camera"), ("camera", "red")):
        chase += [f"set {lit} --duty 100", f"off {last}", "wait 8ms"]
    lab.play("repeat 20", *chase, "end")


@pytest.mark.parametrize(
    "second",
    [
        ["blink camera --on 6ms --off 4ms --background"],
        ["blink camera --on 6ms --off 4ms --count 20"],
        ["repeat 20", LIGHT, "wait 6ms", "off camera", "wait 4ms", "end"],
    ],
    ids=["in the background", "in the foreground", "in a script"],
)
def test_flashes_that_could_fill_all_the_gaps_of_a_blink_are_refused(lab, second):
    lab.add_lamps(MPSSE)
    lab.do("blink red --duty 100 --on 6ms --off 4ms --background")
    start_ns = lab.now
    assert_refused(lab, play(lab, *second), start_ns, "lengthen the flashes of red")


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
@pytest.mark.parametrize("after_ms", [2, 5, 8])
def test_no_stall_lengthens_the_flashes_of_two_blinks_that_leave_room(lab, model, after_ms):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    blink = "--duty 100 --on 5ms --off 5ms --count 20"
    lab.play(f"blink red {blink} --background", f"wait {after_ms}ms", f"blink camera {blink}")
    for name in ("red", "camera"):
        assert flashes_ns(lab, name, start_ns) == approx([5 * MS] * 20, rel=0.01)


@NEEDS_PICO
def test_a_pico_counts_two_blinks_with_the_same_times_as_two_strobes(lab):
    lab.add_lamps("pico")
    for name in ("red", "green"):
        lab.do(f"blink {name} --duty 100 --on 45ms --off 45ms --background")
    start_ns = lab.now
    succeed(lab, "blink camera --on 30ms --off 30ms --count 3")
    assert flashes_ns(lab, "camera", start_ns) == approx([30 * MS] * 3, rel=0.1)


@NEEDS_PICO
def test_a_pico_sets_up_pwm_in_the_gap_and_not_in_its_partner_s_flash(lab):
    lab.add_lamps("pico")
    start_ns = lab.now
    succeed(lab, "blink red camera --duty red=50 --freq 5kHz --on 6ms --off 30ms --count 5")
    assert flashes_ns(lab, "camera", start_ns) == approx([6 * MS] * 5, abs=0.1 * MS)


@NEEDS_PICO
def test_a_longer_flash_in_which_a_pico_has_no_time_to_read_is_refused(lab):
    lab.add_lamps("pico")
    start_ns = lab.now
    quick = "repeat 12", "set red --duty 100", "wait 1.5ms", "off red", "wait 1ms", "end"
    result = play(lab, LIGHT, "wait 12ms", *quick, "off camera")
    assert_refused(lab, result, start_ns, "a flash of 42 ms", "to read")


@NEEDS_PICO
@pytest.mark.parametrize(
    ("lines", "lit_ms"),
    [
        (["wait 1ms", "set red --duty 100", "wait 1ms", "off red", "wait 18ms"], 20),
        (["wait 15ms", "set red --duty 100", "wait 1ms", "off red", "wait 15ms"], 31),
        (["set keys --level 3", "wait 8ms", "set keys --level 9", "wait 8ms"] * 4, 64),
    ],
    ids=["a trigger", "a late trigger", "levels"],
)
def test_a_longer_flash_in_which_a_pico_has_time_for_other_changes_is_exact(lab, lines, lit_ms):
    lab.add_lamps("pico", keys=KEYS)
    start_ns = lab.now
    assert play(lab, LIGHT, *lines, "off camera").code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(lit_ms * MS, rel=0.02)]


@NEEDS_PICO
def test_a_pico_reads_no_long_batch_in_a_short_gap_just_before_a_flash_ends(lab):
    lab.add_lamps("pico", keys=KEYS)
    start_ns = lab.now
    lines = "set red --duty 100", "wait 15ms", "off red", "wait 3ms", "off camera"
    assert play(lab, LIGHT, *lines, "set keys --level 1", "set green --duty 100").code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(18 * MS, rel=0.02)]


@NEEDS_PICO
def test_a_pico_s_first_flash_is_whole_when_pwm_takes_over_from_a_strobe(lab):
    lab.add_lamps("pico")
    succeed(lab, "blink red --duty 100 --on 11ms --off 3ms --background")
    start_ns = lab.now
    succeed(lab, "blink red camera --duty red=50 --freq 5kHz --on 6ms --off 30ms --count 2")
    assert flashes_ns(lab, "camera", start_ns) == approx([6 * MS] * 2, rel=0.05)


def test_a_script_that_is_held_back_for_the_stream_holds_back_no_blink(lab):
    lab.add_lamps(MPSSE, blue=("gpio", 7))
    succeed(lab, "set red --duty 50 --freq 20kHz")
    start_ns = lab.now
    succeed(lab, "blink camera --on 30ms --off 30ms --background")
    burst = ["blink blue --on 1s --off 1s --background"] * 6
    assert play(lab, "repeat 30", *burst, "wait 19ms", "end").code == 0
    found_ns = flashes_ns(lab, "camera", start_ns)
    assert found_ns == approx([30 * MS] * len(found_ns), rel=0.1)


@pytest.mark.parametrize("model", CLOCKED)
def test_a_flash_just_after_a_line_has_taken_a_chip_from_its_effect_is_refused(lab, model):
    """The chip may be in its soft start, and then its code goes out up to 8 ms later."""
    lab.add_lamps(model, coded=CODED)
    succeed(lab, "blink coded --level 5 --on 100ms --off 100ms --background")
    start_ns = lab.now
    result = play(lab, "set coded --level 9", "wait 7.5ms", LIGHT, "wait 5ms", "off camera")
    assert_refused(lab, result, start_ns, "a flash of 5 ms", "coded")
    assert play(lab, "set coded --level 9", "wait 20ms", LIGHT, "wait 5ms", "off camera").code == 0


def test_three_short_flashes_with_long_gaps_can_share_a_port(lab):
    lab.add_lamps(MPSSE)
    for name in ("red", "green", "camera"):
        lab.do(f"blink {name} --duty 100 --on 9ms --off 1s --background")


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_flash_that_a_slowly_sampled_train_and_its_latch_would_outlast_is_refused(lab, model):
    lab.add_lamps(model, keys=KEYS)
    start_ns = lab.now
    blink = "blink keys camera --level 12 --off 10ms --count 30 --on"
    result = lab.run(f"{blink} 1ms")
    assert_refused(lab, result, start_ns, "a flash of 1 ms")
    least_ms = float(re.search(r"The least that works is ([\d.]+) ms", result.err)[1])
    succeed(lab, f"{blink} {least_ms}ms")
    assert flashes_ns(lab, "camera", start_ns) == approx([least_ms * MS] * 30, rel=0.1)


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_flash_s_end_does_not_wait_for_another_chip_s_latch(lab, model):
    lab.add_lamps(model, keys=KEYS)
    succeed(lab, "set keys --level 1")
    start_ns = lab.now
    lines = LIGHT, "set keys --level 14", "wait 900us", "off camera", "set keys --level 13"
    assert play(lab, "repeat 30", *lines, "wait 10ms", "end").code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([0.9 * MS] * 30, rel=0.1)


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_train_that_lights_with_a_partner_does_not_wait_for_the_next_packet(lab, model):
    lab.add_lamps(model, keys=KEYS)
    start_ns = lab.now
    succeed(lab, "blink keys camera --level 12 --on 1.5ms --off 10ms --count 30")
    rises_ns = [ns for ns, level in lab.edges("keys", start_ns) if level]
    for flash_ns, _ in lab.flashes("camera", start_ns):
        assert min(ns for ns in rises_ns if ns >= flash_ns) - flash_ns < 0.1 * MS


def test_changes_that_take_no_written_time_are_not_held_back_without_end(lab, monkeypatch):
    lab.add_lamps(FT_X, blue=("gpio", 7))
    sizes = []
    write = Port.write

    def note_and_write(port, data):
        sizes.append(len(data))
        write(port, data)

    monkeypatch.setattr(Port, "write", note_and_write)
    lab.play(LIGHT, "repeat 4000", "set blue --duty 100", "off blue", "end", "off camera")
    # A sample lasts 16 µs, so this many are a tenth of a second.
    assert max(sizes) < 6250 < sum(sizes)


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
def test_an_off_whose_fade_would_disturb_a_blink_still_turns_its_led_off(lab, model):
    lab.add_lamps(model, coded=CODED)
    succeed(lab, "set coded --level 20")
    succeed(lab, "blink camera --on 5ms --off 300ms --background")
    succeed(lab, "off coded --over 1s")
    assert not lab.is_high("coded")


@NEEDS_PICO
@pytest.mark.parametrize("after_ms", [1, 3, 8])
def test_what_follows_a_flash_s_end_on_a_pico_does_not_delay_it(lab, after_ms):
    lab.add_lamps("pico", coded=CODED)
    start_ns = lab.now
    lines = ["set red --duty 100", "wait 15ms", "off red", "wait 3ms", "off camera"]
    lines += [f"wait {after_ms}ms", "set coded --level 9"]
    assert play(lab, LIGHT, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(18 * MS, rel=0.02)]


@NEEDS_PICO
def test_a_pico_s_flash_is_whole_when_pwm_takes_the_pin_of_a_strobe_that_is_over(lab):
    lab.add_lamps("pico")
    start_ns = lab.now
    lines = ["blink red --duty 100 --on 100us --off 3ms --count 5 --background", "wait 50ms"]
    lines += [LIGHT, "set red --duty 50 --freq 20kHz", "wait 17ms", "off camera"]
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(17 * MS, rel=0.02)]


@NEEDS_PICO
@pytest.mark.parametrize("line", [LIGHT, "set camera --duty 50 --freq 20kHz"])
def test_a_pico_s_flash_is_whole_at_the_instant_when_a_strobe_of_its_pin_ends(lab, line):
    lab.add_lamps("pico")
    start_ns = lab.now
    strobe = "blink camera --duty 100 --on 100us --off 3ms --count 5"
    assert play(lab, strobe, line, "set red --duty 100", "wait 8ms", "off red").code == 0
    assert flashes_ns(lab, "red", start_ns) == [approx(8 * MS, rel=0.02)]


@NEEDS_PICO
@pytest.mark.parametrize("after_ms", [11, 12, 13, 14, 15])
@pytest.mark.parametrize("more", [[], ["set green --duty 100"]], ids=["alone", "with a level"])
def test_pwm_that_turns_to_full_light_in_a_pico_s_flash_does_not_lengthen_it(lab, after_ms, more):
    lab.add_lamps("pico")
    start_ns = lab.now
    lines = ["set red --duty 60 --freq 200Hz", f"wait {after_ms}ms", LIGHT, "wait 1ms"]
    result = play(lab, *lines, "set red --duty 100", *more, "wait 8ms", "off camera")
    count = 1 if is_accepted(result) else 0
    assert flashes_ns(lab, "camera", start_ns) == approx([9 * MS] * count, rel=0.1)
    assert count or more


@NEEDS_PICO
def test_a_pico_s_flash_is_whole_when_fast_pwm_turns_to_full_light_at_its_start(lab):
    lab.add_lamps("pico")
    succeed(lab, "set red --duty 60 --freq 50kHz")
    start_ns = lab.now
    lines = "wait 15ms", "set red --duty 100", LIGHT, "wait 2ms", "off camera"
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(2 * MS, rel=0.05)]


def test_a_code_goes_out_beside_a_strobe_whose_samples_are_too_quick_for_it(lab):
    lab.add_lamps(FT_X, coded=CODED)
    succeed(lab, "blink camera --on 325us --off 1098us --background")
    assert lab.run("set coded --level 20").code == 0
    lab.sleep(0.1)
    assert lab.shown("coded", "tps61165").output.level == 20


def test_a_flash_is_whole_soon_after_a_strobe_and_a_code_s_wake(lab):
    lab.add_lamps(BITBANG, coded=CODED)
    succeed(lab, "off camera red coded")
    start_ns = lab.now
    lines = ["blink red --duty 100 --on 100us --off 900us --count 2", "wait 3206us"]
    lines += ["set coded --level 5", "wait 5978us", LIGHT, "wait 2ms", "off camera"]
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(2 * MS, rel=0.02)]


def assert_kept_or_refused(lab, lines, ms):
    start_ns = lab.now
    count = 1 if is_accepted(play(lab, *lines)) else 0
    assert flashes_ns(lab, "camera", start_ns) == approx([ms * MS] * count, rel=0.1)


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
@pytest.mark.parametrize("line", ["set red --duty 50 --freq 2kHz", "off red"])
def test_a_flash_is_judged_by_slow_pwm_that_a_line_of_its_instant_has_replaced(lab, model, line):
    lab.add_lamps(model)
    succeed(lab, "set red --duty 50 --freq 200Hz")
    lines = ["set green --duty 100", "wait 51ms", line, LIGHT, "wait 7ms", "off camera"]
    assert_kept_or_refused(lab, lines, 7)


def test_a_flash_is_judged_by_a_handover_of_two_others_beside_pwm(lab):
    lab.add_lamps(MPSSE, blue=("gpio", 7))
    succeed(lab, "set red --duty 50 --freq 20kHz")
    lines = ["set green --duty 100", "wait 5ms", LIGHT, "wait 1ms"]
    lines += ["off green", "set blue --duty 100", "wait 2ms", "off camera"]
    assert_kept_or_refused(lab, lines, 3)


def test_a_flash_is_judged_by_a_code_that_has_delayed_another_line_already(lab):
    lab.add_lamps(MPSSE, coded=CODED)
    succeed(lab, "set coded --level 5")
    lines = ["set coded --level 9", "wait 100us", "set red --duty 100", "wait 100us"]
    assert_kept_or_refused(lab, [*lines, LIGHT, "wait 2ms", "off camera"], 2)


def test_a_change_that_could_wait_for_a_blink_s_own_edge_beside_pwm_is_refused(lab):
    """That edge takes a block of 0.5 ms. A change that waits for it moves the port's clock."""
    lab.add_lamps(MPSSE)
    succeed(lab, "set red --duty 50 --freq 20kHz")
    succeed(lab, "blink camera --on 2ms --off 15ms --background")
    result = lab.run("set red --duty 100")
    assert (result.code, "would disturb camera" in result.err) == (2, True)


@NEEDS_PICO
@pytest.mark.parametrize("before_us", range(199_000, 200_000, 200))
def test_a_flash_is_judged_by_an_effect_s_edge_that_may_wait_for_a_change_in_it(lab, before_us):
    lab.add_lamps("pico", keys=KEYS)
    succeed(lab, "set keys --level 9")
    lines = ["blink red --duty 100 --on 201ms --off 201ms --background", f"wait {before_us}us"]
    lines += [LIGHT, "wait 1.5ms", "set keys --level 3", "wait 1.7ms", "off camera"]
    assert_kept_or_refused(lab, lines, 3.2)
