from contextlib import closing
from itertools import pairwise

import pytest

import ledctl
from ledctl import chips, protocol
from ledctl.chips.signals import DARK, Output
from ledctl.common import clock
from ledctl.common.waveform import Step, Waveform
from ledctl.transport import locate
from ledctl.transport.pins import Pins
from ledctl.transport.wiring import WiredChip, Wiring

from fakes.bus import VirtualClock
from helpers import eventually

pytestmark = pytest.mark.usefixtures("on_mock")


def chip_on_board(cli, options=""):
    return cli(f"mock {options}")["chips"][0]


@pytest.fixture
def fresh_encoders():
    from ledctl.core.step import step
    from ledctl.core.world import waveforms

    for cache in (waveforms, step):
        cache.cache_clear()
    yield
    for cache in (waveforms, step):
        cache.cache_clear()


@pytest.mark.parametrize(
    ("module", "name", "broken", "line"),
    [
        (protocol, "_width", lambda *_: 100, "zled7012 --level 5"),
        (protocol, "with_margin", lambda ns: ns // 2, "zled7012 --level 5"),
        (
            protocol,
            "_train",
            lambda limits, n, most, real=protocol._train: real(limits, n + 1, most),
            "zled7012 --level 5",
        ),
        (protocol, "CE", 0, "r1214z --duty 30"),
    ],
)
def test_a_broken_encoder_fails_on_the_mock(
    cli, monkeypatch, fresh_encoders, module, name, broken, line
):
    monkeypatch.setattr(module, name, broken)
    assert "simulated" in cli.error(f"set --chip {line}", 5)
    assert [led["on"] for led in cli.leds().values()] == [None]


def test_named_mocks_are_separate_boards(cli):
    cli("set --chip zled7012 --level 5 --adapter mock:a")
    cli("set --chip zled7012 --level 9 --adapter MOCK:B")
    assert [chip_on_board(cli, f"--adapter mock:{name}")["current_ma"] for name in "ab"] == [10, 5]


@pytest.mark.parametrize(
    ("option", "steps"),
    [
        ("--supply", [("2.45V", True), ("2.3V", False), ("2.45V", False), ("2.55V", True)]),
        ("--temperature", [("149", True), ("151", False), ("130", False), ("124", True)]),
    ],
)
def test_the_r1214z_s_lockouts_have_hysteresis_and_status_cannot_know(cli, option, steps):
    cli("set --chip r1214z --duty 30")
    for value, lit in steps:
        assert chip_on_board(cli, f"{option} {value}")["channel_currents_ma"] == [6 * lit] * 2
        assert cli.leds()["r1214z"]["on"] is True


@pytest.mark.parametrize("cure", [["off --chip r1214z"], ["mock --supply 2", "mock --supply 3.6"]])
def test_only_ce_low_or_undervoltage_clears_the_overvoltage_latch(cli, cure):
    cli("set --chip r1214z --duty 30")
    cli("mock --open-led 2")
    cli("mock --open-led none")
    cli("set --chip r1214z --duty 50")
    assert chip_on_board(cli)["protection"] == ["overvoltage"]
    for line in (*cure, "set --chip r1214z --duty 50"):
        cli(line)
    assert chip_on_board(cli)["current_ma"] == 10


def test_the_zled7012_shuts_down_above_160_degrees(cli):
    cli("set --chip zled7012 --level 5")
    assert [chip_on_board(cli, f"--temperature {c}")["current_ma"] for c in (159, 161, 100)] == [
        10,
        0,
        10,
    ]


def test_the_pam2701_changes_mode_and_carries_on_with_an_open_led(cli):
    cli("set --chip pam2701 --channels 1,2,3 --rset 29.3k")
    assert [chip_on_board(cli, f"--supply {v}")["mode"] for v in (3.5, 3.4)] == ["1x", "1.5x"]
    assert chip_on_board(cli, "--open-led 2")["channel_currents_ma"] == [15, 0, 15, 0]


@pytest.mark.parametrize(
    ("chip", "microamps"), [("zled7012", 1), ("r1214z", 0.2), ("pam2701", 0.05)]
)
def test_shutdown_currents(cli, chip, microamps):
    cli(f"off --chip {chip}")
    assert chip_on_board(cli)["shutdown_current_ma"] == pytest.approx(microamps / 1000)


def test_unplugging_and_resetting(cli):
    cli("set --chip zled7012 --level 5")
    cli("mock --unplug --supply 3")
    assert "unplugged" in cli.error("set --chip zled7012 --level 6", 3)
    cli("mock --plug")
    assert cli.leds()["zled7012"]["on"] is None
    assert cli("set --chip zled7012 --level 6")["on"]
    board = cli("mock --reset")
    assert (board["chips"], board["supply_v"], cli.leds()) == ([], 3.6, {})


def test_a_timer_runs_out_without_any_process(cli, monkeypatch):
    assert cli("set --chip zled7012 --level 5 --for 10s")["off_in_s"] == pytest.approx(10, abs=2)
    assert cli.leds()["zled7012"]["on"] is True
    monkeypatch.setattr(clock, "now_s", lambda now_s=clock.now_s: now_s() + 11)
    assert cli.leds()["zled7012"]["on"] is False
    assert chip_on_board(cli)["on"] is False


def test_the_board_shows_a_timer_s_end_while_a_led_is_still_open(cli):
    with ledctl.open("zled7012") as led:
        led.set(level=5, duration="60ms")
        eventually(lambda: led.state.on is False)
        assert chip_on_board(cli)["on"] is False


def cut_the_supply(cli):
    cli("mock --supply 0")
    return chip_on_board(cli, "--supply 3.6")


@pytest.mark.parametrize(
    ("chip", "full_ma", "asked_ma", "after_next_set_ma"),
    [
        ("zled7012", 20, 7, 7),
        ("aw9364", 20, 12.5, 17.5),  # two steps on from level 1, not from level 5
        ("tps61161", 20, 12.8, 20),  # in PWM mode, which ignores frames
    ],
)
def test_a_chip_forgets_its_level_when_its_supply_goes_until_it_is_turned_off(
    cli, chip, full_ma, asked_ma, after_next_set_ma
):
    cli(f"set {chip} --level 5")
    found = cut_the_supply(cli)
    assert (found["current_ma"], found["warnings"]) == (full_ma, ["forgot_level"])
    assert cli(f"set {chip} --level 7")["current_ma"] == asked_ma
    assert chip_on_board(cli)["current_ma"] == after_next_set_ma
    cli(f"off {chip}")
    cli(f"set {chip} --level 7")
    assert (chip_on_board(cli)["current_ma"], chip_on_board(cli)["warnings"]) == (asked_ma, [])


def test_an_open_led_s_chip_forgets_too(cli):
    with ledctl.open("tps61161") as led:
        led.set(code=20)
        cut_the_supply(cli)
        led.set(code=9)
        assert chip_on_board(cli)["current_ma"] == 20
        led.off()
        led.set(code=9)
        assert chip_on_board(cli)["current_ma"] == 2.9


@pytest.mark.parametrize(("line", "ma"), [("off zled7012", 0), ("set r1214z --duty 30", 6)])
def test_a_chip_with_no_level_to_forget_carries_on(cli, line, ma):
    cli(line)
    found = cut_the_supply(cli)
    assert (found["current_ma"], found["warnings"]) == (ma, [])


@pytest.mark.parametrize(
    ("chip", "top_v", "absolute_v"),
    [("zled7012", 5.5, 6), ("r1214z", 5.5, 6.5), ("pam2701", 5.5, 6.6)],
)
def test_too_high_a_supply_is_flagged(cli, chip, top_v, absolute_v):
    cli(f"off {chip}")
    found = [
        chip_on_board(cli, f"--supply {v}")["warnings"]
        for v in (top_v, absolute_v, absolute_v + 0.1)
    ]
    assert found == [[], ["above_supply_range"], ["above_absolute_maximum"]]
    assert "above its absolute maximum" in cli.run("mock").out


@pytest.mark.parametrize("chip", [chip.id for chip in chips.built_in()])
def test_every_chip_lights_on_its_default_supply(cli, chip):
    cli(f"set {chip} --brightness 100")
    found = chip_on_board(cli)
    assert (found["on"], found["warnings"]) == (True, [])


def test_each_chip_has_its_own_supply_until_one_is_set(cli):
    cli("set zled7012 --level 5 --pin en=D5")
    cli("set ldd --duty 100")
    assert [chip["supply_v"] for chip in cli("mock")["chips"]] == [3.6, 12]
    cli("mock --supply 3.6")
    assert [chip["on"] for chip in cli("mock")["chips"]] == [True, False]


def test_several_waveforms_and_a_strobe_reach_each_chip_s_model():
    transport, cat4101 = locate.transport_for(locate.find("mock")), chips.find("cat4101")
    leds = [WiredChip(cat4101, Wiring((("en", pin),))) for pin in ("D1", "D2")]
    signals = ("", "en", "en")
    for led in leds:
        transport.attach(led)
    transport.play(*(led.wiring.route(Waveform(("en",), (Step(1, 6_000),))) for led in leds))
    for led in leds:
        transport.expect(led, Output(fraction=1, duty_percent=100))
    transport.play(Waveform(signals, loop=(Step(0b110, 250_000), Step(0, 49_750_000)), flashes=3))
    for led in leds:
        transport.expect(led, DARK)
    transport.close()
    assert transport.pins == Pins(driven=0b110, levels=0)


def test_in_real_time_a_stall_shortens_no_later_wait(monkeypatch):
    clock = VirtualClock()
    monkeypatch.setattr("ledctl.transport.mock.transport.time", clock)
    times = []
    with closing(locate.transport_for(locate.find("mock"))) as port:
        port.keep_real_time(True)
        for index in range(5):
            port.play(Waveform(("", "en"), (Step(2 if index % 2 else 0, 0),)))
            times.append(clock.ns)
            port.wait(5_000_000)
            if index == 1:
                clock.sleep(0.07)
    assert [round((end - start) / 1e6) for start, end in pairwise(times)] == [5, 75, 5, 5]
    assert port.lost_ns == pytest.approx(70e6)
