"""What ledctl says is true at every moment, or else it says that it does not know."""

from contextlib import closing
from pathlib import Path

import pytest

import ledctl
from ledctl.common import statefile
from ledctl.session import store

from fakes.bench.rig import NEEDS_PICO, NEEDS_READ_ONLY, Bench, play
from fakes.bench.user import Order
from helpers import shown, watch_port


@pytest.fixture
def saves(usb, monkeypatch):
    """For each save of a ZLED7012: the level that it claims or None, and the level on the chip."""
    port, save, found = usb.add().port, store.save, []

    def compare_and_save(saved):
        for entry in saved.leds.values():
            claimed = entry.setting and (entry.setting.level or 0)
            found.append((claimed, shown(watch_port(port, "zled7012", until=usb.now))[-1]))
        save(saved)

    monkeypatch.setattr(store, "save", compare_and_save)
    return found


def run(cli, *lines):
    Path("script.txt").write_text("\n".join(lines), encoding="utf-8")
    cli("run script.txt")


@pytest.mark.parametrize("pause", ["1ms", "10ms", "40ms", "400ms"])
def test_a_level_is_not_claimed_before_the_chip_shows_it(cli, saves, pause):
    run(cli, *(f"set zled7012 --level {level}\nwait {pause}" for level in (5, 9, 2)))
    assert [(claimed, actual) for claimed, actual in saves if claimed not in (None, actual)] == []
    assert saves[-1] == (2, 2)


def test_a_level_is_unknown_before_it_is_touched_and_known_again_in_a_long_wait(cli, saves):
    run(cli, "set zled7012 --level 5", "wait 1s", "set zled7012 --level 9")
    assert saves == [(None, 0), (5, 5), (None, 5), (9, 9)]


@pytest.mark.parametrize("first_end", ["kill the daemon", "stop the daemon"])
def test_status_is_true_while_a_second_daemon_starts(first_end):
    with closing(Bench("mpsse, PWM on D1")) as bench:
        bench.command(Order("set", "boost", {"duty": 20}))
        bench.happen(first_end)
        bench.check()
        command = bench.computer.start(lambda: ledctl.open("rows").set(duty=30))
        # It is killed as soon as the new daemon has replaced the note on how the old one ended.
        note = next(statefile.folder().glob("*.keeper"))
        old = note.read_bytes()
        bench.computer.wait(lambda: note.read_bytes() != old)
        bench.computer.end(command)
        bench.check()


def test_an_open_led_that_starts_a_daemon_after_a_replug_knows_of_that_replug():
    states = play(
        "mpsse, pulses on D1",
        ("command", Order("off", "coded")),
        ("call", Order("on", "rows")),  # which is refused, and leaves the port open
        ("happen", "replug"),
        ("call", Order("set", "rows", {"duty": 50})),
    )
    assert (states["rows"].duty_percent, states["coded"].on) == (50, None)


def test_a_call_in_which_the_adapter_is_replugged_fails_and_is_not_played_twice():
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.call(Order("set", "latched", {"level": 5}))
        bench.computer.start(lambda: (bench.wait(0.5), bench.happen("replug")))
        assert bench.call(Order("blink", "latched", {"on": 0.1, "off": 0.1, "count": 4})) == 5


@pytest.mark.parametrize(
    ("name", "event"), [("latched", "replug"), ("boost", "replug"), ("boost", "kill the daemon")]
)
def test_a_sweep_fails_if_its_led_was_lost_while_a_step_was_measured(name, event):
    with closing(Bench("mpsse, pulses on D1")) as bench:
        sweep = Order("sweep", name, {"start": 10})
        bench.sweep_on(sweep)
        bench.happen(event)
        bench.check()
        assert bench.sweep_on(sweep) == 5
        bench.check()
        assert bench.promises[name].state.on is False


@NEEDS_PICO
def test_a_led_that_is_open_does_not_hide_a_pico_s_restart_from_status():
    with closing(Bench("pico")) as bench:
        bench.call(Order("set", "boost", {"duty": 30}))
        bench.happen("restart the board")
        bench.check()
        assert bench.promises["boost"].state.on is None
        assert bench.call(Order("set", "boost", {"duty": 40})) == 0
        bench.check()


@NEEDS_PICO
def test_nor_does_one_whose_daemon_was_stopped_hide_the_restart():
    states = play(
        "pico",
        ("call", Order("set", "boost", {"duty": 30})),
        ("call", Order("set", "latched", {"level": 5, "duration": 60})),
        ("happen", "stop the daemon"),
        ("happen", "restart the board"),
    )
    assert states["boost"].on is None


@NEEDS_PICO
def test_a_led_that_found_a_pico_before_a_replug_saves_what_it_sets_as_true():
    states = play(
        "pico",
        ("ask", "latched"),
        ("happen", "replug"),
        ("call", Order("set", "latched", {"level": 5})),
    )
    assert states["latched"].level == 5


@NEEDS_READ_ONLY
def test_an_off_that_a_read_only_folder_could_not_record_is_seen_on_the_pins():
    states = play(
        "mpsse, pulses on D1",
        ("command", Order("set", "latched boost", {"brightness": 30})),
        ("happen", "make the disk read-only"),
        ("command", Order("off")),
        ("happen", "mend the disk"),
    )
    assert states["latched"].on is None


def test_an_adapter_that_fails_midway_is_named_with_the_leds_that_did_change():
    with closing(Bench("two adapters")) as bench:
        bench.computer.start(lambda: (bench.wait(0.5), bench.happen("unplug")))
        with (
            pytest.raises(ledctl.AdapterFailedError) as raised,
            ledctl.open_group("latched", "coded") as leds,
        ):
            leds.fade(brightness=50, over=1)
        raised.match("latched did change, and the LEDs on .*FT8SECOND/1 are unknown")
        states = {state.name: state for state in bench.status()}
        assert (states["latched"].on is None, states["coded"].on) == (False, None)


@pytest.mark.parametrize("waits", range(0, 30, 2))
@pytest.mark.parametrize("setting", [{"level": 5}, {"level": 5, "duration": 60}])
def test_a_replug_between_finding_an_adapter_and_playing_leaves_no_false_claim(waits, setting):
    states = play(
        "mpsse, pulses on D1",
        ("command", Order("set", "counter", {"level": 12})),
        ("command", Order("set", "latched", setting), (waits, "replug")),
    )
    assert states["counter"].on is None or waits > 10


def test_a_sweep_whose_disk_fills_ends_dark_and_does_not_claim_to_have_sent_nothing():
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.command(Order("set", "latched", {"level": 14}))
        assert bench.command(Order("sweep", "latched"), (0, "fill the disk", "write")) == 5
        bench.check()
        assert bench.promises["latched"].probe.current_ma == 0


@pytest.mark.parametrize("writes", range(2))
def test_an_open_led_that_is_killed_in_a_later_change_is_not_believed(writes):
    """Its later changes leave a mark beside the state file, in place of writing that twice."""
    states = play(
        "mpsse, pulses on D1",
        ("call", Order("set", "latched", {"level": 5})),
        ("call", Order("set", "counter", {"level": 12})),
        ("call", Order("fade", "latched", {"level": 9, "over": 0.1}), (writes, "kill", "write")),
    )
    assert (states["latched"].on, "killed" in states["latched"].reason) == (None, True)
    assert states["counter"].level == 12


def test_status_says_why_the_pwm_of_a_killed_fade_is_off(lab, lamps):
    fade = lab.start("fade red --duty 100 --over 8s")
    lab.sleep(1)
    lab.computer.end(fade)
    lab.sleep(0.5)
    red = lab.status()["red"]
    assert (red["on"], "killed" in red["reason"]) == (False, True)
