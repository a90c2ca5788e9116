"""A Pico that is reset, busy, shared, hung, unplugged full, or no Pico at all."""

import errno
import re
import subprocess
import sys
import threading

import pytest
import serial

from ledctl.transport.pico import repl, transport

from helpers import MS, US, eventually, periods, shown, watch_port

GP2, GP3 = 4, 8
# Datasheet 3.7: a `jmp` to itself in the last instruction, run by state machine 0.
START_STATE_MACHINE = """from machine import mem32
mem32[{pio} + 0xC4] = 0x1F1F
mem32[{pio} + 0xCC] = 31 << 12 | 31 << 7
mem32[{pio} + 0xC8] = 0
mem32[{pio} + 0xD8] = 31
mem32[{pio} + 0x2000] = 1"""
FILL_MEMORY = """spare, hoard = bytearray({left}), None
try:
 while True: hoard = (hoard,)
except MemoryError:
 spare = None"""
PIO0, PIO1 = 0x50200000, 0x50300000


@pytest.fixture
def on_pico(pico, monkeypatch):
    monkeypatch.setenv("LEDCTL_ADAPTER", pico.url)


@pytest.fixture
def impatient(monkeypatch):
    """Call this to wait less for a board that will not answer."""

    def switch():
        monkeypatch.setattr(repl, "ANSWER_S", 0.4)
        monkeypatch.setattr(transport, "PATIENCE_NS", 0)

    return switch


def running_pwm(pico, pin=2):
    return set(periods(pico.chip, pin, pico.run(5 * MS)))


def test_pwm_runs_through_a_soft_reset_and_status_stays_true(cli, pico, on_pico):
    cli("set --chip r1214z --duty 99 --freq 1kHz")
    cli("set --chip zled7012 --level 5 --pin en=GP9")
    pico.soft_reset()
    writes, leds = pico.chip.writes, cli.leds()
    assert (pico.soft_resets, pico.chip.writes) == (1, writes)
    assert (leds["r1214z"]["duty_percent"], leds["zled7012"]["level"]) == (99, 5)
    pico.soft_reset()
    cli("set --chip r1214z --duty 10 --freq 1kHz")
    pico.run(3 * MS)
    assert set(periods(pico.chip, 2)) == {(990 * US, MS), (990 * US, MS + 16), (100 * US, MS)}


def test_a_timer_still_turns_off_after_a_soft_reset(cli, pico, on_pico):
    cli("set --chip r1214z --duty 30 --freq 1kHz --for 1h")
    pico.soft_reset()
    cli("set --chip r1214z --duty 30 --freq 1kHz --for 60ms")
    eventually(lambda: cli.leds()["r1214z"]["on"] is False)
    assert (running_pwm(pico), pico.chip.levels) == (set(), 0)


@pytest.mark.parametrize(
    "setting", ["zled7012 --level 5", "zled7012 --brightness 0", "ldd --duty 30"]
)
def test_after_a_reboot_the_state_is_unknown_and_the_next_command_works(
    cli, pico, on_pico, setting
):
    cli(f"set --chip {setting}")
    pico.power_cycle()
    assert [led["on"] for led in cli.leds().values()] == [None]
    cli("set --chip zled7012 --level 3 --pin en=GP2")
    assert shown(watch_port(pico.chip, "zled7012", [2]))[-1] == 3


@pytest.mark.parametrize(
    "meddling",
    [
        "from machine import mem32; mem32[0x40014014] = 5",  # takes GP2, as Pin(2) does
        "from machine import mem32; mem32[0x50203000] = 15",  # stops PIO0's state machines
        "from machine import mem32\nfor a in range(32): mem32[0x50200048 + 4 * a] = 0x20C0",
        "from machine import freq; freq(133_000_000)",
    ],
)
def test_pwm_that_another_program_has_upset_is_unknown_and_can_be_turned_off(
    cli, pico, on_pico, meddling
):
    cli("set --chip r1214z --duty 99 --freq 1kHz")
    pico.execute(meddling)
    assert cli.leds()["r1214z"]["on"] is None
    cli("off --all")
    assert (running_pwm(pico), pico.chip.levels) == (set(), 0)
    cli("set --chip r1214z --duty 25 --freq 1kHz --force")
    assert running_pwm(pico) == {(250 * US, MS)}


def test_pwm_that_was_set_from_another_computer_is_noticed_and_left_running(
    cli, pico, on_pico, monkeypatch, tmp_path
):
    cli("set --chip cat4104 --duty 25 --freq 1kHz")
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("LEDCTL_STATE_DIR", str(tmp_path / "elsewhere"))
        cli("set --chip cat4104 --duty 50 --freq 1kHz")
    assert cli.leds()["cat4104"]["on"] is None
    cli("set --chip zled7012 --level 5 --pin en=GP9")
    assert running_pwm(pico) == {(500 * US, MS)}
    cli("release")
    assert (running_pwm(pico), pico.chip.levels) == (set(), 0)


@pytest.mark.parametrize("each_round", ["pass", "print('21.5 C')"])
def test_a_running_program_gets_three_harmless_bytes(cli, pico, on_pico, impatient, each_round):
    cli("set --chip zled7012 --level 3")
    writes = pico.chip.writes
    pico.start_program(each_round)
    del pico.received[:]
    impatient()
    message = cli.error("set --chip zled7012 --level 5", code=5)
    assert ("running a program" in message, "--force" in message) == (True, True)
    assert (eventually(lambda: pico.received), pico.chip.writes) == (b"\x06\x10\x01", writes)


def test_force_stops_a_running_program(cli, pico, on_pico):
    pico.start_program("print('21.5 C')")
    cli("set --chip zled7012 --level 5 --force")
    assert shown(watch_port(pico.chip, "zled7012", [2]))[-1] == 5


def test_force_resets_nothing_on_a_board_that_is_free(cli, pico, on_pico):
    cli("set --chip zled7012 --level 5 --force")
    assert (pico.soft_resets, b"\x03" in pico.received) == (0, False)


@pytest.mark.parametrize("setting", ["zled7012 --level 5", "r1214z --duty 30"])
def test_another_programs_state_machine_is_stopped_only_with_force(cli, pico, on_pico, setting):
    pico.execute(START_STATE_MACHINE.format(pio=PIO0))
    writes, stranger = pico.chip.writes, pico.chip.mcu.pio[0].machines[0]
    assert "state machines" in cli.error(f"set --chip {setting}", code=4)
    assert (pico.chip.writes, stranger.enabled) == (writes, True)
    assert cli(f"set --chip {setting} --force")["on"] is True
    assert not stranger.enabled


def test_a_quick_blink_of_levels_needs_no_state_machine(cli, pico, on_pico):
    pico.execute(START_STATE_MACHINE.format(pio=PIO0))
    cli("blink gpio --on 30ms --off 30ms --count 3")
    levels = [pins >> 2 & 1 for _, pins in pico.chip.changes(0)]
    assert sum(map(int.__lt__, levels, levels[1:])) == 3
    assert pico.chip.mcu.pio[0].machines[0].enabled


def test_a_state_machine_that_came_later_does_not_stop_an_off(cli, pico, on_pico):
    cli("set --chip r1214z --duty 30")
    pico.execute(START_STATE_MACHINE.format(pio=PIO0))
    cli("off --chip r1214z")
    assert (running_pwm(pico), pico.chip.levels) == (set(), 0)
    assert pico.chip.mcu.pio[0].machines[0].enabled


def test_a_pico_ws_radio_keeps_its_state_machine(cli, plug_in):
    pico = plug_in(machine="Raspberry Pi Pico W with RP2040", release="1.26.0-preview")
    pico.execute(START_STATE_MACHINE.format(pio=PIO1))
    cli(f"set --chip zled7012 --level 5 --adapter {pico.url}")
    cli(f"set --chip cat4104 --duty 5 --pin en=GP9 --force --adapter {pico.url}")
    cli(f"release --adapter {pico.url}")
    pio = pico.chip.mcu.pio[1]
    assert (pio.machines[0].enabled, pio.machines[0].pc, pio.instructions[31]) == (True, 31, 0x1F1F)


def test_a_clock_that_the_user_has_set_is_left_alone(cli, pico, on_pico):
    pico.chip.clock_hz = 200_000_000
    cli("set --chip r1214z --duty 30 --force")
    assert (running_pwm(pico), pico.chip.clock_hz) == ({(15 * US, 50 * US)}, 200_000_000)


@pytest.mark.parametrize("machine", ["Pico2 with RP2350", "Pico 2 W with RP2350-RISCV"])
def test_a_pico2_whose_state_machines_see_other_pins_needs_force(cli, plug_in, machine):
    pico = plug_in(machine=f"Raspberry Pi {machine}", release="1.25.0")
    pico.execute(f"from machine import mem32; mem32[{PIO0} + 0x168] = 16")  # pio.h: GPIOBASE
    line = f"set --chip r1214z --duty 30 --adapter {pico.url}"
    assert "--force" in cli.error(line, code=4)
    cli(f"{line} --force")
    assert running_pwm(pico) == {(15 * US, 50 * US)}


@pytest.mark.parametrize("board", ["Pico with RP2040", "Pico2 with RP2350"])
def test_gp25_lights_the_boards_own_led(cli, plug_in, board):
    pico = plug_in(machine=f"Raspberry Pi {board}")
    cli(f"set --chip cat4104 --duty 100 --pin en=GP25 --adapter {pico.url}")
    assert pico.chip.levels == 1 << 25
    cli(f"release --adapter {pico.url}")
    assert pico.chip.levels == 0


@pytest.mark.parametrize("board", ["Pico W with RP2040", "Pico 2 W with RP2350"])
def test_gp25_is_refused_on_a_board_with_a_radio(cli, plug_in, board):
    pico = plug_in(machine=f"Raspberry Pi {board}")
    message = cli.error(f"set --chip r1214z --duty 100 --pin ce=GP25 --adapter {pico.url}")
    assert ("radio chip" in message, pico.chip.writes) == (True, 0)


@pytest.mark.parametrize(
    ("text", "echo"),
    [
        (b"x", b"x"),
        (b"a long line\x01", b"D"),
        (b"if 1:\r", b"... "),
        (b"while 1:\rpass\r\x08", b"\x1b[K"),
        (b"(\r", b"... "),
        (b"x\x1b", b"x"),
        (b"\x05", b"=== "),
        (b"\x05while 1: pass\r", b"pass\r\n=== "),
        (b"print = exec = globals = list = str = __import__ = sys = os = 1\r", b"\n>>> "),
    ],
)
def test_an_idle_board_works_whatever_was_left_at_its_prompt(cli, pico, on_pico, text, echo):
    cli("set --chip r1214z --duty 30")
    pico.soft_reset()
    pico.leave_typed(text, echo)
    cli("off --all")
    assert (running_pwm(pico), pico.chip.levels, pico.soft_resets) == (set(), 0, 1)


def test_a_program_that_waits_for_a_line_is_not_interrupted(cli, pico, on_pico, impatient):
    pico.leave_typed(b"1\r", b"\n>>> ")
    pico.start_input()
    del pico.received[:]
    impatient()
    assert "running a program" in cli.error("set --chip zled7012 --level 5", code=5)
    assert (b"\x03" in pico.received, b"\r" in pico.received) == (False, False)


def test_a_thread_that_prints_fails_no_command(cli, pico, on_pico):
    def with_chatter(said):
        if b"[report" in said and spoils_a_report.pop():
            said = said.replace(b"AAAA", b"AA21.5 C\r\nAA", 1)
        return re.sub(rb"(?=OK|\x04|>|\[)", b"OSError: OK > 21.5 C\r\n", said)

    spoils_a_report = [False, True] * 9
    cli("set --chip zled7012 --level 3")
    pico.edit_output = with_chatter
    cli("set --chip zled7012 --level 5")
    assert shown(watch_port(pico.chip, "zled7012", [2]))[-2:] == [3, 5]


def test_force_outwaits_a_slow_boot_py(cli, pico, on_pico, impatient, monkeypatch):
    pico.start_program()
    impatient()  # it waits a fifth as long, so this stands for six seconds
    monkeypatch.setattr(repl, "BOOT_S", repl.BOOT_S / 5)
    pico.boot_s = 1.2
    assert cli("set --chip zled7012 --level 5 --force")["on"] is True
    assert b"\x03" not in pico.received.partition(b"\x01\x04")[2]


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("left", [1500, 6000])
def test_a_full_board_is_reported_and_force_clears_it(cli, pico, on_pico, is_loaded, left):
    cli("set --chip r1214z --duty 30")
    if not is_loaded:
        pico.soft_reset()
    pico.execute(FILL_MEMORY.format(left=left))
    message = cli.error("off --chip r1214z", code=5)
    assert ("out of memory" in message, "--force" in message) == (True, True)
    cli("off --chip r1214z --force")
    assert (running_pwm(pico), pico.chip.levels) == (set(), 0)


@pytest.mark.parametrize(
    ("identity", "named"),
    [
        ({"machine": "Raspberry Pi Pico3 with RP2460", "release": "1.35.0"}, "Pico3 with RP2460"),
        ({"machine": "Generic ESP32 module with ESP32", "system": "esp32"}, "ESP32"),
        ({"release": "1.19.1"}, "MicroPython 1.19.1"),
        ({"machine": "Pico with rp2040", "system": "rp2040", "release": "9.2.1"}, "CircuitPython"),
    ],
)
def test_another_board_is_refused_by_name_before_any_register_is_written(
    cli, plug_in, identity, named
):
    pico = plug_in(**identity)
    for command in ("set --chip zled7012 --level 5 --force", "release"):
        assert named in cli.error(f"{command} --adapter {pico.url}")
    assert (pico.chip.writes, b"mem32" in pico.received) == (0, False)


@pytest.mark.parametrize(
    ("fault", "cause"), [("hangs", "does not answer"), ("babbles", "answers only")]
)
def test_a_board_that_fails_gives_the_cause(cli, pico, on_pico, impatient, fault, cause):
    cli("set --chip zled7012 --level 5")
    pico.fault = fault
    impatient()
    assert cause in cli.leds()["zled7012"]["reason"]
    assert cause in cli.error("set --chip zled7012 --level 3", code=5)
    assert cause in cli.error("set --chip zled7012 --level 3 --force", code=5)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("hangs", "answer"), ("babbles", "answers only"), ("unplugged", "was unplugged")],
)
def test_a_failure_in_mid_blink_leaves_the_state_unknown(cli, pico, on_pico, fault, cause):
    def fail():
        eventually(lambda: len(periods(pico.chip, 2)) > 20)
        pico.fault = fault
        if fault == "unplugged":
            pico.unplug()

    thread = threading.Thread(target=fail)
    thread.start()
    assert cause in cli.error("blink --chip zled7012 --level 5 --on 10ms --off 10ms", code=5)
    thread.join()
    assert cli.leds()["zled7012"]["on"] is None


def test_a_short_is_named(cli, pico, on_pico):
    pico.chip.shorted_low = GP3
    assert cli.error("set --chip r1214z --duty 100", code=5).startswith("GP3 of pico:")


def test_a_port_that_another_tool_has_locked_is_left_alone(cli, pico, on_pico):
    with serial.Serial(pico.port, exclusive=True):
        assert "another program has" in cli.error("set --chip zled7012 --level 5", code=4)
    assert pico.received == b""


FORKS = """import ledctl, os, sys
with ledctl.open("zled7012") as led:
    led.set(level=5)
    if not os.fork():
        print("forked", flush=True)
        sys.stdin.read()"""


def test_a_forked_child_does_not_keep_its_parents_port_open(cli, pico, on_pico):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", FORKS], **pipes) as parent:
        assert (parent.stdout.readline(), parent.wait()) == (b"forked\n", 0)
        cli("off --all")
    assert shown(watch_port(pico.chip, "zled7012", [2]))[-2:] == [5, 0]


def test_off_all_fails_on_a_port_that_is_there_but_may_not_be_opened(
    cli, pico, on_pico, monkeypatch
):
    def forbidden(_port):
        raise OSError(errno.EACCES, "Permission denied")

    cli("set --chip zled7012 --level 5")
    monkeypatch.setattr(serial.Serial, "open", forbidden)
    assert pico.port in cli.error("off --all", code=3)


def test_the_self_test_passes_and_finds_a_short(cli, pico, on_pico):
    def results(code):
        return {check["name"]: check["ok"] for check in cli("doctor --self-test", code)["checks"]}

    driven = ("levels", "pulse train", "PWM")
    assert results(0) == dict.fromkeys(("ledctl", "adapter", "firmware", "timing", *driven), True)
    assert pico.chip.mcu.gpio[2].ctrl == 0x1F
    pico.chip.shorted_low = GP2
    assert [name for name, ok in results(1).items() if not ok] == list(driven)


def test_doctor_names_the_firmware_and_what_is_in_the_way(cli, pico, on_pico, impatient):
    def check(name, code):
        return next(each for each in cli("doctor", code)["checks"] if each["name"] == name)

    assert "MicroPython 1.20.0 on Raspberry Pi Pico" in check("firmware", 0)["detail"]
    pico.execute(START_STATE_MACHINE.format(pio=PIO0))
    writes = pico.chip.writes
    assert "--force" in check("timing", 1)["fix"]
    pico.fault = "hangs"
    impatient()
    assert "does not answer" in check("adapter", 1)["detail"]
    assert pico.chip.writes == writes
