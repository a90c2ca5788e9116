"""Tell when a LED may be in a short flash, whose two edges must reach the adapter together.

A stall of the computer can come only between two transfers. So the transport holds back an edge
that may begin a short flash, until the LED is dark again or has been lit for too long to be one.
"""

from typing import NamedTuple

from ledctl.chips import Chip
from ledctl.core.step import Move
from ledctl.leds.saved import fraction_of
from ledctl.protocol import Setting

# A flash of up to this length is for an instrument, and not for the eye. It is sent in one piece.
SHORT_FLASH_NS = 10_000_000
# No other LED can delay an edge by a tenth of this, so a longer light is left to take its chance.
TIMED_FLASH_NS = 100_000_000
# A short flash may end a tenth late, so its first edge is held back for this long.
HELD_BACK_NS = 11_000_000
# The short flashes of several LEDs may overlap for this long. A rehearsal refuses any more.
LONGEST_OVERLAP_NS = 3 * HELD_BACK_NS
# Longer lights may overlap without end. This much of them is sent all the same.
_LONGEST_HELD_BACK_NS = LONGEST_OVERLAP_NS + 3_000_000

# The kinds of light, from the least to the most.
_DARK, _PULSED, _STEADY = range(3)


def begins_flash(move: Move) -> bool:
    """Tell whether the move lights a dark LED, or takes it from PWM to fully lit."""
    return _light_before(move) < _light_after(move)


def ends_flash(move: Move) -> bool:
    """Tell whether the move darkens a lit LED, or takes it from fully lit to PWM."""
    return _light_before(move) > _light_after(move)


def _light_before(move: Move) -> int:
    return _light_of(move.change.entry.led.chip, move.previous)


def _light_after(move: Move) -> int:
    if move.change.strobe:  # it ends dark, and the port keeps its flashes whole
        return _DARK
    return _light_of(move.change.entry.led.chip, move.change.setting)


def _light_of(chip: Chip, setting: Setting | None) -> int:
    if setting is None or not fraction_of(chip, setting):
        return _DARK
    if setting.freq_hz:
        return _PULSED
    return _STEADY


class _Light(NamedTuple):
    """A LED that has lit at `since_ns`. If it `may_be_short`, its edge is held back."""

    since_ns: int
    may_be_short: bool


class Flashes:
    """The flashes that may be under way on one port. Times are on the player's clock."""

    def __init__(self) -> None:
        # By a LED's pins.
        self._lights: dict[int, _Light] = {}
        # When the first of the short flashes that overlap these began.
        self._since_ns = 0

    def begin(self, mask: int, now_ns: int, least_ns: float) -> None:
        """Note that a LED has lit, and will stay so for at least this long."""
        self.end(mask)
        if not self.left_ns(now_ns):
            self._since_ns = now_ns
        if least_ns < TIMED_FLASH_NS:
            self._lights[mask] = _Light(now_ns, may_be_short=least_ns <= SHORT_FLASH_NS)

    def end(self, mask: int) -> None:
        self._lights.pop(mask, None)

    def is_timed(self, mask: int, now_ns: int) -> bool:
        """Tell whether this LED's light is so short that a delay of its end could spoil it."""
        light = self._lights.get(mask)
        return light is not None and now_ns - light.since_ns < TIMED_FLASH_NS

    def left_ns(self, now_ns: int) -> int:
        """Return for how much longer a short flash may be under way."""
        starts_ns = [light.since_ns for light in self._lights.values() if light.may_be_short]
        if not starts_ns:
            return 0
        until_ns = min(max(starts_ns) + HELD_BACK_NS, self._since_ns + _LONGEST_HELD_BACK_NS)
        return max(0, until_ns - now_ns)
