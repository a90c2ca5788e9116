"""Follow a request's edges on one port as time passes, so that its written times can be judged.

A flash is followed here while it is young enough to be a short one. After that the ledger has it.
"""

from typing import NamedTuple

from ledctl.core import delays, lag, loads, times
from ledctl.core.delays import Busies, Deviation
from ledctl.core.flashes import HELD_BACK_NS, SHORT_FLASH_NS, Light, light_after, light_before
from ledctl.core.lag import Backlog, Pace
from ledctl.core.ledger import End, Entry, Ledger, Span
from ledctl.core.orders import LATEST_STEP_NS
from ledctl.core.overlap import Overlap
from ledctl.core.step import Move, busy_ns
from ledctl.core.world import World
from ledctl.leds.saved import SavedLed


class Timeline(NamedTuple):
    """All of the recent past that bears on the next edge. It holds no absolute time."""

    # Each LED's present flash or gap.
    phases: times.Phases = ()
    # The waveforms that the port has not finished.
    busies: Busies = ()
    # The time that the port needs for the changes of this instant.
    busy_ns: int = 0
    # The port's grain before this instant, whose changes must wait for the PWM that ran then.
    grain: Deviation = Deviation()
    # How the port's last change was, before this instant.
    pace: Pace = Pace()
    # The ends of longer lights that a later line may still delay, since it is sent with them.
    ends: tuple[End, ...] = ()
    # Waveforms that wait for a chip, and so may come at any time until they end.
    lingering: Busies = ()
    # The script's overlapping flashes. An effect's tour has none, since its rhythm is judged.
    overlap: Overlap | None = Overlap()
    # The lag that a background blink may have had in one flash.
    backlog: Backlog | None = None
    # In an effect's tour, the pins of that effect.
    own_pins: int = 0

    # Changes.

    def with_moves(
        self, world: World, moves: tuple[Move, ...], busies: Busies, ledger: Ledger
    ) -> "Timeline":
        """Judge moves that start from `world`. `busies` says when they occupy the port."""
        phases = self.phases
        overlap = self.overlap
        ends = self.ends
        changed = 0
        for move in moves:
            late_ns = times.lateness_ns(move, moves)
            phases, longer = times.judge(world, phases, move, late_ns, self.busies)
            if longer:
                ledger.add(times.handed_over(longer))
            ends += self._ends_by(world, move)
            if overlap:
                overlap = overlap.with_move(move)
            changed |= move.change.mask
        grain = self.grain
        if world.pins.pwms and not self.busy_ns:
            grain = Deviation(*world.kind.engine.grain(world.kind, world.pins))
        if grain.ns:
            phases = times.with_doubt_at_start(phases, grain)
        needed_ns = busy_ns(world, moves)
        phases = times.with_sending_time(world, phases, changed, needed_ns)
        for busy in busies:
            phases = times.with_sending_time(world, phases, busy.mask, busy.ready_ns - busy.from_ns)
        if ends:
            ledger.add(Entry(ends=self._delayed(world, ends, busies)))
        return self._replace(
            phases=phases,
            busies=self.busies + busies,
            busy_ns=self.busy_ns + needed_ns,
            grain=grain,
            ends=ends,
            overlap=overlap,
        )

    def with_opening(self, world: World, busies: Busies, ledger: Ledger) -> "Timeline":
        """Count the first waveforms of an effect among the changes of this instant."""
        # An effect that is started twice at one instant opens only once.
        busies = tuple(each for each in busies if each not in self.busies)
        if not busies:
            return self
        if self.ends:
            ledger.add(Entry(ends=self._delayed(world, self.ends, busies)))
        needed_ns = max(1, sum(each.delay.busy_ns for each in busies))
        return self._replace(busies=self.busies + busies, busy_ns=self.busy_ns + needed_ns)

    def _ends_by(self, world: World, move: Move) -> tuple[End, ...]:
        """Describe the end of each light that this move may end."""
        bases = [base for base in Light if light_after(move) <= base < light_before(move)]
        if not bases:
            return ()
        mask = move.change.mask
        title = move.change.entry.led.title
        of_others = (each for each in self.busies if not each.mask & mask)
        doubt = delays.doubt_of(world, mask).plus(delays.lateness_at(of_others, move.shows_ns))
        doubt = doubt.plus(Deviation(move.shows_ns, f"{title} needs time for the change"))
        if move.change.strobe:  # the light runs on into the strobe's first flash
            return tuple(End((mask, base), title, Deviation(), Deviation()) for base in bases)
        clash = loads.longest_reading(world, mask | self.own_pins)
        return tuple(End((mask, base), title, doubt, clash) for base in bases)

    def _delayed(self, world: World, ends: tuple[End, ...], busies: Busies = ()) -> tuple[End, ...]:
        """Add the time by which a Pico is late with this instant's changes, and with these."""
        crowding = self._crowding(world, busies)
        late = self.unread(world, busies).plus(crowding)
        delayed = []
        for end in ends:
            # A line with no wait before it is meant to come when it can.
            is_in_turn = self.pace.is_in_turn and end.at == Span()
            delayed.append(end._replace(doubt=end.doubt.plus(crowding if is_in_turn else late)))
        return tuple(delayed)

    def lag_of_flash(self, world: World, busies: Busies, blinking: SavedLed) -> Deviation:
        """Find how much these changes may add to a background blink's flash, beyond their delay.

        `world` is the port before them.
        """
        assert blinking.effect
        on_ns = blinking.effect.on_ns
        found = delays.waiting_for(world, blinking, busies)
        if self.own_pins:  # the rest of an effect is judged as a whole, after its tour
            return found
        if on_ns > SHORT_FLASH_NS:
            found = found.plus(self.unread(world, busies)).plus(self._crowding(world, busies))
        if self.backlog:
            found = found.plus(self.backlog.in_flash(on_ns))
        return found

    def _due_with(self, busies: Busies) -> Busies:
        """List the waveforms of this instant, which these are the latest of."""
        return tuple(each for each in self.busies if each.from_ns >= 0) + busies

    def unread(self, world: World, busies: Busies = ()) -> Deviation:
        """Find how late a Pico reads the changes of this instant, with these added."""
        return lag.unread(self.pace.reading_of(world, self._due_with(busies)))

    def _crowding(self, world: World, busies: Busies) -> Deviation:
        return loads.crowding(world, self._due_with(busies), self.pace.gap_ns, self.own_pins)

    def taking_over(self, world: World, busies: Busies) -> "Timeline":
        """Allow for the effects that have had these waveforms' LEDs until now."""
        lingering = delays.lingering(world, busies)
        masks = {each.mask for each in lingering}
        others = tuple(each for each in self.lingering if each.mask not in masks)
        return self._replace(lingering=others + lingering)

    # Time.

    def after_wait(self, world: World, ns: int, ledger: Ledger) -> "Timeline":
        """Let a time pass that the user has written."""
        timeline = self
        if self.overlap:
            timeline = self._replace(overlap=self.overlap.before_wait(ns))
        return timeline._after(world, ns, ledger, written_ns=ns)

    def after_pause(self, world: World, ns: int, is_in_turn: bool, ledger: Ledger) -> "Timeline":
        """Let time pass while a chip gets ready."""
        if not is_in_turn:
            return self._after(world, ns, ledger)
        # The next line simply follows what the port is busy with. Only a blink is late for that.
        timeline = self._after(world, ns, ledger, in_turn_ns=ns)
        late = delays.lateness_at(timeline.busies, 0)
        backlog = lag.backlog_after(world, timeline.backlog, late, 0)
        return timeline._replace(busies=(), backlog=backlog)

    def with_lag(self, more: Deviation, ledger: Ledger) -> "Timeline":
        """Note that the port falls so far behind now."""
        ledger.add(Entry(Span(0, more.ns), more.why if more.ns else ""))
        return self._replace(phases=times.with_lag(self.phases, more, Deviation()))

    def after_last_change(
        self, world: World, mask: int, ago_ns: float, ledger: Ledger
    ) -> "Timeline":
        """Note that the effects on these pins are over, and may hold up the script's next line."""
        timeline = self
        clash = loads.last_clash(world, mask)
        if ago_ns < clash.ns:
            backlog = lag.backlog_after(world, self.backlog, clash, 0)
            timeline = timeline.with_lag(clash, ledger)._replace(backlog=backlog)
        # A fade may have queued a level that its chip is not ready for. Only the script waits.
        if ago_ns < LATEST_STEP_NS and any(map(_fades_levels, world.entries_on(mask))):
            timeline = timeline.with_lag(Deviation(LATEST_STEP_NS, times.WAITS_FOR_CHIP), ledger)
        return timeline

    def after_effect(self, world: World, ns: int, delay: Deviation, ledger: Ledger) -> "Timeline":
        """Let another LED's effect play for so long. It may delay any edge by `delay`."""
        phases = times.with_doubt(self.phases, delay)
        return self._replace(phases=phases)._after(world, ns, ledger, written_ns=ns)

    def _after(
        self, world: World, ns: int, ledger: Ledger, written_ns: int = 0, in_turn_ns: int = 0
    ) -> "Timeline":
        """Let time pass. Whatever of it is neither written nor in turn is a wait for a chip."""
        busies = self.busies
        late = Deviation()
        if self.busy_ns:
            late = delays.lateness_at(busies, 0)
            busies = delays.after_late_change(busies)
        starting = tuple(each for each in busies if 0 <= each.from_ns < ns)
        lags = lag.of_step(world, self.pace, starting, ns, self.own_pins)
        handover = self._handover(starting)
        phases = times.with_slip(self._slipped(world, late, starting), handover)
        phases = times.with_lag(phases, lags.drag, lags.before_edges)
        phases, older = times.after(world, phases, ns, written_ns, in_turn_ns)

        meant_ns = written_ns + in_turn_ns
        waiting = Deviation(ns - meant_ns, times.WAITS_FOR_CHIP)
        late = late.plus(handover)
        behind = late.plus(lags.of_script).plus(waiting)
        span = Span(meant_ns, behind.ns, written_ns)
        ends = self._ends_in_batch(world, phases, span)
        kept = {end.key for end in ends}
        over = tuple((end.key, None) for end in self.ends if end.key not in kept)
        entry = times.handed_over(older)
        ledger.add(Entry(span, behind.why if behind.ns else entry.why, ages=over + entry.ages))
        return Timeline(
            phases,
            tuple(each.after(ns) for each in busies if max(each.until_ns, each.ready_ns) > ns),
            pace=lags.pace.after(world, ns, bool(in_turn_ns), _is_in_flash(phases)),
            ends=ends,
            lingering=tuple(each.after(ns) for each in self.lingering if each.until_ns > ns),
            overlap=self.overlap and self.overlap.after(world, ns),
            backlog=lag.backlog_after(world, self.backlog, late.plus(lags.of_blinks), ns),
            own_pins=self.own_pins,
        )

    def _ends_in_batch(self, world: World, phases: times.Phases, span: Span) -> tuple[End, ...]:
        """Keep the ends that a Pico will read with later changes, because a flash is under way."""
        if not (self.ends and _is_in_flash(phases) and lag.reads_batches(world)):
            return ()
        lit_again = {(phase.mask, phase.base) for phase in phases if phase.is_lit}
        ends = tuple(end for end in self.ends if end.key not in lit_again)
        if self.busy_ns:
            ends = self._delayed(world, ends)
        has_room = (end for end in ends if end.doubt.ns < lag.LONGEST_BATCH_NS)
        return tuple(end._replace(at=end.at.minus(span)) for end in has_room)

    def _handover(self, starting: Busies) -> Deviation:
        """Find the lag if a flash begins as another ends, since the end is then sent first."""
        ended = sum({end.key[0] for end in self.ends if end.at == Span()})
        if not (ended and any(phase.is_lit and not phase.meant_ns for phase in self.phases)):
            return Deviation()
        ends_ns = [each.delay.busy_ns for each in starting if each.mask & ended]
        return Deviation(max(ends_ns, default=0), "it ends one flash before it begins the next")

    def _slipped(self, world: World, late: Deviation, starting: Busies) -> times.Phases:
        """Return the phases, with what this instant's changes and the lingering ones do to them."""
        phases = self.phases
        if phases and (late.ns or starting):
            # A stall could lengthen a bit-bang port's stop, so that counts wherever it comes.
            quiet_ns = self.pace.gap_ns if lag.reads_batches(world) else 0
            phases = times.with_slips(phases, late, starting, quiet_ns)
        if phases and starting and loads.loads_of(world, self.own_pins):
            phases = times.with_doubt_after_start(phases, delays.holding_up(starting))
        for busy in self.lingering:
            delay = Deviation(busy.delay.total_ns, f"it may be late with {busy.title}")
            phases = times.with_doubt(phases, delay, except_on=busy.mask)
        return phases

    # Lights that a repeat leaves alone.

    @property
    def is_in_batch_of_end(self) -> bool:
        """Tell whether the latest change has joined the batch of an earlier light's end."""
        return any(self.pace.gap_ns < -end.at.meant_ns for end in self.ends)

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

    def joined(self, world: World, older: "Timeline", span: Span, ledger: Ledger) -> "Timeline":
        """Add the LEDs of another timeline, which have been lit for all of this span meanwhile."""
        phases = times.with_slip(older.phases, Deviation(span.lag_ns, ledger.why))
        phases, oldest = times.after(world, phases, span.meant_ns, written_ns=span.meant_ns)
        ledger.add(times.handed_over(oldest))
        overlap = self.overlap
        if overlap and older.overlap and (lit := older.overlap.after(world, span.meant_ns)).lits:
            overlap = lit._replace(lits=lit.lits + overlap.lits)
        return self._replace(phases=phases + self.phases, overlap=overlap)


def _is_in_flash(phases: times.Phases) -> bool:
    """Tell whether a short flash may have begun before this instant, and be under way."""
    return any(phase.is_lit and 0 < phase.shown_ns <= HELD_BACK_NS for phase in phases)


def _fades_levels(entry: SavedLed) -> bool:
    """Tell whether the LED has a fade or a breath that goes through its chip's levels."""
    return bool(entry.effect and not entry.effect.on_ns and entry.led.chip.levels)
