"""Try a command on one port. No effect is played: its tour stands for it.

Each new change must pass wherever the running effects and timers may be, and each of those must
still be able to make all its moves afterwards.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ledctl.core import delays, times
from ledctl.core.delays import Busies, Grain
from ledctl.core.orders import Show, ShutDown, Start, pause_before
from ledctl.core.request import Needs, Wait
from ledctl.core.step import Change, Changes, Move, busy_ns, mask_of, shut_down_unreadable, step
from ledctl.core.world import World, is_same_led
from ledctl.errors import UsageError
from ledctl.leds.bench import Notes
from ledctl.leds.saved import Effect, SavedLed
from ledctl.protocol import OFF, Setting


class Scene(NamedTuple):
    """All that decides how a port takes its next command.

    `just_changed` has the pins that have changed since the last written wait. The port needs
    `busy_ns` for the changes of this instant, and `busies` has each waveform that it is to send.
    """

    world: World
    phases: times.Phases = ()
    just_changed: int = 0
    busy_ns: int = 0
    busies: Busies = ()


class PortRehearsal:
    """One port in a rehearsal. It collects what the request `needs` of the port as it goes."""

    def __init__(self, world: World, notes: Notes) -> None:
        self.scene = Scene(world)
        self.needs = Needs()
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
        if ns <= 0:
            return
        just_changed = self.scene.just_changed
        if is_in_turn:
            # The next line simply follows what the port is busy with, and so it is not late.
            self._pass_time(ns, in_turn_ns=ns)
            self.scene = self.scene._replace(busies=())
        else:
            self._pass_time(ns)
        self.scene = self.scene._replace(just_changed=just_changed)

    def wait(self, ns: int) -> None:
        """Let a time pass that the user has written, and warn if the port cannot keep it."""
        scene = self.scene
        if scene.busy_ns and (warning := times.wait_warning(scene.world, scene.busy_ns, ns)):
            self._notes.setdefault((scene.world.key, "wait"), warning)
        self._pass_time(ns, written_ns=ns)

    def _pass_time(self, ns: int, written_ns: int = 0, in_turn_ns: int = 0) -> None:
        scene = self.scene
        phases = scene.phases
        busies = scene.busies
        late = Grain()
        if scene.busy_ns:
            # A change that is late moves the port's clock, so no later one is late as well.
            late = delays.lateness_at(busies, 0)
            busies = tuple(each for each in busies if each.from_ns >= 0)
        stopping = tuple(each for each in busies if each.delay.stop_ns and 0 <= each.from_ns < ns)
        if late.ns or stopping:
            phases = times.slipping(phases, late, stopping)
        self.scene = Scene(
            scene.world.after(ns),
            times.after(scene.world, phases, ns, written_ns, in_turn_ns),
            busies=tuple(each.after(ns) for each in busies if each.until_ns > ns),
        )

    def set_aside(self, ns: int) -> Scene:
        """Take out of the scene the lights that began at least so long ago, and return them."""
        scene = self.scene
        old = tuple(phase for phase in scene.phases if phase.is_lit and phase.shown_ns >= ns)
        others = tuple(phase for phase in scene.phases if phase not in old)
        self.scene = scene._replace(phases=others)
        return Scene(scene.world, old)

    def take_back(self, aside: Scene, ns: int) -> None:
        """Put back what was set aside, now that so much time has passed."""
        scene = self.scene
        old = times.after(scene.world, aside.phases, ns, in_turn_ns=ns)
        self.scene = scene._replace(phases=old + scene.phases)

    def carry_out(self, order: Show | ShutDown | Start) -> None:
        if isinstance(order, Show):
            self._show(order, mask_of(order.changes))
        elif isinstance(order, Start):
            self._tour(order)
        else:
            world, wave = shut_down_unreadable(self.world, order.wiring)
            self.suppose(world)
            needs = self.needs
            self.needs = needs._replace(driven=needs.driven | wave.mask, low=needs.low | wave.mask)

    def _show(self, show: Show, own_pins: int) -> Busies:
        """Make changes for the command that has these pins. Return when they have the port."""
        if show.unchanged:
            self.suppose(self.world.with_entries(show.unchanged))
            self._need_leds(show.unchanged)
        before = self.world
        changes = show.changes
        if not changes:
            return ()
        only_turns_off = all(change.setting.is_off for change in changes)
        if not only_turns_off:
            self._try_wherever_effects_are(changes)
        stepped = step(before, changes)
        self._warn(stepped.notes)
        busies = delays.busy_with(before, stepped.moves, self.scene.busies)
        if not only_turns_off:
            self._spare_effects(before, stepped.world, changes)
            times.refuse_beside_blinks(_strobing(stepped.world, changes), own_pins, busies)
        self._judge_times(stepped.world, stepped.moves, busies)
        self._note_needs(stepped.moves)
        return busies

    def _warn(self, notes: tuple[str, ...]) -> None:
        for note in notes:
            self._notes.setdefault(note, note)

    # Effects and timers that are running.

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

    def _tour(self, start: Start) -> None:
        """Play the few changes that stand for an effect."""
        outside = self.scene
        outside = outside._replace(
            phases=tuple(phase for phase in outside.phases if not phase.mask & start.mask)
        )
        self.scene = Scene(self.world.with_entries(start.entries), busies=outside.busies)
        self.pause(self.world.ready_ns(start.mask))
        # The most that the effect can delay an edge of another LED.
        longest = Grain()
        for order in start.tour:
            if isinstance(order, Wait):
                self.wait(order.ns)
                continue
            mask = mask_of(order.changes)
            self.pause(pause_before(self.world, mask, self.scene.just_changed), is_in_turn=True)
            busies = self._show(order, start.mask)
            if outside.phases:
                grain = delays.grain_of(_strobing(self.world, order.changes))
                longest = max(longest, grain.plus(delays.longest_delay(busies)))
        self._need_leds(start.entries)
        if start.in_background:
            self.scene = outside._replace(world=outside.world.with_entries(start.entries))
            times.refuse_beside_blinks(self.world)
            self.needs = self.needs._replace(process=True)
        else:
            self._sit_out(start, outside, longest)

    def _sit_out(self, start: Start, before: Scene, delay: Grain) -> None:
        """Take the other LEDs from `before` to the end of an effect in the foreground."""
        world = self.world
        phases: times.Phases = ()
        if math.isfinite(start.length_ns):
            lit = [phase._replace(doubt=max(phase.doubt, delay)) for phase in before.phases]
            self.scene = before._replace(phases=tuple(lit))
            length_ns = int(start.length_ns)
            self._pass_time(length_ns, written_ns=length_ns)
            phases = self.scene.phases
        self.scene = Scene(world, phases, just_changed=start.mask)

    # Time.

    def _judge_times(self, world: World, moves: tuple[Move, ...], busies: Busies) -> None:
        scene = self.scene
        phases = scene.phases
        on_time_ns = max(move.shows_ns - move.waves[0].start_ns for move in moves)
        changed = 0
        for move in moves:
            late_ns = max(0, move.shows_ns - on_time_ns)
            phases = times.judge(scene.world, phases, move, late_ns, scene.busies)
            has_written_time = not move.change.mask & (scene.just_changed | changed)
            if has_written_time and (warning := times.lateness_warning(scene.world, move, late_ns)):
                self._notes.setdefault((move.change.entry.led.title, "late"), warning)
            changed |= move.change.mask
        needed_ns = busy_ns(scene.world, moves)
        phases = times.needing(world, phases, changed, needed_ns)
        self.scene = Scene(
            world,
            phases,
            scene.just_changed | changed,
            scene.busy_ns + needed_ns,
            scene.busies + busies,
        )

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
