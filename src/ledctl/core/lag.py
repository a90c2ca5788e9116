"""Find how far a script's changes set their port back.

A change that is late moves all that follows it, since no flash or gap is shortened to catch up. So
every delay adds to each light that is on, and that sum is the port's lag.
"""

import math
from typing import NamedTuple

from ledctl.core import delays, loads
from ledctl.core.delays import Busies, Deviation
from ledctl.core.tolerance import PARTS
from ledctl.core.world import World
from ledctl.transport.adapter import Program, Reading

# A Pico that is behind may read a batch for this long before it makes the first change in it.
LONGEST_BATCH_NS = 40_000_000
# A backlog shrinks by one part in this many of the time that passes.
_BACKLOG_PARTS = 25
# It is rounded up to one part in this many of the longest flash, so that a repeat's state recurs.
_BACKLOG_STEPS = 10_000


class Pace(NamedTuple):
    """How long ago the port's last change began, and for how long that kept it busy.

    The gap is infinite once a longer one would not help. It `is_in_turn` if no wait was written.
    A change that comes while the port `is_in_flash` is sent with the one before it. `loaded` has
    the programs that the request has needed so far.
    """

    gap_ns: float = math.inf
    busy_ns: int = 0
    reading: Reading = Reading()
    is_in_turn: bool = False
    is_in_flash: bool = False
    loaded: frozenset[Program] = frozenset()

    @property
    def quiet_ns(self) -> float:
        return max(0, self.gap_ns - self.busy_ns)

    def after(self, world: World, ns: int, is_in_turn: bool, is_in_flash: bool) -> "Pace":
        gap_ns = self.gap_ns + ns
        if gap_ns - self.busy_ns >= 2 * world.kind.engine.preparing_ns(world.kind):
            return Pace(is_in_turn=is_in_turn, loaded=self.loaded)
        return self._replace(gap_ns=gap_ns, is_in_turn=is_in_turn, is_in_flash=is_in_flash)

    def reading_of(self, world: World, changes: Busies) -> Reading:
        """Find how the port gets the orders for these changes, which all come now."""
        kind = world.kind
        words = sum(change.delay.words for change in changes)
        words += sum(program.words for program in _programs_for(changes) - self.loaded)
        return kind.engine.read(
            kind, self.reading, words, self.gap_ns, self.quiet_ns, self.is_in_flash
        )


def _programs_for(changes: Busies) -> frozenset[Program]:
    return frozenset(change.delay.program for change in changes if change.delay.program)


def reads_batches(world: World) -> bool:
    """Tell whether the port must read its orders between its changes, as a Pico does."""
    return loads.time_to_read_ns(world, 1) > 0


def unread(reading: Reading) -> Deviation:
    """Say by how much the reading of its orders delays a change."""
    return Deviation(reading.late_ns, "its changes leave it no time to read the next")


class Lags(NamedTuple):
    """What some changes and the time after them add to the port's lag, and its `pace` then.

    All of `of_script` counts against a light that the script lit earlier. Of that, `before_edges`
    comes before any light that these changes begin, and `drag` is the effects' own doing. A
    background blink gets `of_blinks`.
    """

    pace: Pace
    of_script: Deviation
    before_edges: Deviation
    drag: Deviation
    of_blinks: Deviation


def of_step(world: World, pace: Pace, changes: Busies, ns: int, own_pins: int) -> Lags:
    """Find the lags of these changes, and of the `ns` that then pass."""
    by_effects = loads.drag(world, ns, own_pins)
    if not changes:
        return Lags(pace, by_effects, Deviation(), by_effects, Deviation())
    reading = pace.reading_of(world, changes)
    quiet_ns = pace.quiet_ns
    if reads_batches(world):  # the reading comes first
        quiet_ns = min(quiet_ns, reading.spare_ns)
    stops = delays.stops_of(changes, quiet_ns)
    # A change may be the start of an effect, and that effect cannot be in its own way.
    for change in changes:
        own_pins |= change.mask
    clashes = loads.clashes(world, changes, pace.gap_ns, ns, own_pins)
    of_blinks = unread(reading).plus(stops)
    if len(loads.loads_of(world, own_pins)) > 1:  # a blink's own edges are judged by themselves
        of_blinks = of_blinks.plus(clashes)
    before_edges = clashes
    of_script = clashes.plus(by_effects)
    # Lines with no wait between them are meant to take whatever time they need.
    if not pace.is_in_turn:
        before_edges = before_edges.plus(unread(reading))
        of_script = of_script.plus(unread(reading)).plus(stops)
    busy_ns = max(max(each.until_ns, each.from_ns + each.delay.hold_ns) for each in changes)
    after = Pace(0, busy_ns, reading, loaded=pace.loaded | _programs_for(changes))
    return Lags(after, of_script, before_edges, by_effects, of_blinks)


class Backlog(NamedTuple):
    """A script's recent lag, which may all have come in one flash of a background blink.

    It shrinks slowly as time passes. So a flash can have had no more lag than the backlog and that
    by which it shrinks in the flash's time.
    """

    lag: Deviation

    def in_flash(self, on_ns: int) -> Deviation:
        return self.lag._replace(ns=self.lag.ns + on_ns // _BACKLOG_PARTS)


def backlog_after(world: World, backlog: Backlog | None, lag: Deviation, ns: int) -> Backlog | None:
    """Add some lag, and let time pass. There is no backlog while no blink's flash can have any."""
    if not (backlog or lag.ns):
        return None
    blinks = [entry.effect for entry in world.leds if entry.effect and not entry.effect.strobe]
    longest_ns = max((blink.on_ns for blink in blinks), default=0)
    if ns >= longest_ns:
        return None
    if backlog:
        lag = backlog.lag.plus(lag)
    left_ns = max(0, lag.ns - ns // _BACKLOG_PARTS)
    left_ns = min(left_ns, longest_ns // PARTS)  # so much rules out every blink already
    step_ns = max(1, longest_ns // _BACKLOG_STEPS)
    return Backlog(lag._replace(ns=math.ceil(left_ns / step_ns) * step_ns))
