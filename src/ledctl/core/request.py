"""What a command asks of the ports' owners, as plain values that can travel as JSON.

A request says which LEDs are meant and what is wanted of them. It holds no setting for a step of a
fade, and no waveform: the owner works those out when they are due.
"""

import math
from typing import Literal, NamedTuple

from ledctl.core.flashes import SHORT_FLASH_NS
from ledctl.leds.lookup import LedConfig
from ledctl.leds.saved import SavedLed, StepHistory
from ledctl.leds.target import Target
from ledctl.protocol import Setting
from ledctl.transport.wiring import Wiring

LAST_LIT: Literal["last lit"] = "last lit"


class Author(NamedTuple):
    """The process that asks. With `off_at_exit`, what it lights goes off when it ends."""

    pid: int
    off_at_exit: bool = False


class Aim(NamedTuple):
    """One LED of a command, on the port `key`, and what is wanted of it.

    `config_path` is the file that has named the LED, if this command has read one. For a member
    of a group, `history` has the lamp's steps, and `dark_in` names the groups that are lit
    without it.
    """

    key: str
    led: LedConfig
    goal: Target | Setting | Literal["last lit"]
    author: Author
    config_path: str | None = None
    history: StepHistory | None = None
    dark_in: tuple[str, ...] = ()

    @property
    def mask(self) -> int:
        return self.led.wired.wiring.mask


class UnreadableChip(NamedTuple):
    """A remembered chip whose file is gone or wrong. Only its pins are known."""

    key: str
    wiring: Wiring


class Set(NamedTuple):
    """Take LEDs to their goals at one instant. This is `set`, `on` and `off`.

    The LEDs in `noted` do not change. Only their `dark_in` is recorded.
    """

    aims: tuple[Aim, ...]
    timer_ns: int | None = None
    unreadable: tuple[UnreadableChip, ...] = ()
    noted: tuple[Aim, ...] = ()


class Fade(NamedTuple):
    aims: tuple[Aim, ...]
    over_ns: int
    in_background: bool = False


class Rhythm(NamedTuple):
    """The times of a blink. It ends after `cycles` or `limit_ns`, and both may be None."""

    on_ns: int
    off_ns: int
    cycles: int | None = None
    limit_ns: int | None = None
    breathe: bool = False

    @property
    def period_ns(self) -> int:
        return self.on_ns + self.off_ns

    @property
    def is_flash(self) -> bool:
        return self.on_ns <= SHORT_FLASH_NS and not self.breathe

    @property
    def length_ns(self) -> float:
        """The time until it ends, which is infinite if it never does."""
        return min((self.cycles or math.inf) * self.period_ns, self.limit_ns or math.inf)


class Blink(NamedTuple):
    """Its LEDs stay dark for `lead_ns` first, so that those on several ports start together."""

    aims: tuple[Aim, ...]
    rhythm: Rhythm
    in_background: bool = False
    lead_ns: int = 0


class Visit(NamedTuple):
    """Take a LED to a point of a sweep, which `on` will not bring back.

    `like` gives the channels and the frequency. At the first point, a counter that may not wrap
    is allowed to get brighter by way of off.
    """

    aims: tuple[Aim]
    like: Setting | None
    is_first: bool


class PutBack(NamedTuple):
    """Take a LED back to what it was `before` a sweep."""

    aims: tuple[Aim]
    before: SavedLed


Command = Set | Fade | Blink | Visit | PutBack


class Wait(NamedTuple):
    ns: int


class Repeat(NamedTuple):
    times: int
    body: "Request"


Line = Command | Wait | Repeat
Request = tuple[Line, ...]


class Needs(NamedTuple):
    """What a request needs of one port, as its rehearsal has found.

    It may change the LEDs in `leds`, and drives the pins in `driven`. It holds those in `low` low
    for long. It `lights` some LED, or only turns LEDs off. With `process`, some LED will depend on
    a process that outlives the command.
    """

    leds: tuple[SavedLed, ...] = ()
    driven: int = 0
    low: int = 0
    lights: bool = False
    process: bool = False


def aims_on(key: str, command: Command) -> list[Aim]:
    return [aim for aim in command.aims if aim.key == key]


def ends_dark(aim: Aim) -> bool:
    """Tell whether the aim is off, or an amount of zero."""
    goal = aim.goal
    if isinstance(goal, Target):
        return 0 in (goal.duty_percent, goal.current_ma, goal.brightness_percent)
    return isinstance(goal, Setting) and goal.is_off


def written_length_ns(command: Command) -> float:
    """Return how long a script waits for this command, if every chip is ready for it."""
    if isinstance(command, Fade) and not command.in_background:
        return command.over_ns
    if isinstance(command, Blink) and not command.in_background:
        return command.lead_ns + command.rhythm.length_ns
    return 0
