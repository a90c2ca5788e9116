"""Fades and blinks: on a fake adapter's pins, and through their traces."""

import signal
from itertools import pairwise

import pytest
from pytest import approx

import ledctl

from helpers import MS, ZLED7012_MA, shown, watch_port, when_played


def lightness(fraction):
    return 116 * fraction ** (1 / 3) - 16


@pytest.mark.parametrize("model", ["232h", "ft-x"])
def test_a_fade_passes_every_level_once_evenly_to_the_eye_on_the_adapter_s_clock(cli, usb, model):
    port = usb.add(model).port
    cli("set --chip zled7012 --level 14")
    start = usb.now
    cli("fade --chip zled7012 --level 1 --over 2s")
    seen = watch_port(port, "zled7012", since=start)
    assert (shown(seen), seen.violations) == (list(range(13, 0, -1)), [])
    places = [lightness(ma / 20) for ma in ZLED7012_MA[::-1]]
    due_ms = [2000 * (place - places[0]) / (places[-1] - places[0]) for place in places[1:]]
    # Opening the port takes some requests, so the fade is timed from its end.
    found_ms = [(entry.time_ns - seen.timeline[-1].time_ns) / MS for entry in seen.timeline]
    assert found_ms == approx([ms - 2000 for ms in due_ms], abs=1)


def test_a_fade_goes_from_and_to_off_and_is_never_faster_than_the_chip(cli, usb):
    port = usb.add().port
    assert cli.run("fade --chip zled7012 --level 11 --over 1ms").err == ""
    cli("fade --chip zled7012 --brightness 0 --over 0s")
    seen = watch_port(port, "zled7012")
    assert (shown(seen), seen.violations) == ([0, 14, 13, 12, 11, 12, 13, 14, 0], [])


@pytest.mark.parametrize("chip", ["r1214z", "pam2701", "cat4104"])
def test_a_pwm_fade_only_rises_and_is_half_as_bright_at_half_time(cli, on_mock, chip):
    cli(f"fade --chip {chip} --brightness 100 --over 1s --trace t.vcd")
    timeline = cli(f"check t.vcd --chip {chip}")["timeline"]
    duties = [entry["duty_percent"] for entry in timeline]
    assert (duties == sorted(duties), duties[-1], len(duties) > 50) == (True, 100, True)
    middle = min(timeline, key=lambda entry: abs(entry["time_s"] - timeline[-1]["time_s"] + 0.5))
    assert middle["brightness_percent"] == approx(50, abs=1.5)


def test_a_blink_keeps_its_rhythm_and_puts_the_led_back(cli, usb):
    port = usb.add().port
    cli("set --chip zled7012 --level 9")
    start = usb.now
    assert cli("blink --chip zled7012 --level 2 --on 20ms --off 80ms --count 3")["level"] == 9
    seen = watch_port(port, "zled7012", since=start)
    assert shown(seen) == [2, 0, 2, 0, 2, 0, 9]
    assert [(b.time_ns - a.time_ns) / MS for a, b in pairwise(seen.timeline)] == approx(
        [20, 80] * 3, abs=0.05
    )


def test_breathing_fades_up_and_down(cli, usb):
    port = usb.add().port
    cli("blink --chip zled7012 --level 12 --breathe --on 100ms --off 100ms --count 2")
    assert shown(watch_port(port, "zled7012")) == [0, *[14, 13, 12, 13, 14, 0] * 2]


@pytest.mark.parametrize(
    "options",
    [
        "r1214z --duty 30",
        "r1214z --duty 100 --breathe",
        "pam2701 --ctr 100 --duty 100",
        "cat4104 --duty 100",
        "cat4004 --level 1",
    ],
)
def test_a_blink_s_trace_is_in_spec(cli, on_mock, options):
    cli(f"blink --chip {options} --on 100ms --off 100ms --count 2 --trace t.vcd")
    ons = [entry["on"] for entry in cli(f"check t.vcd --chip {options.split()[0]}")["timeline"]]
    assert sum(now and not before for before, now in pairwise([False, *ons])) == 2


def test_a_blink_too_short_for_the_soft_start_is_refused(cli, on_mock):
    assert "--on to be at least 16" in cli.error("blink --chip r1214z --duty 30 --on 5ms --count 1")


@pytest.mark.parametrize("count", [None, 100])
def test_ctrl_c_ends_a_blink_soon_and_puts_the_led_back(usb, monkeypatch, count):
    port, pressed = usb.add().port, []

    def press_ctrl_c():
        pressed.append(usb.now)
        signal.raise_signal(signal.SIGINT)

    with ledctl.open("zled7012") as led:
        led.set(level=9)
        when_played(monkeypatch, 1200 * MS, press_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            led.blink(level=1, count=count)
        assert usb.now - pressed[0] < 200 * MS
        assert led.state.level == shown(watch_port(port, "zled7012"))[-1] == 9


@pytest.mark.parametrize("effect", ["blink --count 1", "sweep --steps 2"])
def test_a_led_that_was_to_turn_itself_off_is_not_put_back_on_for_good(cli, on_mock, effect):
    cli("set --chip zled7012 --level 5 --for 1h")
    cli(f"{effect} --chip zled7012")
    assert cli.leds()["zled7012"]["on"] is False
