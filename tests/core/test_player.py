"""Requests as the player runs them, on a port that is connected to nothing."""

import random

import pytest

from ledctl.core.player import Player
from ledctl.core.rehearsal import Rehearsal
from ledctl.core.request import Blink, Fade, Rhythm, Set, Wait
from ledctl.errors import AdapterFailedError, UsageError
from ledctl.leds.saved import SavedPort
from ledctl.protocol import OFF
from ledctl.transport.base import Transport
from ledctl.transport.pins import Pins

from helpers import MS


class Unconnected(Transport):
    """It refuses what a real port could not time, with its pins as they are at that moment."""

    is_virtual = True

    def play(self, *waves, flash_ns=0):
        self.adapter.kind.engine.check(self.adapter.kind, self.pins, *waves)
        for wave in waves:
            self.pins = self.pins.after(wave)

    def nothing(self, *_):
        pass

    wait = drain = release = close = nothing


class Run:
    """`shown` has the time, the LED and the setting of each change."""

    def __init__(self, board):
        transport = Unconnected(board.adapter, force=False)
        transport.pins = board.world.pins or Pins()
        self.shown = []
        self.player = Player(board.world, transport, self._note)

    def _note(self, start_ns, move):
        self.shown.append((start_ns + move.shows_ns, move.change.entry.led, move.change.setting))

    def play(self, *request):
        job = self.player.play(request)
        while not job.has_ended:
            self.player.step()
        return job

    def wait(self, ns):
        self.play(Wait(ns))


def test_a_refusal_when_due_darkens_that_script_s_leds_and_no_other(board):
    a, b, c = (board.led("cat4101", pin) for pin in ("D3", "D5", "D6"))
    run = Run(board)
    run.play(Set(board.aims(a, duty=30, freq=500)))
    job = run.play(Set(board.aims(c, duty=100)), Wait(MS), Set(board.aims(b, duty=50, freq=4000)))
    lit, _, darkened = run.player.world.leds
    assert (type(job.error), lit.setting.duty_percent) == (AdapterFailedError, 30)
    assert (darkened.setting, "share a frequency" in darkened.reason) == (OFF, True)


def test_a_refusal_before_any_change_leaves_the_led_s_effect_running(board):
    a, b = board.led("cat4101", "D3"), board.led("cat4101", "D5")
    run = Run(board)
    run.play(Set(board.aims(a, duty=30, freq=500)))
    run.play(Blink(board.aims(b, duty=100), Rhythm(50 * MS, 50 * MS), in_background=True))
    assert type(run.play(Set(board.aims(b, duty=50, freq=4000))).error) is UsageError
    run.shown.clear()
    run.wait(1000 * MS)
    assert len(run.shown) >= 20


def test_an_effect_that_is_refused_when_due_ends_dark_and_says_why(board):
    a, b = board.led("cat4101", "D3"), board.led("cat4101", "D5")
    run = Run(board)
    run.play(Set(board.aims(a, duty=30, freq=500)))
    run.play(Blink(board.aims(a, duty=30), Rhythm(300 * MS, 300 * MS), in_background=True))
    run.wait(300 * MS)
    # A rehearsal would refuse this. The player gets it while the blink is dark.
    run.player.world = run.player.world.with_entries(
        [run.player.world.entry(a)._replace(effect=None)]
    )
    run.play(Set(board.aims(b, duty=50, freq=4000)))
    run.wait(1000 * MS)
    ended, lit = run.player.world.leds
    assert (ended.setting, "share a frequency" in ended.reason) == (OFF, True)
    assert (run.player.jobs, lit.setting.duty_percent) == ([], 50)


def random_line(choose, board, leds):
    some = tuple(dict.fromkeys([choose(leds), choose(leds)]))
    what = {"brightness": choose([20, 50, 70, "max", "+10", "-30"])}
    if not any(led.chip.levels for led in some):
        what |= choose([{}, {}, {"freq": 500}, {"freq": 4000}])
    aims, ns = board.aims(*some, **what), choose([20, 60, 200]) * MS
    in_background = choose([True, True, False])
    rhythm = Rhythm(ns, 60 * MS, 2, breathe=choose([False, False, True]))
    return choose(
        [
            Set(aims),
            Set(board.aims(*some)),
            Fade(aims, ns, in_background),
            Blink(aims, rhythm, in_background),
            Wait(ns),
        ]
    )


def random_script(seed, board, other_board):
    """Eight lines that the rehearsal has accepted, for LEDs on two ports."""
    choose = random.Random(seed).choice
    leds = {
        each: [
            each.led("cat4101", "D3"),
            each.led("cat4101", "D5", resistor=4990, max_ma=60),
            each.led("ktd253", "D6", resistor=20, max_ma=15),
            each.led("zled7012", "D7"),
        ]
        for each in (board, other_board)
    }
    saved = [each.world.stored_in(SavedPort.empty(each.adapter)) for each in leds]
    rehearsal = Rehearsal({each.adapter.url: each.adapter for each in leds}, saved)
    accepted = []
    while len(accepted) < 8:
        on = choose([board, board, other_board])
        line = random_line(choose, on, leds[on])
        trial = Rehearsal({each.adapter.url: each.adapter for each in leds}, saved)
        try:
            for each in [*accepted, line]:
                if isinstance(each, Wait):
                    trial.wait(each.ns)
                else:
                    trial.play(each)
        except UsageError:
            continue
        accepted.append(line)
        rehearsal = trial
    return rehearsal.request


@pytest.mark.parametrize("seed", range(25))
def test_a_script_that_was_rehearsed_is_never_refused_later(seed, board, other_board):
    request = random_script(seed, board, other_board)
    for each in (board, other_board):
        run = Run(each)
        assert run.play(*request).error is None
        run.wait(1000 * MS)
        assert [entry.reason for entry in run.player.world.leds] == [None] * 4


@pytest.mark.parametrize("seed", range(25))
def test_two_ports_come_to_a_script_s_end_together(seed, board, other_board):
    request = random_script(seed, board, other_board)
    one, two = (Run(each).play(*request).played_ns for each in (board, other_board))
    assert one == pytest.approx(two, abs=3 * MS)


def test_a_slow_chip_s_breath_keeps_pace_with_another_port(board, other_board):
    """A TPS61165 takes milliseconds for each code, so some steps of a quick breath are late."""
    aims = board.aims(board.led("tps61165", "D1"), brightness=100)
    aims += other_board.aims(other_board.led("cat4101", "D5"), brightness=100)
    breath = Blink(aims, Rhythm(20 * MS, 20 * MS, 20, breathe=True))
    one, two = (Run(each).play(breath).played_ns for each in (board, other_board))
    assert (one, two) == (800 * MS, 800 * MS)
