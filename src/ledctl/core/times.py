"""Judge whether a port will keep the times that a user has written.

A flash that would be over a tenth longer than written is refused, and so is a gap that would be
over a tenth shorter. Other times that cannot be kept get a warning.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ledctl.common import units
from ledctl.common.waveform import Waveform
from ledctl.core import delays, lag, loads
from ledctl.core.delays import Busies, Deviation, grain_of
from ledctl.core.flashes import (
    HELD_BACK_NS,
    SHORT_FLASH_NS,
    Light,
    begins_flash,
    ends_flash,
    light_after,
    light_before,
)
from ledctl.core.ledger import Entry, Span
from ledctl.core.step import Move
from ledctl.core.tolerance import PARTS, allowed_ns, least_that_works, roughly
from ledctl.core.world import World
from ledctl.errors import UsageError
from ledctl.leds.lookup import LedConfig
from ledctl.leds.saved import SavedLed
from ledctl.protocol import Setting

WAITS_FOR_CHIP = "the script must wait for a chip that is not ready"

# An error this small is not worth a warning, whatever the time.
_NEGLIGIBLE_NS = 5_000
# The computer ends a timer, which may add this much to the port's own errors.
_TIMER_GRAIN_NS = 5_000_000
# PWM with a shorter period than this may start beside any timer, however near its end.
_SLOW_PWM_NS = 20_000_000


class Phase(NamedTuple):
    """A LED's present flash or gap. It is dropped once only the port's lag could mistime it."""

    mask: int
    is_lit: bool
    # The waits that have been written since it began.
    written_ns: int
    # The time since the LED really showed it, which is negative if that is still to come.
    shown_ns: int
    # How late it began, because its chip was not ready.
    late_ns: int
    # The time that its chip needs until the next change, and the reason for that.
    least_ns: int
    why: str
    # The light from which a flash has risen.
    base: Light = Light.DARK
    # The time taken by lines that follow one another with no wait. That is meant, and no error.
    in_turn_ns: int = 0
    # The most by which the port has been unsure of any edge during it.
    doubt: Deviation = Deviation()
    # The sum of the delays that other changes have added to it.
    slip: Deviation = Deviation()
    # Further delays, which can come only in a light that proves longer than a short flash.
    lag: Deviation = Deviation()

    @property
    def meant_ns(self) -> int:
        return self.written_ns + self.in_turn_ns


Phases = tuple[Phase, ...]


def why_held(led: LedConfig, setting: Setting, last_wave: Waveform) -> str:
    """Say why a chip is not ready just after a change, in words that follow "needs time"."""
    if setting.is_off:
        return "to turn off"
    if led.chip.levels:
        return "to take its level"
    if 0 < led.chip.dimming.soft_start_ns <= last_wave.hold_ns:
        return "for its soft start"
    if last_wave.loop:
        return "for a period of its PWM"
    return "to turn on"


def after(
    world: World, phases: Phases, ns: int, written_ns: int = 0, in_turn_ns: int = 0
) -> tuple[Phases, Phases]:
    """Let time pass. Return the phases to keep, and the lights that are now for the ledger.

    Any of that time that is neither written nor taken by lines in turn is a wait for a late chip.
    """
    kept = []
    older = []
    for phase in phases:
        phase = phase._replace(
            written_ns=phase.written_ns + written_ns,
            in_turn_ns=phase.in_turn_ns + (in_turn_ns if phase.is_lit else 0),
            shown_ns=phase.shown_ns + ns,
            doubt=max(phase.doubt, delays.doubt_of(world, phase.mask)),
        )
        # Another LED may yet delay the end of a flash, but nothing can bring a gap's end forward.
        at_risk_ns = HELD_BACK_NS if phase.is_lit else PARTS * phase.slip.ns
        at_risk_ns = max(at_risk_ns, phase.least_ns, PARTS * (phase.late_ns + phase.doubt.ns))
        if phase.shown_ns < at_risk_ns:
            kept.append(phase)
        elif phase.is_lit:
            older.append(phase)
    return tuple(kept), tuple(older)


def handed_over(lights: Phases) -> Entry:
    """Return the entry with which the ledger takes over these lights."""
    ages = []
    longest = Deviation()
    for light in lights:
        behind = Deviation(light.shown_ns - light.meant_ns, WAITS_FOR_CHIP)
        behind = behind.plus(light.slip).plus(light.lag)
        age = Span(light.meant_ns, behind.ns, light.written_ns)
        ages.append(((light.mask, light.base), age))
        longest = max(longest, behind)
    return Entry(why=longest.why, ages=tuple(ages))


def with_slips(phases: Phases, late: Deviation, starting: Busies, quiet_ns: float) -> Phases:
    """Note what this instant adds to each phase.

    Its changes are `late`. The waveforms in `starting` come after `quiet_ns` with no change.
    """
    if len(starting) > 1:  # only the first of them can use that time
        quiet_ns = 0
    slipped = []
    for phase in phases:
        slip = phase.slip
        if phase.is_lit:
            during = [each for each in starting if each.lengthens(phase.mask, -phase.shown_ns)]
            slip = slip.plus(late).plus(delays.stops_of(during, quiet_ns))
        elif phase.shown_ns <= 0:  # its own edge is one of those changes
            slip = slip.plus(late)
        slipped.append(phase._replace(slip=slip))
    return tuple(slipped)


def with_slip(phases: Phases, slip: Deviation) -> Phases:
    """Add a delay to the lights that began before this instant."""
    if not slip.ns:
        return phases
    return tuple(
        phase._replace(slip=phase.slip.plus(slip)) if phase.is_lit and phase.meant_ns else phase
        for phase in phases
    )


def with_lag(phases: Phases, after_edges: Deviation, before_edges: Deviation) -> Phases:
    """Note that the port falls behind, both after this instant's edges and before them."""
    if not (after_edges.ns or before_edges.ns):
        return phases
    found = []
    for phase in phases:
        if phase.is_lit:
            more = after_edges.plus(before_edges) if phase.shown_ns > 0 else after_edges
            phase = phase._replace(lag=phase.lag.plus(more))
        found.append(phase)
    return tuple(found)


def with_doubt(phases: Phases, doubt: Deviation, except_on: int = 0) -> Phases:
    """Note that the port is unsure of these phases' edges by at least this much."""
    return tuple(
        phase if phase.mask & except_on else phase._replace(doubt=max(phase.doubt, doubt))
        for phase in phases
    )


def with_doubt_at_start(phases: Phases, doubt: Deviation) -> Phases:
    """Note that the phases which begin at this instant may begin late by this much."""
    return tuple(
        phase if phase.meant_ns else phase._replace(doubt=max(phase.doubt, doubt))
        for phase in phases
    )


def with_doubt_after_start(phases: Phases, doubt: Deviation) -> Phases:
    """Note that the flashes which began before this instant may be longer by this much."""
    return tuple(
        phase._replace(doubt=max(phase.doubt, doubt)) if phase.is_lit and phase.meant_ns else phase
        for phase in phases
    )


def lateness_ns(move: Move, moves: Sequence[Move]) -> int:
    """Return how much later than written this move shows, of those that are made together."""
    on_time_ns = max(each.shows_ns - each.waves[0].start_ns for each in moves)
    return max(0, move.shows_ns - on_time_ns)


def judge(
    world: World, phases: Phases, move: Move, late_ns: int, busies: Busies
) -> tuple[Phases, Phases]:
    """Refuse a move that would end a flash too late or a gap too soon.

    `world` is the port before the move, which shows `late_ns` later than it was written. `busies`
    are the earlier waveforms that the port has not finished. Return the new phases, and any light
    that it ends which is too long for a short flash, for the ledger to judge too.
    """
    change = move.change
    led = change.entry.led
    before = light_before(move)
    after = light_after(move)
    if before == after and not change.strobe:
        return phases, ()
    kept = []
    longer = []
    for phase in phases:
        if phase.is_lit:
            is_ended = ends_flash(move, phase.mask, phase.base)
        else:
            is_ended = bool(phase.mask & change.mask)
        if not is_ended:
            kept.append(phase)
        elif phase.written_ns and not (phase.is_lit and change.strobe):
            if phase.is_lit:
                if phase.meant_ns > SHORT_FLASH_NS:
                    longer.append(phase)
                of_others = (each for each in busies if not each.mask & change.mask)
                late = delays.lateness_at(of_others, move.shows_ns)
                phase = phase._replace(slip=phase.slip.plus(late))
            _refuse_if_too_far_out(world, led, phase, phase.shown_ns + move.shows_ns)
    is_lit = begins_flash(move)
    # The port times a strobe by itself.
    if is_lit or (after is Light.DARK and not change.strobe):
        hold = move.hold
        why = why_held(led, change.setting, move.waves[-1].wave)
        least_ns = hold.ready_ns - hold.shows_ns
        phase = Phase(change.mask, is_lit, 0, -hold.shows_ns, late_ns, least_ns, why, before)
        if world.pins.pwms:  # its first edge may wait for that, even if this move ends it
            phase = phase._replace(doubt=delays.grain_of_own(world, change.mask))
        kept.append(phase)
    return tuple(kept), tuple(longer)


def with_sending_time(world: World, phases: Phases, mask: int, ns: int) -> Phases:
    """Note that the port is busy for this long with the changes that began these phases."""
    return tuple(
        phase._replace(least_ns=ns, why=f"for the {world.kind.name} to send it")
        if phase.mask & mask and phase.is_lit and not phase.written_ns and ns > phase.least_ns
        else phase
        for phase in phases
    )


def _refuse_if_too_far_out(world: World, led: LedConfig, phase: Phase, real_ns: int) -> None:
    grain = max(phase.doubt, delays.doubt_of(world, phase.mask)).plus(phase.slip)
    most_ns = allowed_ns(phase.meant_ns)
    written = units.show_time(phase.meant_ns)
    if phase.is_lit:
        real_ns = max(real_ns, phase.least_ns)
        # If the port's grain rules out more than the chip does, that is the better reason.
        if real_ns > max(phase.meant_ns + most_ns, PARTS * grain.ns):
            why = f"{led.title} needs time {phase.why}"
            if phase.shown_ns > max(phase.least_ns, phase.meant_ns + most_ns):
                why = WAITS_FOR_CHIP
            raise UsageError(
                f"a flash of {written} would last {units.show_time(real_ns)}, because {why}. "
                f"The least that works is {roughly(real_ns)}"
            )
        worst_ns = phase.meant_ns + grain.ns
    else:
        if real_ns < phase.written_ns - most_ns:
            raise UsageError(
                f"a gap of {written} would last only {units.show_time(max(0, real_ns))}, because "
                f"{led.title} goes off {units.show_time(phase.late_ns)} late. Lengthen the flash "
                f"by that, or the gap to {units.show_time(PARTS * phase.late_ns)}"
            )
        worst_ns = max(0, phase.written_ns - grain.ns)
    if grain.ns > most_ns:
        what = "flash" if phase.is_lit else "gap"
        raise UsageError(
            f"on the {world.kind.name}, a {what} of {written} could last "
            f"{units.show_time(worst_ns)}, because {grain.why}. "
            f"The least that works is {least_that_works(grain.ns)}, for flashes and gaps alike"
        )


def refuse_if_blinks_mistimed(
    world: World,
    own_pins: int = 0,
    busies: Busies = (),
    lag_of_flash: Callable[[SavedLed], Deviation] | None = None,
) -> None:
    """Refuse the port's new state if a background blink on other pins could not keep its times.

    `busies` are the waveforms that take the port there, for the command that has `own_pins`.
    `lag_of_flash` says what that command may add to a blinking LED's flash.
    """
    for entry in world.leds:
        effect = entry.effect
        if not effect or not effect.on_ns or effect.strobe or entry.mask & own_pins:
            continue
        doubt = delays.doubt_of(world, entry.mask).plus(delays.longest_delay(busies))
        is_kept = doubt.ns <= allowed_ns(effect.off_ns)
        if effect.on_ns > SHORT_FLASH_NS:
            doubt = doubt.plus(loads.drag(world, effect.on_ns, except_on=entry.mask))
            if not lag_of_flash:
                doubt = doubt.plus(loads.crowding(world))
        if lag_of_flash:
            doubt = doubt.plus(lag_of_flash(entry))
        if not is_kept or doubt.ns > allowed_ns(effect.on_ns):
            raise UsageError(
                f"this would disturb {entry.led.title}, which blinks in the background: on the "
                f"{world.kind.name} its times could be out by {units.show_time(doubt.ns)}, "
                f"because {doubt.why}. Turn that off first, or use another port"
            )


def refuse_short_timer(world: World, mask: int, timer_ns: int) -> None:
    """Refuse a timer that could end over a tenth late. `world` is the port with its LED lit."""
    doubt = delays.doubt_of(world, mask)
    why = "the computer times it"
    if doubt.ns > allowed_ns(_TIMER_GRAIN_NS):
        why += f", and on the {world.kind.name} {doubt.why}"
    grain = Deviation(_TIMER_GRAIN_NS + doubt.ns, why)
    if grain.ns > allowed_ns(timer_ns):
        written = units.show_time(timer_ns)
        raise UsageError(
            f"a light of {written} could last {units.show_time(timer_ns + grain.ns)}, because "
            f"{grain.why}. The least that works is {least_that_works(grain.ns)}. The adapter "
            "can time shorter flashes, with blink --on TIME --count 1"
        )


def refuse_if_timer_late(before: World, after: World, entry: SavedLed, left_ns: float) -> None:
    """Refuse a change after which a running timer would have to wait for slow PWM."""
    grain = grain_of(after, entry.mask)
    if grain.ns > max(grain_of(before, entry.mask).ns, allowed_ns(left_ns), _SLOW_PWM_NS):
        raise UsageError(
            f"this would make the timer of {entry.led.title} up to {units.show_time(grain.ns)} "
            f"late, because {grain.why}. Wait for the timer, raise --freq, or use another port"
        )


def refuse_if_timer_crowded(
    world: World, entry: SavedLed, timer_ns: float, late: Deviation
) -> None:
    """Refuse a change that a Pico reads `late`, if a timer's end could share its batch."""
    if late.ns and allowed_ns(timer_ns) < lag.LONGEST_BATCH_NS:
        raise UsageError(
            f"this would make the timer of {entry.led.title} up to "
            f"{units.show_time(lag.LONGEST_BATCH_NS)} late, because on the {world.kind.name} "
            f"{late.why}. Wait for the timer, or wait longer between the lines"
        )


def lateness_warning(world: World, move: Move, late_ns: int) -> str | None:
    """Warn that a chip is not ready at the time that is written for this move."""
    if late_ns <= _NEGLIGIBLE_NS or not move.previous or not world.holds_on(move.change.mask):
        return None
    title = move.change.entry.led.title
    late = units.show_time(late_ns)
    return f"{title} needs more time after its last change, so the next comes {late} late"


def wait_warning(world: World, busy_ns: int, wait_ns: int) -> str | None:
    """Warn if the port cannot keep a written wait after changes that keep it busy for so long."""
    if wait_ns <= SHORT_FLASH_NS:
        tolerance_ns = max(_NEGLIGIBLE_NS, wait_ns / 50)
    else:
        tolerance_ns = wait_ns / PARTS
    grain = grain_of(world)
    if busy_ns - wait_ns <= tolerance_ns and grain.ns <= tolerance_ns:
        return None
    asked = f"on the {world.kind.name}, a time of {units.show_time(wait_ns)}"
    if busy_ns - wait_ns > tolerance_ns:
        return f"{asked} may be {units.show_time(busy_ns)}, which it needs for the change"
    return f"{asked} may be out by {units.show_time(grain.ns)}, because {grain.why}"
