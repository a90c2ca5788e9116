"""Play waveforms on an FTDI port: through MPSSE, as bit-bang samples, or on an FT232R's UART."""

import time
from collections import deque
from collections.abc import Callable

from ledctl.transport import uart
from ledctl.transport.adapter import Adapter, Engine, Kind
from ledctl.transport.base import SLICE_NS
from ledctl.transport.ftdi.base import LEAD_NS, FtdiTransport, backlog_s
from ledctl.transport.ftdi.block import Block
from ledctl.transport.ftdi.kinds import (
    BitbangEngine,
    Ft232rEngine,
    MpsseEngine,
    Piece,
)
from ledctl.transport.ftdi.mpsse import assembler as op
from ledctl.transport.ftdi.port import Port
from ledctl.transport.ftdi.streamer import Streamer
from ledctl.transport.pins import Pins
from ledctl.transport.uart import DRAIN_MARGIN_S, UartTransport

# How often a stream's steady pins are read back, at the least.
CHECK_NS = 50 * SLICE_NS
# A FIFO that holds no more than this paces the host by itself, at half the cost of read-backs.
SELF_PACED_NS = 1.1 * LEAD_NS
# A bit-bang port stops for some requests. A longer stop than this is a stall.
LONGEST_STOP_NS = SLICE_NS


def repeat_bitbang_mode(port: Port, pins: Pins | None, uncertain_pins: int) -> Pins | None:
    """Pins that float at the remembered levels look driven. Asking for the mode again tells."""
    if pins is None:
        return None
    if uncertain_pins:  # they may not be outputs yet, and must not jump to a stale level
        port.write(bytes([port.read_pins()]))
        time.sleep(DRAIN_MARGIN_S)
        port.wait_until_empty()
    port.enter_bitbang(pins.driven)
    if (port.read_pins() ^ pins.levels) & pins.driven:
        port.enter_bitbang(0)  # they did float, and the levels that they have now may light a LED
        return None
    return pins


def _commands(*opcodes: int) -> Block:
    """Return MPSSE commands of one byte each, which do not use the clock."""
    return Block(bytes(opcodes), len(opcodes) * op.COMMAND_NS, divisor=0)


class _Mark:
    """A read-back on its way: where it stands in the signal, and what it should say."""

    def __init__(self, position_ns: float, pins: Pins) -> None:
        self.position_ns, self.pins = position_ns, pins


class MpsseTransport(Streamer):
    """Read-backs in the stream pace the host, and check the pins."""

    # As a UART's TXD, D0 idles high. So a low there shows that the port is still in MPSSE mode.
    _idle_low = op.CLOCK_PIN

    def __init__(self, adapter: Adapter, force: bool) -> None:
        super().__init__(adapter, force)
        self._marked_ns = 0.0
        self._is_mark_wanted = False
        self._marks: deque[_Mark] = deque()

    def resume(self, pins: Pins, uncertain_pins: int) -> None:
        super().resume(pins, uncertain_pins)
        if self.pins:
            self._port.discard_replies()  # those that a killed process never read

    def _enter_mode(self) -> None:
        self._port.enter_mpsse()

    def _set_divisor(self, divisor: int) -> None:
        if self._divisor is None:
            self._append(_commands(op.PRESCALER_OFF, op.ADAPTIVE_OFF, op.THREE_PHASE_OFF))
        self._append(Block(op.command(op.SET_DIVISOR, divisor), op.COMMAND_NS, divisor))

    def sync(self) -> None:
        """Ask for a read-back, which a later wait judges. Waiting for it would leave a gap."""
        self._is_mark_wanted = self.pins is not None
        super().sync()

    def _send(self) -> None:
        position_ns = self._meter.position_ns
        if self._is_mark_wanted or self._is_mark_due():
            assert self.pins is not None
            self._append(_commands(op.READ_PINS, op.SEND_NOW))
            self._is_mark_wanted = False
            self._marked_ns = position_ns
            self._marks.append(_Mark(position_ns, self.pins))
        super()._send()
        while self._marks and position_ns - self._marks[0].position_ns >= LEAD_NS:
            self._read_mark()

    def _is_mark_due(self) -> bool:
        if not self._writes.size:
            return False
        fifo_ns = self._queued_ns * self.adapter.kind.fifo_bytes / self._writes.size
        return fifo_ns > SELF_PACED_NS or self._meter.position_ns - self._marked_ns >= CHECK_NS

    def _read_mark(self) -> None:
        mark = self._marks.popleft()
        actual = self._port.read_byte(expected_in_s=2 * backlog_s(mark.pins))
        self._meter.reached(time.perf_counter_ns(), mark.position_ns)
        self._confirm(mark.pins, actual)

    def _confirm_end(self) -> None:
        self.sync()
        self.flush()
        end_ns = self._marked_ns
        while self._marks and self._marks[0].position_ns <= end_ns:
            if self.is_streaming:
                self._run_to(self._end_ns + SLICE_NS)
                self.flush()
            else:
                self._read_mark()


class BitbangTransport(Streamer):
    """The FIFO alone paces the host: every sample is a byte."""

    @property
    def _steady_kind(self) -> Kind:
        """Keep the rate of the samples during a flash, because a new one needs a stop."""
        if self._is_in_flash and self._divisor:
            return self._kind._replace(strobe_divisor=self._divisor)
        return self._kind

    def resume(self, pins: Pins, uncertain_pins: int) -> None:
        super().resume(pins, uncertain_pins)
        self.pins = repeat_bitbang_mode(self._port, self.pins, uncertain_pins)

    def _enter_mode(self) -> None:
        self._port.enter_bitbang(0)

    def _drive(self, mask: int) -> None:
        """New outputs first get the levels at which they float, so that they move with the rest."""
        assert self.pins is not None
        new = mask & ~self.pins.driven
        if new and self._is_in_flash:
            self._drive_from_before_flash(new)
        elif new:
            # The mode request sets only directions, so the latch must hold the levels first.
            self.pins = self.pins.driving(new, self._port.read_pins())
            self._queue(self._compiler.fill(self._kind, self.pins, 1))
            # The request may drop samples that are still queued, which could leave PWM lit.
            self._stop_for(lambda: self._port.enter_bitbang(mask | (self.pins or Pins()).driven))

    def _block_of(self, piece: Piece) -> Block:
        """Shorten a change beside PWM to the room in its packet, since padding would delay it."""
        is_change = piece.block.tail_ns == piece.block.ns
        if is_change and piece.pins.pwms and self._needs_padding(piece.block):
            periods: Block | None = self._compiler.top_up(self._kind, piece.pins, self._writes.room)
            if periods:
                return periods._replace(tail_ns=periods.ns)
        return piece.block

    def _drive_from_before_flash(self, new: int) -> None:
        """Stop the port at the end of its last write, and so before the flash that is held back."""
        assert self.pins is not None
        self._await_written()
        levels = self._port.read_pins()
        self._port.write(bytes([levels]))
        self._port.wait_until_empty()
        self.pins = self.pins.driving(new, levels)
        self._port.enter_bitbang(self.pins.driven)
        self._writes.translate(bytes(sample & ~new | levels & new for sample in range(256)))

    def _set_divisor(self, divisor: int) -> None:
        # A new rate would apply to samples that are still queued.
        is_fast = self._compiler.has_fast_clock(self.adapter.kind)
        self._stop_for(lambda: self._port.set_divisor(divisor, is_fast))

    def _stop_for(self, request: Callable[[], None]) -> None:
        self._empty()
        request()
        gap_ns = self._take_gap_ns()
        if gap_ns > LONGEST_STOP_NS:
            self._count_stall(gap_ns)
        else:
            self._zero_ns -= gap_ns  # all earlier edges have played, so it is part of this wait
        if not self._clock_ns:  # a run's time counts from when the port is ready
            self._reset_clock()

    def _empty(self) -> None:
        self._send()
        self._await_written()

    def _await_written(self) -> None:
        if self._written_ns:
            time.sleep(max(0, self._meter.ends_by_ns - time.perf_counter_ns()) / 1e9)
            self._port.wait_until_empty()

    def _confirm_end(self) -> None:
        assert self.pins is not None
        if self.is_streaming:  # once the port has taken a FIFO's worth more, the rest has played
            kind = self.adapter.kind
            fifo_ns = kind.fifo_bytes * (self._divisor or 0) * 1e9 / kind.sample_clock_hz
            self._run_to(self._end_ns + fifo_ns)
            self.flush()
        else:
            self._empty()
        self._confirm(self.pins, self._port.read_pins())


BAUD_CLOCK_HZ = 3_000_000  # a baud rate is this over the divisor
# An FT232R's bit-bang only holds levels, so any rate will do.
FT232R_SAMPLE_BAUD = 9_600


class Ft232rTransport(FtdiTransport, UartTransport):
    """A UART if D0 is in use, and otherwise bit-bang, whose faulty clock times nothing."""

    def resume(self, pins: Pins, uncertain_pins: int) -> None:
        super().resume(pins, uncertain_pins)
        if not pins.driven & uart.TX:
            self.pins = repeat_bitbang_mode(self._port, self.pins, uncertain_pins)

    def _reset(self, mask: int) -> None:
        self._port.reset()
        if not mask & uart.TX:
            self._port.enter_bitbang(0)
            self._port.set_divisor(BAUD_CLOCK_HZ // FT232R_SAMPLE_BAUD)

    def _move(self, pins: Pins, changed: int) -> None:
        if pins.driven & uart.TX:
            super()._move(pins, changed)
            return
        assert self.pins is not None
        if new := pins.driven & ~self.pins.driven:
            # New outputs first get the levels at which they float, so that all move together.
            self._port.write(bytes([self.pins.driving(new, self._port.read_pins()).levels]))
            self._empty()
            self._port.enter_bitbang(pins.driven)
        self._port.write(bytes([pins.levels]))

    def _empty(self) -> None:
        time.sleep(DRAIN_MARGIN_S)
        self._port.wait_until_empty()

    def _send(self, baud: int, data: bytes) -> None:
        self._port.set_divisor(round(BAUD_CLOCK_HZ / baud))
        self._port.set_break(False)  # which also sets 8N1
        self._port.write(data)
        self._port.wait_until_empty()

    def _set_break(self, low: bool) -> None:
        self._port.set_break(low)

    def _set_modem(self, rts: bool, dtr: bool) -> None:
        self._port.set_modem(rts, dtr)

    def sync(self) -> None:
        if self.pins is not None:
            if not self.pins.driven & uart.TX:
                self._empty()
            self._confirm(self.pins, self._port.read_pins())


TRANSPORTS: dict[type[Engine], type[FtdiTransport]] = {
    MpsseEngine: MpsseTransport,
    BitbangEngine: BitbangTransport,
    Ft232rEngine: Ft232rTransport,
}
