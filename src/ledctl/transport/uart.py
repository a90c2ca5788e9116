"""A UART as a pulse generator: bytes on TX, break for a long low, RTS and DTR for levels."""

import sys
import time
from abc import abstractmethod
from collections.abc import Sequence

from ledctl.chips import Chip
from ledctl.common.waveform import Step, Waveform
from ledctl.errors import UsageError
from ledctl.transport.adapter import Adapter, Engine, Kind
from ledctl.transport.base import Transport
from ledctl.transport.pins import Pins, PwmRequest
from ledctl.transport.schedule import Schedule

TX, RTS, DTR = 0x01, 0x04, 0x10
LINES = TX | RTS | DTR

BAUD_RATES = (115_200, 230_400, 57_600, 460_800, 19_200, 921_600, 9_600, 2_400)
# With its start and stop bits, each byte makes this many one-bit lows: 1, 2, 3, 4 and 5.
_PULSE_BYTES = b"\xff\xfd\xf5\xd5\x55"
# Some bridges say that they are empty while the last packet is still on its way out.
DRAIN_MARGIN_S = 0.002
# A request may wait for the next frame of full-speed USB.
REQUEST_NS = 1_000_000


def _sending_s(baud: int, data: bytes) -> float:
    return 10 * len(data) / baud + DRAIN_MARGIN_S


def _sleep_until(ns: float) -> None:
    if (left_ns := ns - time.perf_counter_ns()) > 0:
        time.sleep(left_ns / 1e9)


def train(kind: Kind, pulses: Sequence[Step]) -> tuple[int, bytes]:
    """The baud rate and the bytes for alternating lows and highs that start and end low."""
    lows, highs = pulses[::2], pulses[1::2]
    if any(len({step.ns for step in steps}) > 1 for steps in (lows, highs)):
        raise UsageError(
            f"the {kind.name} can send only pulses of one width, and this chip needs several. "
            "Use an FT232H, FT2232H, FT4232H, FT-X or Pico"
        )
    full_bytes, rest = divmod(len(lows), len(_PULSE_BYTES))
    # The short byte goes last: its long trailing high would end the count in mid-train.
    data = _PULSE_BYTES[-1:] * full_bytes + (_PULSE_BYTES[rest - 1 : rest] if rest else b"")
    for baud in BAUD_RATES:
        # A step is asked for at twice the chip's least time or more.
        fits = all(step.ns / 2 < 1e9 / baud <= (step.max_ns or 0) for step in pulses)
        if fits and len(data) <= kind.packet_bytes:
            return baud, data
    raise UsageError(f"the {kind.name} cannot time this chip's pulses. Use an FT232H")


class UartEngine(Engine):
    slow_wake = True

    def check(self, kind: Kind, pins: Pins, *waves: Waveform) -> None:
        for wave in waves:
            self._check(kind, wave)

    def grain(self, kind: Kind, pins: Pins) -> tuple[int, str]:
        return 2 * REQUEST_NS, "the computer times its waits, and sends each edge over USB"

    def least_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        # A level may move TX and the other lines. A train also sets the rate, sends and drains.
        ns = sum(rest.ns + 2 * REQUEST_NS for *_, rest in wave.bursts()) - wave.hold_ns
        for baud, data in (train(kind, pulses) for *pulses, _ in wave.bursts() if pulses):
            ns += 3 * REQUEST_NS + round(1e9 * _sending_s(baud, data))
        return ns

    def wake_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int | None:
        """The end of the break and the pulses are two requests."""
        return None if any(step.max_ns for step in wave.once) else 0

    def _check(self, kind: Kind, wave: Waveform) -> None:
        if wave.loop:
            raise UsageError(f"the {kind.name} cannot time flashes or PWM")
        trains = [pulses for *pulses, _ in wave.bursts() if pulses]
        # What no wiring can mend is said first.
        for pulses in sorted(trains, key=len, reverse=True):
            train(kind, pulses)
        for pulses in trains:
            if wave.mask != TX:
                pin = kind.pins[0]
                raise UsageError(
                    f"the {kind.name} can time pulses only on {pin}. Use --pin en={pin}"
                )
            if pulses[0].levels:
                raise UsageError(
                    "a UART's pulses always end high, so they cannot go through an inverter. "
                    "Wire the chip directly, or use an FT232H or FT-X"
                )

    def fit_pwm(
        self, kind: Kind, others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float]:
        raise UsageError(
            f"the {kind.name} cannot time PWM, only a duty of 0 or 100. "
            "Use an FT232H, FT2232H, FT4232H, FT-X or Pico"
        )


class SerialEngine(UartEngine):
    reads_back = False

    def default_pins(self, chip: Chip) -> dict[str, str]:
        if len(chip.signals) == 2:
            return dict(zip(chip.signals, ("RTS", "DTR"), strict=True))
        return super().default_pins(chip) | {chip.signals[0]: "TX"}

    def volatile(self, pins: Pins) -> int:
        """Closing the port drops a break, and the next open pulls RTS and DTR low for a moment."""
        held_break = pins.driven & ~pins.levels & TX
        modem_lines = pins.driven & ~TX
        if sys.platform != "linux":  # other systems may let go of the low ones too, at close
            return held_break | modem_lines
        return held_break | (modem_lines & pins.levels)


SERIAL = Kind(
    name="serial port",
    engine=SerialEngine(),
    pins=("TX", "", "RTS", "", "DTR"),  # the bit numbers that they have on an FTDI chip
    pulses="TX",
    pwm="no",
    packet_bytes=32,  # the smallest among the common bridges, the CH340's
    fifo_bytes=32,
)


class UartTransport(Transport):
    """The UART's clock times each train. The host times only what has no upper limit."""

    def __init__(self, adapter: Adapter, force: bool) -> None:
        super().__init__(adapter, force)
        self._schedule = Schedule()
        # When the requests for the last waveforms ended.
        self._busy_until_ns = 0

    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        mask = sum(wave.mask for wave in waves)
        if self.pins is None:
            self._reset(mask)
            self.pins = Pins()
        kind = self.adapter.kind
        least_ns = sum(kind.engine.least_ns(kind, self.pins, wave) for wave in waves)
        is_first = not self._schedule.has_begun
        free_ns = self._free_at(mask)
        _sleep_until(free_ns)

        start_ns = time.perf_counter_ns()
        self.lost_ns += self._schedule.add_change(start_ns, max(free_ns, self._busy_until_ns))
        self._send_waves(waves)
        end_ns = self._busy_until_ns = time.perf_counter_ns()

        if end_ns > start_ns + least_ns:
            # The requests were held up, so the pins may have moved only now.
            if is_first:
                self._schedule = Schedule()
            self.lost_ns += self._schedule.add_change(end_ns, start_ns + least_ns)
        self._schedule.add_wait(end_ns, sum(wave.lead_ns for wave in waves))

    def _send_waves(self, waves: Sequence[Waveform]) -> None:
        if levels := [wave for wave in waves if not wave.lead_ns]:
            self._hold(sum(wave.mask for wave in levels), sum(wave.last_levels for wave in levels))
        now_ns = time.perf_counter_ns()
        self._held_until.update((wave.mask, now_ns + wave.hold_ns) for wave in levels)
        for wave in waves:
            for *pulses, rest in wave.bursts() if wave.lead_ns else ():
                _sleep_until(self._free_at(wave.mask))
                if pulses:
                    self._hold(TX, TX)
                    baud, data = train(self.adapter.kind, pulses)
                    self._send(baud, data)
                    time.sleep(_sending_s(baud, data))
                self._hold(wave.mask, rest.levels)
                self._held_until[wave.mask] = time.perf_counter_ns() + rest.ns

    def wait(self, ns: int) -> None:
        _sleep_until(self._schedule.add_wait(time.perf_counter_ns(), ns))

    def drain(self) -> None:
        _sleep_until(self._free_at(-1))
        self.sync()
        self.late_ns = round(self._schedule.late_ns)
        self._schedule = Schedule()

    def _hold(self, mask: int, levels: int) -> None:
        assert self.pins is not None
        before, after = self.pins, self.pins.driving(mask, levels)
        if after != before:
            self._move(after, after.driven ^ before.driven | after.levels ^ before.levels)
            self.pins = after

    def _move(self, pins: Pins, changed: int) -> None:
        # TX is the usual enable: it falls before the other lines move, and rises after them.
        if changed & TX and not pins.levels & TX:
            self._set_break(True)
        if changed & (RTS | DTR):
            idle = pins.levels | ~pins.driven
            self._set_modem(rts=not idle & RTS, dtr=not idle & DTR)
        if changed & TX and pins.levels & TX:
            self._set_break(False)

    @abstractmethod
    def _reset(self, mask: int) -> None:
        """Bring a port in an unknown mode to one that can drive the pins in `mask`."""

    @abstractmethod
    def _send(self, baud: int, data: bytes) -> None:
        """Send one packet, and return when the port says that it has left."""

    @abstractmethod
    def _set_break(self, low: bool) -> None: ...

    @abstractmethod
    def _set_modem(self, rts: bool, dtr: bool) -> None:
        """Assert these lines, which takes their pins low."""
