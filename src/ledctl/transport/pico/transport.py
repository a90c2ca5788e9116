"""Play waveforms on a Pico, in batches that the board itself times."""

from bisect import insort
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ledctl.common.waveform import Waveform
from ledctl.errors import AdapterBusyError, AdapterFailedError
from ledctl.transport.adapter import Adapter, Kind
from ledctl.transport.base import SLICE_NS, Transport
from ledctl.transport.pico import timing
from ledctl.transport.pico.board import LONGEST_NS, Board, Order, Report, to_us
from ledctl.transport.pico.driver import PATIENCE_NS, Change, Driver
from ledctl.transport.pico.kind import GRAIN_NS, STROBE_GRAIN_NS
from ledctl.transport.pico.repl import CodeError, NoAnswerError, RawRepl
from ledctl.transport.pico.timing import LONGEST_READ_NS, READ_NS
from ledctl.transport.pins import Pins

# The nominal clock is this far ahead of the pins, which bounds the delay of Ctrl-C. A stall of
# the host that is nearly as long does not show.
AHEAD_NS = 6 * SLICE_NS
# In a long wait, a batch that only keeps time is sent this often.
PACE_NS = 2 * SLICE_NS
# The board reads a batch of this length within READ_NS.
MOST_WORDS = 80
# To keep flashes in one batch, it may grow to this length. They cannot overlap for long enough to
# need more, but a light that proves to be no flash may have any number of changes in it.
MOST_WORDS_IN_FLASH = 5 * MOST_WORDS
MOST_QUEUED = 32
# The first change of a run waits this long, so that it is as punctual as those after it.
START_NS = 400_000
# A strobe's next chunk is put into its state machine this long before it is due.
CHUNK_EARLY_NS = 3 * SLICE_NS
# The board is never further behind its clock than this, so an older hold is over for certain.
MOST_LATE_NS = 1_000_000_000

SHARED = (
    "another program's state machines or DMA are running where ledctl needs to. "
    "Stop them with --force"
)


class Queued(NamedTuple):
    """A change. Any that follows it by `flash_until_ns` may end a flash, and shares its batch."""

    at_ns: int
    change: Change
    flash_until_ns: int = -1

    @property
    def words(self) -> int:
        """Return its length, with room for the level that may have to follow it."""
        if self.flash_until_ns >= self.at_ns:
            return len(self.change) + timing.LEVEL_WORDS
        return len(self.change)


class Hold(NamedTuple):
    mask: int
    ns: int
    forget_at_ns: int


class Chunk(NamedTuple):
    """The latest part of a strobe."""

    wave: Waveform
    start_ns: int

    @property
    def end_ns(self) -> int:
        return self.start_ns + self.wave.hold_ns


def _words_in(changes: list[Queued]) -> int:
    return sum(len(each.change) for each in changes)


def _must_join(run: list[Queued], at_ns: int) -> bool:
    """Tell whether a change at this time must share a batch with these, if there is room."""
    last = run[-1]
    return at_ns <= max(last.at_ns, last.flash_until_ns) and _words_in(run) < MOST_WORDS_IN_FLASH


def _unbroken_runs(queue: list[Queued]) -> list[list[Queued]]:
    """Cut the queue wherever no short flash is under way, and some time passes."""
    runs: list[list[Queued]] = []
    for each in queue:
        if runs and _must_join(runs[-1], each.at_ns):
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


class PicoTransport(Transport):
    def __init__(self, adapter: Adapter, force: bool) -> None:
        super().__init__(adapter, force)
        self._board: Board | None = None
        self._is_just_opened = False
        self._report: Report
        self._driver: Driver
        self._queue: list[Queued] = []
        # The nominal time, and the time of the last order that was sent in this run.
        self._now_ns = 0
        self._sent_ns: int | None = None
        # By lowest pin, which is where the board notes when the waveform really played.
        self._holds: dict[int, Hold] = {}
        self._chunks: list[Chunk] = []
        # The nominal time up to which a short flash may be under way.
        self._flash_until_ns = -1
        self._is_sync_owed = False
        # How much of `lost_ns` the board has reported in this run.
        self._lost_in_run_ns = 0

    @property
    def ahead_ns(self) -> float:
        if self._board is None:
            return self._now_ns
        clock_ns = self._board.clock_ns
        if self._sent_ns is None:  # its clock starts when it has read the first batch
            clock_ns = -self._reading_ns(self._queue)
        # Changes that come too quickly for the board take longer than their nominal time.
        work_ns = self._board.work_ns + self._work_ns(self._queue)
        return max(work_ns, self._now_ns - clock_ns)

    def _reading_ns(self, changes: list[Queued]) -> int:
        """Return how long the board needs for these changes, if none of them has to wait."""
        if not changes:
            return 0
        return timing.work_ns(self._report.kind.sample_clock_hz, len(changes), _words_in(changes))

    def _work_ns(self, changes: list[Queued]) -> int:
        """Return how long the board needs to read these changes, and to play them."""
        if not changes:
            return 0
        return self._reading_ns(changes) + changes[-1].at_ns - changes[0].at_ns

    def _open(self) -> Board:
        """Without `force`, no register is written."""
        if self._board is None:
            repl = RawRepl(self.adapter, self.force)
            try:
                self._connect(board := Board(repl))
            except BaseException:
                repl.close()
                raise
            self._board, self._is_just_opened = board, True
        return self._board

    def _connect(self, board: Board) -> None:
        try:
            board.repl.knock()
            self._learn(board.greet())
        except NoAnswerError as error:
            if not self.force:
                raise AdapterFailedError(
                    f"{error.cause}, so it is running a program, or has hung. "
                    "Stop the program with --force, or replug the board"
                ) from None
        except CodeError:
            if not self.force:
                raise
        else:
            if not (self.force and self._driver.is_shared(for_strobes=True)):
                return
        board.restart()
        self._learn(board.greet())
        self._driver.clear_the_way()
        self._learn(board.report(self._driver.change.early))

    def _learn(self, report: Report) -> None:
        self._report, self._driver = report, Driver(report, self.pins or Pins())

    def examine(self) -> tuple[Report, bool]:
        """What the board is, and whether it is free to time pins."""
        self._open()
        return self._report, not self._driver.is_shared(for_strobes=True)

    def identify(self) -> Kind:
        report, is_free = self.examine()
        return report.kind._replace(counts_strobes=is_free)

    def look(self, pins: Pins, uncertain_pins: int) -> Pins | None:
        self._open()
        report = self._report if self._is_just_opened else self._ask()
        found, self._is_just_opened = Driver(report, pins), False
        if not (self._chunks or self._holds):
            self._report, self._driver = report, found
        if found.wrong_pins(pins) & ~uncertain_pins:
            return None
        # PWM that a killed command left runs on, at a timing that nobody knows.
        known = pins.without(uncertain_pins)._replace(driven=pins.driven & ~uncertain_pins)
        return known.driving(uncertain_pins & found.steady, report.levels)

    def prepare(self, driven: int, low: int) -> None:
        self._open()

    def check_attached(self) -> None:
        if self._board:
            self._board.repl.check_attached()

    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        self._open()
        pins = self.pins or Pins()
        for wave in waves:
            before, pins = pins, pins.after(wave)
            # Levels need no timing, nor does PWM that goes on as it is. So nothing stops an `off`.
            is_timed = wave.flashes or timing.is_train(wave) or set(pins.pwms) - set(before.pwms)
            if is_timed and self._driver.is_shared(for_strobes=bool(wave.flashes)):
                raise AdapterBusyError(f"{self.adapter.url} cannot be used: {SHARED}")
        lit_ns = self._now_ns + sum(wave.lead_ns for wave in waves)
        self._flash_until_ns = lit_ns + flash_ns if flash_ns else -1
        new = [wave for wave in waves if not self._join_strobe(wave)]
        self._leave_strobes(sum(wave.mask for wave in new))
        self._start([wave for wave in new if not wave.lead_ns])
        for wave in new:
            if wave.lead_ns:
                self._lead_in(wave)
        self.pins = pins
        if len(self._queue) > MOST_QUEUED:
            self._send(self._now_ns)

    def _join_strobe(self, wave: Waveform) -> bool:
        """Whether it is the next chunk of a strobe, in which case it has been queued."""
        for index, last in enumerate(self._chunks):
            is_same = (last.wave.mask, last.wave.loop) == (wave.mask, wave.loop)
            if wave.flashes and is_same and self._now_ns <= last.end_ns:
                self._driver.add_chunk(wave)
                self._enqueue(min(self._now_ns, max(self._now_ns - CHUNK_EARLY_NS, last.start_ns)))
                self._chunks[index] = Chunk(wave, last.end_ns)
                return True
        return False

    def _leave_strobes(self, mask: int) -> None:
        """Take these pins out of any running strobe that has other pins too."""
        for index, chunk in enumerate(self._chunks):
            leaving = chunk.wave.loop_mask & mask
            is_part = 0 < leaving < chunk.wave.loop_mask
            if is_part and self._now_ns < chunk.end_ns:
                self._driver.leave_strobe(leaving)
                self._enqueue_edges()
                self._chunks[index] = chunk._replace(wave=chunk.wave.without(mask))

    def _start(self, waves: list[Waveform]) -> None:
        """Start levels, PWM and strobes at one instant."""
        if waves:
            strobes = sum(wave.flashes > 0 for wave in waves)
            self._make_way(sum(wave.mask for wave in waves), strobes)
            holds_ns = self._driver.start(waves)
            for wave, hold_ns in zip(waves, holds_ns, strict=True):
                if wave.flashes:
                    self._chunks.append(Chunk(wave, self._now_ns))
                self._hold(wave.mask, hold_ns)
            self._enqueue_edges()

    def _lead_in(self, wave: Waveform) -> None:
        """Play a waveform of several steps."""
        if not timing.is_train(wave):
            for step in wave.once:
                self._start([Waveform(wave.signals, (step,))])
                self._now_ns += step.ns
            self._now_ns -= 0 if wave.loop else wave.hold_ns
        else:
            self._make_way(wave.mask)
            self._driver.train(wave)
            self._hold(wave.mask, 0 if wave.loop else wave.hold_ns)
            self._enqueue_edges()
            self._now_ns += wave.lead_ns
        if wave.loop:
            self._start([wave._replace(once=())])

    def _make_way(self, mask: int, strobes: int = 0) -> None:
        """Wait out the holds on these pins, and their strobes if those are over.

        A strobe that is not over is left for the driver to cut short.
        """
        for pin, hold in list(self._holds.items()):
            if hold.mask & mask:
                del self._holds[pin]
                if self._now_ns < hold.forget_at_ns:
                    self._driver.change.add(Order.HELD, to_us(hold.ns), pin, longest_ns=hold.ns)
        # Those on these pins go first, which may leave room enough for the new ones.
        self._chunks.sort(key=lambda each: (not each.wave.loop_mask & mask, each.end_ns))
        for chunk in list(self._chunks):
            is_over = chunk.end_ns <= self._now_ns
            is_crowded = len(self._chunks) + strobes > timing.MOST_STROBES
            if chunk.wave.loop_mask & mask or (is_over and is_crowded):
                self._chunks.remove(chunk)
                if is_over:
                    self._driver.end_strobe(chunk.wave)

    def _hold(self, mask: int, ns: int) -> None:
        if ns:
            pin, ns = timing.lowest_pin(mask), min(ns, LONGEST_NS)
            self._holds[pin] = Hold(mask, ns, self._now_ns + ns + MOST_LATE_NS)
            self._driver.change.add(Order.PLAYED, pin)

    def _enqueue_edges(self) -> None:
        """Queue a change that moves pins now. If it is late, it moves the board's clock too."""
        leeway_ns = STROBE_GRAIN_NS if self._has_flashes_to_come else GRAIN_NS
        self._driver.change.timed[:0] = Order.LEEWAY.words(to_us(leeway_ns))
        self._enqueue(self._now_ns)

    def _enqueue(self, at_ns: int) -> None:
        self._is_just_opened = False
        change, self._driver.change = self._driver.change, Change()
        flash_until_ns = self._flash_until_ns if self._is_in_flash else -1
        insort(self._queue, Queued(at_ns, change, flash_until_ns), key=lambda each: each.at_ns)

    @property
    def _is_in_flash(self) -> bool:
        """Tell whether a short flash may be under way. Beside a strobe, none is held back."""
        return not self._has_flashes_to_come and self._now_ns <= self._flash_until_ns

    @property
    def _has_flashes_to_come(self) -> bool:
        return any(self._now_ns < chunk.end_ns for chunk in self._chunks)

    @property
    def _is_strobing(self) -> bool:
        """Tell whether a strobe has flashes to come, or may yet get its next chunk."""
        return any(self._now_ns <= chunk.end_ns for chunk in self._chunks)

    def wait(self, ns: int) -> None:
        for start_ns in range(0, ns, SLICE_NS):
            if self._is_sync_owed:
                self.sync()
            self._now_ns += min(ns - start_ns, SLICE_NS)
            # What comes next may have to share a batch with the latest changes, or go before them.
            until_ns = self._now_ns - (CHUNK_EARLY_NS if self._is_strobing else READ_NS)
            self._send(until_ns)
            next_ns = self._queue[0].at_ns if self._queue else self._now_ns
            pace_ns = min(until_ns, next_ns - LONGEST_READ_NS)
            if pace_ns - (self._sent_ns or 0) >= PACE_NS:
                self._send_batch([Queued(pace_ns, Change())])
            self._open().await_batches(self._now_ns, AHEAD_NS)

    def _batches(self) -> Iterator[list[Queued]]:
        """Cut the queue wherever the board has the time to read the next batch.

        A batch is also cut when it is full, or before it grows too long to be read in time. No cut
        comes in a short flash. The last batch is left out while one may be under way.
        """
        runs = _unbroken_runs(self._queue)
        if not runs:
            return
        reading_ns = partial(timing.batch_ns, self.identify().sample_clock_hz)
        batch = list(runs[0])
        words = _words_in(batch)
        if self._sent_ns is None:
            # The first change is read before the board's clock starts.
            words -= len(batch[0].change)
            time_to_read_ns = LONGEST_READ_NS
        else:
            time_to_read_ns = batch[0].at_ns - self._sent_ns
        for run in runs[1:]:
            gap_ns = run[0].at_ns - batch[-1].at_ns
            run_words = _words_in(run[:-1]) + run[-1].words
            is_late = reading_ns(words) > time_to_read_ns
            would_be_late = reading_ns(words + run_words) > time_to_read_ns
            if is_late:
                # Its board is behind already. A cut costs some time, and wins the gap for reading.
                must_cut = words >= MOST_WORDS or gap_ns > reading_ns(0)
            else:
                is_full = words >= MOST_WORDS and run[0].at_ns - batch[0].at_ns > LONGEST_READ_NS
                must_cut = would_be_late or is_full
            if must_cut or gap_ns >= reading_ns(run_words):
                yield batch
                batch = []
                words = 0
                time_to_read_ns = gap_ns
            batch += run
            words += _words_in(run)
        is_in_flash = self._now_ns <= batch[-1].flash_until_ns
        if not is_in_flash or _words_in(runs[-1]) >= MOST_WORDS_IN_FLASH:
            yield batch

    def _send(self, until_ns: int) -> None:
        for batch in list(self._batches()):
            if batch[-1].at_ns > until_ns:
                break
            del self._queue[: len(batch)]
            self._send_batch(batch)

    def _send_batch(self, batch: list[Queued]) -> None:
        board, words, began_ns = self._open(), [], self._sent_ns or 0
        for at_ns, change, _ in batch:
            words += change.early
            sent_ns = self._sent_ns
            if sent_ns is None:
                words += Order.START.words()
                sent_ns = -START_NS
                board.note_clock(sent_ns - self._reading_ns(batch))
                self._lost_in_run_ns = 0
            self._sent_ns = max(at_ns, sent_ns)
            words += Order.DUE.words(to_us(self._sent_ns) - to_us(sent_ns)) + change.timed
        assert self._sent_ns is not None
        takes_ns = self._sent_ns - began_ns + sum(each.change.longest_ns for each in batch)
        board.send(words, self._sent_ns, self._work_ns(batch), (takes_ns + PATIENCE_NS) / 1e9)

    def flush(self) -> None:
        """While a strobe runs, the latest changes stay queued, for its next chunk to overtake."""
        if self._queue and not self._is_strobing:
            self._send(self._now_ns)

    def sync(self) -> None:
        """While a strobe runs this does nothing: to wait for the board would leave a gap in it.

        During a short flash it is put off until a later `wait`.
        """
        self._is_sync_owed = self._is_in_flash
        if self._is_sync_owed:
            self.flush()
        elif (self._queue or self._sent_ns is not None) and not self._is_strobing:
            self._driver.settle()
            self._confirm(self._ask(self._queue[-1].at_ns if self._queue else self._sent_ns))

    def drain(self) -> None:
        self._is_sync_owed = False
        if not (self._queue or self._now_ns or self._sent_ns is not None):
            self.late_ns = 0
            return
        self._open()
        self._driver.settle()
        running = sum(each.wave.mask for each in self._chunks if self._now_ns < each.end_ns)
        self._make_way(~running)
        report = self._ask(self._now_ns)
        self._chunks = [Chunk(wave, start_ns - self._now_ns) for wave, start_ns in self._chunks]
        self._now_ns, self._sent_ns, self.late_ns = 0, None, report.late_ns
        self._confirm(report)
        if not self._chunks:
            self._learn(report)

    def read_pins(self) -> int:
        """The pins' levels at the nominal time, whatever holds there are."""
        return self._ask(self._now_ns).levels

    def _ask(self, at_ns: int | None = None) -> Report:
        """Send all that is queued, and then have the board report."""
        if at_ns is None and not self._queue:
            return self._open().report([])
        self._flash_until_ns = -1
        self._driver.change.start_timing()
        self._driver.change.add(Order.REPORT, 0)
        self._enqueue(self._now_ns if at_ns is None else at_ns)
        self._send(self._now_ns)
        report = self._open().read_report()
        self._open().note_clock(self._sent_ns or 0)
        self.lost_ns += report.stalled_ns - self._lost_in_run_ns
        self._lost_in_run_ns = report.stalled_ns
        return report

    def _confirm(self, report: Report) -> None:
        pins = self.pins or Pins()
        if wrong := Driver(report, pins).wrong_pins(pins):
            names = (name for bit, name in enumerate(self.adapter.kind.pins) if wrong >> bit & 1)
            raise AdapterFailedError(
                f"{', '.join(names)} of {self.adapter.url} did not read back as driven. "
                "Look for a short, or another program that uses the pin"
            )
        if self._driver.has_stuck_train(report):
            raise AdapterFailedError(f"a pulse train on {self.adapter.url} did not end: {SHARED}")

    def release(self) -> None:
        board = self._open()
        self.drain()
        self._driver.release()
        self.pins, self._chunks = None, []
        self._learn(self._ask(self._now_ns))
        self._sent_ns = None
        board.repl.leave()

    def close(self) -> None:
        if self._board:
            self._board.repl.close()
        self._board, self._now_ns, self._sent_ns = None, 0, None
        self._queue, self._holds, self._chunks = [], {}, []
        self._flash_until_ns = -1
