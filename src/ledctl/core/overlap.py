"""Refuse short flashes that could overlap for longer than a transport holds them back.

A transfer must end at a moment when no short flash is lit. A script's flashes are followed one by
one. Blinks in the background may be at any point of their cycles, so the worst is supposed.
"""

import math
from typing import NamedTuple

from ledctl.common import units
from ledctl.core.flashes import (
    HELD_BACK_NS,
    LONGEST_OVERLAP_NS,
    SHORT_FLASH_NS,
    Light,
    begins_flash,
    ends_flash,
    light_before,
)
from ledctl.core.step import Move
from ledctl.core.world import World
from ledctl.errors import UsageError
from ledctl.leds.saved import SavedLed


class Lit(NamedTuple):
    """A LED that may be in a short flash. It rose from `base`, and `age_ns` has passed since."""

    mask: int
    base: Light
    age_ns: int


class Overlap(NamedTuple):
    """A script's flashes that have followed one another with no certain break.

    They have gone on for `length_ns`. Since then, all of them have been dark for `dark_ns`.
    """

    lits: tuple[Lit, ...] = ()
    length_ns: int = 0
    dark_ns: int = 0

    def with_move(self, move: Move) -> "Overlap":
        """Take in a script's move. Refuse it if it ends a flash that may have been cut in two."""
        if begins_flash(move):
            lit = Lit(move.change.mask, light_before(move), -move.shows_ns)
            return self._replace(lits=(*self.lits, lit))
        lits = tuple(lit for lit in self.lits if not ends_flash(move, lit.mask, lit.base))
        if lits != self.lits and self.length_ns > LONGEST_OVERLAP_NS:
            title = move.change.entry.led.title
            raise UsageError(
                f"a stall of the computer could lengthen this flash of {title}, because flashes "
                f"have overlapped {_for_too_long()}. Add a wait in which they are all off, or use "
                "another port for some of the LEDs"
            )
        return self._replace(lits=lits)

    def without(self, mask: int) -> "Overlap":
        return self._replace(lits=tuple(lit for lit in self.lits if not lit.mask & mask))

    def before_wait(self, ns: int) -> "Overlap":
        """Drop the LEDs that have only just lit, if this wait shows that they are in no flash."""
        lits = (lit for lit in self.lits if lit.age_ns > 0 or lit.age_ns + ns <= SHORT_FLASH_NS)
        return self._replace(lits=tuple(lits))

    def after(self, world: World, ns: int) -> "Overlap":
        """Let time pass. Refuse flashes that would spoil those of the world's blinks."""
        if not (self.lits or self.length_ns):
            return self
        # The blinks may be lit throughout any dark time that is shorter than this.
        bridge_ns = _longest_overlap_ns(world)
        # Some LED is lit between these times. A chip that is not ready lights later than now.
        from_ns = min([ns, *(max(0, -lit.age_ns) for lit in self.lits)])
        until_ns = min(ns, max([from_ns, *(HELD_BACK_NS - lit.age_ns for lit in self.lits)]))
        length_ns = self.length_ns
        dark_ns = self.dark_ns + from_ns
        is_all_new = all(lit.age_ns <= 0 for lit in self.lits)
        if is_all_new and (dark_ns >= bridge_ns or not length_ns):
            length_ns = dark_ns = 0
        if until_ns > from_ns:
            # The length stops growing when it is too great, so that a repeat's state recurs.
            length_ns = min(length_ns + dark_ns + until_ns - from_ns, LONGEST_OVERLAP_NS + 1)
            dark_ns = 0
            refuse_if_blinks_overlap(world, length_ns)
        dark_ns += ns - until_ns
        lits = tuple(
            lit._replace(age_ns=lit.age_ns + ns)
            for lit in self.lits
            if lit.age_ns + ns < HELD_BACK_NS
        )
        if not lits and dark_ns >= bridge_ns:
            return Overlap()
        return Overlap(lits, length_ns, dark_ns)


def refuse_if_blinks_overlap(world: World, script_ns: int = 0) -> None:
    """Refuse blinks whose short flashes could overlap for too long.

    A script's flashes may overlap for `script_ns` too.
    """
    first = next(filter(_has_short_flashes, world.leds), None)
    if first and _longest_overlap_ns(world, script_ns) > LONGEST_OVERLAP_NS:
        raise UsageError(
            f"a stall of the computer could lengthen the flashes of {first.led.title}, because "
            f"other LEDs' could overlap them {_for_too_long()}. Use shorter flashes or longer "
            "gaps, or use another port for some of the LEDs"
        )


def _has_short_flashes(entry: SavedLed) -> bool:
    """Tell whether the LED is in a blink whose flashes are held back. A strobe's are not."""
    effect = entry.effect
    return effect is not None and 0 < effect.on_ns <= SHORT_FLASH_NS and not effect.strobe


def _longest_overlap_ns(world: World, script_ns: int = 0) -> int:
    """Find for how long short flashes can overlap, wherever each blink is in its cycle.

    At worst they follow one another. That takes longer, so more of them may begin meanwhile.
    """
    blinks = {
        entry.effect.pins: entry.effect
        for entry in world.leds
        if entry.effect and _has_short_flashes(entry)
    }
    overlap_ns = 1
    while overlap_ns <= LONGEST_OVERLAP_NS:
        lit_ns = script_ns
        for blink in blinks.values():
            lit_ns += blink.on_ns * math.ceil(overlap_ns / (blink.on_ns + blink.off_ns))
        if lit_ns <= overlap_ns:
            return lit_ns
        overlap_ns = lit_ns
    return overlap_ns


def _for_too_long() -> str:
    return f"for over {units.show_time(LONGEST_OVERLAP_NS)} with no moment in which all are dark"
