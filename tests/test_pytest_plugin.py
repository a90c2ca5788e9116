import ledctl

from helpers import shown, watch_port


def test_the_fixture_is_a_new_mock_for_each_test(pytester):
    pytester.makepyfile(
        """
        import pytest

        def test_default(led):
            assert led.set(level=5).adapter == "mock"

        def test_the_next_starts_anew(led):
            assert led.state.on is None

        @pytest.mark.ledctl("r1214z", riset="30.1k")
        def test_marked(led):
            assert led.set(current="6mA").duty_percent == 30
        """
    )
    pytester.runpytest_subprocess("--strict-markers").assert_outcomes(passed=3)


def test_a_real_adapter_is_an_option_and_the_led_goes_off_even_after_a_failure(pytester, live_usb):
    port = live_usb.add().port
    pytester.makepyfile("def test_it(led):\n    assert led.set(level=5).current_ma == 99")
    result = pytester.runpytest_subprocess("--ledctl-adapter=auto", "--ledctl-led=aw9364")
    result.assert_outcomes(failed=1)
    assert (shown(watch_port(port, "aw9364")), ledctl.status()[0].on) == ([0, 5, 0], False)


def test_unrelated_runs_load_next_to_nothing(pytester):
    pytester.makepyfile(
        """
        import sys

        def test_it():
            ours = {name for name in sys.modules if name.startswith(("ledctl", "pyftdi", "click"))}
            assert ours == {"ledctl", "ledctl.errors", "ledctl.pytest_plugin"}
        """
    )
    pytester.runpytest_subprocess().assert_outcomes(passed=1)
