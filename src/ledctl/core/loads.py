"""Find how far background effects and timers may set their port back.

An effect may be at any point of its cycle. So it is supposed to be in the way as often as it can
be, which is once for each of its changes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import chain, zip_longest
from typing import NamedTuple

from ledctl.core import delays
from ledctl.core.delays import Busies, Deviation
from ledctl.core.flashes import SHORT_FLASH_NS
from ledctl.core.world import World
from ledctl.leds.saved import SavedLed
from ledctl.protocol import OFF
from ledctl.transport.adapter import Delay, Reading

# A timer makes only one change. It counts as an effect that makes one this often.
_TIMER_STEP_NS = 1_000_000_000


class Load(NamedTuple):
    """What one background effect asks of its port.

    It makes a change every `step_ns` on average, and never within `shortest_ns` of the last. Each
    holds up another LED for `delay_ns`, and a Pico takes `reading_ns` to read it. Even alone on
    the port, the effect falls behind by `lag_ns` a step.
    """

    title: str
    mask: int
    step_ns: int
    shortest_ns: int
    delay_ns: int
    reading_ns: int
    lag_ns: int = 0


def loads_of(world: World, except_on: int = 0) -> list[Load]:
    """List the loads of the background effects and the timers, with the quickest first."""
    if not any(entry.effect or entry.until for entry in world.leds):
        return []
    return [load for load in _loads_of(world._replace(holds=())) if not load.mask & except_on]


@lru_cache(maxsize=64)
def _loads_of(world: World) -> list[Load]:
    by_effect: dict[int, list[SavedLed]] = {}
    for entry in world.leds:
        if entry.effect and entry.effect.step_ns:
            by_effect.setdefault(entry.effect.pins, []).append(entry)
    loads = [_load_of_effect(world, entries) for entries in by_effect.values()]
    loads += [_load_of_timer(world, each) for each in world.leds if each.until and each.lit_setting]
    return sorted(loads, key=lambda load: load.step_ns)


def _load_of_timer(world: World, entry: SavedLed) -> Load:
    assert entry.setting
    off = _together([delays.of_change(world, entry, entry.setting, OFF)])
    return _load_of_changes(world, entry.led.title, entry.mask, [off], _TIMER_STEP_NS)


def _load_of_effect(world: World, entries: Sequence[SavedLed]) -> Load:
    """Find the load of the effect that has these LEDs."""
    effect = entries[0].effect
    assert effect
    title = entries[0].led.title
    tours = [delays.of_tour(world, entry) for entry in entries]
    steps = [_together(each) for each in zip_longest(*tours, fillvalue=[])]
    if effect.strobe:
        reading_ns = time_to_read_ns(world, steps[0].words)
        return Load(title, effect.pins, effect.step_ns, effect.strobe.hold_ns, 0, reading_ns)
    if effect.on_ns:
        rise, fall = steps[:2]
        lag_ns = _lag_of_cycle_ns(world, rise, fall, effect.on_ns, effect.off_ns) // 2
        load = _load_of_changes(world, title, effect.pins, [rise, fall], effect.step_ns)
        return load._replace(shortest_ns=min(effect.on_ns, effect.off_ns), lag_ns=lag_ns)
    # A fade's first step may wake its chip, so the second stands for the rest.
    load = _load_of_changes(world, title, effect.pins, steps[1:2] or steps, effect.step_ns)
    # It waits for the port, so it makes no more steps than fit, and does not fall behind.
    return load._replace(step_ns=max(load.step_ns, load.reading_ns + load.delay_ns))


def _load_of_changes(
    world: World, title: str, mask: int, changes: Sequence[Delay], step_ns: int
) -> Load:
    """Find the load of the slowest of these changes, if one is made every `step_ns`."""
    delay_ns = max(each.setup_ns + each.early_stop_ns + each.busy_ns for each in changes)
    reading_ns = time_to_read_ns(world, max(each.words for each in changes))
    return Load(title, mask, step_ns, step_ns, delay_ns, reading_ns)


def _together(changes: Sequence[Sequence[Delay]]) -> Delay:
    """Combine the waveforms of several LEDs' changes, which are made at one time."""
    return reduce(Delay.followed_by, chain.from_iterable(changes))


def time_to_read_ns(world: World, words: int) -> int:
    """Return how long the port takes to read a batch of so many words."""
    kind = world.kind
    return kind.engine.read(kind, Reading(), words, 0, 0, is_in_flash=False).late_ns


def _lag_of_cycle_ns(world: World, rise: Delay, fall: Delay, on_ns: int, off_ns: int) -> int:
    """Find how much longer than written one cycle of a blink takes."""
    if on_ns <= SHORT_FLASH_NS:  # both edges are read before the first
        reading_rise_ns = time_to_read_ns(world, rise.words + fall.words)
        reading_fall_ns = 0
    else:
        reading_rise_ns = time_to_read_ns(world, rise.words)
        reading_fall_ns = time_to_read_ns(world, fall.words)
    before_rise_ns = _lag_ns(fall, off_ns - reading_rise_ns, rise)
    before_fall_ns = _lag_ns(rise, on_ns - reading_fall_ns, fall)
    return before_rise_ns + before_fall_ns


def _lag_ns(last: Delay, gap_ns: int, change: Delay) -> int:
    """Find how late a change is, which is due so long after the last."""
    quiet_ns = max(0, gap_ns - max(last.busy_ns, last.hold_ns))
    return max(0, last.busy_ns - gap_ns) + change.lag_ns(quiet_ns)


def drag(world: World, ns: int, except_on: int = 0) -> Deviation:
    """Find how far the effects on other pins may set the port back in so much time."""
    loads = loads_of(world, except_on)
    found = Deviation()
    for index, load in enumerate(loads):
        lag_ns = load.lag_ns
        # Each of its changes may meet one of an effect that changes more often.
        if quicker := loads[:index]:
            longest_ns = max(each.delay_ns for each in (load, *quicker))
            lag_ns += _beyond_grain_ns(world, longest_ns) + crowding(world).ns
        found = found.plus(Deviation(lag_ns * ns // load.step_ns, delays.also_changes(load.title)))
    return found


def clashes(world: World, changes: Busies, gap_ns: float, ns: int, except_on: int) -> Deviation:
    """Find the lag that comes when a script's changes meet those of effects.

    These changes come `gap_ns` after the script's last, and `ns` before its next.
    """
    found = Deviation()
    for load in loads_of(world, except_on):
        own_ns = sum(change.delay.setup_ns + change.delay.busy_ns for change in changes)
        lag_ns = _beyond_grain_ns(world, max(own_ns, load.delay_ns))
        lag_ns += crowding(world, changes, gap_ns, except_on).ns
        # An effect cannot be in the way more often than it changes.
        lag_ns = lag_ns * min(ns, load.step_ns) // load.step_ns
        found = found.plus(Deviation(lag_ns, delays.also_changes(load.title)))
    return found


def last_clash(world: World, mask: int) -> Deviation:
    """Find the lag of a change that comes just after the last of the effects on these pins."""
    found = Deviation()
    for load in loads_of(world):
        if load.mask & mask:
            lag_ns = _beyond_grain_ns(world, load.delay_ns) + load.reading_ns
            found = found.plus(Deviation(lag_ns, delays.also_changes(load.title)))
    kind = world.kind
    # A bit-bang port stops its clock to go back from a strobe's sample rate to its usual one.
    for strobe, *_ in world.strobes(except_on=~mask):
        stop_ns = kind.engine.delay(kind, world.pins, strobe).stop_ns
        found = found.plus(Deviation(stop_ns, "it must pause to end a strobe"))
    return found


def crowding(
    world: World, changes: Busies = (), gap_ns: float = math.inf, except_on: int = 0
) -> Deviation:
    """Find how late a Pico may read a batch, if an effect's comes close to it.

    The batch is another effect's, or that of these changes, which come after a gap of `gap_ns`.
    """
    loads = loads_of(world, except_on)
    readings_ns = [load.reading_ns for load in loads]
    if changes:
        readings_ns.append(time_to_read_ns(world, sum(change.delay.words for change in changes)))
    if len(readings_ns) < 2:
        return Deviation()
    gap_ns = min(gap_ns, *(load.shortest_ns for load in loads))
    room_ns = min(gap_ns - max(readings_ns), world.kind.engine.preparing_ns(world.kind))
    # Two that come close together are read as one, if the gap before them has room for that.
    if len(readings_ns) == 2 and sum(readings_ns) <= room_ns:
        return Deviation()
    longest = max(loads, key=lambda load: load.reading_ns)
    # Beside a strobe, the port's grain allows for some of that already.
    late_ns = max(0, max(readings_ns) - delays.grain_of(world, except_on).ns)
    return Deviation(late_ns, delays.also_changes(longest.title))


def longest_reading(world: World, except_on: int) -> Deviation:
    """Find the longest that a Pico takes to read one change of an effect on other pins."""
    longest = Deviation()
    for load in loads_of(world, except_on):
        longest = max(longest, Deviation(load.reading_ns, delays.also_changes(load.title)))
    return longest


def _beyond_grain_ns(world: World, ns: int) -> int:
    """Return how much of a delay moves the port's clock. Within its grain, a port catches up."""
    kind = world.kind
    grain_ns, _ = kind.engine.grain(kind, world.at_its_busiest().pins)
    return max(0, ns - grain_ns)
