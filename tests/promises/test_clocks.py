"""Neither a changed date nor a suspend fools a timer, a queue or `status`."""

import pytest
from lab import MPSSE
from pytest import approx

import ledctl

from fakes.bench.watching import is_lit, succeed

HOUR_S = 3600


def test_toggle_turns_a_timed_led_off_after_the_date_has_jumped_ahead(lab, lamps):
    succeed(lab, "set red --duty 100 --for 1h")
    lab.computer.jump_date(2 * HOUR_S)
    succeed(lab, "toggle red")
    assert not is_lit(lab, "red")


@pytest.mark.parametrize("jump_s", [HOUR_S, -HOUR_S])
def test_a_jump_of_the_date_leaves_a_timer_s_time_as_it_was(lab, lamps, jump_s):
    succeed(lab, "set red --duty 100 --for 60s")
    lab.computer.jump_date(jump_s)
    assert lab.status()["red"]["off_in_s"] == approx(60, abs=1)


def test_a_forced_off_cancels_a_queued_command_after_the_date_has_jumped_back(lab, lamps):
    running = lab.start("blink green --duty 100 --on 1s --off 1s --count 5")
    lab.sleep(0.3)
    queued = lab.start("set red --duty 100")
    lab.sleep(0.3)
    lab.computer.jump_date(-HOUR_S)
    succeed(lab, "off --all --force")
    lab.finish(running)
    lab.finish(queued)
    assert lab.edges("red") == []


def test_a_timer_counts_the_time_of_a_suspend(lab, lamps):
    succeed(lab, "set red --duty 100 --for 60s")
    lab.computer.suspend(59)
    lab.sleep(1.3)
    assert not is_lit(lab, "red")


def test_a_timer_that_ran_out_in_a_suspend_ends_on_waking(lab, lamps):
    succeed(lab, "set red --duty 100 --for 60s")
    lab.computer.suspend(HOUR_S)
    lab.sleep(0.3)
    assert not is_lit(lab, "red")


@pytest.mark.parametrize("meanwhile", ["status", "set red --duty 100", "off green"])
def test_a_suspend_makes_a_level_unknown_while_a_daemon_runs(lab, meanwhile):
    lab.add_lamps(MPSSE, keys=("zled7012", 7))
    succeed(lab, "set keys --level 5")
    succeed(lab, "set green --duty 50")
    lab.computer.suspend(HOUR_S)
    succeed(lab, meanwhile)
    assert lab.status()["keys"]["on"] is None


@pytest.mark.parametrize("awake_s", [0.01, 0.04, 0.07])
def test_a_suspend_makes_a_level_unknown_even_if_the_daemon_ends_on_waking(lab, awake_s):
    lab.add_lamps(MPSSE, keys=("zled7012", 7))
    succeed(lab, "set keys --level 5")
    succeed(lab, "set green --duty 50 --for 1min")
    lab.sleep(awake_s)
    lab.computer.suspend(HOUR_S)
    lab.sleep(1)
    assert (lab.daemons, lab.status()["keys"]["on"]) == ([], None)


def test_a_suspend_makes_a_level_unknown_to_an_open_led(lab):
    def sleep_with_led_open():
        with ledctl.open("keys") as led:
            led.set(level=5)
            lab.computer.suspend(HOUR_S)
            return led.state

    lab.add(MPSSE, keys=("zled7012", 7))
    assert lab.call(sleep_with_led_open).on is None
