"""Charge pumps: mode, capacitors and heat."""

from ledctl import units
from ledctl.chips.design.common import level, resistor, supply
from ledctl.chips.design.sheet import Basis, Design, Given
from ledctl.chips.facts import interpolate
from ledctl.errors import UsageError
from ledctl.units import CELSIUS, MICROFARADS, MILLIAMPS, VOLTS, Unit

USUAL_FORWARD_V = 3.2
USUAL_AMBIENT_C = 25
MILLIWATTS = Unit("power", "mW", "", {})


def _heat(design: Design, given: Given, pump_v: float, load_ma: float, quiescent_ma: float) -> None:
    """A charge pump burns whatever it makes above the LEDs' forward voltage."""
    facts, forward_v = design.chip.design, design.results["vf_v"].value
    ambient_c = design.take(
        "ambient_c", "ambient temperature", given.ambient, USUAL_AMBIENT_C, CELSIUS
    )
    design.limit("ambient_c", *facts["ambient_c"])
    power_mw = max(0, pump_v - forward_v) * load_ma + (given.vin or 0) * quiescent_ma
    design.add("dissipation_mw", "dissipation", power_mw, MILLIWATTS, "inferred")
    for package, theta in facts["theta_ja"].items():
        key = f"junction_{package}_c" if len(facts["theta_ja"]) > 1 else "junction_c"
        label = f"junction temperature in {package.upper()}"
        design.add(key, label, ambient_c + theta * power_mw / 1000, CELSIUS, "inferred")
        design.limit(key, high=facts["junction_max_c"])


def fractional_pump(design: Design, given: Given) -> None:
    chip, facts = design.chip, design.chip.design
    table = [(volts, ma) for volts, ma in facts["vset_table"]]
    if given.vset is None:
        current_ma = resistor(design, given)
        inverse = sorted((ma, volts) for volts, ma in table)
        if given.current is not None and inverse[0][0] <= current_ma <= inverse[-1][0]:
            basis: Basis = "tabled" if current_ma in dict(inverse) else "computed"
            label = f"or VSET through {units.show(facts['vset_rset_ohm'], units.OHMS)}"
            design.add("vset_v", label, round(interpolate(inverse, current_ma), 9), VOLTS, basis)
    elif given.current is not None or given.sized not in (None, facts["vset_rset_ohm"]):
        raise UsageError(
            "--vset gives the current by itself, through its own resistor. Give it alone"
        )
    else:
        design.add("vset_v", "VSET", given.vset, VOLTS, "given")
        design.limit("vset_v", table[0][0], table[-1][0])
        design.add("rset_ohm", "RSET", facts["vset_rset_ohm"], units.OHMS, "tabled")
        current_ma = max(0, interpolate(table, given.vset))
        design.add(
            "current_ma",
            "LED current",
            current_ma,
            MILLIAMPS,
            "tabled" if given.vset in dict(table) else "computed",
        )
    if given.vin is None:
        return
    supply(design, given.vin)
    strings = design.take("strings", "channels in use", given.strings, chip.channels, None)
    design.limit("strings", high=chip.channels)
    forward_v = design.take("vf_v", "LED forward voltage", given.vf, USUAL_FORWARD_V, VOLTS)
    mode = chip.protection.pump_mode(given.vin, current_ma)
    is_tabled = current_ma in dict(chip.protection.pump_mode_v)
    if mode == "1x" and given.vf and given.vf >= given.vin:
        mode, is_tabled = "1.5x", False
    design.add("mode", "pump mode", mode, None, "tabled" if is_tabled else "inferred")
    pump_v = given.vin * (1 if mode == "1x" else 1.5)
    if forward_v > 1.5 * given.vin:
        design.limit("vf_v", high=pump_v)
    _heat(design, given, pump_v, strings * current_ma, facts["quiescent_ma"][mode])


def charge_pump(design: Design, given: Given) -> None:
    chip, facts = design.chip, design.chip.design
    current_ma = level(design, given)
    cin_uf = design.take("cin_uf", "input capacitor", given.cin, facts["cin_min_uf"], MICROFARADS)
    design.limit("cin_uf", facts["cin_min_uf"])
    if (
        design.take("cout_uf", "output capacitor", given.cout, facts["cout_uf"], MICROFARADS)
        < facts["cout_uf"]
    ):
        design.notes.append(
            f"the datasheet starts from an output capacitor of {facts['cout_uf']} µF"
        )
    design.take("cpump_uf", "pump capacitor", given.cpump, 1, MICROFARADS)
    design.limit("cpump_uf", facts["cpump_uf"][0], min(facts["cpump_uf"][1], cin_uf))
    design.take("vf_v", "LED forward voltage", given.vf, USUAL_FORWARD_V, VOLTS)
    design.limit("vf_v", high=facts["forward_max_v"])
    if given.vin is not None:
        supply(design, given.vin)
        most = max(1, chip.channels // design.results["sinks"].value)
        strings = design.take("strings", "LEDs", given.strings, most, None)
        design.limit("strings", high=most)
        # No gain is stated. Only a doubler reaches the highest LED from the lowest supply.
        _heat(design, given, 2 * given.vin, strings * current_ma, facts["quiescent_ma"])
