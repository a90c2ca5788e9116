"""Tell when a LED may be in a short flash, whose two edges must reach the adapter together.

A stall of the computer can come only between two transfers. So the transport holds back an edge
that may begin a short flash, until the LED is dark again or has been lit for too long to be one.
"""

import enum
from typing import NamedTuple

from ledctl.chips import Chip
from ledctl.core.step import Move
from ledctl.leds.saved import fraction_of
from ledctl.protocol import Setting

# A flash of up to this length is for an instrument, and not for the eye. It is sent in one piece.
SHORT_FLASH_NS = 10_000_000
# The end of a shorter light goes before any other change of its instant that could delay it.
TIMED_FLASH_NS = 100_000_000
# A short flash may end a tenth late, so its first edge is held back for this long.
HELD_BACK_NS = 11_000_000
# The short flashes of several LEDs may overlap for this long. A rehearsal refuses any more.
LONGEST_OVERLAP_NS = 3 * HELD_BACK_NS
# Longer lights may overlap without end. After this long, what is held back is sent regardless.
_LONGEST_HELD_BACK_NS = LONGEST_OVERLAP_NS + 3_000_000
# Going from PWM to fully lit is a flash only if the duty was no more than this.
_DIM_PERCENT = 50


class Light(enum.IntEnum):
    """A flash takes a LED from one of these to a higher one, and ends when it is back."""

    DARK = 0
    PULSED = 1
    STEADY = 2


def light_before(move: Move) -> Light:
    return _light_of(move.change.entry.led.chip, move.previous)


def light_after(move: Move) -> Light:
    if move.change.strobe:  # it ends dark, and the port keeps its flashes whole
        return Light.DARK
    return _light_of(move.change.entry.led.chip, move.change.setting)


def _light_of(chip: Chip, setting: Setting | None) -> Light:
    if setting is None or not fraction_of(chip, setting):
        return Light.DARK
    if setting.freq_hz:
        return Light.PULSED
    return Light.STEADY


def begins_flash(move: Move) -> bool:
    """Tell whether the move lights a dark LED, or takes it from dim PWM to fully lit."""
    before = light_before(move)
    if move.previous and before is Light.PULSED and move.previous.duty_percent > _DIM_PERCENT:
        return False
    return light_after(move) > before


class _Flash(NamedTuple):
    """A LED that rose from `base` at `since_ns`. If it `may_be_short`, its edge is held back."""

    mask: int
    base: Light
    since_ns: int
    may_be_short: bool


def ends_flash(move: Move, mask: int, base: Light) -> bool:
    """Tell whether the move takes the LED on these pins back to where its flash began."""
    return bool(move.change.mask & mask) and light_after(move) <= base


class Flashes:
    """The flashes that may be under way on one port. Times are on the player's clock."""

    def __init__(self) -> None:
        self._flashes: list[_Flash] = []
        # When the first of the short flashes that overlap these began.
        self._since_ns = 0

    def begin(self, move: Move, now_ns: int, least_ns: float) -> None:
        """Note a move that begins a flash, after which its LED is left alone for so long."""
        mask = move.change.mask
        base = light_before(move)
        # Each waveform of a move comes here, and the latest counts.
        self._flashes = [each for each in self._flashes if (each.mask, each.base) != (mask, base)]
        if not self.left_ns(now_ns):
            self._since_ns = now_ns
        if least_ns < TIMED_FLASH_NS:
            self._flashes.append(_Flash(mask, base, now_ns, least_ns <= SHORT_FLASH_NS))

    def end(self, move: Move) -> None:
        """Forget the flashes that this move ends."""
        self._flashes = [
            each for each in self._flashes if not ends_flash(move, each.mask, each.base)
        ]

    def is_ended_by(self, move: Move, now_ns: int) -> bool:
        """Tell whether this move ends a flash that is still short enough to be timed."""
        return any(
            ends_flash(move, each.mask, each.base) and now_ns - each.since_ns < TIMED_FLASH_NS
            for each in self._flashes
        )

    def left_ns(self, now_ns: int) -> int:
        """Return for how much longer a short flash may be under way."""
        starts_ns = [each.since_ns for each in self._flashes if each.may_be_short]
        if not starts_ns:
            return 0
        until_ns = min(max(starts_ns) + HELD_BACK_NS, self._since_ns + _LONGEST_HELD_BACK_NS)
        return max(0, until_ns - now_ns)
