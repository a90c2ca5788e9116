"""The datasheets' component arithmetic. A chip's file names the method that suits it."""

from collections.abc import Callable

from ledctl.chips.design.common import level, resistor
from ledctl.chips.design.converter import boost
from ledctl.chips.design.pumps import charge_pump, fractional_pump
from ledctl.chips.design.sheet import Design, Given
from ledctl.chips.facts import Chip
from ledctl.errors import UsageError

__all__ = ["Design", "Given", "work_out"]

_PUMP = ("current", "vin", "vf", "strings", "ambient")
_METHODS: dict[str, tuple[Callable[[Design, Given], object], tuple[str, ...]]] = {
    "fractional-pump": (fractional_pump, (*_PUMP, "sized", "vset")),
    "charge-pump": (charge_pump, (*_PUMP, "sinks", "cin", "cout", "cpump")),
    "boost": (
        boost,
        ("current", "sized", "vin", "vout", "vf", "leds", "strings", "inductor", "freq"),
    ),
    "resistor": (resistor, ("current", "sized")),
    "level": (level, ("current", "sinks")),
}


def work_out(chip: Chip, given: Given) -> Design:
    usual = "resistor" if chip.sizing else "level" if chip.levels else ""
    if (name := str(chip.design.get("method", usual))) not in _METHODS:
        raise UsageError(f"the {chip.name}'s file gives nothing to calculate: its current is fixed")
    method, options = _METHODS[name]
    for option, value in given._asdict().items():
        if value is not None and option not in options:
            flags = (
                chip.sizing.flag if each == "sized" and chip.sizing else f"--{each}"
                for each in options
            )
            raise UsageError(
                f"--{option} does not apply to the {chip.name}. It takes {', '.join(flags)}"
            )
    design = Design(chip)
    try:
        method(design, given)
    except (LookupError, TypeError, ValueError, ArithmeticError, AssertionError) as error:
        if isinstance(error, UsageError) or not chip.ref.lower().endswith(".toml"):
            raise
        raise UsageError(f"{chip.ref}: its design table is incomplete. Remove that table") from None
    return design
