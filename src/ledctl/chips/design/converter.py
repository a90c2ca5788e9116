"""Inductive boost converters. Equation numbers are those of the R1214Z's datasheet."""

from typing import Any

from ledctl import units
from ledctl.chips.design.common import resistor, supply
from ledctl.chips.design.sheet import Design, Given
from ledctl.errors import UsageError
from ledctl.units import HERTZ, MICROFARADS, MILLIAMPS, PERCENT, VOLTS


def boost(design: Design, given: Given) -> None:
    chip, facts = design.chip, design.chip.design
    current_ma = resistor(design, given)
    name = chip.variant or next(iter(facts["variants"]))
    variant = facts["variants"][name]
    series = facts["khz"][str(variant["khz"])]
    design.add("variant", "variant", name, None, "given" if chip.variant else "assumed")
    design.add("switching_hz", "switching frequency", 1000 * variant["khz"], HERTZ, "tabled")
    design.add("control", "control", variant["control"], None, "tabled")
    design.add("led_pin_v", "LED pin voltage", variant["led_pin_v"], VOLTS, "tabled")

    limits = chip.dimming
    freq_hz = design.take("freq_hz", "PWM frequency", given.freq, limits.default_hz, HERTZ)
    design.limit("freq_hz", limits.min_hz, limits.max_hz)
    design.add("c1_uf", "C1 (input), at least", facts["c1_min_uf"], MICROFARADS, "tabled")
    design.add("c2_uf", "C2 (output), at least", series["c2_min_uf"], MICROFARADS, "tabled")
    c3_uf = facts["c3_min_uf"] if freq_hz < limits.advised_min_hz else None
    design.add("c3_uf", "C3 (ISET), at least", c3_uf, MICROFARADS, "tabled")
    needs_slow_loop = variant.get("slow_ovp", False) and freq_hz <= facts["slow_ovp_hz"]
    design.add("c4_uf", "C4 (COMP)", facts["c4_uf"][needs_slow_loop], MICROFARADS, "tabled")
    if any(
        value is not None for value in (given.vin, given.vout, given.leds, given.vf, given.inductor)
    ):
        _converter(design, given, current_ma, variant, series)


def _converter(design: Design, given: Given, current_ma: float, variant: Any, series: Any) -> None:
    facts, vin = design.chip.design, given.vin
    if vin is not None and given.vout and not (given.leds or given.vf):
        vout = design.add("vout_v", "output voltage", given.vout, VOLTS, "given")
    elif vin is not None and given.leds and given.vf and not given.vout:
        vout = given.leds * given.vf + variant["led_pin_v"]
        design.add("vout_v", "output voltage", vout, VOLTS, "computed")
    else:
        raise UsageError("the converter needs --vin, and either --vout or both --leds and --vf")
    supply(design, vin)
    design.add("ovp_margin_v", "margin to the lowest OVP", facts["ovp_v"] - vout, VOLTS, "computed")
    if vout >= facts["ovp_v"]:
        design.violate(
            "ovp_margin_v", f"the output is {vout:.4g} V; OVP may trip from {facts['ovp_v']} V"
        )
    if vout <= vin:
        design.violate(
            "vout_v", f"the output is {vout:.4g} V; a boost converter needs it above {vin:g} V"
        )
        return
    strings = design.take("strings", "strings", given.strings, design.chip.channels, None)
    design.limit("strings", high=design.chip.channels)
    inductor_uh = design.take(
        "inductor_uh", "inductor", given.inductor, series["inductors"][0][1], units.MICROHENRIES
    )
    least_uh, most_uh = facts["inductor_uh"]
    if not least_uh <= inductor_uh <= most_uh:
        design.notes.append(f"the datasheet recommends an inductor of {least_uh} to {most_uh} µH")

    duty, load_ma = (vout - vin) / vout, strings * current_ma  # equation 4
    design.add("converter_duty_percent", "converter duty", 100 * duty, PERCENT, "computed")
    design.add(
        "max_duty_percent", "its maximum, at worst", series["max_duty_percent"], PERCENT, "tabled"
    )
    design.limit("converter_duty_percent", high=series["max_duty_percent"])
    half_ripple_ma = 0.5 * vin * duty / (inductor_uh * variant["khz"]) * 1e6
    is_continuous = load_ma > half_ripple_ma * vin / vout  # equation 6
    design.add(
        "mode",
        "inductor current",
        "continuous" if is_continuous else "discontinuous",
        None,
        "computed",
    )
    peak_ma = facts["peak_factor"] * load_ma * vout / vin + half_ripple_ma
    # The formula's I_LED is read as the total of the strings, which only matters with two.
    design.add(
        "peak_inductor_ma",
        "peak inductor current",
        peak_ma,
        MILLIAMPS,
        "inferred" if strings > 1 else "computed",
    )
    design.limit("peak_inductor_ma", high=facts["switch_limit_ma"])
    fitting = [
        part
        for part, uh, rated_ma in series["inductors"]
        if uh == inductor_uh and rated_ma >= peak_ma
    ]
    design.add("inductors", "listed inductors that fit", fitting, None, "tabled")
