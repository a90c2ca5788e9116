"""Follow a request's edges on one port as time passes, so that its written times can be judged."""

import math
from typing import NamedTuple

from ledctl.core import delays, times
from ledctl.core.delays import Busies, Deviation
from ledctl.core.overlap import Overlap
from ledctl.core.step import Move, busy_ns
from ledctl.core.world import World


class Timeline(NamedTuple):
    """All of the recent past that bears on the next edge. It holds no absolute time."""

    # Each LED's present flash or gap.
    phases: times.Phases = ()
    # The waveforms that the port has not finished.
    busies: Busies = ()
    # The time that the port needs for the changes of this instant.
    busy_ns: int = 0
    # The time with no change before this instant. It is infinite once more would not help.
    quiet_ns: float = math.inf
    # Waveforms that wait for a chip, and so may come at any time until they end.
    lingering: Busies = ()
    # The script's overlapping flashes. An effect's tour has none, since its rhythm is judged.
    overlap: Overlap | None = Overlap()

    def with_moves(self, world: World, moves: tuple[Move, ...], busies: Busies) -> "Timeline":
        """Judge moves that start from `world`. `busies` says when they occupy the port."""
        phases = self.phases
        overlap = self.overlap
        changed = 0
        reading_ns = delays.reading_ns(world, busies, self.quiet_ns)
        for move in moves:
            late_ns = times.lateness_ns(move, moves)
            phases = times.judge(world, phases, move, late_ns, self.busies, reading_ns)
            if overlap:
                overlap = overlap.with_move(move)
            changed |= move.change.mask
        needed_ns = busy_ns(world, moves)
        phases = times.with_sending_time(world, phases, changed, needed_ns)
        for busy in busies:
            phases = times.with_sending_time(world, phases, busy.mask, busy.ready_ns - busy.from_ns)
        return self._replace(
            phases=phases,
            busies=self.busies + busies,
            busy_ns=self.busy_ns + needed_ns,
            overlap=overlap,
        )

    def taking_over(self, world: World, busies: Busies) -> "Timeline":
        """Allow for the effects that have had these waveforms' LEDs until now."""
        lingering = delays.lingering(world, busies)
        masks = {each.mask for each in lingering}
        others = tuple(each for each in self.lingering if each.mask not in masks)
        return self._replace(lingering=others + lingering)

    def after_wait(self, world: World, ns: int) -> "Timeline":
        """Let a time pass that the user has written."""
        timeline = self
        if self.overlap:
            timeline = self._replace(overlap=self.overlap.before_wait(ns))
        return timeline._after(world, ns, written_ns=ns)

    def after_pause(self, world: World, ns: int, is_in_turn: bool) -> "Timeline":
        """Let time pass while a chip gets ready."""
        if not is_in_turn:
            return self._after(world, ns)
        # The next line simply follows what the port is busy with, and so it is not late.
        return self._after(world, ns, in_turn_ns=ns)._replace(busies=())

    def after_effect(self, world: World, ns: int, delay: Deviation) -> "Timeline":
        """Let another LED's effect play for so long. It may delay any edge by `delay`."""
        phases = times.with_doubt(self.phases, delay)
        return self._replace(phases=phases)._after(world, ns, written_ns=ns)

    def _after(self, world: World, ns: int, written_ns: int = 0, in_turn_ns: int = 0) -> "Timeline":
        phases = self.phases
        busies = self.busies
        late = Deviation()
        quiet_ns = self.quiet_ns + ns
        if self.busy_ns:
            # A change that is late moves the port's clock, so no later one is late as well.
            late = delays.lateness_at(busies, 0)
            busies = tuple(each for each in busies if each.from_ns >= 0)
            quiet_ns = ns
        starting = tuple(each for each in busies if 0 <= each.from_ns < ns)
        if phases and (late.ns or starting):
            phases = times.with_slips(world, phases, late, starting, self.quiet_ns)
        for busy in self.lingering:
            delay = Deviation(busy.delay.total_ns, f"it may be late with {busy.title}")
            phases = times.with_doubt(phases, delay, except_on=busy.mask)
        return Timeline(
            times.after(world, phases, ns, written_ns, in_turn_ns),
            tuple(each.after(ns) for each in busies if max(each.until_ns, each.ready_ns) > ns),
            quiet_ns=quiet_ns if quiet_ns < world.kind.engine.reading_ns else math.inf,
            lingering=tuple(each.after(ns) for each in self.lingering if each.until_ns > ns),
            overlap=self.overlap and self.overlap.after(world, ns),
        )

    def without(self, mask: int) -> "Timeline":
        """Stop timing the LEDs on these pins."""
        phases = tuple(phase for phase in self.phases if not phase.mask & mask)
        return self._replace(phases=phases, overlap=self.overlap and self.overlap.without(mask))

    def pins_lit_for(self, ns: int) -> int:
        """Return the pins of the timed LEDs that have been lit for at least so long."""
        mask = 0
        for phase in self.phases:
            if phase.is_lit and phase.shown_ns >= ns:
                mask |= phase.mask
        for lit in self.overlap.lits if self.overlap else ():
            if lit.age_ns >= ns:
                mask |= lit.mask
        return mask

    def joined(self, older: "Timeline") -> "Timeline":
        """Add the LEDs of another timeline, which have been lit for longer than any of these."""
        overlap = self.overlap
        if overlap and older.overlap and older.overlap.lits:
            overlap = older.overlap._replace(lits=older.overlap.lits + overlap.lits)
        return self._replace(phases=older.phases + self.phases, overlap=overlap)
