"""Find how late a port may be with an edge.

Every edge may be out by the port's grain. It is later still if the port is busy with another LED's
waveform, such as a pulse train. Some ports also stop their clock for a waveform, which lengthens
every flash that is under way.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from ledctl.common import units
from ledctl.core.step import Move, pins_before
from ledctl.core.world import World, change_ns, waveforms
from ledctl.leds.saved import SavedLed
from ledctl.protocol import Setting
from ledctl.transport.adapter import Delay


class Deviation(NamedTuple):
    """How far an edge may be from its time, and why, in words that follow "because"."""

    ns: int = 0
    why: str = ""

    def plus(self, other: "Deviation") -> "Deviation":
        """Add another error to this one. The reason stays, unless the other is much greater."""
        why = other.why if other.ns > 2 * self.ns else self.why
        return Deviation(self.ns + other.ns, why)


class Busy(NamedTuple):
    """A waveform for the LED on `mask`, and when it has the port. The times count from now.

    Its pulses end at `pulses_end_ns`, and its chip is ready for the next waveform at `ready_ns`.
    """

    title: str
    mask: int
    from_ns: int
    until_ns: int
    pulses_end_ns: int
    ready_ns: int
    delay: Delay

    def after(self, ns: int) -> "Busy":
        return self._replace(
            from_ns=self.from_ns - ns,
            until_ns=self.until_ns - ns,
            pulses_end_ns=max(0, self.pulses_end_ns - ns),
            ready_ns=self.ready_ns - ns,
        )

    def lengthens(self, mask: int, lit_ns: int) -> bool:
        """Tell whether the port stops for this after the LED on `mask` has lit at `lit_ns`."""
        if self.from_ns != lit_ns:
            return self.from_ns > lit_ns
        return not (self.delay.comes_before_levels or self.mask & mask)


Busies = tuple[Busy, ...]


def grain_of(world: World, mask: int = 0) -> Deviation:
    """Find how exactly the port can time an edge on these pins, beside its PWM and its strobes."""
    kind = world.kind
    grain = Deviation(*kind.engine.grain(kind, world.at_its_busiest().pins))
    for strobe, *_ in world.strobes(except_on=mask):
        beside_strobe = Deviation(*kind.engine.strobe_grain(kind, strobe))
        if beside_strobe.ns > grain.ns:
            grain = beside_strobe
    return grain


def grain_of_own(world: World, mask: int) -> Deviation:
    """Find the grain for a LED's own edges. On any port, its PWM runs to the end of a period."""
    grain = grain_of(world, mask | _partners_of(world, mask))
    period_ns = max((pwm.period_ns for pwm in world.pins.pwms if pwm.mask & mask), default=0)
    if period_ns > grain.ns:
        freq = units.show(1e9 / period_ns, units.HERTZ)
        return Deviation(period_ns, f"its {freq} PWM runs to the end of a period")
    return grain


def doubt_of(world: World, mask: int) -> Deviation:
    """Add to the grain all that other LEDs' background effects may do to an edge on these pins."""
    return _doubt_of(world._replace(holds=()), mask)


@lru_cache(maxsize=64)
def _doubt_of(world: World, mask: int) -> Deviation:
    doubt = grain_of_own(world, mask)
    mask |= _partners_of(world, mask)
    for entry in world.leds:
        if entry.effect and not entry.effect.strobe and not entry.mask & mask:
            doubt = doubt.plus(_longest_delay_by(world, entry))
    return doubt


def _partners_of(world: World, mask: int) -> int:
    """Return the pins of the LEDs in this one's blink. They change together, with no delay."""
    blinks = {entry.effect.pins for entry in world.entries_on(mask) if entry.effect} - {0}
    return sum(entry.mask for entry in world.leds if entry.effect and entry.effect.pins in blinks)


def _longest_delay_by(world: World, entry: SavedLed) -> Deviation:
    """Find the most that any one change of a background effect can delay another LED."""
    each_ns = (delay.total_ns for change in of_tour(world, entry) for delay in change)
    return Deviation(max(each_ns, default=0), also_changes(entry.led.title))


def also_changes(title: str) -> str:
    return f"it also changes {title} in the background"


def of_tour(world: World, entry: SavedLed) -> list[list[Delay]]:
    """List the delays of each change in a background effect's tour."""
    assert entry.effect
    return [of_change(world, entry, start, end) for start, end in pairwise(entry.effect.tour)]


def of_change(world: World, entry: SavedLed, start: Setting, end: Setting) -> list[Delay]:
    """List the delay of each waveform in one change, with the port at its busiest."""
    kind = world.kind
    pins = world.at_its_busiest().supposing(entry, start).pins
    found = []
    for _, wave in waveforms(entry.led, kind, end, start):
        found.append(kind.engine.delay(kind, pins, wave))
        pins = pins.after(wave)
    return found


def waiting_for(world: World, entry: SavedLed, busies: Busies) -> Deviation:
    """Find by how much a background blink may delay these changes, more than they may delay it.

    A change that has to wait moves the port's clock, which lengthens the flash that it waits for.
    """
    own = _longest_delay_by(world, entry)
    excess_ns = max(0, own.ns - longest_delay(busies).ns)
    return Deviation(excess_ns, "another change may have to wait for its edges")


def holding_up(busies: Busies) -> Deviation:
    """Find how far the port's clock moves if an effect's edge comes during these changes."""
    longest = Deviation()
    for busy in busies:
        # The player's clock counts the time of the pulses, so the port is not late for those.
        ns = busy.delay.setup_ns + busy.until_ns - max(busy.from_ns, busy.pulses_end_ns)
        why = f"a change in the background may have to wait for {busy.title}"
        longest = max(longest, Deviation(ns, why))
    return longest


def busy_with(world: World, moves: Sequence[Move], earlier: Busies) -> Busies:
    """Say when these moves have the port. `world` is the port before them."""
    kind = world.kind
    found: list[Busy] = []
    for move in moves:
        pins = pins_before(world, move, moves)
        for start_ns, wave in move.waves:
            delay = kind.engine.delay(kind, pins, wave)
            free_ns = start_ns
            if wave.lead_ns:  # a pulse train follows all else of its instant
                before = [each for each in (*earlier, *found) if each.from_ns == start_ns]
                free_ns = max((each.until_ns for each in before), default=start_ns)
            # A port that is slow with a train makes the chip ready later than `step` has supposed.
            readies_ns = [each.ready_ns for each in earlier if each.mask & wave.mask]
            if (unready_ns := max(readies_ns, default=0) - start_ns) > 0:
                delay = delay._replace(stop_ns=delay.stop_ns + unready_ns)
            until_ns = free_ns + delay.busy_ns
            ready_ns = 0
            # A hold may end just inside a period of PWM, which must then play to its end.
            if wave.lead_ns:
                ready_ns = free_ns + delay.last_edge_ns + wave.hold_ns + pins.period_ns
            elif wave.periods > 1 and not wave.flashes:
                ready_ns = free_ns + wave.hold_ns + wave.period_ns
            title = move.change.entry.led.title
            pulses_end_ns = free_ns + wave.lead_ns
            found.append(Busy(title, wave.mask, start_ns, until_ns, pulses_end_ns, ready_ns, delay))
            pins = pins.after(wave)
    return tuple(found)


def lingering(world: World, busies: Busies) -> Busies:
    """Extend each waveform whose LED was in an effect, by the time its chip may need to get ready.

    The effect may have changed the chip just before.
    """
    found = []
    for busy in busies:
        for entry in world.entries_on(busy.mask):
            tour = entry.effect.tour if entry.effect else ()
            for start, end in pairwise(tour):
                ready_ns = change_ns(entry.led, world.kind, end, start)
                found.append(busy._replace(until_ns=busy.until_ns + ready_ns))
    return tuple(found)


def after_late_change(busies: Busies) -> Busies:
    """Drop what has made a change late, since that moves the port's clock for all later changes.

    Only the pulses of a train stay in the way, because the player's clock counts their time.
    """
    kept = []
    for busy in busies:
        if busy.from_ns >= 0:
            kept.append(busy)
        elif busy.pulses_end_ns > 0:
            kept.append(busy._replace(until_ns=busy.pulses_end_ns))
    return tuple(kept)


def lateness_at(busies: Iterable[Busy], ns: int) -> Deviation:
    """Find how long an edge that is due after this time must wait for earlier waveforms."""
    late = Deviation()
    for busy in busies:
        if busy.from_ns < ns and busy.until_ns - ns > late.ns:
            late = Deviation(busy.until_ns - ns, f"it is still busy with {busy.title}")
    return late


def stops_of(busies: Sequence[Busy], quiet_ns: float = 0) -> Deviation:
    """Add up the time for which the port stops its clock for these waveforms.

    A lone one can get ready in the `quiet_ns` before it. Of several, any may come first.
    """
    stops = Deviation()
    for busy in busies:
        if len(busies) == 1:
            ns = busy.delay.lag_ns(quiet_ns)
        else:
            ns = busy.delay.lag_ns(0) + busy.delay.levels_wait_ns
        stops = stops.plus(Deviation(ns, f"it must pause to change {busy.title}"))
    return stops


def longest_delay(busies: Busies) -> Deviation:
    """Find the most that these changes can delay an edge whose time is not known."""
    longest = Deviation()
    for busy in busies:
        why = f"it needs time to change {busy.title}"
        longest = max(longest, Deviation(busy.until_ns - busy.from_ns, why))
    return longest.plus(stops_of(busies))
