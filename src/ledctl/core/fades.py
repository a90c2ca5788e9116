"""Fades: LEDs move side by side to their goals, and each step is chosen when it is due."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ledctl.common import units
from ledctl.core import goals
from ledctl.core.orders import LATEST_STEP_NS, Program, Show, Stage, Start
from ledctl.core.request import Aim, Fade, Wait
from ledctl.core.step import Change, Move, busy_ns, refusal, step, those_allowed
from ledctl.core.world import World, change_ns
from ledctl.errors import UsageError
from ledctl.leds.saved import Effect, SavedLed, fraction_of
from ledctl.leds.scale import DutyScale, LevelScale, Scale, min_fraction
from ledctl.leds.target import Target
from ledctl.protocol import OFF, Setting

# A fade of duty changes this often, which the eye takes for smooth, and no more often in all.
STEP_NS = 10_000_000
MAX_STEPS = 500


class Way(NamedTuple):
    """One LED's way from `start` to `goal`. `entry` is what is known of it in between.

    A way that `is_straight` is a straight line in current. Any other looks even to the eye.
    """

    entry: SavedLed
    scale: Scale
    start: Setting
    goal: Setting
    is_straight: bool = False

    def change_to(self, setting: Setting) -> Change:
        return Change(self.entry._replace(setting=setting))


class _Mark(NamedTuple):
    """A place on a way, and when it is due: a level, or a share of the full current for PWM.

    `rank` orders the marks of one LED that are due at the same time.
    """

    due_ns: int
    rank: int
    way: Way
    place: Setting | float


def start(world: World, aims: Sequence[Aim], fade: Fade) -> Start:
    """Work out where each LED's fade begins and ends. The steps between are left for later."""
    scales = gliding_scales(world, aims)

    def choose(beside: World, aim: Aim) -> Change:
        return goals.change_to_goal(beside, aim, scales[aim])

    finals = goals.in_turn(world, aims, choose)
    ways = []
    for aim, final in zip(aims, finals, strict=True):
        now = world.entry(aim.led)
        entry = goals.passing_change(world, aim, now.setting or OFF).entry
        way = Way(
            entry._replace(while_pid=final.entry.while_pid),
            scales[aim],
            now.setting or OFF,
            final.setting,
            _is_straight(aim),
        )
        if not way.scale.allows(way.start):
            way = way._replace(start=way.scale.brightest_or_off())
        ways.append(way)
    effects = _effects_of(ways, fade.over_ns)
    if fade.in_background:
        ways = [
            way._replace(entry=way.entry._replace(effect=effect))
            for way, effect in zip(ways, effects, strict=True)
        ]
    firsts = []
    for way in ways:
        now = world.entry(way.entry.led)
        if way.start != now.setting:
            firsts.append(way.change_to(way.start)._replace(note=_why_it_jumps(now)))
        elif now.is_strobing:
            firsts.append(way.change_to(OFF))

    def program(stage: Stage) -> Program:
        yield Show(tuple(firsts))
        yield from glide(stage, ways, fade.over_ns)
        yield Show(finals)

    # An `off` that is cut short must not leave a light.
    offs = [final.entry for aim, final in zip(aims, finals, strict=True) if aim.goal == OFF]
    return Start(
        name="fade",
        entries=tuple(
            way.entry._replace(setting=world.entry(way.entry.led).setting) for way in ways
        ),
        program=program,
        tour=(Show(tuple(firsts)), *tour_of(ways, fade.over_ns), Show(finals)),
        length_ns=fade.over_ns,
        in_background=fade.in_background,
        effects=effects,
        if_cut_short=tuple(offs),
        overrun_ns=overrun_ns(world, ways, fade.over_ns),
    )


def _effects_of(ways: Sequence[Way], over_ns: int) -> tuple[Effect, ...]:
    """Describe what the fade does to each of its LEDs."""
    pins = sum(way.entry.mask for way in ways)
    step_ns = mean_step_ns(ways, over_ns)
    tours = [(way.start, *samples(way, over_ns), way.goal) for way in ways]
    return tuple(Effect("fade", tour=tour, pins=pins, step_ns=step_ns) for tour in tours)


def mean_step_ns(ways: Sequence[Way], over_ns: int) -> int:
    """Return the mean time between two steps, of whichever LEDs."""
    times_ns = {mark.due_ns for way in ways for mark in _marks(way, over_ns)}
    return over_ns // (len(times_ns) + 1)


def overrun_ns(world: World, ways: Sequence[Way], over_ns: int) -> int:
    """Return how much longer than `over_ns` the chips may need to go these ways."""
    least_ns = 0
    for way in ways:
        steps_ns = LATEST_STEP_NS if isinstance(way.scale, LevelScale) else 0
        least_ns = max(
            least_ns, change_ns(way.entry.led, world.kind, way.goal, way.start) + steps_ns
        )
    return max(0, least_ns - over_ns)


def _is_straight(aim: Aim) -> bool:
    """Tell whether the goal is a duty or a current. A cross-fade of those keeps its light."""
    goal = aim.goal
    if not isinstance(goal, Target):
        return False
    return goal.duty_percent is not None or goal.current_ma is not None


def _why_it_jumps(now: SavedLed) -> str | None:
    """Explain why a fade does not begin at the LED's present setting, if that is known."""
    if now.setting:
        return f"{now.led.title} was above its max_current, so the fade starts below that"
    return None


def gliding_scales(world: World, aims: Sequence[Aim]) -> dict[Aim, Scale]:
    """Build scales on which the LEDs can glide side by side.

    Each is fitted beside the others' PWM, so that all keep one frequency from end to end.
    """

    def scale_of(beside: World, aim: Aim) -> Scale:
        now = world.entry(aim.led)
        if isinstance(aim.goal, Target):
            return goals.scale_of(beside, aim.led, aim.goal, now.shown)
        return goals.scale_of(beside, aim.led, Target(), now.lit_setting or now.last_lit)

    def half_lit(beside: World, aim: Aim) -> Change:
        try:
            setting = scale_of(beside, aim).nearest(50)
        except UsageError:  # it may still go between off and fully on
            setting = OFF
        return goals.passing_change(world, aim, setting)

    beside = goals.beside(world, aims, goals.in_turn(world, aims, half_lit))
    return {aim: scale_of(beside, aim) for aim in aims}


def samples(way: Way, over_ns: int) -> list[Setting]:
    """Choose the steps that stand for a way in a rehearsal: its first and its middle one.

    Its ends are not enough. From off to 100 % neither end has PWM, and a counter that may wake at
    its goal may not be allowed to climb there.
    """
    marks = list(_marks(way, over_ns))
    if not marks:
        return []
    places = dict.fromkeys([marks[0].place, marks[len(marks) // 2].place])
    return [_fitted_fully(way, place) for place in places]


def tour_of(ways: Sequence[Way], over_ns: int) -> list[Show]:
    """Show all the ways' first samples together, and then their second ones."""
    changes = [[way.change_to(each) for each in samples(way, over_ns)] for way in ways]
    return [Show(tuple(filter(None, together))) for together in itertools.zip_longest(*changes)]


def glide(stage: Stage, ways: Sequence[Way], over_ns: int, margin_ns: int = 0) -> Program:
    """Pass through the settings on the way to the goals, and end when those are due.

    A step waits until the port is free. If the port had to delay it, all else would be late too.
    No step comes within `margin_ns` of either end, where the port needs that time for a change.
    """
    now_ns = 0
    port_is_free_ns = margin_ns
    # Only a fade that is asked for at once, or nearly, takes longer to show its levels.
    end_ns = max(over_ns, LATEST_STEP_NS)
    marks = heapq.merge(*(_marks(way, over_ns) for way in ways), key=_time_of)
    for (due_ns, _), together in itertools.groupby(marks, key=_time_of):
        step_ns = max(due_ns, port_is_free_ns, now_ns)
        if step_ns > min(due_ns + LATEST_STEP_NS, end_ns - margin_ns):
            continue
        yield Wait(min(step_ns, over_ns) - now_ns)
        now_ns = min(step_ns, over_ns)
        world = stage.world
        due = [mark for mark in together if stage.has(mark.way.entry.mask)]
        wanted = [_change_at(world, mark) for mark in due]
        # A fade goes on without the steps that would be refused.
        changes, _ = those_allowed(tuple(filter(None, wanted)), partial(refusal, world))
        if not changes:
            continue
        moves = step(world, changes).moves
        ready_ns = now_ns + max(move.waves[-1].start_ns for move in moves)
        sent_ns = max(step_ns, ready_ns) + sending_ns(world, moves)
        if sent_ns <= end_ns:
            port_is_free_ns = sent_ns
            yield Show(changes)
    yield Wait(over_ns - now_ns)


def sending_ns(world: World, moves: Sequence[Move]) -> int:
    """Return how long after these moves the port can begin the next step with no delay."""
    ns = busy_ns(world, moves)
    trains = [move.waves[-1].wave for move in moves if move.waves[-1].wave.lead_ns]
    if trains and world.pins.pwms:
        # A train goes out slowly beside PWM. Its chip's latch follows, to the end of a period.
        ns += max(train.hold_ns for train in trains) + world.pins.period_ns
    return ns


def _time_of(mark: _Mark) -> tuple[int, int]:
    return mark.due_ns, mark.rank


def _marks(way: Way, over_ns: int) -> Iterator[_Mark]:
    if isinstance(way.scale, LevelScale):
        return _marks_of_levels(way, way.scale, over_ns)
    assert isinstance(way.scale, DutyScale)
    return _marks_of_duties(way, way.scale, over_ns)


def _marks_of_levels(way: Way, scale: LevelScale, over_ns: int) -> Iterator[_Mark]:
    """Pass through every level, each when the way reaches it."""
    path = scale.path(way.start, way.goal, way.is_straight)
    timed = [(round(part * over_ns), level) for part, level in path]
    for due_ns, together in itertools.groupby(timed, key=lambda each: each[0]):
        for rank, (_, level) in enumerate(together):
            yield _Mark(due_ns, rank, way, level)


def _marks_of_duties(way: Way, scale: DutyScale, over_ns: int) -> Iterator[_Mark]:
    """Change the duty at even intervals."""
    # Below `min_current` the LED is dark already, so a fade spends no time there.
    floor = min_fraction(scale.led)
    first = max(fraction_of(scale.chip, way.start), floor)
    last = max(fraction_of(scale.chip, way.goal), floor)
    if first == last:
        return
    if not way.is_straight:
        first = units.lightness_of(first)
        last = units.lightness_of(last)
    step_ns = max(STEP_NS, math.ceil(1e9 / scale.freq_hz))
    steps = min(MAX_STEPS, over_ns // step_ns)
    for number in range(1, steps):
        part = number / steps
        place = first + (last - first) * part
        fraction = place if way.is_straight else units.fraction_at(place)
        yield _Mark(round(part * over_ns), 0, way, fraction)


def _fitted_fully(way: Way, place: Setting | float) -> Setting:
    if isinstance(place, Setting):
        return place
    return way.scale.nearest_to(place)


def _change_at(world: World, mark: _Mark) -> Change | None:
    """Choose a LED's change for this mark, or return None to leave the step out."""
    way = mark.way
    if world.ready_ns(way.entry.mask) > LATEST_STEP_NS:
        return None
    if isinstance(mark.place, Setting):
        return way.change_to(mark.place)
    present = world.entry(way.entry.led).setting or OFF
    if present.is_off:
        # Leaving this step out would keep the LED dark, so it gets the slower, full search.
        try:
            setting: Setting | None = _fitted_fully(way, mark.place)
        except UsageError:
            return None
    else:
        assert isinstance(way.scale, DutyScale)
        setting = way.scale.passing(mark.place)
    if setting is None:
        return None
    # Rounding to the adapter's clock must not make the fade step back, or past its goal.
    low, high = sorted([present.duty_percent, way.goal.duty_percent])
    if not low < setting.duty_percent < high:
        return None
    return way.change_to(setting)
