"""Every chip and every command, from the command line to the emulated pins."""

import json
import signal
from contextlib import contextmanager
from itertools import groupby, pairwise
from pathlib import Path

import pytest

import ledctl
from ledctl import chips
from ledctl.session.files import DaemonFiles

from fakes.pico_waves import GP2, GP3, GP9, edges, steps_since
from helpers import MS, US, ZLED7012_MA, eventually, periods, shown, spawn, watch_port

INPUT_ENABLE = 0x40
LEVEL_CHIPS = [name for name in chips.names() if chips.find(name).levels]
PWM_CHIPS = [name for name in chips.names() if name not in LEVEL_CHIPS]


@pytest.fixture(autouse=True)
def on_pico(pico, monkeypatch):
    monkeypatch.setenv("LEDCTL_ADAPTER", pico.url)


def watch(pico, chip, first_pin=2):
    """The model of a chip on the default pins, after all that the board has done."""
    bits = range(first_pin, first_pin + len(chips.find(chip).signals))
    return watch_port(pico.chip, chip, bits, until=pico.chip.now)


def timings(pico, pin=2, since=0):
    """The lit time and the period of each run of two or more equal periods."""
    runs = groupby(periods(pico.chip, pin, since))
    return [timing for timing, run in runs if len(list(run)) > 1]


@contextmanager
def running(*words):
    """A command in another process, which must end by itself after the block."""
    with spawn(*words) as process:
        try:
            yield process
            process.wait(30)
        finally:
            process.kill()


def has_daemon(state_dir):
    return any(DaemonFiles(lock.stem).lock.is_taken() for lock in state_dir.glob("*.keeper-lock"))


@pytest.mark.parametrize("chip", LEVEL_CHIPS)
def test_a_chip_with_levels_shows_each_one_and_nothing_between(cli, pico, chip):
    facts = chips.find(chip)
    lit = [level for level, fraction in enumerate(facts.levels, 1) if fraction]
    order = [3, *lit[:: 1 + len(lit) // 32], 2]
    Path("levels.txt").write_text(
        "".join(f"set {chip} --level {level}\nwait 10ms\n" for level in order), "utf-8"
    )
    cli("run levels.txt")
    cli(f"off --chip {chip}")
    model = watch(pico, chip)
    assert (shown(model)[-len(order) - 1 :], model.violations) == ([*order, 0], [])


@pytest.mark.parametrize("chip", PWM_CHIPS)
def test_a_pwm_chip_shows_each_duty_and_nothing_between(cli, pico, chip):
    for duty in (25, 75, 100, 50):
        period_ns = 1e9 / (cli(f"set --chip {chip} --duty {duty}").get("freq_hz") or 50)
        pico.run(8 * period_ns)
    cli(f"off --chip {chip}")
    pico.run(60 * MS)
    model = watch(pico, chip)
    fractions = [round(entry.output.fraction or 0, 3) for entry in model.timeline]
    assert [fraction for fraction, _ in groupby([0, *fractions])] == [0, 0.25, 0.75, 1, 0.5, 0]
    assert model.violations == []


def test_the_shortest_pulse_at_the_highest_frequency(cli, pico):
    state = cli("set --chip r1214z --duty 0.5 --freq 300kHz")
    assert state["pins"] == {"pwm": "GP2", "ce": "GP3"}
    assert (state["duty_percent"], state["freq_hz"]) == pytest.approx((0.4796, 299_760), rel=1e-3)
    assert state["asked"]["duty_percent"] == 0.5
    assert (set(periods(pico.chip, 2)), watch(pico, "r1214z").violations) == ({(16, 3336)}, [])


@pytest.mark.parametrize("dim_pin", ["en", "ctr"])
def test_select_lines_show_no_other_channels_or_duty_on_the_way(cli, pico, dim_pin):
    settings = [("1,2", 50), ("3", 50), ("1", 20), ("all", 100), ("2", 70), ("4", 100)]
    for channels, duty in settings:
        cli(f"set --chip pam2701 --channels {channels} --duty {duty} --dim-pin {dim_pin}")
        pico.run(60 * MS)
    # EN is GP2. CTR0 to CTR2 follow it, and 111 lights nothing.
    rows = [levels >> 3 for _, levels in pico.chip.changes() if levels & GP2 and levels >> 3 != 7]
    assert [f"{row:03b}" for row, _ in groupby(rows)] == ["100", "010", "000", "110", "001", "011"]
    model = watch(pico, "pam2701")
    fractions = [round(entry.output.fraction or 0, 2) for entry in model.timeline]
    assert [fraction for fraction, _ in groupby(filter(None, fractions))] == [0.5, 0.2, 1, 0.7, 1]
    assert model.violations == []


def test_pwm_goes_through_an_inverter(cli, pico):
    cli("set --chip cat4104 --duty 25 --freq 1kHz --pin en=!GPIO28")
    pico.run(5 * MS)
    assert timings(pico, 28) == [(750 * US, MS)]
    cli("off --all")
    assert pico.chip.levels == 1 << 28


def test_four_leds_have_a_frequency_each_and_a_fifth_is_refused(cli, pico):
    freqs = {0: 10, 7: 500, 22: 1000, 26: 5000}
    for pin, hz in freqs.items():
        chip = "pam2701 --pin ctr0=low --pin ctr1=low --pin ctr2=low"
        cli(f"set --chip {chip} --pin en=GP{pin} --duty 25 --freq {hz}")
    writes = pico.chip.writes
    assert "for 4 LEDs at once" in cli.error("set --chip r1214z --duty 30")
    assert pico.chip.writes == writes
    cli("set --chip zled7012 --level 3")
    pico.run(300 * MS)
    assert {pin: set(periods(pico.chip, pin)) for pin in freqs} == {
        pin: {(0.25e9 / hz, 1e9 / hz)} for pin, hz in freqs.items()
    }


def test_pwm_between_select_lines_that_have_pwm_is_refused(cli):
    cli("set --chip cat4104 --duty 25 --pin en=GP6")
    line = "set --chip pam2701 --channels 1 --duty 50 --dim-pin ctr --pin ctr2=GP7"
    assert "neighbouring pins" in cli.error(line)


def test_pwm_runs_on_with_no_process_and_no_traffic(cli, pico, state_dir):
    cli("set --chip r1214z --duty 30")
    sent, since = len(pico.received), pico.run(20 * MS)
    assert periods(pico.chip, 2, since) == [(15 * US, 50 * US)] * 399
    assert (len(pico.received), has_daemon(state_dir)) == (sent, False)


def test_a_change_is_one_round_trip_and_a_new_command_adds_two_to_look_first(cli, pico):
    def round_trips(action):
        before = pico.received.count(b"\x01")  # it is sent only after the board has answered all
        action()
        return pico.received.count(b"\x01") - before

    with ledctl.open("r1214z") as pwm, ledctl.open("zled7012", pins={"en": "GP9"}) as led:
        led.off()
        changes = [lambda: pwm.set(duty=30), lambda: pwm.set(duty=60), lambda: led.set(level=5)]
        assert [round_trips(change) for change in [*changes, pwm.off, led.off]] == [1] * 5
    assert round_trips(lambda: cli("set --chip r1214z --duty 30")) == 3


def test_a_blink_is_timed_by_the_board_across_batches(cli, pico):
    cli("off --chip cat4104")
    since = pico.chip.now
    cli("blink --chip cat4104 --duty 100 --on 70ms --off 130ms --count 12")
    edges = [at for at, _ in pico.chip.changes(since)[1:]]
    assert [at - edges[0] for at in edges] == pytest.approx(
        [(200 * cycle + part) * MS for cycle in range(12) for part in (0, 70)], abs=0.2 * MS
    )


def test_a_fade_arrives_on_time_with_no_period_missing(cli, pico):
    cli("set --chip cat4104 --duty 1 --freq 1kHz")
    since = pico.chip.now
    cli("fade --chip cat4104 --duty 90 --freq 1kHz --over 1s")
    pico.run(3 * MS)
    found = periods(pico.chip, 2, since)
    lits = [lit for lit, _ in found]
    assert (lits == sorted(lits), len(set(lits)), lits[-1]) == (True, 101, 900 * US)
    assert {period for _, period in found} == {MS, MS + 16, MS + 24}
    assert lits.index(900 * US) == pytest.approx(1000, abs=10)


@pytest.mark.parametrize(("chip", "levels"), [("ktd2801", (1, 255)), ("tps61165", (3, 31))])
def test_a_fade_through_many_levels_ends_on_time_and_never_stands_still(cli, pico, chip, levels):
    cli(f"set --chip {chip} --level {levels[0]}")
    since = pico.chip.now
    took_s = cli(f"fade --chip {chip} --level {levels[1]} --over 300ms")["took_s"]
    times = [at for at, _ in edges(pico, since)]
    assert (took_s, times[-1] - since) == (
        pytest.approx(0.3, abs=0.02),
        pytest.approx(300 * MS, abs=30 * MS),
    )
    # Evenly in lightness, the TPS61165's first step takes 39 ms.
    assert max(later - earlier for earlier, later in pairwise(times)) < 45 * MS
    model = watch(pico, chip)
    assert (model.output.level, model.violations) == (levels[1], [])


@pytest.fixture
def named():
    entries = {"red": ("cat4101", 2), "green": ("cat4104", 3), "camera": ("gpio", 9)}
    Path("ledctl.toml").write_text(
        "".join(
            f'[leds.{name}]\nchip = "{chip}"\npins = {{ en = "GP{pin}" }}\n'
            for name, (chip, pin) in entries.items()
        ),
        "utf-8",
    )


def test_a_strobe_and_its_trigger_have_the_same_forty_flashes(cli, pico, named):
    cli("blink red camera --duty 100 --on 250us --off 4.75ms --count 40")
    flashes = [
        (GP2 | GP9, pytest.approx(250 * US, abs=US)),
        (0, pytest.approx(4750 * US, abs=US)),
    ] * 40
    assert (steps_since(pico, 0)[1:], pico.chip.levels) == (flashes[:-1], 0)


def test_a_script_keeps_the_times_that_are_written(cli, pico, named):
    Path("flashes.txt").write_text(
        "repeat 30\nset red --duty 100\nwait 1ms\noff red\nwait 9ms\nend\n", "utf-8"
    )
    cli("run flashes.txt")
    times = [at for at, _ in edges(pico)]
    assert [at - times[0] for at in times] == pytest.approx(
        [(10 * flash + part) * MS for flash in range(30) for part in (0, 1)], abs=100 * US
    )


def test_a_strobe_in_the_background_has_no_hitch_while_another_led_is_set(cli, pico, named):
    pico.real_time = True
    cli("blink camera --duty 100 --on 2ms --off 8ms --background")
    for line in ("set green --duty 30", "fade green --duty 60 --over 100ms", "off green"):
        cli(line)
    cli("off camera")
    assert {(lit, round(period, -3)) for lit, period in periods(pico.chip, 9)} == {
        (2 * MS, 10 * MS)
    }
    assert (len(periods(pico.chip, 3)) > 10, pico.chip.levels) == (True, 0)


def test_a_pico2_reports_the_duty_that_its_own_clock_makes(cli, plug_in):
    pico = plug_in(machine="Raspberry Pi Pico2 with RP2350")
    state = cli(f"set --chip r1214z --duty 0.4 --freq 300kHz --adapter {pico.url}")
    assert (state["duty_percent"], state["freq_hz"]) == (0.4, 300e3)
    since = pico.run(MS)
    assert periods(pico.chip, 2, since) == [pytest.approx((13.3, 3333.3), abs=1)] * 299


@pytest.mark.parametrize("chip", ["zled7012", "cat4004", "ktd2801", "r1214z", "ldd", "pam2701"])
def test_each_family_works_on_a_pico2(cli, plug_in, chip):
    pico = plug_in(machine="Raspberry Pi Pico 2 W with RP2350")
    for percent in (40, 80):
        state = cli(f"set --chip {chip} --brightness {percent} --adapter {pico.url}")
        pico.run(60 * MS)
        model = watch(pico, chip)
        assert model.output.level == state.get("level")
        assert model.output.level or model.output.fraction == pytest.approx(
            state["duty_percent"] / 100, abs=1e-3
        )
    cli(f"release --adapter {pico.url}")
    assert (watch(pico, chip).violations, pico.chip.levels) == ([], 0)


def test_a_long_script_is_sent_in_small_batches(cli, pico):
    cli("set --chip zled7012 --level 1")
    Path("long.txt").write_text(
        "repeat 40\nset zled7012 --level 14\nset zled7012 --level 2\nend\nwait 2s\n", "utf-8"
    )
    del pico.received[:]
    cli("run long.txt")
    # A board is sure to have 8 kB in one piece, and holds a batch three times while it reads it.
    assert max(map(len, pico.received.split(b"\x04"))) < 2000
    assert shown(watch(pico, "zled7012"))[-80:] == [14, 2] * 40


def test_a_sweep_measures_each_level_after_it_has_reached_the_pins(cli, pico):
    with ledctl.open("zled7012") as led:
        seen = [shown(watch(pico, "zled7012"))[-1] for _ in led.sweep()]
    assert sorted(seen) == list(range(1, len(ZLED7012_MA) + 1))


def test_ctrl_c_ends_a_blink_within_a_few_batches_and_status_does_not_disturb_it(cli, pico):
    cli("set --chip zled7012 --level 9")
    pico.real_time = True
    with running(
        "blink", "--chip", "zled7012", "--level", "2", "--on", "20ms", "--off", "20ms"
    ) as run:
        eventually(lambda: shown(watch(pico, "zled7012")).count(2) > 2)
        greetings = pico.received.count(b"\x01")
        assert cli.leds()["zled7012"]["on"] is None
        assert pico.received.count(b"\x01") == greetings
        run.send_signal(signal.SIGINT)
        since = pico.chip.now
    assert (run.returncode, cli.leds()["zled7012"]["level"]) == (130, 9)
    assert pico.chip.changes(since)[-1][0] - since < 250 * MS
    model = watch(pico, "zled7012")
    assert (shown(model)[-1], model.violations) == (9, [])


@pytest.mark.parametrize(
    "amount", ["zled7012 --level 14", "r1214z --duty 60 --freq 1kHz --breathe"]
)
def test_a_killed_command_leaves_whole_signals_and_only_its_own_led_unknown(cli, pico, amount):
    chip = amount.split()[0]
    cli("set --chip cat4104 --duty 25 --freq 1kHz --pin en=GP9")
    pico.real_time = True
    with running("blink", "--chip", *amount.split(), "--on", "200ms", "--off", "60ms") as run:
        eventually(lambda: len(periods(pico.chip, 2)) > 30)
        run.kill()
    leds = cli.leds()
    assert (leds[chip]["on"], leds["cat4104"]["duty_percent"]) == (None, 25)
    cli(f"set --chip {chip} --brightness 100")
    pico.run(60 * MS)
    model = watch(pico, chip)
    assert (model.output.fraction, model.violations) == (1, [])
    assert set(periods(pico.chip, 9)) == {(250 * US, MS)}


def test_half_a_batch_is_never_played(cli, pico):
    cli("set --chip zled7012 --level 5")
    batch = pico.received.split(b"\x04")[-2]
    Path(pico.port).write_bytes(batch[:-20])
    cli("set --chip zled7012 --level 3")
    assert shown(watch(pico, "zled7012"))[-2:] == [5, 3]
    assert len(periods(pico.chip, 2)) == 5 + 3 - 1


def test_a_timer_keeps_a_process_only_until_it_has_run(cli, pico, state_dir):
    cli("set --chip r1214z --duty 30 --freq 1kHz --for 1h")
    cli("set --chip cat4104 --duty 25 --freq 500 --pin en=GP9")
    assert (has_daemon(state_dir), cli.leds()["r1214z"]["duty_percent"]) == (True, 30)
    cli("set --chip r1214z --duty 30 --freq 1kHz --for 100ms")
    eventually(lambda: not has_daemon(state_dir))
    leds, since = cli.leds(), pico.run(10 * MS)
    assert (leds["r1214z"]["on"], leds["cat4104"]["duty_percent"]) == (False, 25)
    assert {levels & (GP2 | GP3) for _, levels in pico.chip.changes(since)} == {0}
    assert timings(pico, 9) == [(500 * US, 2 * MS)]


def test_foreground_takes_only_its_own_light_along(cli, pico, state_dir):
    with running("set", "--chip", "r1214z", "--duty", "30", "--foreground", "--json") as run:
        assert json.loads(run.stdout.readline())["on"] is True
        cli("set --chip cat4104 --duty 25 --freq 500 --pin en=GP9")
        run.send_signal(signal.SIGINT)
    pico.run(10 * MS)
    assert (pico.chip.levels & (GP2 | GP3), has_daemon(state_dir)) == (0, False)
    assert set(periods(pico.chip, 9)) == {(500 * US, 2 * MS)}
    assert cli.leds()["cat4104"]["duty_percent"] == 25


def test_release_leaves_the_pins_as_at_power_up(cli, pico):
    def registers():
        return [(pin.ctrl, pin.pad_value | INPUT_ENABLE) for pin in pico.chip.mcu.gpio]

    pico.execute("from machine import mem32; mem32[0x400140A4] = 5")  # somebody's GP20
    before = registers()
    cli("set --chip r1214z --duty 30")
    cli("set --chip zled7012 --level 5 --pin en=GP26")
    assert cli("release")["released"] is True
    assert (registers(), pico.chip.levels) == (before, 0)
    assert not any(machine.enabled for pio in pico.chip.mcu.pio for machine in pio.machines)
