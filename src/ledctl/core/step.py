"""The one function that changes a world. Every change of a LED passes it when it is due.

`step` encodes each change, passes it through the gate, waits for the chips that are not ready, and
asks the port's engine whether it can time the result. It sends nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from ledctl.common.waveform import Step, Waveform
from ledctl.core.world import Hold, TimedWave, World, is_same_led, waveforms
from ledctl.errors import UsageError
from ledctl.leds import gate
from ledctl.leds.saved import SavedLed
from ledctl.protocol import OFF, Setting
from ledctl.transport.adapter import Kind
from ledctl.transport.pins import Pins
from ledctl.transport.wiring import Wiring

T = TypeVar("T")

# Longer than any known chip takes to shut down.
_LONGEST_SHUTDOWN_NS = 60_000_000


class Change(NamedTuple):
    """Take a LED to the setting in `entry`, which is also what is known of it afterwards.

    With a `strobe`, the LED only flashes that setting, and ends dark. With `timer_ns`, it turns
    itself off after that time. `note` is a warning for the user.
    """

    entry: SavedLed
    strobe: Waveform | None = None
    timer_ns: int | None = None
    note: str | None = None

    @property
    def setting(self) -> Setting:
        return self.entry.setting or OFF

    @property
    def mask(self) -> int:
        return self.entry.mask


Changes = tuple[Change, ...]


class Move(NamedTuple):
    """A change as it will play: the setting that it starts from, and its waveforms.

    With `makes_way`, the LED is turned off only because another chip takes its pins.
    """

    change: Change
    previous: Setting | None
    waves: tuple[TimedWave, ...]
    makes_way: bool = False

    @property
    def shows_ns(self) -> int:
        """A LED goes dark with its first waveform, and gets a lit setting with its last."""
        if self.change.setting.is_off:
            return self.waves[0].start_ns
        return self.waves[-1].start_ns

    @property
    def hold(self) -> Hold:
        last = self.waves[-1]
        # Whatever follows a strobe ends it, and need not wait for it.
        length_ns = 1 if self.change.strobe else max(1, last.wave.duration_ns)
        return Hold(self.change.mask, self.shows_ns, last.start_ns, last.start_ns + length_ns)

    def delayed(self, ns: int) -> "Move":
        if not ns:
            return self
        waves = tuple(TimedWave(each.start_ns + ns, each.wave) for each in self.waves)
        return self._replace(waves=waves)


class Stepped(NamedTuple):
    """The world after a step, what must be played to get there, and the warnings for it."""

    world: World
    moves: tuple[Move, ...] = ()
    notes: tuple[str, ...] = ()


@lru_cache(maxsize=512)
def step(world: World, changes: Changes) -> Stepped:
    """Make changes that are meant to show at one instant. Raise UsageError to refuse them.

    A chip that is not ready delays only its own change.
    """
    cleared = _make_way(world, changes)
    world = cleared.world
    moves = _scheduled(world, [_encoded(world, change) for change in changes])
    notes = list(cleared.notes)
    for move in moves:
        notes += _pass_gate(world, move, moves)
    pins = _pins_after(world, moves)

    mask = mask_of(changes)
    holds = [hold for hold in world.holds if not hold.mask & mask]
    holds += [move.hold for move in moves]
    world = world.with_entries(map(_entry_after, changes))
    world = world._replace(pins=pins, holds=tuple(holds))
    return Stepped(world, (*cleared.moves, *moves), tuple(notes))


def refusal(world: World, changes: Changes) -> UsageError | None:
    """Return the reason why these changes cannot be made now, if there is one."""
    try:
        step(world, changes)
    except UsageError as error:
        return error
    return None


def those_allowed(
    items: Sequence[T], why_refused: Callable[[tuple[T, ...]], UsageError | None]
) -> tuple[tuple[T, ...], list[tuple[T, UsageError]]]:
    """Take as many items as are accepted together. List each of the others with its refusal."""
    if not items or not why_refused(tuple(items)):
        return tuple(items), []
    allowed: tuple[T, ...] = ()
    refused = []
    for item in items:
        if reason := why_refused((*allowed, item)):
            refused.append((item, reason))
        else:
            allowed = (*allowed, item)
    return allowed, refused


def mask_of(changes: Changes) -> int:
    mask = 0
    for change in changes:
        mask |= change.mask
    return mask


def _entry_after(change: Change) -> SavedLed:
    if change.strobe:
        return change.entry._replace(setting=OFF)
    return change.entry


def _make_way(world: World, changes: Changes) -> Stepped:
    """Turn off and forget any other chip that is known on the pins of these changes."""
    moves: list[Move] = []
    notes = []
    for change in changes:
        led = change.entry.led
        for other in world.entries_on(change.mask):
            if is_same_led(other.led, led):
                continue
            wiring = other.led.wired.wiring
            off = (Change(other.turned_off()),)
            outcome = None
            if wiring.is_inverse_of(led.wired.wiring):
                # The old wiring's off would light the LED that is there today.
                outcome = "is forgotten"
            elif not other.is_dark:
                try:
                    stepped = step(world.without(other.mask).with_entries([other]), off)
                except UsageError:
                    outcome = "could not be turned off"
                else:
                    outcome = "is turned off"
                    world = stepped.world
                    moves += [move._replace(makes_way=True) for move in stepped.moves]
            if outcome:
                notes.append(
                    f"{other.led.title} on {wiring} {outcome}, and {led.title} takes its pins"
                )
            world = world._replace(leds=_all_but(world.leds, other))
    return Stepped(world, tuple(moves), tuple(notes))


def _all_but(leds: tuple[SavedLed, ...], left_out: SavedLed) -> tuple[SavedLed, ...]:
    return tuple(entry for entry in leds if not is_same_led(entry.led, left_out.led))


def _encoded(world: World, change: Change) -> Move:
    led = change.entry.led
    previous = world.entry(led).setting
    if change.strobe:
        return Move(change, previous, (TimedWave(0, change.strobe),))
    return Move(change, previous, waveforms(led, world.kind, change.setting, previous))


def _scheduled(world: World, moves: list[Move]) -> list[Move]:
    """Delay each move so that all show together, and so that none starts before it may."""
    together_ns = max((move.shows_ns for move in moves), default=0)
    # The world's pins count on every queued waveform, so PWM and pulse trains may overtake none.
    queue_ns = max((hold.last_wave_ns for hold in world.holds), default=0)
    scheduled = []
    for move in moves:
        start_ns = max(together_ns - move.shows_ns, world.ready_ns(move.change.mask))
        is_timed = not all(each.wave.is_level for each in move.waves)
        if is_timed and queue_ns > 0:
            start_ns = max(start_ns, queue_ns + 1)
        scheduled.append(move.delayed(start_ns))
    return scheduled


def _pass_gate(world: World, move: Move, moves: list[Move]) -> list[str]:
    """Refuse a move that could pass a limit, and return the warnings for it."""
    # The other moves may have started PWM by the time that this chip is woken.
    pins = world.pins
    for other in moves:
        last = other.waves[-1]
        if other is not move and last.wave.loop and last.start_ns <= move.waves[-1].start_ns:
            pins = pins.after(last.wave)
    change = move.change
    waves = [each.wave for each in move.waves]
    notes = gate.admit(change.entry.led, change.setting, move.previous, world.kind, pins, waves)
    if change.note:
        notes.append(change.note)
    return notes


def _pins_after(world: World, moves: list[Move]) -> Pins:
    """Refuse what the port cannot time, and return what its pins do afterwards."""
    kind = world.kind
    pins = world.pins
    timeline = sorted((each for move in moves for each in move.waves), key=_start_ns)
    for _, due in itertools.groupby(timeline, key=_start_ns):
        for group in in_groups(kind, pins, [each.wave for each in due]):
            running = []
            if any(wave.flashes for wave in group):  # a port can count only so many strobes
                own = mask_of(tuple(move.change for move in moves))
                for waves in world.strobes(except_on=own):
                    running += with_strobes_joined(waves)
            kind.engine.check(kind, pins, *group, *running)
            for wave in group:
                pins = pins.after(wave)
    return pins


def _start_ns(timed: TimedWave) -> int:
    return timed.start_ns


def shut_down_unreadable(world: World, wiring: Wiring) -> tuple[World, Waveform]:
    """Turn off a chip whose file cannot be read. In every family the first signal enables it."""
    low = Waveform(("en",), (Step(0, _LONGEST_SHUTDOWN_NS),))
    wave = Wiring(wiring.pins[:1]).route(low)
    world.kind.engine.check(world.kind, world.pins, wave)
    hold = Hold(wiring.mask, 0, 0, _LONGEST_SHUTDOWN_NS)
    return world._replace(pins=world.pins.after(wave), holds=(*world.holds, hold)), wave


def in_groups(kind: Kind, pins: Pins, waves: Sequence[Waveform]) -> list[Sequence[Waveform]]:
    """Group the waveforms of one instant as the port can play them: together or in turn."""
    if len(waves) == 1:
        return [waves]
    joined = with_strobes_joined(waves)
    try:
        kind.engine.check(kind, pins, *joined)
    except UsageError:
        return [[wave] for wave in joined]
    return [joined]


def with_strobes_joined(waves: Sequence[Waveform]) -> list[Waveform]:
    """Make one waveform of the strobes that have the same times, so that their edges coincide."""
    joined: dict[object, Waveform] = {}
    for wave in waves:
        if not wave.flashes:
            joined[wave.mask] = wave
            continue
        times = (wave.flashes, *(each.ns for each in wave.loop))
        if other := joined.get(times):
            names = itertools.zip_longest(wave.signals, other.signals, fillvalue="")
            steps = zip(wave.loop, other.loop, strict=True)
            wave = wave._replace(
                signals=tuple(own or theirs for own, theirs in names),
                loop=tuple(Step(own.levels | theirs.levels, own.ns) for own, theirs in steps),
            )
        joined[times] = wave
    return list(joined.values())


def pins_before(world: World, move: Move, moves: Sequence[Move]) -> Pins:
    """Return the pins that one of these moves starts from.

    The others' PWM is left out if this move could not play beside it, because they replace it.
    """
    pins = world.pins
    last = move.waves[-1].wave
    if len(moves) == 1 or last.period_ns == pins.period_ns:
        return pins
    others = mask_of(tuple(other.change for other in moves)) & ~move.change.mask
    return pins.without(others)


def busy_ns(world: World, moves: Sequence[Move]) -> int:
    """Return how long the port needs to send these moves, starting from this world.

    Levels and PWM change at once, and pulse trains follow one another.
    """
    kind = world.kind
    longest_ns = trains_ns = 0
    for move in moves:
        if move.change.strobe:  # the port times those by itself
            continue
        # A pin's first use comes at the start of a request, and so takes none of its time.
        pins = pins_before(world, move, moves)
        pins = pins._replace(driven=pins.driven | move.change.mask)
        levels_ns = 0
        for each in move.waves:
            least_ns = kind.engine.least_ns(kind, pins, each.wave)
            if each.wave.lead_ns:
                trains_ns += least_ns
            else:
                levels_ns += least_ns
            pins = pins.after(each.wave)
        longest_ns = max(longest_ns, levels_ns)
    return longest_ns + trains_ns
