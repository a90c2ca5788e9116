"""Try a command on one port. No effect is played: its tour stands for it.

Each new change must pass wherever the running effects and timers may be, and each of those must
still be able to make all its moves afterwards.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ledctl.core import delays, overlap, times
from ledctl.core.delays import Busies, Deviation
from ledctl.core.lag import Pace
from ledctl.core.ledger import Ledger, Span, forgetting
from ledctl.core.orders import Show, ShutDown, Start, pause_before
from ledctl.core.request import Needs, Wait
from ledctl.core.step import Change, Changes, Move, mask_of, shut_down_unreadable, step
from ledctl.core.timeline import Timeline
from ledctl.core.world import World, is_same_led
from ledctl.errors import UsageError
from ledctl.leds.bench import Notes
from ledctl.leds.saved import Effect, SavedLed
from ledctl.protocol import OFF, Setting


class Scene(NamedTuple):
    """All that decides how a port takes its next command.

    `just_changed` has the pins that have changed since the last written wait.
    """

    world: World
    timeline: Timeline = Timeline()
    just_changed: int = 0


class Aside(NamedTuple):
    """Lights that have been taken out of a scene, and the ledger's total at that time."""

    timeline: Timeline
    at: Span


class _Tour(NamedTuple):
    """What an effect's tour has shown.

    The effect may delay an edge of another LED by `longest_delay`, and its start and first cycles
    set the port back by `lag`. `opening` has the waveforms with which it starts.
    """

    opening: Busies
    end: Timeline
    longest_delay: Deviation
    lag: Deviation


class PortRehearsal:
    """One port in a rehearsal. It collects what the request `needs` of the port as it goes."""

    def __init__(self, world: World, notes: Notes) -> None:
        self.scene = Scene(world)
        self.needs = Needs()
        self.ledger = Ledger(world.kind.name)
        self._notes = notes

    @property
    def world(self) -> World:
        return self.scene.world

    def suppose(self, world: World) -> None:
        self.scene = self.scene._replace(world=world)

    def pause(self, ns: int, is_in_turn: bool = False) -> None:
        """Let time pass that nobody has written, while a chip gets ready.

        With `is_in_turn`, that is only because the chip's last change has no wait after it.
        """
        if ns > 0:
            scene = self.scene
            timeline = scene.timeline.after_pause(scene.world, ns, is_in_turn, self.ledger)
            self.scene = Scene(scene.world.after(ns), timeline, scene.just_changed)

    def wait(self, ns: int) -> None:
        """Let a time pass that the user has written, and warn if the port cannot keep it."""
        world = self.world
        timeline = self.scene.timeline
        if timeline.busy_ns and (warning := times.wait_warning(world, timeline.busy_ns, ns)):
            self._notes.setdefault((world.key, "wait"), warning)
        self.scene = Scene(world.after(ns), timeline.after_wait(world, ns, self.ledger))

    def set_aside(self, ns: int) -> Aside:
        """Stop timing the LEDs that have been lit for at least so long, and return their part."""
        timeline = self.scene.timeline
        mask = timeline.pins_lit_for(ns)
        rest = timeline.without(mask)
        if rest.pace.gap_ns >= ns:  # that would grow in each round too
            rest = rest._replace(pace=Pace(loaded=rest.pace.loaded))
        self.scene = self.scene._replace(timeline=rest)
        return Aside(timeline.without(~mask), self.ledger.total)

    def take_back(self, aside: Aside) -> None:
        """Go on timing what was set aside."""
        span = self.ledger.total.minus(aside.at)
        timeline = self.scene.timeline.joined(self.world, aside.timeline, span, self.ledger)
        self.scene = self.scene._replace(timeline=timeline)

    def carry_out(self, order: Show | ShutDown | Start) -> None:
        if isinstance(order, Show):
            before = self.world
            self._take_from_effects(mask_of(order.changes))
            busies = self._show(order, mask_of(order.changes))
            if before.has_effects:
                timeline = self.scene.timeline.taking_over(before, busies)
                self.scene = self.scene._replace(timeline=timeline)
        elif isinstance(order, Start):
            self._take_from_effects(order.mask)
            self._start(order)
        else:
            world, wave = shut_down_unreadable(self.world, order.wiring)
            self.suppose(world)
            needs = self.needs
            self.needs = needs._replace(driven=needs.driven | wave.mask, low=needs.low | wave.mask)

    def _show(self, show: Show, own_pins: int) -> Busies:
        """Make changes for the command that has these pins. Return when they occupy the port."""
        if show.unchanged:
            self.suppose(self.world.with_entries(show.unchanged))
            self._need_leds(show.unchanged)
        before = self.world
        changes = show.changes
        if not changes:
            return ()
        if not show.only_turns_off:
            self._try_wherever_effects_are(changes)
        stepped = step(before, changes)
        self._warn(stepped.notes)
        busies = delays.busy_with(before, stepped.moves, self.scene.timeline.busies)
        if not show.only_turns_off and stepped.world.has_effects:
            self._spare_effects(before, stepped.world, changes)
            after = _strobing(stepped.world, changes)
            lag_of_flash = partial(self.scene.timeline.lag_of_flash, before, busies)
            times.refuse_if_blinks_mistimed(after, own_pins, busies, lag_of_flash)
        self._judge_times(stepped.world, stepped.moves, busies)
        self._note_needs(stepped.moves)
        return busies

    def _warn(self, notes: tuple[str, ...]) -> None:
        for note in notes:
            self._notes.setdefault(note, note)

    # Effects and timers that are running.

    def _take_from_effects(self, mask: int) -> None:
        """Allow for any effect on these pins, which may have made a change just now."""
        if self.world.has_effects:
            # An effect that was started since the last wait has made only its opening change.
            entries = self.world.entries_on(mask & ~self.scene.just_changed)
            self.meet_last_change(sum(entry.mask for entry in entries if entry.effect))

    def meet_last_change(self, mask: int, ago_ns: float = 0) -> None:
        """Note that the effect or timer on these pins has made its last change so long ago."""
        timeline = self.scene.timeline.after_last_change(self.world, mask, ago_ns, self.ledger)
        self.scene = self.scene._replace(timeline=timeline)

    def _try_wherever_effects_are(self, changes: Changes) -> None:
        busiest = self.world.at_its_busiest()
        for entry in self.world.leds:
            for stop in dict.fromkeys(tour_of(entry)):
                self._warn(step(busiest.supposing(entry, stop), changes).notes)

    def _spare_effects(self, before: World, after: World, changes: Changes) -> None:
        """Refuse changes after which another LED's effect could not go on."""
        changed = mask_of(changes)
        for entry in after.leds:
            if not entry.effect or entry.mask & changed:
                continue
            try:
                notes = set(_notes_of_tour(after, entry))
            except UsageError as error:
                raise UsageError(
                    f"this would disturb {entry.led.title}, which changes in the background: "
                    f"{error}. Turn that off first, or use another port"
                ) from None
            if notes:  # the effect's own warnings were given when it began
                self._warn(tuple(notes.difference(_notes_of_tour(before, entry))))

    def _start(self, start: Start) -> None:
        """Try an effect, and then let it run."""
        outside = self.scene
        others = outside.timeline.without(start.mask)
        tour = self._tour(start, others)
        self._need_leds(start.entries)
        self.ledger.add(forgetting(entry.mask for entry in start.entries))

        pairs = zip(start.entries, start.effects, strict=True)
        running = [entry._replace(effect=entry.effect or effect) for entry, effect in pairs]
        meanwhile = outside.world.with_entries(running)
        times.refuse_if_blinks_mistimed(meanwhile, 0 if start.in_background else start.mask)
        overlap.refuse_if_blinks_overlap(meanwhile)
        if start.in_background:
            timeline = self._open(start, tour.opening, outside.world, others)
            self.scene = Scene(meanwhile, timeline, outside.just_changed | start.mask)
            self.needs = self.needs._replace(process=True)
        elif math.isinf(start.length_ns):
            self.scene = Scene(self.world, just_changed=start.mask)
        else:
            timeline = self._sit_out(start, tour, meanwhile, others)
            self.scene = Scene(self.world, timeline, start.mask)

    def _tour(self, start: Start, others: Timeline) -> _Tour:
        """Play the few changes that stand for an effect. They leave the scene as it will."""
        touring = Timeline(
            busies=others.busies, pace=others.pace, overlap=None, own_pins=start.mask
        )
        self.scene = Scene(self.world.with_entries(start.entries), touring)
        outer_ledger = self.ledger
        self.ledger = ledger = Ledger(self.world.kind.name)
        self.pause(self.world.ready_ns(start.mask))
        longest = Deviation()
        shown = []
        for order in start.tour:
            if isinstance(order, Wait):
                self.wait(order.ns)
                continue
            mask = mask_of(order.changes)
            self.pause(pause_before(self.world, mask, self.scene.just_changed), is_in_turn=True)
            busies = self._show(order, start.mask)
            shown.append(busies)
            if others.phases:
                grain = delays.grain_of(_strobing(self.world, order.changes))
                longest = max(longest, grain.plus(delays.longest_delay(busies)))
        self.ledger = outer_ledger
        getting_ready, first_step, *_ = shown
        lag = Deviation(ledger.total.lag_ns, ledger.why)
        return _Tour(getting_ready + first_step, self.scene.timeline, longest, lag)

    def _open(self, start: Start, opening: Busies, before: World, others: Timeline) -> Timeline:
        """Count a background effect's first waveforms as one more change of the script."""
        world = before.without(start.mask)
        lag_of_flash = partial(others.lag_of_flash, world, opening)
        times.refuse_if_blinks_mistimed(world, start.mask, opening, lag_of_flash)
        return others.with_opening(world, opening, self.ledger)

    def _sit_out(self, start: Start, tour: _Tour, meanwhile: World, others: Timeline) -> Timeline:
        """Let an effect play in the foreground, while the script's other LEDs stay as they are."""
        effect = start.effects[0]
        overrun = Deviation(start.overrun_ns, times.WAITS_FOR_CHIP)
        timeline = others.with_lag(tour.lag.plus(overrun), self.ledger)
        # A tour counts a change as late only if a wait comes before it. The tour of a fade or a
        # breath has no waits, and a blink's leaves out its lead. So count their first changes here.
        if start.lead_ns or not effect.on_ns:
            beside = meanwhile.without(start.mask)
            timeline = timeline.with_opening(beside, tour.opening, self.ledger)
        if start.lead_ns:
            timeline = timeline.after_pause(meanwhile, start.lead_ns, False, self.ledger)
        written_ns = int(start.length_ns) - start.lead_ns
        timeline = timeline.after_effect(meanwhile, written_ns, tour.longest_delay, self.ledger)
        # Its last change is made now. A fade's comes a step after the one before it.
        pace = tour.end.pace
        if not effect.on_ns:
            pace = Pace(effect.step_ns, loaded=pace.loaded)
        return timeline._replace(busies=tour.end.busies, busy_ns=tour.end.busy_ns, pace=pace)

    # Time.

    def _judge_times(self, world: World, moves: tuple[Move, ...], busies: Busies) -> None:
        scene = self.scene
        timeline = scene.timeline.with_moves(scene.world, moves, busies, self.ledger)
        if not world.has_effects:
            timeline = timeline._replace(backlog=None)
        changed = scene.just_changed
        for move in moves:
            late_ns = times.lateness_ns(move, moves)
            has_written_time = not move.change.mask & changed
            if has_written_time and (warning := times.lateness_warning(scene.world, move, late_ns)):
                self._notes.setdefault((move.change.entry.led.title, "late"), warning)
            changed |= move.change.mask
            if move.change.timer_ns and not move.change.setting.is_off:
                times.refuse_short_timer(world, move.change.mask, move.change.timer_ns)
        self.scene = Scene(world, timeline, changed)

    # What the request needs.

    def _note_needs(self, moves: tuple[Move, ...]) -> None:
        self._need_leds(tuple(move.change.entry for move in moves if not move.makes_way))
        kind = self.world.kind
        driven = self.needs.driven
        low = self.needs.low
        lights = self.needs.lights
        process = self.needs.process
        for move in moves:
            change = move.change
            driven |= change.mask
            low |= _pins_held_low(move)
            is_lit = not change.setting.is_off
            lights = lights or is_lit
            goes_off_later = bool(change.timer_ns or (is_lit and change.entry.while_pid))
            process = process or (goes_off_later and not kind.simulated)
        if kind.engine.volatile(self.world.pins) and not kind.simulated:
            process = True
        self.needs = Needs(self.needs.leds, driven, low, lights, process)

    def _need_leds(self, entries: tuple[SavedLed, ...]) -> None:
        for entry in entries:
            needs = self.needs
            if not any(is_same_led(entry.led, known.led) for known in needs.leds):
                leds = (*needs.leds, entry._replace(effect=None))
                self.needs = needs._replace(leds=leds, driven=needs.driven | entry.mask)


def tour_of(entry: SavedLed) -> tuple[Setting, ...]:
    """List the settings that stand for whatever the LED will do by itself, in order."""
    if entry.effect:
        return entry.effect.tour
    if entry.setting and entry.until:
        return entry.setting, OFF
    return ()


def _strobing(world: World, changes: Changes) -> World:
    """Suppose that the strobes among these changes go on, as they do in the background."""
    return world.with_entries(
        change.entry._replace(setting=OFF, effect=Effect("blink", strobe=change.strobe))
        for change in changes
        if change.strobe and not change.entry.effect
    )


def _notes_of_tour(world: World, entry: SavedLed) -> Iterator[str]:
    """Make each move of a background effect, and yield its warnings. Any move may be refused."""
    assert entry.effect
    busiest = world.at_its_busiest()._replace(holds=())
    if entry.effect.strobe:
        world.kind.engine.check(world.kind, busiest.pins, entry.effect.strobe)
    for start, end in pairwise(entry.effect.tour):
        change = Change(entry._replace(setting=end))
        yield from step(busiest.supposing(entry, start), (change,)).notes


def _pins_held_low(move: Move) -> int:
    """Find the pins that this move leaves low for longer than a pulse."""
    low = 0
    for each in move.waves:
        for part in each.wave.once:
            if not part.max_ns:
                low |= each.wave.mask & ~part.levels
    return low
