"""The kinds of FTDI port, and what the engine of each can time. Pure.

Every command lists these engines, so each loads its compiler only when it is asked something.
"""

import math
from abc import abstractmethod
from functools import cached_property, lru_cache
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

from ledctl.chips import Chip
from ledctl.common import units
from ledctl.common.waveform import PAUSE_NS, Waveform
from ledctl.errors import UsageError
from ledctl.transport import uart
from ledctl.transport.adapter import Delay, Engine, Kind
from ledctl.transport.ftdi.block import ENTRY_NS, Block, is_full_speed
from ledctl.transport.pins import Pins, PwmRequest

# The pauses of MPSSE leave this much doubt in the time of an edge.
_FINEST_NS = 3_000
# The first PWM's frequency may have been rounded by up to this much.
SHARED_FREQUENCY_TOLERANCE = 0.025
# A longer flash is exact enough as two levels, and as one block it would hold up the other pins.
LONGEST_FLASH_NS = 2_000_000
# An edge may wait for a strobe's flash, and for a few samples more. This covers those samples. It
# also rules out other flashes of up to 10 ms, which a stall could lengthen beside a strobe.
_BESIDE_STROBE_NS = 1_000_000
# A bit-bang port stops for three requests, each of which may wait for a frame of full-speed USB.
# A stall could lengthen a stop. Even the shorter one rules out any flash of up to 10 ms around it.
_STOP_NS, _FULL_SPEED_STOP_NS = 1_100_000, 3_000_000


class Piece(NamedTuple):
    """A block, and the pins after it. `holds` gives, by mask, how long they must then stay so."""

    block: Block
    pins: Pins
    holds: dict[int, int]


class StreamingEngine(Engine):
    """No FTDI chip has a PWM unit: a process streams every period, for all pins together."""

    @property
    @abstractmethod
    def compiler(self) -> ModuleType:
        """It has `change`, `trains`, `fill`, `top_up` and `padding`.

        For strobes it has `strobe_timing`, `flashes` and `pause`.
        """

    def volatile(self, pins: Pins) -> int:
        return pins.pwm_mask

    def check(self, kind: Kind, pins: Pins, *waves: Waveform) -> None:
        pieces(kind, pins, waves)

    def grain(self, kind: Kind, pins: Pins) -> tuple[int, str]:
        ns = math.ceil(self.compiler.fill(kind, pins, 1).ns)
        if not pins.pwms:
            return max(ns, _FINEST_NS), "it times its waits no more finely"
        where = "between the periods" if ns < 2 * pins.period_ns else "between the USB packets"
        freq = units.show(1e9 / pins.period_ns, units.HERTZ)
        return ns, f"it changes pins only {where} of its {freq} PWM"

    def strobe_grain(self, kind: Kind, strobe: Waveform) -> tuple[int, str]:
        return strobe.loop[0].ns + _BESIDE_STROBE_NS, "a strobe's flashes come first"

    def least_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        return _duration_ns(pieces(kind, pins, (wave,)))

    def delay(self, kind: Kind, pins: Pins, wave: Waveform) -> Delay:
        if wave.flashes:  # `strobe_grain` allows for that
            return Delay(0)
        sending_ns = self.least_ns(kind, pins, wave) + _padding_ns(kind, pins, wave)
        return Delay(sending_ns, last_edge_ns=sending_ns)

    def wake_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int | None:
        *_, train = wave.bursts(PAUSE_NS) if wave.once else [()]
        if len(train) < 2:
            return 0
        (block, *_), *more = pieces(kind, pins, (Waveform(wave.signals, train),))
        return None if more else math.ceil(block.ns + block.doubt_ns - block.tail_ns)


class MpsseEngine(StreamingEngine):
    @cached_property
    def compiler(self) -> ModuleType:
        from ledctl.transport.ftdi.mpsse import compiler

        return compiler

    def why_not_pin(self, name: str) -> str:
        return "uses D0 as its clock" if name == "D0" else super().why_not_pin(name)

    def least_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        """Give new PWM beside other PWM the longest that a stream's first block can be.

        The others may change at the same instant, so a layout of this change alone would be wasted.
        """
        is_only_pwm = wave.loop and not wave.once and not wave.flashes
        if is_only_pwm and pins.without(wave.mask).pwms:
            return max(1, ENTRY_NS // wave.period_ns) * wave.period_ns
        return super().least_ns(kind, pins, wave)

    def fit_pwm(
        self, kind: Kind, others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float]:
        from ledctl.transport.ftdi.mpsse import fit

        _refuse_second_frequency(others, request.freq_hz)
        return fit.fit(kind, others, mask, request)

    def fit_pwm_quickly(
        self, kind: Kind, others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float] | None:
        from ledctl.transport.ftdi.mpsse import fit

        _refuse_second_frequency(others, request.freq_hz)
        return fit.fit_quickly(kind, others, mask, request)


class BitbangEngine(StreamingEngine):
    stops_for_new_pins = True

    @cached_property
    def compiler(self) -> ModuleType:
        from ledctl.transport.ftdi import bitbang

        return bitbang

    def strobe_grain(self, kind: Kind, strobe: Waveform) -> tuple[int, str]:
        """Allow for the stop in which the port takes the strobe's rate."""
        ns, why = super().strobe_grain(kind, strobe)
        return max(ns, _stop_ns(kind)), why

    def least_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        before, after = self._stops_ns(kind, pins, wave)
        return before + _duration_ns(pieces(kind, pins, (wave,))) + after

    def delay(self, kind: Kind, pins: Pins, wave: Waveform) -> Delay:
        if wave.flashes:  # the port stops to take the strobe's rate
            return Delay(0, stop_ns=_stop_ns(kind))
        before, after = self._stops_ns(kind, pins, wave)
        # The stop after it is a part of the next wait, and is put off until a short flash is over.
        sending_ns = _duration_ns(pieces(kind, pins, (wave,))) + _padding_ns(kind, pins, wave)
        return Delay(
            sending_ns + after,
            stop_ns=before,
            comes_before_levels=bool(before) and not wave.lead_ns,
            last_edge_ns=sending_ns,
            early_stop_ns=self._early_stop_ns(kind, pins, wave),
            hold_ns=sending_ns + wave.hold_ns,
        )

    def preparing_ns(self, kind: Kind) -> int:
        return _stop_ns(kind)

    def _early_stop_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        """Return how long the port stops before the first edge, if a wait can hide that."""
        if pins.pwms:  # it would go dark for all the time that is kept for the stop
            return 0
        first, *_ = pieces(kind, pins, (wave,))
        is_new_rate = first.block.divisor != self.compiler.fill(kind, pins, 1).divisor
        return _stop_ns(kind) if is_new_rate or wave.mask & ~pins.driven else 0

    def _stops_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> tuple[int, int]:
        """Return for how long the port stops before this waveform, and after it.

        To change its rate, or to drive another pin, it must first run empty.
        """
        compiled = pieces(kind, pins, (wave,))
        divisors = [self.compiler.fill(kind, pins, 1).divisor]
        divisors += [piece.block.divisor for piece in compiled]
        stops = sum(1 for old, new in pairwise(divisors) if old != new)
        if wave.mask & ~pins.driven:
            stops += 1
        stop_ns = _stop_ns(kind)
        if divisors[-1] == self.compiler.fill(kind, compiled[-1].pins, 1).divisor:
            return stops * stop_ns, 0
        return stops * stop_ns, stop_ns

    def fit_pwm(
        self, kind: Kind, others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float]:
        from ledctl.transport.ftdi import bitbang

        _refuse_second_frequency(others, request.freq_hz)
        return bitbang.fit(kind, request, others.period_ns)


def _stop_ns(kind: Kind) -> int:
    return _FULL_SPEED_STOP_NS if is_full_speed(kind) else _STOP_NS


@lru_cache(maxsize=1024)
def pieces(kind: Kind, pins: Pins, waves: tuple[Waveform, ...]) -> tuple[Piece, ...]:
    """All the levels and PWM as one piece, and then each pulse train. A strobe only goes dark."""
    assert isinstance(kind.engine, StreamingEngine)
    compiler, found = kind.engine.compiler, list[Piece]()

    def change(*changes: Waveform) -> None:
        nonlocal pins
        before, holds = pins, {wave.mask: _hold_ns(wave) for wave in changes}
        pins = pins.without(sum(holds))
        for wave in changes:
            _refuse_second_period(pins, wave)
            pins = pins.after(wave)
        block = compiler.change(kind, before, pins, sum(holds))
        found.append(Piece(block._replace(tail_ns=block.ns), pins, holds))

    def train(wave: Waveform) -> None:
        nonlocal pins
        pins = pins.without(wave.mask)
        # A wake is timed from its first step. It goes in one packet with its level, if that fits.
        bursts = [wave.once] if wave.once[0].max_ns else list(wave.bursts())
        try:
            blocks = compiler.trains(kind, pins, wave.mask, bursts)
        except UsageError:
            bursts = list(wave.bursts())
            blocks = compiler.trains(kind, pins, wave.mask, bursts)
        for block, (*_, last) in zip(blocks, bursts, strict=True):
            pins = pins.driving(wave.mask, last.levels)
            found.append(Piece(block, pins, {wave.mask: last.ns}))

    for wave in waves:
        if wave.flashes:
            _check_strobe(kind, compiler, pins, wave, len(waves))
    if plain := [wave for wave in waves if not wave.lead_ns]:
        change(*plain)
    for wave in waves:
        if wave.lead_ns:
            for steps in wave.bursts(PAUSE_NS):
                (train if len(steps) > 1 else change)(Waveform(wave.signals, steps))
            if wave.loop:
                change(wave._replace(once=()))
    return tuple(found)


def _hold_ns(wave: Waveform) -> int:
    """Return how long a waveform's pins must be left alone, from the start of its block."""
    # A block of PWM has a whole period in it. A hold that ended just after it would cost another.
    if wave.flashes or wave.periods == 1:
        return 0
    return wave.hold_ns


def _duration_ns(compiled: tuple[Piece, ...]) -> int:
    """To the end of the last piece."""
    waits = (max(0, *(ns - p.block.tail_ns for ns in p.holds.values())) for p in compiled[:-1])
    return math.ceil(sum(piece.block.ns for piece in compiled) + sum(waits))


def _padding_ns(kind: Kind, pins: Pins, wave: Waveform) -> int:
    """Return how long a pulse train may wait in mid-flash, for the start of the next packet."""
    assert isinstance(kind.engine, StreamingEngine)
    if not wave.lead_ns:
        return 0
    blocks = [piece.block for piece in pieces(kind, pins, (wave,))]
    padding = kind.engine.compiler.padding
    return math.ceil(sum(padding(kind, pins, len(each.data), each.divisor).ns for each in blocks))


def _check_strobe(kind: Kind, compiler: ModuleType, pins: Pins, wave: Waveform, waves: int) -> None:
    lit, dark = wave.loop
    if waves > 1 or pins.without(wave.mask).pwms:
        raise UsageError(f"the {kind.name} cannot time a strobe together with another signal")
    if lit.ns > LONGEST_FLASH_NS or not compiler.strobe_timing(kind, lit.ns, dark.ns)[1]:
        raise UsageError(f"the {kind.name} cannot time these flashes as a strobe")


def _refuse_second_frequency(others: Pins, freq_hz: float) -> None:
    if others.pwms and abs(freq_hz * others.period_ns / 1e9 - 1) > SHARED_FREQUENCY_TOLERANCE:
        raise _one_frequency_only(others)


def _refuse_second_period(others: Pins, wave: Waveform) -> None:
    """A setting that was fitted earlier may be played beside PWM that has started since."""
    if wave.loop and others.pwms and wave.period_ns != others.period_ns:
        raise _one_frequency_only(others)


def _one_frequency_only(others: Pins) -> UsageError:
    running = units.show(1e9 / others.period_ns, units.HERTZ)
    return UsageError(
        f"PWM outputs on one adapter share a frequency, and another runs at {running}. "
        f"Use --freq {running.replace(' ', '')}, or turn the other off first"
    )


class Ft232rEngine(uart.UartEngine):
    """A UART if D0 is in use, and otherwise bit-bang, which holds levels and times nothing."""

    first_pins = uart.TX

    def default_pins(self, chip: Chip) -> dict[str, str]:
        return {chip.signals[0]: "D0"} if len(chip.signals) == 1 else super().default_pins(chip)

    def check(self, kind: Kind, pins: Pins, *waves: Waveform) -> None:
        super().check(kind, pins, *waves)
        was_bitbang = pins.driven and not pins.driven & uart.TX
        driven = pins.driven | sum(wave.mask for wave in waves)
        if driven & uart.TX and (was_bitbang or driven & ~uart.LINES):
            raise UsageError(
                f"the {kind.name} can be a UART (D0, with D2 and D4) or hold D1 to D7, but not "
                "both, and changing over would move other pins. Run `ledctl release` first, or "
                "use an FT232H"
            )

    def volatile(self, pins: Pins) -> int:
        return 0


DATA_PINS = tuple(f"D{bit}" for bit in range(8))

FT232H = Kind(
    name="FT232H",
    engine=MpsseEngine(),
    pins=("", *DATA_PINS[1:]),
    pulses="any pin",
    pwm="D1; other pins to 25 kHz",
    packet_bytes=512,
    fifo_bytes=1024,
)
FT2232H = FT232H._replace(name="FT2232H", fifo_bytes=4096)
FT4232H_AB = FT232H._replace(name="FT4232H A/B", fifo_bytes=2048)
FT4232H_CD = Kind(
    name="FT4232H C/D",
    engine=BitbangEngine(),
    pins=DATA_PINS,
    pulses="any pin",
    pwm="128 steps at 20 kHz",
    packet_bytes=512,
    fifo_bytes=2048,
    sample_clock_hz=60_000_000,
    max_sample_hz=2_700_000,
)
FT_X = Kind(
    name="FT-X",
    engine=BitbangEngine(),
    pins=DATA_PINS,
    pulses="any pin",
    pwm="64 steps to 6 kHz",
    packet_bytes=64,
    fifo_bytes=512,
    sample_clock_hz=48_000_000,
    max_sample_hz=400_000,
)
# Its bit-bang clock is faulty, as is that of the older FT232BM and FT2232C/D.
FT232R = Kind(
    name="FT232R",
    engine=Ft232rEngine(),
    pins=DATA_PINS,
    pulses="D0 (TXD)",
    pwm="no",
    packet_bytes=64,
    fifo_bytes=128,
)

KINDS = (FT232H, FT2232H, FT4232H_AB, FT4232H_CD, FT_X, FT232R)
