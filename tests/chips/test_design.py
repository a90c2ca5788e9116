import pytest
from pytest import approx

from helpers import PAM2701_RSET_MA

TABLE_3 = [30.0, 27.7, 25.3, 22.9, 20.5, 18.1, 15.7, 13.3, 10.9, 8.4, 6.0, 3.6, 1.1]


@pytest.mark.parametrize(("rset", "current_ma"), PAM2701_RSET_MA.items())
def test_table_2_is_exact_both_ways(cli, rset, current_ma):
    forth, back = (
        cli(f"design pam2701 --current {current_ma}"),
        cli(f"design pam2701 --rset {rset}"),
    )
    assert (forth["rset_ohm"], back["current_ma"]) == (round(float(rset[:-1]) * 1000), current_ma)
    assert forth["basis"]["rset_ohm"] == back["basis"]["current_ma"] == "tabled"


@pytest.mark.parametrize(
    ("current_ma", "e96"), [(30, 14_700), (15, 29_400), (10, 44_200), (4, 115_000), (1, 536_000)]
)
def test_the_nearest_e96_value_is_the_datasheet_s_standard_value(cli, current_ma, e96):
    assert cli(f"design pam2701 --current {current_ma}")["e96_ohm"] == e96


@pytest.mark.parametrize(("tenths", "current_ma"), list(enumerate(TABLE_3)))
def test_table_3_is_exact_both_ways(cli, tenths, current_ma):
    assert cli(f"design pam2701 --vset {tenths / 10}")["current_ma"] == current_ma
    assert cli(f"design pam2701 --current {current_ma}")["vset_v"] == tenths / 10


@pytest.mark.parametrize(
    ("current_ma", "vin", "mode"),
    [(15, 3.5, "1x"), (15, 3.4, "1.5x"), (20, 3.5, "1.5x"), (20, 3.7, "1x")],
)
def test_the_pump_mode_changes_at_the_tabled_supply(cli, current_ma, vin, mode):
    assert cli(f"design pam2701 --current {current_ma} --vin {vin}")["mode"] == mode


def test_pam2701_heat_in_both_packages(cli):
    found = cli("design pam2701 --current 20 --vin 5 --vf 3 --ambient 50")
    # (5 V - 3 V) × 80 mA + 5 V × 0.6 mA, at 34 and 25 °C/W
    assert (
        found["dissipation_mw"],
        found["junction_qfn3x3_c"],
        found["junction_qfn4x4_c"],
    ) == approx((163, 55.542, 54.075))


@pytest.mark.parametrize(
    ("riset", "current_ma", "basis"),
    [(30_100, 20, "tabled"), (19_000, 15, "inferred"), (242_000, 40, "inferred")],
)
def test_riset_both_ways(cli, riset, current_ma, basis):
    found = cli(f"design r1214z --riset {riset}")
    assert (found["current_ma"], found["basis"]["current_ma"]) == (
        approx(current_ma, abs=0.02),
        basis,
    )
    assert cli(f"design r1214z --current {current_ma}")["riset_ohm"] == approx(riset, rel=0.003)


def test_the_converter_by_the_datasheet_s_formulas(cli):
    found = cli("design R1214Z221A --vin 3.6 --vout 22.3 --inductor 10uH --riset 30.1k")
    # 1.25 × 40 mA × 22.3 / 3.6 = 309.7 mA;  0.5 × 3.6 × 18.7 / (10 µH × 22.3 × 750 kHz) = 201.3 mA
    assert found["peak_inductor_ma"] == approx(511.0, abs=0.1)
    assert (found["converter_duty_percent"], found["ovp_margin_v"]) == approx(
        (83.857, 6.7), abs=0.001
    )
    assert (found["mode"], found["c2_uf"], found["c3_uf"], len(found["inductors"])) == (
        "continuous",
        1,
        None,
        4,
    )


def test_a_light_load_is_discontinuous_and_slow_pwm_needs_more_capacitors(cli):
    found = cli(
        "design R1214Z211A --vin 3.6 --leds 4 --vf 3 --inductor 10uH --strings 1 --freq 1kHz"
    )
    assert (found["vout_v"], found["mode"]) == (12.32, "discontinuous")
    assert (found["c2_uf"], found["c3_uf"], found["c4_uf"], found["inductors"]) == (2.2, 2.2, 1, [])


@pytest.mark.parametrize(
    ("variant", "khz", "volts", "control"),
    [
        ("211A", 450, 0.32, "PWM/VFM"), ("221A", 750, 0.32, "PWM/VFM"), ("211B", 450, 0.32, "PWM"),
        ("211C", 450, 0.6, "PWM/VFM"), ("221C", 750, 0.6, "PWM/VFM"), ("211D", 450, 0.6, "PWM"),
    ],
)  # fmt: skip
def test_the_selection_guide(cli, variant, khz, volts, control):
    found = cli(f"design R1214Z{variant}-E2-F")
    assert (found["switching_hz"], found["led_pin_v"], found["control"]) == (
        khz * 1000,
        volts,
        control,
    )


def test_sinks_in_parallel(cli):
    found = cli("design zled7012 --current 50mA")
    assert (found["sinks"], found["level"], found["current_ma"]) == (3, 2, 51)
    assert cli("design zled7012 --current 40mA --sinks 4")["level"] == 5


@pytest.mark.parametrize(
    ("line", "rules"),
    [
        ("pam2701 --current 35mA", ["current_ma"]),
        ("pam2701 --rset 10k", ["rset_ohm"]),
        ("pam2701 --vset 1.3", ["vset_v"]),
        ("pam2701 --vin 6", ["vin_v"]),
        ("r1214z --riset 10k", ["riset_ohm"]),
        ("r1214z --current 50", ["current_ma"]),
        ("r1214z --vin 3.6 --vout 30", ["ovp_margin_v"]),
        ("r1214z --vin 5 --vout 4", ["vout_v"]),
        ("r1214z --vin 2.7 --vout 28 --current 40 --inductor 4.7", ["peak_inductor_ma"]),
        ("r1214z --vin 2.7 --vout 35", ["ovp_margin_v", "converter_duty_percent"]),
        ("zled7012 --current 90", ["asked_ma"]),
        ("zled7012 --vin 2.5", ["vin_v"]),
        ("zled7012 --vf 5", ["vf_v"]),
        ("zled7012 --cpump 0.33uF", ["cpump_uf"]),
        ("zled7012 --cin 1uF --cpump 2.2uF", ["cin_uf", "cpump_uf"]),
        ("zled7012 --vin 5.5 --vf 2 --ambient 110", ["ambient_c", "junction_c"]),
    ],
)
def test_a_design_outside_a_limit_exits_1_and_says_which(cli, line, rules):
    assert [found["rule"] for found in cli(f"design {line}", 1)["violations"]] == rules


@pytest.mark.parametrize(
    "line",
    [
        "pam2701 --inductor 10",
        "r1214z --vin 3.6",
        "zled7012 --rset 1k",
        "r1214z --current 20 --riset 30k",
    ],
)
def test_options_that_do_not_go_together_are_bad_usage(cli, line):
    assert cli.error(f"design {line}")
