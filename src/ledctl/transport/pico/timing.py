"""What a Pico's state machines can time, counted in cycles of the board's own clock. Pure."""

import math
import zlib
from collections.abc import Sequence

from ledctl.common import units
from ledctl.common.waveform import Step, Waveform
from ledctl.errors import UsageError
from ledctl.transport.adapter import Delay, Program, Reading
from ledctl.transport.pins import Pins, Pwm, PwmRequest

# PIO0 has four state machines. PIO1 has one for trains, one for a Pico W's radio, and two more.
MOST_PWMS, MOST_STROBES = 4, 2
# A word of a train holds the levels of eight neighbouring pins, and above them a count. A step
# takes three cycles more than its count.
TRAIN_PINS, TRAIN_STEP_CYCLES, LONGEST_WORD_CYCLES = 8, 3, 1 << 24
# The instructions of a strobe's lit and dark halves, and those that read its next chunk.
STROBE_LIT_CYCLES, STROBE_DARK_CYCLES, STROBE_JOIN_CYCLES = 4, 5, 5
# A count has 32 bits, and the board's program waits for less than a minute at a time.
LONGEST_PERIOD_NS = 10_000_000_000

USUAL_HZ = 125_000_000
# What MicroPython takes at that clock to compile a batch, and to read and act on each of its words.
BATCH_NS, WORD_NS = 1_600_000, 85_000
# The board does nothing else while it reads a batch of orders, which takes up to this long.
READ_NS = 8_000_000
# After a long wait, the board has this much of it to read a longer batch.
LONGEST_READ_NS = 20_000_000
# About how many words it takes to set levels, to retime PWM, to start or stop it, and for a train.
LEVEL_WORDS, RETIME_WORDS, SWITCH_WORDS, TRAIN_WORDS = 8, 17, 41, 41
# And to load what its state machines run for a train, and for PWM or a strobe.
FOR_TRAINS, FOR_LOOPS = Program("trains", 32), Program("loops", 35)
# What MicroPython takes to get to a register or to the clock, and use it.
ACCESS_NS = 35_000
# About how many such accesses it makes from an edge on: for levels, and for any other change.
LEVEL_ACCESSES, OTHER_ACCESSES = 6, 16
# And before the edge, to set up a state machine for a train or for a loop, and load its program.
TRAIN_SETUP_ACCESSES, LOOP_SETUP_ACCESSES = 26, 70

# Keeps a bound that is a whole number of cycles from being rounded to the next.
_SLACK = 1e-6


def check(clock_hz: int, pins: Pins, waves: Sequence[Waveform]) -> None:
    """Refuse waveforms that the board cannot play together while it is doing `pins`."""
    if sum(bool(wave.flashes) for wave in waves) > MOST_STROBES:
        raise UsageError(f"a Pico can count the flashes of {MOST_STROBES} strobes at once")
    for wave in waves:
        if wave.period_ns > LONGEST_PERIOD_NS:
            longest = units.show_time(LONGEST_PERIOD_NS)
            raise UsageError(f"a Pico cannot count a period that is longer than {longest}")
        if is_train(wave):
            train_words(clock_hz, wave)
        if wave.flashes:
            strobe_groups(wave.loop_mask)
            strobe_counts(clock_hz, wave)
        elif wave.loop:
            pwm_counts(clock_hz, wave)
        if wave.loop or not wave.lead_ns:  # a train comes last, so the PWM that it ends counts
            pins = pins.after(wave)
    if not any(wave.loop and not wave.flashes for wave in waves):
        return
    if len(pins.pwms) > MOST_PWMS:
        raise UsageError(
            f"a Pico can run PWM for {MOST_PWMS} LEDs at once, and this would be one more. "
            "Turn one off, or set it to 100 %"
        )
    spans = [span_of(pwm.mask) for pwm in pins.pwms]
    if sum(spans).bit_count() != sum(span.bit_count() for span in spans):
        raise UsageError(
            "on a Pico, no other LED's PWM may be on a pin between select lines that have "
            "PWM. Put the select lines on neighbouring pins with --pin"
        )


def batch_ns(clock_hz: int, words: int) -> int:
    """How long the board is busy with a batch of so many words, if none of them waits."""
    return (BATCH_NS + words * WORD_NS) * USUAL_HZ // clock_hz


def work_ns(clock_hz: int, changes: int, words: int) -> int:
    """Return how long the board takes to read these changes, and to carry them out at once."""
    # Each change also gets an order with its time.
    reading_ns = batch_ns(clock_hz, words + changes)
    return reading_ns + changes * LEVEL_ACCESSES * ACCESS_NS * USUAL_HZ // clock_hz


def read(
    clock_hz: int, last: Reading, words: int, gap_ns: float, quiet_ns: float, is_in_flash: bool
) -> Reading:
    """Put a change into the last batch or into a new one, as the transport will."""
    alone_ns = batch_ns(clock_hz, words)
    spare_ns = last.spare_ns - (alone_ns - batch_ns(clock_hz, 0))
    age_ns = last.age_ns + gap_ns
    would_join = gap_ns < min(alone_ns, READ_NS) and spare_ns >= 0 and age_ns <= LONGEST_READ_NS
    if not (would_join or is_in_flash):
        spare_ns = int(min(quiet_ns, LONGEST_READ_NS)) - alone_ns
        age_ns = 0
    return Reading(max(0, spare_ns), int(min(age_ns, LONGEST_READ_NS)), max(0, -spare_ns))


def least_ns(clock_hz: int, pins: Pins, wave: Waveform) -> int:
    if wave.flashes:  # most of a strobe's chunks only add to the last
        return batch_ns(clock_hz, RETIME_WORDS) + wave.lead_ns
    found = delay(clock_hz, pins, wave)
    ns = batch_ns(clock_hz, found.words) + wave.lead_ns
    if found.words == LEVEL_WORDS:  # levels that follow closely share a batch
        return ns - batch_ns(clock_hz, 0)
    if found.comes_before_levels:
        return ns + _last_period_ns(pins, wave)
    return ns


def delay(clock_hz: int, pins: Pins, wave: Waveform) -> Delay:
    """Say how long the board takes to read a waveform, to set it up, and to carry it out."""
    access_ns = ACCESS_NS * USUAL_HZ // clock_hz
    earlier = [pwm.mask for pwm in pins.pwms if pwm.mask & wave.mask]
    busy_ns = OTHER_ACCESSES * access_ns + wave.lead_ns
    if is_train(wave):
        setup_ns = TRAIN_SETUP_ACCESSES * access_ns
        words = TRAIN_WORDS + len(wave.once)
        return Delay(busy_ns, setup_ns=setup_ns, words=words, program=FOR_TRAINS)
    if not (earlier or wave.loop):
        return Delay(LEVEL_ACCESSES * access_ns + wave.lead_ns, words=LEVEL_WORDS)
    if not wave.flashes and earlier == [wave.loop_mask]:
        return Delay(busy_ns, words=RETIME_WORDS)
    busy_ns += _last_period_ns(pins, wave)
    return Delay(
        busy_ns,
        setup_ns=LOOP_SETUP_ACCESSES * access_ns if wave.loop else 0,
        comes_before_levels=True,
        words=SWITCH_WORDS,
        program=FOR_LOOPS if wave.loop else None,
        levels_wait_ns=busy_ns if earlier else 0,
    )


def _last_period_ns(pins: Pins, wave: Waveform) -> int:
    """Return how long the PWM that this waveform stops may take to end its period."""
    return max((pwm.period_ns for pwm in pins.pwms if pwm.mask & wave.mask), default=0)


def span_of(mask: int) -> int:
    """The pins from the lowest in `mask` to the highest. A state machine writes to them all."""
    return (1 << mask.bit_length()) - (mask & -mask)


def lowest_pin(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


def _show_cycles(clock_hz: int, cycles: int) -> str:
    return f"{1e9 * cycles / clock_hz:.3g} ns"


def _least_phase_cycles(mask: int) -> int:
    """The shortest lit or dark time of PWM on these pins: the length of its loop's half."""
    return 2 if mask.bit_count() == 1 else 3


def fit_pwm(clock_hz: int, mask: int, request: PwmRequest) -> tuple[float, float]:
    """The duty and the frequency nearest to the request, on the pins in `mask`."""
    shortest = math.ceil(clock_hz / request.max_hz - _SLACK)
    longest = math.floor(clock_hz / request.min_hz + _SLACK)
    period = min(max(round(clock_hz / request.freq_hz), shortest), longest)
    least = _least_phase_cycles(mask)
    low = max(least, math.ceil(request.min_percent / 100 * period - _SLACK))
    high = min(period - least, math.floor(request.max_percent / 100 * period + _SLACK))
    if shortest > longest or low > high:
        raise UsageError(
            f"a Pico cannot make {request.duty_percent:.4g} % at "
            f"{units.show(request.freq_hz, units.HERTZ)} within this LED's limits: its pulses are "
            f"{_show_cycles(clock_hz, least)} or more, in steps of {_show_cycles(clock_hz, 1)}. "
            "Lower --freq"
        )
    lit = min(max(round(request.duty_percent / 100 * period), low), high)
    return 100 * lit / period, clock_hz / period


def pwm_counts(clock_hz: int, wave: Waveform) -> tuple[int, int]:
    """What the lit half and the dark half of a PWM loop count down from."""
    least = _least_phase_cycles(wave.loop_mask)
    lit, period = (round(ns * clock_hz / 1e9) for ns in (wave.loop[0].ns, wave.period_ns))
    if min(lit, period - lit) < least:
        shortest = _show_cycles(clock_hz, least)
        raise UsageError(f"a Pico cannot make a pulse shorter than {shortest}. Lower --freq")
    return lit - least, period - lit - least


def stamp_of(clock_hz: int, pwm: Pwm) -> int:
    """What stands for this timing on the board, whose counts cannot be read back.

    Every release must give the same stamp, or it would not know the PWM that an earlier one left.
    """
    timing = zlib.crc32(f"{pwm.lit_ns}/{pwm.period_ns}".encode()) >> 2
    return timing ^ clock_hz ^ USUAL_HZ


def strobe_groups(mask: int) -> tuple[int, int, int]:
    """A strobe's pins, as a state machine's OUT, side-set and SET pins. Each is an unbroken run."""
    runs = []
    while mask:
        runs.append(mask & ~(mask + (mask & -mask)))
        mask ^= runs[-1]
    longest, *others = sorted(runs, key=int.bit_count, reverse=True)
    side = others.pop() if others and others[-1].bit_count() == 1 else longest & -longest
    if len(others) > 1 or sum(others).bit_count() > 5:
        raise UsageError("a Pico cannot strobe pins that are so scattered. Move them with --pin")
    return longest, side, sum(others)


def strobe_counts(clock_hz: int, wave: Waveform, owed: float = 0) -> tuple[list[int], float]:
    """A chunk's flashes, lit count and dark count, and the cycles that it leaves owed.

    A period is whole cycles. The next chunk makes up what is owed, so that no error adds up.
    """
    lit, period = (ns * clock_hz / 1e9 for ns in (wave.loop[0].ns, wave.period_ns))
    least = STROBE_DARK_CYCLES + STROBE_JOIN_CYCLES + 1
    if min(lit, period - lit) < least:
        raise UsageError(f"a Pico cannot strobe for under {_show_cycles(clock_hz, least)}")
    owed -= STROBE_JOIN_CYCLES
    cycles = round(period + min(max(owed / wave.flashes, -STROBE_JOIN_CYCLES), STROBE_JOIN_CYCLES))
    counts = [round(lit) - STROBE_LIT_CYCLES, cycles - round(lit) - STROBE_DARK_CYCLES]
    return [wave.flashes - 1, *counts], owed + (period - cycles) * wave.flashes


def is_train(wave: Waveform) -> bool:
    return any(step.max_ns is not None for step in wave.once)


def train_words(clock_hz: int, wave: Waveform) -> list[int]:
    """The part that is played once. Its hold gets no time here, so that the port is free in it."""
    if wave.mask != span_of(wave.mask) or wave.mask.bit_count() > TRAIN_PINS:
        raise UsageError(
            f"a Pico times pulses only on up to {TRAIN_PINS} neighbouring pins. "
            "Move them together with --pin"
        )
    last = Step(wave.once[-1].levels, 0)
    steps = (*wave.once, last) if wave.loop else (*wave.once[:-1], last)
    return [
        (cycles - TRAIN_STEP_CYCLES) << TRAIN_PINS | step.levels >> lowest_pin(wave.mask)
        for step in steps
        for cycles in _split(_cycles(clock_hz, step))
    ]


def _cycles(clock_hz: int, step: Step) -> int:
    """Rounded up, so that no least time is broken, unless that breaks the step's longest time."""
    cycles = max(-(-step.ns * clock_hz // 10**9), TRAIN_STEP_CYCLES)
    if step.max_ns is None:
        return cycles
    most = step.max_ns * clock_hz // 10**9
    if most < TRAIN_STEP_CYCLES:
        shortest = _show_cycles(clock_hz, TRAIN_STEP_CYCLES)
        raise UsageError(f"a Pico cannot time this chip's pulses, which are under {shortest}")
    return min(cycles, most)


def _split(cycles: int) -> list[int]:
    """A step's cycles, in nearly equal parts that each fit a word."""
    parts = -(-cycles // LONGEST_WORD_CYCLES)
    return [(cycles + part) // parts for part in range(parts)]
