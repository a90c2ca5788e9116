"""Nothing that is wrong elsewhere stops an `off`, and nothing undoes it later."""

import gc
import io
import signal
import threading
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest
from real_time import exit_code, posix_only

import ledctl
from ledctl import chips
from ledctl import cli as command_line
from ledctl.common import statefile
from ledctl.core.rehearsal import Rehearsal
from ledctl.session.files import DaemonFiles, PortFiles
from ledctl.transport import locate

from fakes.bench.disk import Disk
from fakes.bench.rig import DISK_FAULTS, LOSSES, NEEDS_PICO, NEEDS_READ_ONLY, Bench, play
from fakes.bench.user import Order
from helpers import MS, eventually, shown, spawn, watch_port, when_played

TWO_LEDS = """
[leds.keys]
chip = "zled7012"
pins = { en = "D5" }

[leds.logo]
chip = "aw9364"
pins = { en = "D6" }
"""


@pytest.fixture
def port(usb):
    return usb.add(floats=0xFF).port


def high_pins(usb, port, *bits):
    return [bit for bit in bits if port.pins_at(usb.now) >> bit & 1]


def replug(usb):
    usb.unplug(usb.devices[0])
    usb.plug(usb.devices[0])


def test_off_all_does_all_that_it_can_and_then_reports_the_entry_that_does_not_suit(cli, usb, port):
    Path("ledctl.toml").write_text('[leds.bad]\nchip = "ktd253"\npins = { en = "D0" }' + TWO_LEDS)
    cli("set keys --level 5")
    result = cli.run("off --all")
    assert (result.code, high_pins(usb, port, 5, 6)) == (2, [])
    assert ("bad in ledctl.toml" in result.err, result.out.count(": off")) == (True, 2)


def test_off_all_reaches_the_named_leds_however_ledctl_adapter_is_spelled(cli, monkeypatch):
    Path("ledctl.toml").write_text(TWO_LEDS, "utf-8")
    monkeypatch.setenv("LEDCTL_ADAPTER", "Mock:Bench")
    assert [led["name"] for led in cli("off --all")["leds"]] == ["keys", "logo"]
    assert cli("off --all --adapter mock:other")["leds"] == []


def test_off_all_reaches_an_ft232r_s_d0_wherever_that_stands_in_the_file(cli, usb):
    port = usb.add("232r", floats=0xFF).port
    leds = '[leds.lamp]\nchip = "cat4104"\npins.en = "D4"\n[leds.keys]\nchip = "zled7012"'
    Path("ledctl.toml").write_text(leds, "utf-8")
    cli("off --all")
    assert high_pins(usb, port, 0, 4) == []


def test_a_script_s_off_all_turns_off_the_rest_before_it_fails(cli, usb, port):
    Path("ledctl.toml").write_text('[leds.bad]\nchip = "ktd253"\npins = { en = "D0" }' + TWO_LEDS)
    Path("s.txt").write_text("set keys --level 5\noff --all")
    result = cli.run("run s.txt")
    assert (result.code, high_pins(usb, port, 5, 6), "bad in" in result.err) == (2, [], True)


def test_one_wrong_entry_does_not_hide_the_others_from_off(cli, usb, port):
    Path("ledctl.toml").write_text('[leds.bad]\nchip = "nonsense"' + TWO_LEDS)
    assert cli("off keys")["on"] is False
    cli("off --all")
    assert high_pins(usb, port, 5, 6) == []


@pytest.mark.parametrize("now", ["[", TWO_LEDS.replace("D5", "D7"), TWO_LEDS.replace("D5", "D0")])
def test_a_name_turns_off_the_led_that_it_lit_whatever_the_file_says_now(cli, usb, port, now):
    Path("ledctl.toml").write_text(TWO_LEDS)
    cli("set keys --level 5")
    Path("ledctl.toml").write_text(now)
    assert (cli("off keys")["pins"], high_pins(usb, port, 5)) == ({"en": "D5"}, [])


def test_off_all_reaches_a_led_whose_chip_file_has_been_spoilt(cli, usb, port):
    built_in = Path(chips.__file__).with_name("data") / "zled7012.toml"
    Path("mine.toml").write_bytes(built_in.read_bytes())
    cli("set --chip mine.toml --level 5 --pin en=D5")
    Path("mine.toml").write_text("[")
    cli("set --chip aw9364 --level 5 --pin en=D6")
    cli("off --all")
    assert (high_pins(usb, port, 5, 6), cli.run("status").err) == ([], "")


@pytest.mark.parametrize("chip", ["cat4004a", "tps61165"])
def test_such_a_led_is_shut_down_by_the_time_that_off_returns(cli, usb, port, chip):
    """The CAT4004A takes 5 ms for that."""
    Path("mine.toml").write_bytes(
        (Path(chips.__file__).with_name("data") / f"{chip}.toml").read_bytes()
    )
    cli("set --chip mine.toml --level 5")
    Path("mine.toml").write_text("[")
    cli("off --all")
    assert shown(watch_port(port, chip, until=usb.now))[-2:] == [5, 0]


def test_a_full_disk_stops_a_set_but_not_an_off(cli, usb, port, monkeypatch, state_dir):
    cli("set --chip zled7012 --level 5")
    Disk(monkeypatch, state_dir).fault = "full"
    assert "No space" in cli.error("set --chip zled7012 --level 1")
    assert cli("off --chip zled7012")["on"] is False
    assert (shown(watch_port(port, "zled7012"))[-2:], cli.leds()["zled7012"]["on"]) == (
        [5, 0],
        None,
    )


def test_a_wrong_ledctl_wait_stops_a_set_but_not_an_off(cli, on_mock, monkeypatch):
    monkeypatch.setenv("LEDCTL_WAIT", "soon")
    assert "LEDCTL_WAIT" in cli.error("set --chip zled7012 --level 1")
    assert cli("off --chip zled7012")["on"] is False


def test_after_a_replug_off_uses_the_pins_that_status_shows(cli, usb, port):
    cli("set --chip zled7012 --level 5 --pin en=D5")
    replug(usb)
    cli("set --chip aw9364 --level 5 --pin en=D6")
    assert (cli.leds()["zled7012"]["pins"], cli.leds()["zled7012"]["on"]) == ({"en": "D5"}, None)
    assert cli("off --chip zled7012")["pins"] == {"en": "D5"}
    assert high_pins(usb, port, 1, 5, 6) == [1, 6]


@pytest.mark.parametrize("action", ["off", "toggle"])
def test_a_replug_does_not_stop_the_off_of_a_led_that_is_open(usb, port, action):
    with ledctl.open("zled7012", pins={"en": "D5"}) as led:
        led.set(level=5)
        replug(usb)
        assert (getattr(led, action)().on, high_pins(usb, port, 5)) == (False, [])


@pytest.mark.parametrize("by", ["the same Led", "another Led"])
@pytest.mark.parametrize(("chip", "start"), [("zled7012", 3), ("r1214z", 0)])
def test_a_later_off_cancels_a_sweep_s_put_back(on_mock, by, chip, start):
    with ledctl.open(chip) as led, ledctl.open(chip) as other:
        led.set(brightness=100)
        sweep = led.sweep(start=start)
        next(sweep)
        (led if by == "the same Led" else other).off()
    assert [state.on for state in ledctl.status()] == [False]


def test_a_sweep_that_goes_on_after_another_change_returns_to_that_change(on_mock):
    with ledctl.open("zled7012") as led:
        led.set(level=1)
        for state in led.sweep(start=3, stop=5):
            if state.level == 4:
                led.set(level=12)
        assert led.state.level == 12


def test_a_sweep_does_not_take_back_pins_that_another_chip_has_taken(on_mock):
    with ledctl.open("zled7012") as led, ledctl.open("aw9364") as other:
        led.set(level=1)
        sweep = led.sweep(start=3)
        next(sweep)
        other.set(level=9)
    assert [(state.chip, state.level) for state in ledctl.status()] == [("aw9364", 9)]


def test_a_sweep_that_the_collector_drops_in_mid_fade_waits_for_that_to_end(usb, port, monkeypatch):
    with ledctl.open("zled7012") as led, ledctl.open("aw9364", pins={"en": "D5"}) as other:
        led.set(level=9)
        circle = [led.sweep()]
        next(circle[0])
        gc.disable()
        try:
            circle.append(circle)
            del circle
            when_played(monkeypatch, 10 * MS, gc.collect)
            other.fade(level=12, over=0.1)
        finally:
            gc.enable()
        eventually(lambda: led.state.level == 9)
        assert other.state.level == shown(watch_port(port, "aw9364", [5]))[-1] == 12


def test_a_signal_handler_may_turn_off_the_led_that_is_fading(usb, port, monkeypatch):
    with ledctl.open("zled7012") as led:
        led.set(level=14)
        before = signal.signal(signal.SIGTERM, lambda *_: led.off())
        try:
            when_played(monkeypatch, 300 * MS, lambda: signal.raise_signal(signal.SIGTERM))
            with pytest.raises(ledctl.AdapterBusyError):
                led.fade(level=1, over=1)
        finally:
            signal.signal(signal.SIGTERM, before)
        assert (led.state.on, shown(watch_port(port, "zled7012"))[-1]) == (False, 0)


def test_a_signal_handler_may_change_another_led_during_a_rehearsal(usb, port, monkeypatch):
    with ledctl.open("zled7012") as led, ledctl.open("aw9364", pins={"en": "D5"}) as other:
        other.set(level=3)
        real = Rehearsal.play

        def play_after_handler(*arguments):
            monkeypatch.setattr(Rehearsal, "play", real)
            other.off()  # as a handler would
            real(*arguments)

        monkeypatch.setattr(Rehearsal, "play", play_after_handler)
        led.set(level=5)
        assert (other.state.on, high_pins(usb, port, 1, 5)) == (False, [1])


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="Windows has no SIGALRM")
@pytest.mark.parametrize(("effect", "level_after"), [("fade", 13), ("blink", 14)])
def test_a_timeout_that_raises_in_mid_change_leaves_status_true(
    usb, port, monkeypatch, effect, level_after
):
    def time_out(*_):
        raise RuntimeError

    with ledctl.open("zled7012") as led:
        led.set(level=14)
        before = signal.signal(signal.SIGALRM, time_out)
        try:
            when_played(monkeypatch, 0, partial(signal.raise_signal, signal.SIGALRM))
            with pytest.raises(RuntimeError):
                led.fade(level=13, over=0) if effect == "fade" else led.blink(level=1)
        finally:
            signal.signal(signal.SIGALRM, before)
        assert led.state.level == shown(watch_port(port, "zled7012"))[-1] == level_after


def in_thread(function):
    outcome = []

    def run():
        try:
            outcome.append(function())
        except ledctl.LedctlError as error:
            outcome.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return outcome


@pytest.mark.parametrize(("turned_off", "level_after"), [("zled7012", None), ("aw9364", 9)])
def test_off_from_another_thread_ends_an_endless_blink(on_mock, turned_off, level_after):
    leds = {"zled7012": ledctl.open("zled7012"), "aw9364": ledctl.open("aw9364", pins={"en": "D5"})}
    with leds["zled7012"] as blinking, leds["aw9364"]:
        blinking.set(level=9)
        outcome = in_thread(lambda: blinking.blink(level=1, on=0.01, off=0.01))
        eventually(lambda: blinking.state.on is None)
        assert leds[turned_off].off().on is False
        assert eventually(lambda: outcome)[0].level == blinking.state.level == level_after


def test_another_thread_s_set_does_not_wait_for_ever_and_close_ends_the_blink(on_mock):
    with ledctl.open("zled7012", wait=0.05) as led:
        led.set(level=9)
        outcome = in_thread(lambda: led.blink(level=1, on=0.01, off=0.01))
        eventually(lambda: led.state.on is None)
        with pytest.raises(ledctl.AdapterBusyError, match="another thread"):
            led.set(level=3)
    assert eventually(lambda: outcome)[0].level == 9


def test_a_led_that_nobody_holds_lets_go_of_the_adapter(on_mock, state_dir):
    led = ledctl.open("zled7012")
    led.set(level=5)
    assert statefile.Lock(state_dir / "mock.lock").is_taken()
    del led
    eventually(lambda: not statefile.Lock(state_dir / "mock.lock").is_taken())
    assert ledctl.status()[0].level == 5


def test_a_sweep_that_has_lost_the_adapter_does_not_undo_a_later_off():
    states = play(
        "mpsse, pulses on D1",
        ("command", Order("set", "boost", {"duty": 20})),
        ("sweep_on", Order("sweep", "boost", {"start": 0})),
        ("command", Order("off", "latched", {"force": True})),
        ("command", Order("off", "boost")),
        ("abandon_sweeps",),
    )
    assert states["boost"].on is False


@pytest.mark.parametrize("ends_meanwhile", [False, True])
def test_another_process_s_sweep_through_zero_does_not_cancel_off_at_exit(ends_meanwhile):
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.restart_program(off_at_exit=True)
        bench.call(Order("set", "boost", {"duty": 30}))
        bench.close_leds()
        bench.check()

        def sweep_slowly():
            list(ledctl.open("boost").sweep(start=20, stop=0, steps=2, settle=0.5))

        other = bench.computer.start(sweep_slowly)
        bench.wait(0.1 if ends_meanwhile else 2)
        bench.restart_program(off_at_exit=False, kill=True)
        bench.computer.wait(lambda: not other.is_running)
        bench.check()
        assert bench.promises["boost"].state.on is False


@pytest.mark.parametrize("verb", ["on", "toggle"])
def test_a_name_leads_to_the_pins_that_the_file_gives_today(cli, usb, port, verb):
    for pin, level in (("D4", 3), ("D5", 9)):
        Path("ledctl.toml").write_text(f'[leds.a]\nchip = "zled7012"\npins.en = "{pin}"')
        cli(f"set a --level {level}")
        cli("off a")
    assert (cli(f"{verb} a")["level"], high_pins(usb, port, 4, 5)) == (9, [5])


@pytest.mark.parametrize("name", ["latched", "boost"])
def test_off_finds_what_a_name_has_left_on_other_pins_or_another_adapter(name, caplog):
    states = play(
        "two adapters",
        ("command", Order("set", name, {"brightness": 30})),
        ("move_entry", name, f"spare {name}"),
        ("command", Order("set", name, {"brightness": 20})),
        ("command", Order("off", name)),
    )
    assert (states[name].on, states[f"spare {name}"].on) == (False, False)
    assert "which its entry no longer gives" in caplog.text


@pytest.mark.parametrize("fault", ["full", pytest.param("read-only", marks=NEEDS_READ_ONLY)])
@pytest.mark.parametrize("how", ["", "--over 100ms"])
def test_an_off_that_cannot_be_saved_forgets_no_other_led(
    cli, usb, port, monkeypatch, state_dir, fault, how
):
    cli("set zled7012 --level 5 --pin en=D4")
    cli("set aw9364 --level 5 --pin en=D5")
    disk = Disk(monkeypatch, state_dir)
    disk.fault = fault
    cli(f"off zled7012 {how}")
    assert high_pins(usb, port, 4, 5) == [5]
    assert [led["on"] for led in cli("off --all")["leds"]] == [False, False]
    disk.fault = None
    assert (high_pins(usb, port, 4, 5), any(led["on"] for led in cli.leds().values())) == (
        [],
        False,
    )


def test_pins_that_an_unsaved_off_was_first_to_drive_stay_low(
    cli, usb, port, monkeypatch, state_dir
):
    cli("set zled7012 --level 5 --pin en=D4")
    disk = Disk(monkeypatch, state_dir)
    disk.fault = "full"
    cli("off aw9364 --pin en=D5")
    disk.fault = None
    cli("set zled7012 --level 9")
    assert high_pins(usb, port, 4, 5) == [4]


def with_no_room(*words):
    """Run a command as after `ulimit -f 0`."""
    import resource

    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (0, 0))
    return exit_code(spawn(*words, preexec_fn=limit))


@posix_only
def test_off_all_works_on_the_mock_with_no_room_on_the_disk(cli, on_mock):
    cli("set zled7012 --level 5")
    assert (with_no_room("off", "--all"), cli.leds()["zled7012"]["on"]) == (0, None)


@posix_only
def test_a_serial_port_is_held_low_with_no_room_on_the_disk(cli, spare_port):
    cli(f"set zled7012 --level 5 --adapter {spare_port}")
    assert with_no_room("off", "--all") == 0
    assert DaemonFiles(locate.find(spare_port).key).lock.is_taken()
    assert cli(f"set zled7012 --level 9 --adapter {spare_port}")["level"] == 9


@pytest.mark.parametrize("event", [*LOSSES, *filter(DISK_FAULTS.get, DISK_FAULTS)])
@pytest.mark.parametrize("name", ["latched", "boost"])
@pytest.mark.parametrize("force", [{}, {"force": True}])
def test_an_endless_blink_is_ended_whatever_has_become_of_its_files(event, name, force):
    with closing(Bench("mpsse, pulses on D1")) as bench:
        blink = Order("blink", name, {"on": 0.3, "off": 0.07})
        bench.overlap(blink, 0.4, Order("off", name, force), event)
        bench.check()
        assert bench.promises[name].probe.current_ma == 0


@pytest.mark.parametrize(
    "waiting",
    [Order("set", "latched", {"level": 1}), Order("toggle", "rows"), Order("sweep", "latched")],
)
def test_a_forced_off_cancels_what_was_queued_before_it(waiting):
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.command(Order("set", "rows", {"duty": 30}))
        bench.command(Order("off", "rows"))
        fade = Order("fade", "latched", {"level": 1, "over": 5})
        assert bench.queue(fade, [waiting], Order("off")) == [4, 4]
        bench.check()
        assert bench.command(waiting) == 0


def test_even_if_that_waits_for_another_of_its_adapters():
    with closing(Bench("two adapters")) as bench:
        fade = Order("fade", "latched", {"level": 1, "over": 1})
        both = Order("set", "latched coded", {"brightness": 20})
        assert bench.queue(fade, [both], Order("off", "coded")) == [0, 4]
        bench.check()


def test_a_cancelled_command_says_why(cli, on_mock, monkeypatch):
    def after_a_forced_off(lock, acquire=statefile.Lock.acquire):
        time.sleep(0.02)  # longer than a tick of any system's clock
        PortFiles(lock.path.stem).cancel_queue()
        return acquire(lock)

    monkeypatch.setattr(statefile.Lock, "acquire", after_a_forced_off)
    assert "`off --force` on mock came while" in cli.error("set zled7012 --level 5", 4)


@pytest.mark.parametrize("waits", range(0, 24, 2))
def test_an_off_reaches_one_adapter_although_the_other_fails(waits):
    with closing(Bench("two adapters")) as bench:
        bench.command(Order("set", "latched coded", {"brightness": 30}))
        bench.check()
        bench.command(Order("off"), (waits, "unplug"))
        bench.happen("replug")
        bench.check()
        assert bench.promises["latched"].state.on is False


@pytest.mark.parametrize("waits", range(0, 40, 3))
def test_the_move_from_the_foreground_to_a_background_process_undoes_no_off(waits):
    with closing(Bench("mpsse, pulses on D1")) as bench:
        words = ["set", "boost", "--duty=30", "--foreground"]
        foreground = bench.computer.start(partial(command_line.execute, words))
        bench.wait(0.2)
        bench.command(Order("set", "rows", {"duty": 30}))
        bench.computer.send(signal.SIGINT, foreground.pid)
        bench.wait(0.18 + waits / 400)
        bench.command(Order("off", "rows"))
        bench.computer.wait(lambda: not foreground.is_running)
        assert [state.on for state in bench.status()] == [False, False]


@NEEDS_READ_ONLY
def test_a_program_does_not_keep_a_port_for_which_nobody_could_ask_it():
    play(
        "mpsse, pulses on D1",
        ("command", Order("set", "latched", {"level": 5})),
        ("happen", "make the disk read-only"),
        ("call", Order("off", "rows")),
        ("command", Order("off", "latched", {"force": True})),
    )


@pytest.mark.parametrize("ending", ["script", "program"])
def test_off_at_exit_holds_although_the_daemon_was_killed(ending):
    def light():
        with suppress(ledctl.AdapterFailedError):
            if ending == "script":
                ledctl.run(io.StringIO("set latched --level 5"), off_at_exit=True)
            else:
                ledctl.open("latched", off_at_exit=True).set(level=5)

    for waits in range(0, 60, 4):
        with closing(Bench("mpsse, pulses on D1")) as bench:
            process = bench.computer.start(light)
            process.trap = waits, partial(bench.happen, "kill the daemon")
            bench.computer.wait(lambda process=process: not process.is_running)
            bench.wait(0.5)
            pins = bench.adapter.changes(0, bench.computer.ns)[-1][1]
            assert not pins & 0b10, waits


def test_a_disk_that_fills_in_mid_script_does_not_stop_its_off():
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.command(Order("set", "counter", {"level": 12}))
        lines = [Order("fade", "latched", {"level": 5, "over": 0.3}), Order("off", "counter")]
        assert bench.script(lines, (1, "fill the disk", "write")) == 0
        bench.check()


def test_release_reaches_every_mock_of_a_bench(cli, on_mock):
    Path("ledctl.toml").write_text('[leds.a]\nchip = "zled7012"\nadapter = "ftdi://::ONE/1"')
    cli("set a --level 5")
    assert [led["on"] for led in cli("release")["leds"]] == [False]
    assert cli.leds()["zled7012"]["reason"] == "the adapter was released"


@NEEDS_PICO
def test_a_thread_s_off_outlasts_another_thread_s_wait_for_a_daemon_that_hangs():
    with closing(Bench("pico")) as bench:
        bench.command(Order("set", "latched", {"level": 9, "duration": 60}))
        bench.call(Order("set", "counter", {"level": 12}))
        bench.check()
        bench.happen("freeze the daemon")
        blink = Order("blink", "latched", {"on": 0.07, "off": 0.07})
        bench.call_during_blink(blink, 0.1, Order("off", "counter", {}))
        bench.check()
        assert bench.promises["counter"].state.on is False
