"""Play waveforms as a stream of blocks, which the clock of an FTDI chip times."""

import math
import time
from abc import abstractmethod

from ledctl.common.waveform import Waveform
from ledctl.errors import UsageError
from ledctl.transport.adapter import Adapter, Kind
from ledctl.transport.base import SLICE_NS
from ledctl.transport.ftdi.base import ALL_PINS, LEAD_NS, FtdiTransport
from ledctl.transport.ftdi.block import Block, StallMeter, Writes, strobe_tolerance_ns
from ledctl.transport.ftdi.kinds import (
    Piece,
    StreamingEngine,
    pieces,
)
from ledctl.transport.pins import Pins
from ledctl.transport.schedule import Schedule

# The end of a wait beside a strobe is timed on the strobe's own clock. This is more than a sample.
STROBE_MARGIN_NS = 150_000
# A change between two flashes takes this much more than its block, to switch clocks and back.
CHANGE_NS = 1_000
# A write of this much signal lasts until the next arrives, even on full-speed USB.
_BRIDGING_WRITE_NS = 1_000_000
# No short flashes fill this much of the queue. Changes that take no nominal time can.
_MOST_HELD_BACK_NS = 7 * SLICE_NS


class _Strobe:
    """The flashes that are still to come. The next is due at `due_ns` on the nominal clock."""

    def __init__(self, kind: Kind, wave: Waveform, row: int, due_ns: float) -> None:
        self.kind = kind
        self.wave = wave._replace(flashes=1)
        self.row = row
        self.due_ns = due_ns
        self.left = wave.flashes


class Streamer(FtdiTransport):
    """Queues compiled blocks, so that the adapter's clock times everything, waits included.

    A place in the stream is the length of all the blocks before it. Holds and waits end at such
    places, and so a gap in the stream can only lengthen them.

    A stall of the host leaves a gap only between two writes. So a short flash goes into one write.
    """

    def __init__(self, adapter: Adapter, force: bool) -> None:
        super().__init__(adapter, force)
        assert isinstance(adapter.kind.engine, StreamingEngine)
        self._compiler = adapter.kind.engine.compiler
        self._writes = Writes(adapter.kind.packet_bytes)
        self._meter = StallMeter(adapter.kind.fifo_bytes, adapter.kind.packet_bytes)
        self._divisor: int | None = None
        self._strobe: _Strobe | None = None
        # The time on the nominal clock up to which a short flash may be under way.
        self._flash_until_ns = -math.inf
        self._was_streaming = self._is_flush_owed = False
        # The places up to which blocks have been queued, and written.
        self._end_ns = self._written_ns = 0.0
        self._reset_clock()

    def _reset_clock(self) -> None:
        self._clock_ns = 0
        # The clock's zero, as a place in the stream. A change that begins late moves it.
        self._zero_ns = self._end_ns
        # How far this run has fallen behind its written times.
        self._behind_ns = 0.0
        # Whether this run has had a change, and whether one has been written.
        self._has_played = self._has_written = False
        # Until the port is in its mode, the computer times the waits.
        self._schedule = Schedule()

    @property
    def is_streaming(self) -> bool:
        return bool(self.pins and self.pins.pwms) or bool(self._strobe and self._strobe.left)

    @property
    def ahead_ns(self) -> float:
        written_ns = max(0, self._meter.ends_by_ns - time.perf_counter_ns())
        return written_ns + self._queued_ns + min(self._unqueued_ns, self._kept_back_ns)

    @property
    def _kind(self) -> Kind:
        return self._strobe.kind if self._strobe else self.adapter.kind

    @property
    def _steady_kind(self) -> Kind:
        """Return the kind for which to compile changes and waits."""
        return self._kind

    @property
    def _queued_ns(self) -> float:
        """Return the length of the signal that has not been written yet."""
        return self._end_ns - self._written_ns

    @property
    def _unqueued_ns(self) -> float:
        """Return how much of the waits so far has not been queued yet."""
        return max(0, self._zero_ns + self._clock_ns - self._end_ns)

    @property
    def _kept_back_ns(self) -> int:
        """Return how much of a wait's end is kept for the port to get ready for the next change."""
        if self._strobe or self.is_streaming:
            return 0
        return self._kind.engine.preparing_ns(self._kind)

    @property
    def _is_in_flash(self) -> bool:
        """Tell whether the next block must share a write with the one before it."""
        if self._strobe and self._strobe.left:  # padding would spoil its times
            return False
        return self._clock_ns <= self._flash_until_ns and self._queued_ns < _MOST_HELD_BACK_NS

    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        if self.pins is None:
            self._port.reset()
            self._enter_mode()
            self.pins, self._divisor = Pins(), None
            self._reset_clock()
        self._flush_if_due(SLICE_NS)
        if self._join_strobe(waves[0]):
            return
        if self._strobe and not self._strobe.left and self._clock_ns > self._strobe.due_ns:
            self._strobe = None  # it is over, so this change need not give way to it
        if self._is_in_flash and (ready := self._those_ready_sooner(waves)):
            # A flash's end must not wait for another chip, which a slow pulse train has made late.
            self.play(*ready, flash_ns=flash_ns)
            waves = tuple(wave for wave in waves if wave not in ready)
        mask = sum(wave.mask for wave in waves)
        lead_ns = sum(wave.lead_ns for wave in waves)
        self._end_strobe_for(waves, mask)
        self._run_to(self._free_at(mask))
        self._drive(mask)
        compiled = self._compile(waves)
        self._prepare_change(compiled, begins_flash=bool(flash_ns) and not self._is_in_flash)
        self._clock_ns += lead_ns
        for piece in compiled:
            self._queue_piece(piece)
            self._flash_until_ns = self._clock_ns + flash_ns if flash_ns else -math.inf
        self._has_played = True
        if waves[0].flashes:
            self._start_strobe(waves[0])

    def _those_ready_sooner(self, waves: tuple[Waveform, ...]) -> list[Waveform]:
        """List the levels that could play now, if another of these waveforms has to wait."""
        now_ns = max(self._end_ns, self._zero_ns + self._clock_ns) + CHANGE_NS
        ready = [wave for wave in waves if self._free_at(wave.mask) <= now_ns]
        if len(ready) == len(waves):
            return []
        return [wave for wave in ready if wave.is_level]

    def _compile(self, waves: tuple[Waveform, ...]) -> tuple[Piece, ...]:
        assert self.pins is not None
        try:
            return pieces(self._steady_kind, self.pins, waves)
        except UsageError:  # a pulse train may not fit its packet at a flash's or a strobe's rate
            return pieces(self.adapter.kind, self.pins, waves)

    def _prepare_change(self, compiled: tuple[Piece, ...], begins_flash: bool) -> None:
        """Queue all that comes before a change. If that makes it late, move the clock."""
        assert self.pins is not None
        first = compiled[0]
        self._make_room(first.block.ns)
        if self._kept_back_ns:
            self._finish_wait_at(first.block.divisor)
        self._reach(self._zero_ns + self._clock_ns)
        if begins_flash and (first.pins.pwms or len(compiled) > 1):
            # From the start of a packet, a flash is the least likely to need padding.
            self._writes.start_write()
        self._use_divisor(first.block.divisor)

        due_ns = self._zero_ns + self._clock_ns
        if self._strobe:
            # The change has given way to a flash. That must not delay the next flash in turn.
            due_ns += self._strobe.wave.loop[0].ns + first.block.ns + STROBE_MARGIN_NS
        elif self._end_ns > due_ns + self.pins.period_ns + CHANGE_NS:
            due_ns += self._kind.engine.grain(self._kind, self.pins)[0]
        else:
            return  # this is within the grain, which takes longer to work out
        self._move_clock_if_past(due_ns)

    def _finish_wait_at(self, divisor: int) -> None:
        """Queue the end of a wait at the next change's rate, so that the stop is a part of it."""
        self._use_divisor(divisor)
        kind = self._kind._replace(strobe_divisor=divisor)
        while self._unqueued_ns >= 1:
            self._queue(self._compiler.fill(kind, self.pins, self._unqueued_ns))

    def _move_clock_if_past(self, place_ns: float) -> None:
        late_ns = max(0, self._end_ns - place_ns)
        self._zero_ns += late_ns
        self._behind_ns += late_ns

    def _queue_piece(self, piece: Piece) -> None:
        assert self.pins is not None
        free_ns = self._free_at(sum(piece.holds))
        self._reach(free_ns)
        if self._end_ns < free_ns - 1:  # beside a strobe, the nearest sample may fall short
            self._queue(self._compiler.fill(self._kind, self.pins, 1))
        block = self._block_of(piece)
        self._queue(block)
        self.pins = piece.pins
        for mask, ns in piece.holds.items():
            self._held_until[mask] = self._end_ns - block.tail_ns + ns

    def _block_of(self, piece: Piece) -> Block:
        """Return the block to queue for this piece."""
        return piece.block

    def wait(self, ns: int) -> None:
        self._clock_ns += ns
        if self.pins is None:
            now_ns = time.perf_counter_ns()
            time.sleep(max(0, self._schedule.add_wait(now_ns, ns) - now_ns) / 1e9)
            return
        if 0 < self._kept_back_ns < self._unqueued_ns:
            # A stop for the rate of the wait is a part of it, and so leaves less to be queued.
            self._use_divisor(self._compiler.fill(self._steady_kind, self.pins, 1).divisor)
        # A caller that asks for much at once is in no hurry, and gets fewer, longer writes.
        write_ns = LEAD_NS if ns >= LEAD_NS else SLICE_NS
        self._run_to(self._zero_ns + self._clock_ns - self._kept_back_ns, write_ns)
        # A strobe is kept for a while after its last dark time, in case another chunk follows.
        strobe = self._strobe
        if strobe and not strobe.left and self._clock_ns >= strobe.due_ns + SLICE_NS:
            self._strobe = None

    def drain(self) -> None:
        self._flash_until_ns = -math.inf
        if self.pins is not None:
            self._finish_strobe()
            self._run_to(max(self._free_at(ALL_PINS), self._zero_ns + self._clock_ns))
            self._confirm_end()
        self.late_ns = round(self._behind_ns)
        self._reset_clock()

    def _run_to(self, place_ns: float, write_ns: int = SLICE_NS) -> None:
        """Queue what the pins are doing up to this place, with every flash that is due before it.

        Beside a strobe it stops a little short, so that the next flash can still be placed exactly.
        """
        strobe = self._strobe
        if not strobe:
            self._fill_to(place_ns, write_ns)
            return
        until_ns = place_ns - self._zero_ns - 1
        while strobe.left and strobe.due_ns < until_ns:
            self._fill_to(self._zero_ns + strobe.due_ns - STROBE_MARGIN_NS, write_ns)
            self._flush_if_due(write_ns)
            count = math.ceil((until_ns - strobe.due_ns) / strobe.wave.period_ns)
            self._flash(strobe, min(count, strobe.left, strobe.row))
        self._fill_to(place_ns - STROBE_MARGIN_NS, write_ns)

    def _fill_to(self, place_ns: float, write_ns: int) -> None:
        """Queue steady levels and PWM up to this place, in writes that last about `write_ns`."""
        assert self.pins is not None
        while place_ns - self._end_ns >= 1:
            if self._flush_if_due(write_ns):
                continue
            wanted_ns = place_ns - self._end_ns
            if not self._is_in_flash:
                wanted_ns = min(wanted_ns, write_ns - self._queued_ns)
            block = self._compiler.fill(self._steady_kind, self.pins, wanted_ns)
            if len(block.data) == self.adapter.kind.packet_bytes and not block.can_cut:
                block = block.times(max(1, int(wanted_ns / block.ns)))
            if self.pins.pwms and self._needs_padding(block):
                # Periods fill the packet with no gap in the PWM, which padding would leave.
                block = self._compiler.top_up(self._kind, self.pins, self._writes.room) or block
            self._queue(block)

    def _reach(self, place_ns: float) -> None:
        """Queue all the way to this place."""
        self._run_to(place_ns)
        if self._strobe and place_ns > self._end_ns:
            self._queue(self._compiler.pause(self._kind, self.pins, place_ns - self._end_ns))

    # The strobe.

    def _start_strobe(self, wave: Waveform) -> None:
        divisor, row = self._compiler.strobe_timing(self.adapter.kind, *(s.ns for s in wave.loop))
        kind = self.adapter.kind._replace(strobe_divisor=divisor)
        self._strobe = _Strobe(kind, wave, row, self._clock_ns)
        self._use_divisor(divisor)

    def _join_strobe(self, wave: Waveform) -> bool:
        """Add the waveform's flashes to the strobe, and return True, if it is the next chunk."""
        strobe = self._strobe
        if not (strobe and wave.flashes):
            return False
        if (wave.mask, wave.loop) != (strobe.wave.mask, strobe.wave.loop):
            return False
        if not strobe.left:
            strobe.due_ns = max(strobe.due_ns, self._clock_ns)
        strobe.left += wave.flashes
        return True

    def _end_strobe_for(self, waves: tuple[Waveform, ...], mask: int) -> None:
        """Take these waveforms' pins out of the strobe. Its other pins go on flashing."""
        strobe = self._strobe
        if not strobe:
            return
        if waves[0].flashes:  # a port plays one strobe at a time
            self._finish_strobe()
            if strobe.wave.mask & mask:
                self._run_to(self._zero_ns + strobe.due_ns)
            return
        strobe.wave = strobe.wave.without(mask)
        if not strobe.wave.loop_mask:
            self._strobe = None
        elif any(wave.loop for wave in waves):  # PWM leaves no room for a strobe
            self._finish_strobe()

    def _finish_strobe(self) -> None:
        """Queue all its flashes, and forget it."""
        strobe = self._strobe
        if strobe and strobe.left:
            last_ns = strobe.due_ns + (strobe.left - 1) * strobe.wave.period_ns
            self._run_to(self._zero_ns + last_ns + 2)
        self._strobe = None

    def _make_room(self, ns: float) -> None:
        """Play first any flash that a block of this length would delay."""
        strobe = self._strobe
        if strobe and strobe.left:
            start_ns = max(self._end_ns, self._zero_ns + self._clock_ns)
            flash_ns = self._zero_ns + strobe.due_ns
            slack_ns = strobe_tolerance_ns(strobe.wave.loop[1].ns) / 4
            if flash_ns + slack_ns < start_ns + ns + CHANGE_NS:
                self._run_to(flash_ns + 2)

    def _flash(self, strobe: _Strobe, count: int) -> None:
        self._use_divisor(strobe.kind.strobe_divisor)
        due_ns = self._zero_ns + strobe.due_ns
        if due_ns > self._end_ns:
            self._queue(self._compiler.pause(strobe.kind, self.pins, due_ns - self._end_ns))
        # The next dark time may make up for a late flash, but only well within its tolerance.
        self._move_clock_if_past(due_ns + strobe_tolerance_ns(strobe.wave.loop[1].ns) / 4)
        self._queue(self._compiler.flashes(strobe.kind, self.pins, strobe.wave, count))
        strobe.left -= count
        strobe.due_ns += count * strobe.wave.period_ns

    # Blocks and writes.

    def _queue(self, block: Block) -> None:
        self._use_divisor(block.divisor)
        self._append(block)

    def _append(self, block: Block) -> None:
        """Queue a block, and leave the clock's divisor as it is."""
        if self._needs_padding(block):
            room = self._writes.room
            self._append(self._compiler.padding(self._kind, self.pins, room, self._divisor))
        if block.data:
            self._writes.add(block)
            self._meter.queue(block)
            self._end_ns += block.ns

    def _needs_padding(self, block: Block) -> bool:
        """Tell whether a part-filled packet would end the write in mid-flash."""
        return not self._writes.can_join(block) and self._is_in_flash

    def _use_divisor(self, divisor: int) -> None:
        if divisor != self._divisor:
            self._set_divisor(divisor)
            self._divisor = divisor

    def flush(self) -> None:
        self._is_flush_owed = self._is_in_flash
        if not self._is_flush_owed:
            self._send()

    def sync(self) -> None:
        """Have the next wait send all. A change that went alone would end before the next write."""
        self._is_flush_owed = True

    def _flush_if_due(self, write_ns: int) -> bool:
        """Flush if enough is queued, which is less when a flush is owed. Return whether it did."""
        enough_ns = _BRIDGING_WRITE_NS if self._is_flush_owed else write_ns
        if self._queued_ns < enough_ns or self._is_in_flash:
            return False
        self.flush()
        return True

    def _send(self) -> None:
        """Write all that is queued."""
        self._count_stall(self._take_gap_ns())
        if writes := self._writes.take():
            self._has_written = self._has_played
            self._written_ns = self._end_ns
            for data in writes:
                self._port.write(data)
            self._meter.wrote(time.perf_counter_ns())
        self._was_streaming = self.is_streaming

    def _take_gap_ns(self) -> int:
        """Return for how long the adapter has stood empty since this was last asked."""
        gap_ns = self._meter.take_gap_ns(time.perf_counter_ns())
        if self._was_streaming:
            self.stalled_ns += gap_ns
        return gap_ns

    def _count_stall(self, gap_ns: int) -> None:
        """Count a gap as lost, unless the port had nothing to play."""
        if self._has_written or self._was_streaming:
            self.lost_ns += gap_ns
        if self._has_written:
            self._behind_ns += gap_ns

    def _drive(self, mask: int) -> None:
        """Make these pins outputs, if a block cannot do that."""

    @abstractmethod
    def _enter_mode(self) -> None: ...

    @abstractmethod
    def _set_divisor(self, divisor: int) -> None: ...

    @abstractmethod
    def _confirm_end(self) -> None:
        """Return when all so far has played and has been read back. PWM goes on meanwhile."""
