"""Several LEDs in one command, judged by the pins of fake adapters."""

import json
from pathlib import Path

import pytest
from lab import BITBANG, CAT4101, CLOCKED, FT232R, MPSSE, PICO
from pytest import approx

import ledctl

from helpers import MS, US, shown


def names(answer):
    return [led["name"] for led in answer["leds"]]


@pytest.mark.parametrize("model", [*CLOCKED, FT232R])
def test_the_leds_of_one_port_change_at_one_instant(lab, model):
    lab.add_lamps(model)
    lab.configure("[groups]", 'lamps = ["red", "green"]')
    start = lab.now
    lines = "set lamps camera --duty 100", "off --all", "on --all", "toggle camera lamps"
    for line in lines:
        assert sorted(names(lab.do(line))) == ["camera", "green", "red"]
    lab.play(*(f"{line}\nwait 50ms" for line in lines))
    assert [level for _, level in lab.edges("red", start)] == [1, 0] * 4
    assert lab.edges("red", start) == lab.edges("green", start) == lab.edges("camera", start)


def test_a_serial_port_s_two_modem_lines_change_at_one_instant(lab):
    lab.add_lamps("serial")
    start = lab.now
    lab.do("set green camera --duty 100")
    lab.do("off --all")
    assert len(lab.edges("green", start)) == 2
    assert lab.edges("green", start) == lab.edges("camera", start)


@pytest.mark.parametrize("model", CLOCKED)
def test_each_led_may_have_a_setting_of_its_own(lab, model):
    lab.add_lamps(model)
    lab.configure("[groups]", 'lamps = ["red", "green"]')
    start = lab.now
    lab.do("set --duty RED=75 --duty lamps=25")
    lab.sleep(0.01)
    red, green = (lab.flashes(name, start)[0] for name in ("red", "green"))
    assert red[0] == approx(green[0], abs=US)
    assert (red[1], green[1]) == approx((750 * US, 250 * US), rel=0.01)


@pytest.mark.parametrize("model", [MPSSE, BITBANG, PICO])
def test_unlike_chips_of_unknown_state_light_together(lab, model):
    boost = ("r1214z", 5, 'pins.ce = "high"')
    lab.add(model, keys=("zled7012", 3), boost=boost, camera=("gpio", 6))
    lab.do("set --level keys=5 --duty boost=100 --duty camera=100")
    rises = [lab.edges(name)[-1] for name in ("keys", "boost", "camera")]
    assert [level for _, level in rises] == [1, 1, 1]
    assert max(rises)[0] - min(rises)[0] < (2 * MS if model == "pico" else 200 * US)
    assert shown(lab.shown("keys", "zled7012"))[-1] == 5


@pytest.mark.parametrize("model", CLOCKED)
def test_a_cross_fade_goes_both_ways_at_once_and_ends_together(lab, model):
    lab.add_lamps(model)
    lab.do("set green --duty 100")
    start = lab.now
    answer = lab.do("fade --brightness red=100 --brightness green=0 --over 200ms")
    assert [led["took_s"] for led in answer["leds"]] == approx([0.2, 0.2], abs=0.01)
    red, green = ([ns for _, ns in lab.flashes(name, start)] for name in ("red", "green"))
    assert red[:-1:10] == sorted(red[:-1:10])
    assert green[:-1:10] == sorted(green[:-1:10], reverse=True)
    assert lab.edges("red")[-1][0] == approx(lab.edges("green")[-1][0], abs=1.1 * MS)
    assert (lab.is_high("red"), lab.is_high("green"), lab.daemons) == (True, False, [])


def test_a_chip_with_levels_ends_its_fade_with_one_that_has_pwm(lab):
    lab.add_lamps(MPSSE, keys=("zled7012", 7))
    lab.do("set --duty red=100 --level keys=1")
    start = lab.now
    lab.do("off red keys --over 300ms")
    assert shown(lab.shown("keys", "zled7012", start))[-14:] == [*range(2, 15), 0]
    assert lab.edges("red")[-1][0] == approx(lab.edges("keys")[-1][0], abs=1.1 * MS)
    assert [led["brightness_percent"] for led in lab.do("on red keys --over 0.1s")["leds"]] == [
        100,
        100,
    ]


def test_a_fade_keeps_to_each_led_s_own_limits(lab):
    limited = ("cat4101", 7, CAT4101, 'max_current = "40mA"', 'min_current = "10mA"')
    lab.add_lamps(MPSSE, blue=limited)
    lab.do("fade red blue --brightness max --over 200ms")
    widths = [ns / MS for _, ns in lab.flashes("blue")]
    assert (min(widths), max(widths)) == approx((0.1, 0.4), abs=0.012)
    assert max(widths) <= 0.402


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("set red blue --duty 50", "above the max_current of blue"),
        ("set red far --duty 50", "cannot time PWM"),
        ("fade red far --duty 100", "cannot time PWM"),
        ("blink red blue --duty 100 --count 1", "above the max_current of blue"),
        ("on red blue", "has not been lit"),
        ("toggle red blue", "has not been lit"),
        ("set red --duty green=5", "red: "),
        ("set --duty red=5 --duty rde=5", "Did you mean red?"),
        ("set --duty red=", "duty"),
        ("set red green --level 3", "--duty"),
        ("set red green --duty 5 --pin en=D4", "describe one LED"),
        ("set red green --duty 5 --freq red=1k --freq green=2k", "share a frequency"),
        ("on red --all", "--all covers every LED"),
    ],
)
def test_one_refusal_moves_no_pin(lab, line, message):
    limited = ("cat4101", 7, CAT4101, 'max_current = "40mA"')
    lab.add_lamps(MPSSE, blue=limited)
    lab.add(FT232R, far=("gpio", 3))
    lab.do("set red --duty 100")
    lab.do("off red")
    start = lab.now
    code, _, error = lab.run(line)
    assert (code, message in error) == (2, True), error
    assert [lab.edges(name, start) for name in ("red", "green", "blue", "far")] == [[]] * 4


def test_one_led_is_answered_as_ever_and_a_group_of_one_as_a_list(lab):
    lab.add_lamps("mock")
    lab.configure("[groups]", 'alone = ["red"]')
    assert lab.do("set --duty red=5")["name"] == lab.do("off red RED")["name"] == "red"
    assert names(lab.do("on alone")) == ["red"]
    lines = "set red green --duty 5", "off alone", "on red --over 20ms"
    answers = lab.run("run - --json", "\n".join(lines)).out.splitlines()
    assert ["leds" in json.loads(answer) for answer in answers] == [True, True, False]


@pytest.mark.parametrize(
    ("group", "message"),
    [('lamps = ["red", "gren"]', "gren"), ('lamps = ["red"]\ngreen = ["red"]', "green")],
)
def test_a_wrong_group_is_an_error_that_stops_no_off(lab, group, message):
    lab.add_lamps(MPSSE)
    lab.do("set red --duty 100")
    lab.configure("[groups]", group)
    code, _, error = lab.run("set lamps --duty 100")
    assert (code, message in error) == (2, True)
    assert message in lab.run("off lamps").err
    assert not lab.is_high("red")


@pytest.mark.parametrize("other", [BITBANG, FT232R, "serial", PICO])
def test_leds_on_two_adapters_start_nearly_together(lab, other):
    lab.add_lamps(MPSSE)
    lab.add(other, far=("gpio", 2))
    lab.do("off far")
    lab.do("set red far --duty 100")
    assert lab.edges("red")[-1] == approx(lab.edges("far")[-1], abs=10 * MS)
    start = lab.now
    lab.play("off red far", "wait 300ms", "on red far")
    for name in ("red", "far"):
        (fall, _), (rise, _) = lab.edges(name, start)
        assert rise - fall == approx(300 * MS, abs=2 * MS)


def test_flashes_on_two_adapters_are_said_not_to_have_the_same_edges(lab):
    lab.add_lamps(MPSSE)
    lab.add(MPSSE, far=("gpio", 2))
    lab.do("blink red far --duty 100 --on 1ms --off 9ms --count 3", warning="to one port")


def test_commands_that_want_two_adapters_in_either_order_all_finish(lab):
    lab.add_lamps(MPSSE)
    lab.add(MPSSE, far=("gpio", 2))
    start, rhythm = lab.now, "--on 20ms --off 20ms --count 2"
    started = [
        lab.start(f"blink {leds} --duty 100 {rhythm}") for leds in ("red far", "far red") * 2
    ]
    assert [lab.finish(process).code for process in started] == [0] * 4
    assert len(lab.flashes("red", start)) == len(lab.flashes("far", start)) == 8


def test_when_an_adapter_fails_midway_the_leds_that_changed_are_named(lab):
    lab.add_lamps(MPSSE)
    url = lab.add(MPSSE, far=("gpio", 2))
    process = lab.start("fade red far --duty 100 --over 1s")
    lab.sleep(0.5)
    lab.bus.unplug(lab.devices[url])
    code, _, error = lab.finish(process)
    assert (code, "red did change" in error) == (5, True), error
    assert 0 < lab.call(lambda: ledctl.open("red").state.duty_percent) < 100


def test_an_off_does_all_that_it_can_when_an_adapter_is_missing(lab):
    lab.add_lamps(MPSSE)
    url = lab.add(MPSSE, far=("gpio", 2))
    lab.do("set far red --duty 100")
    lab.bus.unplug(lab.devices[url])
    code, out, _ = lab.run("off far nobody red")
    assert (code, out.startswith("red"), lab.is_high("red")) == (3, True, False)


def test_the_timers_of_several_leds_end_together(lab):
    lab.add_lamps(MPSSE)
    lab.do("set red green --duty 100 --for 200ms")
    lab.sleep(0.6)
    assert lab.flashes("red") == lab.flashes("green")
    assert (lab.flashes("red")[0][1], lab.daemons) == (approx(200 * MS, abs=5 * MS), [])


def test_a_group_in_python_moves_its_pins_together(lab):
    lab.add_lamps(MPSSE)

    def program():
        with ledctl.open_group(["red"], "green") as group:
            duties = [state.duty_percent for state in group.set(duty={"red": 100, "green": 50})]
            assert [state.name for state in group.set(duty={"green": 5}, freq=1000)] == ["green"]
            group.off(over=0.05)
            since = lab.now
            group.blink(duty={"green": 100}, on="1ms", off="1ms", count=3)
            with pytest.raises(ledctl.UsageError, match="camera is not in this group"):
                group.set(duty={"camera": 100})
            return duties, since, [state.on for state in group.states]

    duties, since, are_on = lab.call(program)
    assert (duties, are_on) == (approx([100, 50], abs=0.1), [False, False])
    assert len(lab.flashes("red", since)) == 3
    assert lab.flashes("red", since) == lab.flashes("green", since)


@pytest.mark.parametrize("line", ["off red", "off --all", "set red --duty 5"])
def test_once_the_config_has_corrected_a_polarity_the_old_off_is_never_sent(lab, line):
    lab.add(MPSSE, red=("cat4101", 3, CAT4101))
    config = Path("ledctl.toml")
    config.write_text(config.read_text().replace('"D3"', '"!D3"'))
    lab.do("set red --duty 100")
    config.write_text(config.read_text().replace('"!D3"', '"D3"'))
    lab.do(line, warning="is forgotten")
    lab.do("off red")
    assert max((ns for _, ns in lab.flashes("red")), default=0) < 51 * US
    assert not lab.is_high("red")


def test_a_led_that_cannot_fade_out_goes_off_at_once_and_the_others_fade(lab):
    lab.add_lamps(MPSSE)
    lab.add(FT232R, far=("gpio", 3))
    lab.do("set red far --duty 100")
    lab.do("off --all --over 100ms", warning="far goes off at once")
    assert lab.edges("red")[-1][0] - lab.edges("far")[-1][0] > 90 * MS


@pytest.mark.parametrize("model", CLOCKED)
def test_leds_that_share_a_frequency_can_take_a_new_one_together(lab, model):
    lab.add_lamps(model)
    lab.do("set red green --duty 50 --freq 1kHz")
    leds = lab.do("set red green --duty 50 --freq 2kHz")["leds"]
    assert [led["freq_hz"] for led in leds] == approx([2000, 2000], rel=0.03)


def test_a_chip_with_a_shortest_pulse_can_share_a_frequency_that_was_rounded_up(lab):
    lab.add_lamps(BITBANG, other=("gpio", 7))
    lab.do("set other --duty 50 --freq 1kHz")
    red = lab.do("set red --duty 50")
    # That is 60 MHz over 117, for 512 samples a period.
    assert (red["duty_percent"], red["freq_hz"]) == (50, approx(1001.6, abs=0.1))


@pytest.mark.parametrize("model", CLOCKED)
def test_a_fade_keeps_one_frequency_so_that_other_pwm_can_join_it(lab, model):
    lab.add_lamps(model)
    lab.do("fade green --duty 90 --over 3s --background")
    lab.sleep(1)
    lab.do("set red --duty 50")
    lab.sleep(2.5)
    assert lab.status()["green"]["duty_percent"] == approx(90, abs=1)
