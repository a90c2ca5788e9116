"""What an adapter can time, decided before any pin moves. Pure."""

import sys
from functools import lru_cache

from ledctl import units
from ledctl.errors import UsageError
from ledctl.transport import uart
from ledctl.transport.ftdi import bitbang, mpsse, mpsse_clock
from ledctl.transport.kinds import Kind
from ledctl.transport.pins import Pins, PwmRequest
from ledctl.waveform import Waveform

# The first PWM's frequency may have been rounded by up to this much.
SHARED_FREQUENCY_TOLERANCE = 0.025


@lru_cache(maxsize=1024)
def fit_pwm(kind: Kind, others: Pins, mask: int, request: PwmRequest) -> tuple[float, float]:
    """The duty and frequency that the pins in `mask` will give, beside the PWM in `others`."""
    if kind.pulses_by_uart:
        raise UsageError(
            f"the {kind.name} cannot time PWM, only a duty of 0 or 100. "
            "Use an FT232H, FT2232H, FT4232H or FT-X"
        )
    if others.pwms:
        running_hz = 1e9 / others.period_ns
        if abs(request.freq_hz / running_hz - 1) > SHARED_FREQUENCY_TOLERANCE:
            running = units.show(running_hz, units.HERTZ)
            raise UsageError(
                f"PWM outputs on one adapter share a frequency, and another runs at {running}. "
                f"Use --freq {running.replace(' ', '')}, or turn the other off first"
            )
    if kind.engine == "mpsse":
        return mpsse_clock.fit(request, mask, others.period_ns)
    return bitbang.fit(kind, request, others.period_ns)


def check(kind: Kind, pins: Pins, wave: Waveform) -> None:
    """Refuse a waveform that this adapter cannot play exactly while it is doing `pins`."""
    if kind.engine == "mpsse":
        mpsse.once(kind, pins, wave)
    elif kind.engine == "bitbang":
        bitbang.once(kind, pins, wave)
    elif kind.engine == "uart":
        uart.check(kind, wave)
    else:
        _check_ft232r(kind, pins, wave)


def _check_ft232r(kind: Kind, pins: Pins, wave: Waveform) -> None:
    uart.check(kind, wave)
    was_bitbang = pins.driven and not pins.driven & uart.TX
    driven = pins.driven | wave.mask
    if driven & uart.TX and (was_bitbang or driven & ~uart.LINES):
        raise UsageError(
            f"the {kind.name} can be a UART (D0, with D2 and D4) or hold D1 to D7, but not both, "
            "and changing over would move other pins. Run `ledctl release` first, or use an FT232H"
        )


def needs_process(kind: Kind, pins: Pins | None) -> bool:
    """Whether the pins stay like this only while some process has the port open."""
    if pins is None:
        return False
    if kind.engine != "uart":
        return bool(pins.pwms)
    # Closing drops a break, and the next open would pull RTS and DTR low for a moment.
    # Windows also lets go of them at close.
    modem = pins.driven & ~uart.TX
    holds_break = pins.driven & ~pins.levels & uart.TX
    return bool(holds_break or modem & (0xFF if sys.platform == "win32" else pins.levels))
