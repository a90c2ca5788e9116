"""Choose the PWM that MPSSE's 30 MHz clock will really make. Pure."""

import math
from collections.abc import Iterator

from ledctl import units
from ledctl.errors import UsageError
from ledctl.transport.pins import PwmRequest

CLOCK_HZ = 30_000_000
DATA_OUT = 0x02

# The pause between two commands has no specification; it is thought to be 0.1 to 0.5 µs.
# These lengths keep its effect on a pulse within 2 %, and on a period within 3 %.
LONG_PHASE_TICKS = 1_500
SLOW_PERIOD_TICKS = 6_000
MIN_COMMANDED_PERIOD_TICKS = 1_200
# Pins other than D1 move only between commands, so their edges carry that doubt in full.
MIN_COMMANDED_PHASE_TICKS = 150

# A pause may also last part of a bit, so a bit stays a small part of a period.
MIN_BITS, MIN_BITS_WHEN_SLOW = 20, 200
# More bits than this in a shifted period leave too much of a packet to fill with pauses.
MAX_BITS = 256

# Tried in turn: bits for the shorter phase, and the error allowed in duty and in frequency.
_BUDGETS = (
    (50, 1e-6, 0.0005),
    (50, 0.1, 0.0005),
    (64, 0.1, 0.003),
    (128, 0.1, 0.01),
    (128, 0.5, 0.01),
)


def to_ticks(ns: float) -> int:
    return round(ns * CLOCK_HZ / 1e9)


def to_ns(ticks: int) -> int:
    return round(ticks * 1e9 / CLOCK_HZ)


def has_room_for_pauses(period: float, is_lit_longer: bool) -> bool:
    """Whether the longer phase may be only clocked, with a pause between commands at each end."""
    return period >= (LONG_PHASE_TICKS if is_lit_longer else MIN_COMMANDED_PERIOD_TICKS)


def fit(request: PwmRequest, mask: int, shared_period_ns: int) -> tuple[float, float]:
    """The duty and the frequency nearest to the request, on the pins in `mask`."""
    period = to_ticks(shared_period_ns) or _whole_period(request)
    shifted = mask == DATA_OUT
    if not shifted and period < MIN_COMMANDED_PERIOD_TICKS:
        raise UsageError("only D1 can time PWM above 25 kHz. Use D1, or lower --freq")
    least = 1 if shifted else MIN_COMMANDED_PHASE_TICKS
    wanted = (
        request.duty_percent / 100 * (period if shared_period_ns else CLOCK_HZ / request.freq_hz)
    )
    if shifted and not shared_period_ns and (coarse := _coarse_fit(request)):
        return coarse
    low = max(least, math.ceil(request.min_percent / 100 * period - 1e-6))
    high = min(period - least, math.floor(request.max_percent / 100 * period + 1e-6))
    lit = min(max(round(request.duty_percent / 100 * period), low), high)
    too_short = wanted < least - 1e-6 or (not shifted and period - wanted < least - 1e-6)
    if low > high or (too_short and not request.nearest):
        raise _refusal(request, 100 * max(lit, low) / period, least, shifted)
    if shifted and not shared_period_ns and lit * 50 < period:
        # A period that is a multiple of a tiny pulse needs far fewer bits.
        for multiple in (period // lit * lit, -(-period // lit) * lit):
            if request.allows(100 * lit / multiple, CLOCK_HZ / multiple):
                return 100 * lit / multiple, CLOCK_HZ / multiple
    return 100 * lit / period, CLOCK_HZ / period


def _whole_period(request: PwmRequest) -> int:
    shortest, longest = math.ceil(CLOCK_HZ / request.max_hz), int(CLOCK_HZ / request.min_hz)
    return min(max(round(CLOCK_HZ / request.freq_hz), shortest), longest)


def _coarse_fit(request: PwmRequest) -> tuple[float, float] | None:
    """A close fit on a slower bit clock. Fewer bytes a period ride out longer host stalls."""
    asked = request.duty_percent
    period = CLOCK_HZ / request.freq_hz
    shorter = min(asked, 100 - asked) / 100 * period
    if period > SLOW_PERIOD_TICKS and shorter >= LONG_PHASE_TICKS:
        return None
    for most_bits, duty_error, freq_error in _BUDGETS:
        for duty, freq_hz in _candidates(asked, period, shorter, most_bits):
            if (
                abs(duty - asked) <= min(duty_error, asked / 200)
                and abs(freq_hz / request.freq_hz - 1) <= freq_error
                and asked / 100 * period >= 1 - 1e-6
                and request.allows(duty, freq_hz)
            ):
                return duty, freq_hz
    return None


def _candidates(
    duty_percent: float, period: float, shorter: float, most_bits: int
) -> Iterator[tuple[float, float]]:
    least_count = MIN_BITS_WHEN_SLOW if period > SLOW_PERIOD_TICKS else MIN_BITS
    must_shift_all = not has_room_for_pauses(period, is_lit_longer=duty_percent > 50)
    if must_shift_all and duty_percent > 50:
        shorter = max(shorter, math.ceil(period / MAX_BITS))
    for bits in range(1, min(most_bits, round(shorter)) + 1):
        divisor = round(shorter / bits)
        count = round(period / divisor)
        lit = min(round(duty_percent / 100 * count), count - 1)
        if lit and least_count <= count and not (must_shift_all and count > MAX_BITS):
            yield 100 * lit / count, CLOCK_HZ / (count * divisor)


def _refusal(request: PwmRequest, nearest_percent: float, least: int, shifted: bool) -> UsageError:
    duty, freq = request.duty_percent, units.show(request.freq_hz, units.HERTZ)
    slower = units.show(CLOCK_HZ * min(duty, 100 - duty) / 100 / least, units.HERTZ)
    return UsageError(
        f"{duty:.4g} % at {freq} needs a pulse shorter than the {units.show_time(to_ns(least))} "
        f"that {'D1' if shifted else 'pins other than D1'} can make. The nearest are "
        f"{nearest_percent:.4g} % at {freq}, and {duty:.4g} % at {slower}"
        + ("" if shifted else "; or use D1")
    )
