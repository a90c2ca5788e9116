"""What programs are made of. A program is a generator that says what is due next on one port."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from ledctl.core.request import Wait
from ledctl.core.step import Changes
from ledctl.core.world import World
from ledctl.leds.saved import Effect, SavedLed
from ledctl.transport.wiring import Wiring

# A fade leaves out a step that would be later than this.
LATEST_STEP_NS = 10_000_000


class Stage(Protocol):
    """All that a running program may look at."""

    @property
    def world(self) -> World:
        """The port as it is now."""

    def has(self, mask: int) -> bool:
        """Tell whether the LED on these pins is still this program's. A command may take it."""


class Show(NamedTuple):
    """Make these changes at one instant. The LEDs in `unchanged` are only recorded as they are."""

    changes: Changes
    unchanged: tuple[SavedLed, ...] = ()

    @property
    def only_turns_off(self) -> bool:
        return all(change.setting.is_off for change in self.changes)


class ShutDown(NamedTuple):
    """Turn off a chip of which only the pins are known."""

    wiring: Wiring


class Start(NamedTuple):
    """Start a fade or a blink, which has the LEDs in `entries` until it ends or loses them.

    `tour` stands for it in a rehearsal: a few of its changes, with one of every kind that it
    makes. The first of them only gets its LEDs ready, and may be empty.

    `length_ns` is infinite if it has no end, and `period_ns` is then one round of it.
    If it is cut short, the LEDs in `if_cut_short` go back to that, and the others stay.
    `effects` describes what it does to each of its LEDs. Its first `lead_ns` only get them ready.
    If it is too quick for its chips, they may need `overrun_ns` more.
    """

    name: str
    entries: tuple[SavedLed, ...]
    program: Callable[[Stage], "Program"]
    tour: tuple[Show | Wait, ...]
    length_ns: float
    in_background: bool
    effects: tuple[Effect, ...]
    if_cut_short: tuple[SavedLed, ...] = ()
    period_ns: int = 0
    lead_ns: int = 0
    overrun_ns: int = 0

    @property
    def mask(self) -> int:
        return sum(entry.mask for entry in self.entries)


Order = Show | ShutDown | Start | Wait
Program = Iterator[Order]


def pause_before(world: World, mask: int, just_changed: int) -> int:
    """Return how long a program must wait before it changes the LEDs on these pins.

    The LEDs in `just_changed` have had no written wait since their last change, so the next one
    simply follows when their chips are ready. For the others the program keeps to its written
    times, and lets a chip be late, but never by more than one change.
    """
    pause_ns = 0
    for hold in world.holds_on(mask):
        if hold.mask & just_changed:
            pause_ns = max(pause_ns, hold.ready_ns)
        else:
            pause_ns = max(pause_ns, hold.shows_ns)
    return pause_ns
