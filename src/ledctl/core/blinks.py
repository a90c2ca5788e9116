"""Blinks: LEDs go between a setting and off, as edges, as a strobe or by breathing."""

import itertools
import math
from collections.abc import Iterable, Sequence

from ledctl.common import units
from ledctl.common.waveform import Step, Waveform
from ledctl.core import fades, goals
from ledctl.core.fades import Way
from ledctl.core.flashes import SHORT_FLASH_NS
from ledctl.core.orders import LATEST_STEP_NS, Program, Show, Stage, Start, pause_before
from ledctl.core.request import Aim, Blink, Rhythm, Wait
from ledctl.core.step import Change, Changes, mask_of, refusal, step
from ledctl.core.times import why_held
from ledctl.core.world import World, change_ns, waveforms
from ledctl.errors import UsageError
from ledctl.leds.saved import Effect, SavedLed, fraction_of
from ledctl.leds.scale import Scale
from ledctl.leds.target import Target
from ledctl.protocol import OFF

# A blink with a phase shorter than this is a strobe, if its chips need only levels for it.
_LONGEST_STROBE_NS = 200_000_000
# A strobe is sent in pieces of about this length.
_STROBE_PIECE_NS = 20_000_000


def start(world: World, aims: Sequence[Aim], blink: Blink) -> Start:
    """Work out what each LED shows when it is lit, and what it goes back to at the end."""
    rhythm = blink.rhythm
    aims = [_in_the_way_last_lit(world, aim) for aim in aims]
    scales = fades.gliding_scales(world, aims) if rhythm.breathe else {}

    def choose(beside: World, aim: Aim) -> Change:
        return _checked(beside, _lit_change(beside, aim, scales.get(aim)), rhythm)

    lits = goals.in_turn(world, aims, choose)
    backs = [goals.to_come_back(world, aim, world.entry(aim.led)) for aim in aims]
    turn_ns = _time_to_turn_ns(world, lits) if rhythm.breathe else 0
    blinker = _Blinker(rhythm, lits, _strobes(world, lits, rhythm), list(scales.values()), turn_ns)
    if blink.in_background:
        blinker = blinker.in_background([Change(back) for back in backs])
    # A chip that is not ready would cut the first flash short.
    ready_ns = world.ready_ns(mask_of(lits))
    lead_ns = max(blink.lead_ns, lead_needed_ns(world, aims, rhythm), ready_ns)
    to_darken = [
        off for off in blinker.offs if _goes_dark_first(world.entry(off.entry.led), rhythm)
    ]
    darken = Show(tuple(to_darken))

    def program(stage: Stage) -> Program:
        yield darken
        yield Wait(lead_ns)
        yield from blinker.all_cycles(stage)
        yield from goals.put_back(stage.world, [back for back in backs if stage.has(back.mask)])

    dark = world.with_entries(off.entry for off in blinker.offs)
    dark = goals.beside(dark, aims)
    ending = goals.put_back(dark, backs)
    return Start(
        name="blink",
        entries=tuple(
            lit.entry._replace(setting=world.entry(lit.entry.led).setting) for lit in blinker.lits
        ),
        program=program,
        tour=(darken, *blinker.tour(), *ending),
        length_ns=lead_ns + rhythm.length_ns,
        in_background=blink.in_background,
        effects=blinker.effects(),
        if_cut_short=tuple(backs),
        period_ns=rhythm.period_ns,
        lead_ns=lead_ns,
        overrun_ns=blinker.overrun_ns(world) + _late_put_back_ns(dark, ending[-1].changes, rhythm),
    )


def _goes_dark_first(entry: SavedLed, rhythm: Rhythm) -> bool:
    """Tell whether this LED must be turned off before the blink begins.

    A breath starts from dark, and a flash that is timed for a camera must not grow out of the
    light before it. An earlier strobe must be stopped, or the port would play its period out.
    """
    if entry.is_strobing:
        return True
    return (rhythm.breathe or rhythm.is_flash) and bool(entry.effect or entry.setting != OFF)


def lead_needed_ns(world: World, aims: Sequence[Aim], rhythm: Rhythm) -> int:
    """Return how long LEDs that may be lit must first be dark."""
    entries = [world.entry(aim.led) for aim in aims]
    known = [entry for entry in entries if entry.effect or entry.setting]
    offs = tuple(Change(entry.turned_off()) for entry in known if _goes_dark_first(entry, rhythm))
    if not offs:
        return 0
    ready_ns = step(world, offs).world.ready_ns(mask_of(offs))
    if rhythm.is_flash:
        return ready_ns + min(rhythm.off_ns, SHORT_FLASH_NS)
    return ready_ns


def _in_the_way_last_lit(world: World, aim: Aim) -> Aim:
    """Give a dark LED with no amount the channels and the frequency that it last had."""
    assert isinstance(aim.goal, Target)
    now = world.entry(aim.led)
    if aim.goal.has_amount or now.lit_setting or not now.last_lit:
        return aim
    return aim._replace(goal=goals.in_the_way_of(now.last_lit, aim.goal))


def _lit_change(world: World, aim: Aim, scale: Scale | None) -> Change:
    """Choose what the LED shows while the blink has it lit."""
    target = aim.goal
    assert isinstance(target, Target)
    now = world.entry(aim.led)
    scale = scale or goals.scale_of(world, aim.led, target, now.shown)
    lit = now.lit_setting or now.last_lit
    note = None
    if target.has_amount:
        lit, _ = goals.setting_for(world, target, scale)
    elif lit is None:
        if aim.led.chip.has_current and aim.led.max_ma is None:
            which = aim.led.name or f"--chip {aim.led.chip.id}"
            raise UsageError(
                f"{aim.led.title} has not been lit yet and has no max_current, so say how bright "
                f"it blinks, as in: ledctl blink {which} --brightness 20%"
            )
        lit = scale.nearest(100)
    elif target != Target() or not scale.allows(lit):
        lit, note = goals.as_bright_as(lit, scale)
    if not fraction_of(aim.led.chip, lit):
        raise UsageError("a blink needs a setting that is lit. Give one above zero")
    return goals.passing_change(world, aim, lit)._replace(note=note)


def _checked(world: World, lit: Change, rhythm: Rhythm) -> Change:
    """Refuse a time that is too short for the chip. A breath just takes longer, with a warning."""
    led = lit.entry.led
    for setting, previous, phase_ns, flag in (
        (lit.setting, OFF, rhythm.on_ns, "--on"),
        (OFF, lit.setting, rhythm.off_ns, "--off"),
    ):
        last = waveforms(led, world.kind, setting, previous)[-1]
        least_ns = last.start_ns + last.wave.duration_ns
        if least_ns > phase_ns:
            why = why_held(led, setting, last.wave)
            least = units.show_time(least_ns)
            problem = f"the {led.chip.name} needs {flag} to be at least {least}, {why}"
            if not rhythm.breathe:
                raise UsageError(problem)
            lit = lit._replace(note=f"{problem}, so it will breathe more slowly")
    return lit


def _late_put_back_ns(dark: World, backs: Changes, rhythm: Rhythm) -> int:
    """Return how late the LEDs may be put back, if `--for` cuts the last gap short."""
    if not backs or math.isinf(rhythm.length_ns):
        return 0
    rest_ns = int(rhythm.length_ns) % rhythm.period_ns
    if not rest_ns:
        return 0
    gap_ns = max(0, rest_ns - rhythm.on_ns)
    off_ns = max(change_ns(back.entry.led, dark.kind, OFF, back.setting) for back in backs)
    return max(0, off_ns + fades.sending_ns(dark, step(dark, backs).moves) - gap_ns)


def _time_to_turn_ns(world: World, lits: Changes) -> int:
    """Return the most that the port needs for a breath's change at its top or its bottom."""
    for lit in lits:
        world = world.supposing(lit.entry, OFF)
    return fades.sending_ns(world, step(world, lits).moves)


def _strobes(world: World, lits: Changes, rhythm: Rhythm) -> list[Waveform]:
    """Build each LED's strobe, if the port can count and time these flashes by itself."""
    if rhythm.breathe or min(rhythm.on_ns, rhythm.off_ns) >= _LONGEST_STROBE_NS:
        return []
    strobes = []
    for lit in lits:
        rise = waveforms(lit.entry.led, world.kind, lit.setting, OFF)
        fall = waveforms(lit.entry.led, world.kind, OFF, lit.setting)
        edges = [each.wave for each in (*rise, *fall)]
        if len(edges) > 2 or any(edge.loop or len(edge.once) > 1 for edge in edges):
            return []
        high, low = edges
        loop = Step(high.last_levels, rhythm.on_ns), Step(low.last_levels, rhythm.off_ns)
        strobes.append(Waveform(high.signals, loop=loop, flashes=_flashes_in_piece(rhythm)))
    busiest = world.at_its_busiest()
    dark = busiest._replace(pins=busiest.pins.without(mask_of(lits)))
    flashing = tuple(lit._replace(strobe=each) for lit, each in zip(lits, strobes, strict=True))
    if refusal(dark, flashing):
        return []
    return strobes


def _flashes_in_piece(rhythm: Rhythm) -> int:
    return max(1, _STROBE_PIECE_NS // rhythm.period_ns)


class _Blinker:
    """Makes the cycles of a blink.

    A strobe has `strobes`. A breath has `scales`, and leaves the port `turn_ns` for each turn.
    """

    def __init__(
        self,
        rhythm: Rhythm,
        lits: Changes,
        strobes: list[Waveform],
        scales: list[Scale],
        turn_ns: int,
    ) -> None:
        self.lits = lits
        self.offs = tuple(Change(lit.entry._replace(setting=OFF)) for lit in lits)
        self._rhythm = rhythm
        self._strobes = strobes
        self._scales = scales
        self._turn_ns = turn_ns
        self._ways_up = [
            Way(lit.entry, scale, OFF, lit.setting)
            for lit, scale in zip(lits, scales, strict=False)
        ]
        self._ways_down = [way._replace(start=way.goal, goal=OFF) for way in self._ways_up]

    def effects(self) -> tuple[Effect, ...]:
        """Describe what each of the LEDs does."""
        if self._rhythm.breathe:
            return self._breaths()
        rhythm = self._rhythm
        return tuple(
            Effect(
                "blink",
                lit.setting,
                tour=(OFF, lit.setting, OFF),
                strobe=strobe,
                on_ns=rhythm.on_ns,
                off_ns=rhythm.off_ns,
                pins=mask_of(self.lits),
                step_ns=rhythm.period_ns // 2,
            )
            for lit, strobe in itertools.zip_longest(self.lits, self._strobes)
        )

    def _breaths(self) -> tuple[Effect, ...]:
        rhythm = self._rhythm
        step_ns = fades.mean_step_ns(self._ways_up, min(rhythm.on_ns, rhythm.off_ns))
        breaths = []
        for way_up, way_down in zip(self._ways_up, self._ways_down, strict=True):
            up = fades.samples(way_up, rhythm.on_ns)
            down = fades.samples(way_down, rhythm.off_ns)
            tour = OFF, *up, way_up.goal, *down, OFF
            pins = mask_of(self.lits)
            breaths.append(Effect("blink", way_up.goal, tour, pins=pins, step_ns=step_ns))
        return tuple(breaths)

    def overrun_ns(self, world: World) -> int:
        """Return how much longer than written all the breaths may take, if they have an end."""
        rhythm = self._rhythm
        if math.isinf(rhythm.length_ns):
            return 0
        up_ns = fades.overrun_ns(world, self._ways_up, rhythm.on_ns)
        down_ns = fades.overrun_ns(world, self._ways_down, rhythm.off_ns)
        return (up_ns + down_ns) * math.ceil(rhythm.length_ns / rhythm.period_ns)

    def in_background(self, backs: Sequence[Change]) -> "_Blinker":
        """Mark each LED as having this effect, so that later commands leave room for it."""
        rhythm = self._rhythm
        lits = []
        for lit, effect, back in zip(self.lits, self.effects(), backs, strict=True):
            if math.isfinite(rhythm.length_ns):
                effect = effect._replace(tour=(*effect.tour, back.setting))
            lits.append(lit._replace(entry=lit.entry._replace(effect=effect)))
        return _Blinker(rhythm, tuple(lits), self._strobes, self._scales, self._turn_ns)

    def tour(self) -> list[Show | Wait]:
        """List the changes that stand for all the cycles: two of them, or one of a breath."""
        rhythm = self._rhythm
        if rhythm.breathe:
            up = fades.tour_of(self._ways_up, rhythm.on_ns)
            down = fades.tour_of(self._ways_down, rhythm.off_ns)
            return [*up, Show(self.lits), *down, Show(self.offs)]
        if self._strobes:
            return [self._flashes(_flashes_in_piece(rhythm)), Wait(rhythm.period_ns)]
        cycle: list[Show | Wait] = [
            Show(self.lits),
            Wait(rhythm.on_ns),
            Show(self.offs),
            Wait(rhythm.off_ns),
        ]
        return cycle + cycle

    def all_cycles(self, stage: Stage) -> Program:
        rhythm = self._rhythm
        if math.isinf(rhythm.length_ns):
            yield from self._whole_cycles(stage, None)
            return
        count, rest_ns = divmod(int(rhythm.length_ns), rhythm.period_ns)
        yield from self._whole_cycles(stage, count)
        if rest_ns:
            yield from self._part_of_a_cycle(stage, rest_ns)

    def _whole_cycles(self, stage: Stage, count: int | None) -> Program:
        rhythm = self._rhythm
        if not self._strobes:
            for _ in _times(count):
                yield from self._cycle(stage, rhythm.on_ns, rhythm.off_ns)
            return
        in_piece = _flashes_in_piece(rhythm)
        for _ in _times(None if count is None else count // in_piece):
            yield self._flashes(in_piece)
            yield Wait(in_piece * rhythm.period_ns)
        if count and (left := count % in_piece):
            yield self._flashes(left)
            yield Wait(left * rhythm.period_ns)

    def _part_of_a_cycle(self, stage: Stage, ns: int) -> Program:
        """Fill the time that `--for` leaves after the last whole cycle."""
        rhythm = self._rhythm
        if rhythm.breathe:
            on_ns = ns * rhythm.on_ns // rhythm.period_ns
            yield from self._cycle(stage, on_ns, ns - on_ns)
        elif ns >= rhythm.on_ns and self._strobes:
            yield self._flashes(1)
            yield Wait(ns)
            # Stop the strobe, or the port would wait for the rest of its period.
            yield Show(self.offs)
        elif ns >= rhythm.on_ns:
            yield from self._cycle(stage, rhythm.on_ns, ns - rhythm.on_ns)
        elif rhythm.is_flash:  # a flash is never cut short, so it is left out
            yield Wait(ns)
        else:
            yield from self._cycle(stage, ns, 0)

    def _flashes(self, count: int) -> Show:
        pairs = zip(self.lits, self._strobes, strict=True)
        return Show(tuple(lit._replace(strobe=each._replace(flashes=count)) for lit, each in pairs))

    def _cycle(self, stage: Stage, on_ns: int, off_ns: int) -> Program:
        if self._rhythm.breathe:
            yield from self._breathe(stage, self._ways_up, self.lits, on_ns)
            yield from self._breathe(stage, self._ways_down, self.offs, off_ns)
        else:
            yield Show(self.lits)
            yield Wait(on_ns)
            yield Show(self.offs)
            yield Wait(off_ns)

    def _breathe(self, stage: Stage, ways: list[Way], ends: Changes, ns: int) -> Program:
        yield from fades.glide(stage, ways, ns, self._turn_ns)
        # A chip that is a little late catches up by leaving out steps, and so keeps pace with the
        # other ports. Only one that cannot keep up at all slows the breath down.
        own = sum(end.mask for end in ends if stage.has(end.mask))
        behind_ns = pause_before(stage.world, own, just_changed=0)
        yield Wait(max(0, behind_ns - 2 * LATEST_STEP_NS))
        yield Show(ends)


def _times(count: int | None) -> Iterable[int]:
    """Count up to this number, or for ever if there is none."""
    if count is None:
        return itertools.count()
    return range(count)
