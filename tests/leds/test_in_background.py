"""Blinks and fades that go on by themselves, judged by the pins of fake adapters."""

import gc
import io
import random
import re
import signal
import tracemalloc
from itertools import pairwise
from pathlib import Path

import pytest
from lab import CLOCKED, FT232R, FT_X, MPSSE, PICO
from pytest import approx

import ledctl
from ledctl.core.step import step
from ledctl.session import store

from fakes.bench.computer import KILL
from helpers import MS, US, shown

EVERY_KIND = [*CLOCKED, FT232R, "serial"]
BLINK = "--on 50ms --off 50ms --background"
STROBE = "--on 250us --off 4.75ms --background"


def gaps(edges):
    return [b - a for (a, _), (b, _) in pairwise(edges)]


@pytest.mark.parametrize("model", EVERY_KIND)
def test_a_blink_keeps_its_rhythm_while_other_leds_are_set_and_ends_with_off(lab, model):
    lab.add_lamps(model)
    start = lab.now
    assert lab.do(f"blink red --duty 100 {BLINK}")["effect"] == "blink"
    assert lab.edges("red", start)
    for line in ("set green camera --duty 100", "off green", "toggle camera") * 2:
        lab.do(line)
    assert {name: led.get("effect") for name, led in lab.status().items()} == {
        "red": "blink",
        "green": None,
        "camera": None,
    }
    slack = 2 * MS if model in (FT232R, "serial") else 0.15 * MS
    found = gaps(lab.edges("red", start))
    assert (len(found) > 6, found) == (True, approx([50 * MS] * len(found), abs=slack))
    assert "effect" not in lab.do("off red")
    start = lab.now
    lab.sleep(0.3)
    assert (lab.edges("red", start), lab.is_high("red")) == ([], False)
    assert len(lab.daemons) == (model == "serial")  # only a process can hold its TX low


@pytest.mark.parametrize("model", CLOCKED)
def test_a_strobe_stays_exact_while_other_leds_are_set(lab, model):
    lab.add_lamps(model, keys=("zled7012", 7))
    start = lab.now
    lab.do(f"blink red camera --duty 100 {STROBE}")
    for line in ("set green --duty 100", "set keys --level 9", "off green keys"):
        lab.do(line)
    found = gaps(lab.edges("red", start))
    assert found == approx(([250 * US, 4750 * US] * len(found))[: len(found)], rel=0.01)
    assert shown(lab.shown("keys", "zled7012", start))[-2:] == [9, 0]
    lab.do("off camera")
    start = lab.now
    lab.sleep(0.1)
    assert (len(lab.flashes("red", start)), lab.edges("camera", start)) == (approx(20, abs=1), [])


@pytest.mark.parametrize("model", [MPSSE, FT_X, PICO])
@pytest.mark.parametrize("in_script", [False, True])
def test_the_next_command_takes_over_a_fade_from_where_it_is(lab, model, in_script):
    lab.add(model, keys=("aw9364", 3))
    lab.do("off keys")
    lab.do("set keys --level 1")
    first, second = "fade keys --level 16 --over 1s --background", "fade keys --level 12"
    if in_script:
        lab.play(first, "wait 400ms", f"{second} --over 100ms")
    else:
        assert lab.do(first)["effect"] == "fade"
        lab.sleep(0.3)
        lab.do(f"{second} --over 100ms")
    lab.sleep(1)
    model = lab.shown("keys", "aw9364")
    assert (shown(model), model.violations, lab.daemons) == (list(range(13)), [], [])


def test_a_pwm_fade_that_is_turned_round_never_jumps(lab):
    lab.add_lamps(MPSSE)
    lab.do("fade red --brightness 100 --over 1s --background")
    lab.sleep(0.4)
    lab.do("off red --over 500ms")
    widths = [ns for _, ns in lab.flashes("red")]
    assert max(abs(b - a) for a, b in pairwise(widths)) < 15 * US
    assert 150 * US < max(widths) < 350 * US


@pytest.mark.parametrize("model", [MPSSE, FT232R, "mock"])
def test_an_effect_that_has_an_end_leaves_its_led_as_promised_and_no_process(lab, model):
    lab.add_lamps(model)
    lab.do("set red --duty 100")
    lab.do(f"blink red green --duty 100 --for 300ms {BLINK}")
    assert lab.status()["green"]["effect"] == "blink"
    lab.computer.wait(lambda: not lab.daemons, 5)
    assert [(led["on"], "effect" in led) for led in lab.status().values()] == [
        (True, False),
        (False, False),
        (False, False),
    ]
    assert lab.daemons == []


def test_a_led_that_has_left_a_blink_is_not_touched_when_that_ends(lab):
    lab.add_lamps(MPSSE)
    lab.do(f"blink red green --duty 100 --count 5 {BLINK}")
    lab.do("set green --duty 100")
    lab.sleep(1)
    assert (lab.is_high("green"), lab.status()["green"]["on"]) == (True, True)
    assert len(lab.flashes("red")) == 5


def test_an_effect_ends_the_led_s_timer_and_another_led_s_timer_runs_on(lab):
    lab.add_lamps(MPSSE)
    lab.do("set red green --duty 100 --for 300ms")
    lab.do(f"blink red --duty 100 {BLINK}")
    lab.sleep(0.6)
    assert (lab.status()["red"]["effect"], lab.is_high("green")) == ("blink", False)


def test_pwm_that_a_strobe_would_leave_no_room_for_is_refused(lab):
    lab.add_lamps(MPSSE)
    lab.do(f"blink red --duty 100 {STROBE}")
    assert "would disturb red" in lab.run("set green --duty 50").err


@pytest.mark.parametrize("model", [MPSSE, FT_X, PICO])
def test_an_effect_in_a_script_moves_no_other_time(lab, model):
    lab.add_lamps(model)
    start = lab.now
    lines = (
        "set green --duty 100",
        "wait 30ms",
        f"blink red --duty 100 {BLINK}",
        "wait 30ms",
        "off green",
    )
    lab.play(*lines, "wait 200ms", "off red", "wait 100ms", f"blink camera {BLINK}")
    zero = lab.edges("green", start)[0][0]
    green, red, camera = (
        [(ns - zero) / MS for ns, _ in lab.edges(name, start)]
        for name in ("green", "red", "camera")
    )
    assert green == approx([0, 60], abs=0.15)
    assert red == approx([30, 80, 130, 180, 230, 260], abs=0.15)
    assert camera[0] == approx(360, abs=0.15)
    assert [led.get("effect") for led in lab.status().values()] == [None, None, "blink"]


def test_effects_may_be_started_in_a_repeat_however_long(lab):
    lab.add_lamps(MPSSE, keys=("zled7012", 7))
    up, down = (f"fade keys --level {level} --over 30ms --background" for level in (12, 14))
    body = up, "wait 30ms", down, "wait 30ms", "end"
    lab.do("set keys --level 14")
    lab.play("repeat 1000000000", *body, options="--dry-run")
    lab.play("repeat 5", *body)
    lab.sleep(0.1)
    assert shown(lab.shown("keys", "zled7012")) == [0, 14, *[13, 12, 13, 14] * 5]


def test_a_script_knows_where_its_effect_is_after_a_month(lab):
    lab.add_lamps("mock")
    lines = f"blink red --duty 100 {BLINK}", "wait 720h", "fade red --duty 5"
    assert lab.play(*lines, options="--dry-run")["leds"][0]["duty_percent"] == approx(5, abs=0.1)


def test_an_earlier_command_s_blink_goes_on_until_a_script_s_line_replaces_it(lab):
    lab.add_lamps(MPSSE)
    lab.do(f"blink red --duty 100 {BLINK}")
    start = lab.now
    lab.play("set green --duty 100", "wait 500ms", "off red green")
    assert len(lab.flashes("red", start)) >= 4
    assert lab.flashes("green", start)[0][1] == approx(500 * MS, abs=100 * MS)
    assert lab.daemons == []


def test_a_mistake_after_a_replaced_effect_is_found_before_any_pin_moves(lab):
    lab.add_lamps(MPSSE)
    lab.do(f"blink red --duty 100 {BLINK}")
    Path("s.txt").write_text("set green --duty 100\nwait 1s\noff red\non camera")
    assert "line 4" in lab.run("run s.txt").err
    assert (lab.edges("green"), lab.status()["red"]["effect"]) == ([], "blink")


def test_from_a_pipe_and_from_python_an_effect_outlives_its_call(lab):
    lab.add_lamps(MPSSE)
    assert lab.run("run -", f"blink red --duty 100 {BLINK}\nstatus").out.count("blinking") == 2
    lab.call(lambda: ledctl.open("green").blink(duty=100, on=0.05, off=0.05, background=True))
    start = lab.now
    lab.sleep(0.5)
    assert min(len(lab.flashes(name, start)) for name in ("red", "green")) >= 4


@pytest.mark.parametrize("ending", ["end", signal.SIGINT, KILL])
@pytest.mark.parametrize("how", ["file", "python"])
def test_off_at_exit_turns_off_what_the_script_lit_however_it_ends(lab, how, ending):
    lab.add_lamps(MPSSE)
    lab.do("set camera --duty 100")
    text = f"set green --duty 100\nblink red --duty 100 {BLINK}\nwait 1s"
    Path("s.txt").write_text(text)

    def in_python():
        with pytest.raises(KeyboardInterrupt) if ending == signal.SIGINT else io.StringIO():
            ledctl.run(io.StringIO(text), off_at_exit=True)

    process = (
        lab.start("run s.txt --off-at-exit") if how == "file" else lab.computer.start(in_python)
    )
    lab.sleep(0.52)
    assert lab.is_high("green")
    if ending != "end":
        lab.computer.send(ending, process.pid)
    lab.finish(process)
    lab.sleep(0.4)
    assert [lab.is_high(name) for name in ("red", "green", "camera")] == [False, False, True]
    assert lab.daemons == []


def test_off_at_exit_holds_for_a_pipe_that_has_a_wrong_line(lab):
    lab.add_lamps(MPSSE)
    assert lab.run("run - --off-at-exit", "set green --duty 100\nnonsense").code == 2
    assert (len(lab.flashes("green")), lab.is_high("green")) == (1, False)


@pytest.mark.parametrize("options", ["", "--dry-run"])
def test_the_trace_of_a_script_has_its_effect_until_that_is_replaced(lab, options):
    lab.add("mock", red=("gpio", 3))
    lab.play(
        f"blink red --duty 100 {BLINK}", "wait 320ms", "off red", options=f"--trace t.vcd {options}"
    )
    assert len(re.findall(r"^1\S", Path("t.vcd").read_text(), re.MULTILINE)) == 4


def test_the_picture_of_a_fade_in_the_background_shows_all_of_it(lab):
    lab.add("mock", keys=("zled7012", 3))
    lab.do("off keys")
    lab.do("fade keys --level 1 --over 10s --background --trace t.vcd")
    assert lab.do("check t.vcd --chip zled7012")["timeline"][-1]["level"] == 1


def test_a_fade_of_a_single_step_returns_at_once_too(lab):
    lab.add(MPSSE, keys=("zled7012", 3))
    lab.do("set keys --level 2")
    start = lab.now
    lab.do("fade keys --level 1 --over 1s --background")
    assert (lab.now - start < 200 * MS, lab.edges("keys", start)) == (True, [])
    lab.sleep(1.2)
    assert (shown(lab.shown("keys", "zled7012")), lab.daemons) == ([0, 2, 1], [])


def test_memory_stays_flat_however_long_four_effects_run(lab):
    lab.add_lamps(MPSSE, keys=("zled7012", 7))
    for line in (
        "red --on 25ms --off 25ms",
        "green --on 1ms --off 9ms",
        "camera",
        "keys --breathe --on 0.2s --off 0.2s",
    ):
        lab.do(f"blink {line} --brightness 100 --background")

    def bytes_after(seconds):
        lab.sleep(seconds)
        for each in gc.get_objects():  # these have a limit, and are still filling
            if type(each) is type(step) and each.__module__.startswith("ledctl"):
                each.cache_clear()
        gc.collect()
        own = tracemalloc.Filter(True, f"{Path(ledctl.__file__).parent}*")
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces([own]).traces)

    lab.sleep(1)
    tracemalloc.start()
    try:
        early, late = bytes_after(1), bytes_after(2)
    finally:
        tracemalloc.stop()
    assert late - early < 12_000  # there were over 300 changes


@pytest.mark.parametrize(
    ("model", "effect", "is_left_lit"),
    [
        *((model, STROBE, False) for model in (MPSSE, FT_X)),
        pytest.param("pico", STROBE, False, marks=PICO.marks),
        *((model, "--duty 50 --on 5s --background", False) for model in (MPSSE, FT_X)),
        *((model, "--on 5s --background", True) for model in (MPSSE, FT232R)),
    ],
)
def test_a_killed_daemon_leaves_all_but_a_steady_level_dark(lab, model, effect, is_left_lit):
    lab.add_lamps(model)
    lab.do(f"blink red --duty 100 {effect}")
    lab.computer.send(KILL, lab.daemons[0].pid)
    lab.sleep(0.2)
    start = lab.now
    lab.sleep(0.1)
    assert (lab.edges("red", start), lab.is_high("red")) == ([], is_left_lit)
    assert lab.run("set green --duty 100").code == 0
    assert not lab.is_high("red")


def test_slow_pwm_that_would_make_a_blink_uneven_is_refused(lab):
    lab.add_lamps(MPSSE)
    lab.do(f"blink red --duty 100 {BLINK}")
    lab.do("set green --duty 50")
    code, _, error = lab.run("set green --duty 50 --freq 100")
    assert (code, "would disturb red" in error, "100 Hz PWM" in error) == (2, True, True)


def test_a_slow_disk_does_not_part_a_script_s_clock_from_its_effect_s(lab, monkeypatch):
    lab.add_lamps(MPSSE, keys=("aw9364", 7))
    lab.do("set --level keys=1 --duty green=50")
    save = store.save
    monkeypatch.setattr(store, "save", lambda port: (lab.sleep(0.05), save(port)))
    lines = "fade keys --level 16 --over 400ms --background", "wait 100ms", "set red --duty 100"
    lab.play(*lines, "wait 100ms", "set keys --level 15")
    assert shown(lab.shown("keys", "aw9364"))[-1] == 15


def test_a_chip_that_an_effect_has_just_turned_off_gets_its_whole_shutdown(lab):
    lab.add(MPSSE, keys=("aw9364", 3))
    breath = "blink keys --level 9 --breathe --on 5ms --off 5ms --count 1 --background"
    lab.play(breath, "wait 10ms", "set keys --level 3")
    assert shown(lab.shown("keys", "aw9364"))[-2:] == [0, 3]


@pytest.mark.parametrize("seed", range(6))
def test_a_counter_ends_every_random_script_of_effects_at_the_level_that_is_reported(lab, seed):
    choose = random.Random(seed).choice
    lab.add(choose([MPSSE, FT_X]), keys=("aw9364", 3), red=("gpio", 5))

    def line():
        first, second = (f"{choose([10, 12, 15, 20])}ms" for _ in range(2))
        leds = f"{choose(['keys', 'keys --duty red=100'])} --brightness {choose([50, 70, 100])}"
        end = choose(["", "--count 1", "--for 20ms"])
        breath = f"blink {leds} --on {first} --off {second} {end} --breathe"
        # A quicker blink is refused beside the other LED's PWM.
        blink = f"blink {leds} --on {choose([45, 60])}ms --off 45ms {end}"
        effects = f"fade {leds} --over {first}", blink, breath
        return choose([f"{choose(effects)} --background", f"wait {first}"])

    for _ in range(4):
        Path("s.txt").write_text("\n".join([*(line() for _ in range(5)), "set keys --level 7"]))
        assert lab.run("run s.txt").code == 0
        lab.sleep(0.1)
        seen = lab.shown("keys", "aw9364")
        assert (seen.output.level, seen.violations) == (7, [])
