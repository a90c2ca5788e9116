"""The owner of a port: it alone touches the transport and the saved state.

One thread drives it, by calling `handle` for each message and `work` in between. That is a thread
of the command, or the daemon. The owner gives each request to its player, has its saver keep the
state file true meanwhile, and turns off the LEDs whose time is up.
"""

import math
import time

from ledctl.common import clock, statefile
from ledctl.core.player import Job, Player
from ledctl.core.step import Move
from ledctl.core.world import World
from ledctl.errors import AdapterBusyError, AdapterFailedError, LedctlError, UsageError
from ledctl.leds.saved import SavedLed, SavedPort
from ledctl.session import store
from ledctl.session.messages import (
    Look,
    Message,
    Play,
    Played,
    Ready,
    Release,
    ReplyTo,
    Snapshot,
    Stall,
    Start,
    Stop,
)
from ledctl.session.saving import Saver
from ledctl.transport import locate, sysfs
from ledctl.transport.adapter import Adapter
from ledctl.transport.base import SLICE_NS
from ledctl.transport.pins import Pins

RESET = "another program has reset the adapter"
STOPPED = "the background process was stopped"
# How often it looks for ended processes.
_LOOK_AROUND_S = 0.1
# How often it asks a USB adapter whether that is still there.
_CHECK_ADAPTER_S = 1
# A stream costs CPU for each write, so it is fed in long ones. A command sends several messages in
# a row, and each would wait for such a write to end: for a while after one, they are short.
_QUIET_SLICE_NS = 2 * SLICE_NS
_HURRIED_SLICE_NS = SLICE_NS // 4
_HURRY_S = 0.05


class _Turn:
    """The request that has the port. Its `job` is None until it has been started."""

    def __init__(self, play: Play, reply: ReplyTo) -> None:
        self.play = play
        self.reply = reply
        self.job: Job | None = None
        self.is_abandoned = False
        # The transport's totals when the job started.
        self.stalled_ns = 0
        self.lost_ns = 0


class Owner:
    """Creating one moves no pin. It saves only while `lock` is in place.

    `daemon_token` is given to the owner in a daemon. `failure` says why it is no longer open.
    """

    def __init__(
        self,
        adapter: Adapter,
        saved: SavedPort,
        force: bool,
        lock: statefile.Lock,
        daemon_token: str | None = None,
    ) -> None:
        self.is_open = True
        self.failure: LedctlError | None = None
        self._is_in_daemon = daemon_token is not None
        self._turn: _Turn | None = None
        self._lookers: list[ReplyTo] = []
        # By label, the time and the transport's lost time when each LED was last set.
        self._streams: dict[str, tuple[float, int]] = {}
        # The mock's waits take no time, and its timers count them all the same.
        self._skipped_s = 0.0
        self._suspends = clock.SuspendWatch()
        self._next_look_s = 0.0
        self._hurry_until_s = 0.0
        self._next_check_s = time.monotonic() + _LOOK_AROUND_S
        self._transport = locate.transport_for(adapter, force)
        try:
            self._open(adapter, saved, lock, daemon_token)
        except BaseException:
            self._transport.close()
            raise

    def _open(
        self, adapter: Adapter, saved: SavedPort, lock: statefile.Lock, token: str | None
    ) -> None:
        transport = self._transport
        self.adapter = adapter._replace(kind=transport.identify())
        if saved.pins is not None:
            transport.resume(saved.pins, saved.uncertain_pins)
        self.was_reset = saved.pins is not None and transport.pins is None
        if self.was_reset:
            saved = saved.unknown(RESET)
        saved = saved._replace(pins=transport.pins, uncertain_pins=0)
        self._player = Player(World.of(self.adapter, saved), transport, self._on_move)
        self._saver = Saver(saved, self._player, transport, lock, token, self._turn_off_overdue)
        if self.was_reset:
            self.save()
        if self._is_in_daemon:
            transport.prepare(0, 0)

    # Messages.

    def handle(self, message: Message, reply: ReplyTo) -> None:
        """The reply comes now or later. It may be an error, for the caller to raise."""
        self.hurry()
        if not self.is_open:
            reply(self.failure or AdapterFailedError(STOPPED))
            return
        try:
            self._notice_suspend()
            match message:
                case Look():
                    self._look_around()
                    self._lookers.append(reply)
                    self._answer_lookers()
                case Play():
                    self._take_request(message, reply)
                case Start():
                    self._start_request()
                    reply(None)
                case Stop():
                    self._cut_short(message.dark_pins)
                    reply(None)
                case Release():
                    self._release()
                    reply(None)
                case _:
                    reply(None)
        except Exception as error:
            was_waiting = reply in self._lookers or (self._turn and self._turn.reply is reply)
            self._fail(error)
            if not was_waiting:
                reply(self.failure)

    def hurry(self) -> None:
        """Keep the stream's writes short, because more messages are likely to follow."""
        self._hurry_until_s = time.monotonic() + _HURRY_S

    def _take_request(self, play: Play, reply: ReplyTo) -> None:
        """Save that the request's LEDs are changing, so that none of its edges waits for a disk."""
        if self._turn:
            reply(AdapterBusyError(f"{self.adapter.url} is still busy with another command"))
            return
        self._turn = _Turn(play, reply)
        try:
            self._transport.prepare(play.needs.driven, play.needs.low)
            self._saver.begin_request(play.needs)
        except UsageError as refusal:
            self._turn = None
            reply(refusal)
            return
        if play.waits_for_start:
            reply(Ready())
        else:
            self._start_request()

    def _start_request(self) -> None:
        turn = self._turn
        if turn and not turn.job:
            turn.stalled_ns = self._transport.stalled_ns
            turn.lost_ns = self._transport.lost_ns
            play = turn.play
            turn.job = self._player.play(play.request, play.is_endless, play.ends_dark)
            self._saver.job = turn.job

    def _cut_short(self, dark_pins: int, reason: str | None = None) -> None:
        self._start_request()
        if self._turn and self._turn.job:
            self._player.cut_short(self._turn.job, dark_pins, reason)

    def _release(self) -> None:
        """Give the port back to the system, and forget what its LEDs were doing."""
        store.forget_settings(self.adapter.key)
        self._player.world = World(self.adapter.key, self.adapter.kind)
        self._transport.release()
        self._let_go()

    def save(self, must_succeed: bool = False) -> None:
        self._saver.save(must_succeed)

    def _let_go(self) -> None:
        """Let go of the port, and leave its pins and its saved state as they are."""
        self.is_open = False
        self._transport.close()

    def abandon(self, reason: str | None = None) -> None:
        """End the request of a caller that has died. Nothing may stay lit for nobody."""
        self._start_request()
        if self._turn and self._turn.job:
            self._turn.is_abandoned = True
            dependent = sum(entry.mask for entry in self._dependents())
            self._cut_short(dependent | self._player.blinking_pins(self._turn.job), reason)

    def close(self) -> None:
        """Finish what is under way, and let go. In a daemon, the LEDs that need it go off first."""
        if self.is_open:
            try:
                self._end()
            except Exception as error:
                self._fail(error)
        self._let_go()

    def _end(self) -> None:
        self._notice_suspend()
        if self._is_in_daemon:
            self.abandon()
            self._turn_off_dependents(STOPPED)
        else:
            self._cut_short(0)
        while self._player.jobs:
            self._step()
        self._saver.daemon_token = None
        kind = self.adapter.kind
        if kind.engine.volatile(self._player.world.pins) and not kind.simulated:
            self._saver.save_unknown("the background process that held its pins was stopped")
        elif self._is_in_daemon:
            self.save()

    def _fail(self, error: Exception) -> None:
        """Give up the port. An adapter's pins stay as they are, and a stream ends dark."""
        was_playing = bool(self._player.jobs or self._turn)
        if not isinstance(error, LedctlError):
            error = AdapterFailedError(f"internal error: {error!r}")
        elif isinstance(error, UsageError) and was_playing:  # too late for "nothing was sent"
            error = AdapterFailedError(str(error))
        self.failure = error
        waiting = self._lookers
        if self._turn:
            waiting.append(self._turn.reply)
        if was_playing or self._is_in_daemon:
            self._saver.save_unknown(str(error).partition(". ")[0])
        self._lookers = []
        self._turn = None
        self._player.jobs.clear()
        self._let_go()
        for reply in waiting:
            reply(error)

    # What is known.

    def _dependents(self) -> list[SavedLed]:
        return self._saver.known().dependents(self.adapter.kind)

    @property
    def is_needed(self) -> bool:
        return bool(self._player.jobs or self._turn or self._dependents())

    def _on_move(self, _start_ns: int, move: Move) -> None:
        label = move.change.entry.led.wired.label
        self._streams[label] = time.monotonic(), self._transport.stalled_ns

    def _snapshot(self) -> Snapshot:
        stalls = {}
        if self._transport.is_streaming:
            for label, (since_s, stalled_ns) in self._streams.items():
                lost_s = (self._transport.stalled_ns - stalled_ns) / 1e9
                stalls[label] = Stall(lost_s, time.monotonic() - since_s)
        effects = [entry for entry in self._player.world.leds if entry.effect]
        saved = self._saver.with_request_unknown().with_leds(effects)
        return Snapshot(self.adapter, saved, self._player.ends_in_ns(), stalls, self.is_needed)

    def _answer_lookers(self) -> None:
        """Answer once no LED is just going off by itself, so that the answer is true."""
        if self._turn and self._turn.is_abandoned:
            return  # the next command may have the lock already, and would find the port busy
        request = self._turn and self._turn.job
        if all(job is request or job.effect for job in self._player.jobs):
            while self._lookers:
                self._lookers.pop()(self._snapshot())

    def _end_turn(self, turn: _Turn, job: Job) -> None:
        self._turn = None
        self._saver.end_request()
        self._skipped_s = 0
        if job.error:
            turn.reply(job.error)
            return
        transport = self._transport
        moved_ns = transport.lost_ns - turn.lost_ns
        lost_ns = max(moved_ns, transport.stalled_ns - turn.stalled_ns)
        effect_ns = job.effect_ns + max(moved_ns, job.late_ns)
        turn.reply(Played(self._snapshot(), job.played_ns, effect_ns, lost_ns, job.was_cut_short))

    # What it does unasked.

    def work(self) -> float:
        """Take one short step. Return the seconds until there is more to do."""
        if not self.is_open:
            return 0
        try:
            self._notice_suspend()
            if time.monotonic() >= self._next_look_s:
                self._look_around()
            next_timer_s = self._turn_off_overdue()
            if self._player.jobs or self._saver.has_news:
                self._step(next_timer_s * 1e9)
            elif self._transport.is_streaming:
                is_hurried = time.monotonic() < self._hurry_until_s
                slice_ns = _HURRIED_SLICE_NS if is_hurried else _QUIET_SLICE_NS
                self._player.feed_stream(math.ceil(min(slice_ns, next_timer_s * 1e9)))
            else:
                self._check_adapter()
                return max(0.001, min(next_timer_s, self._next_look_s - time.monotonic()))
        except Exception as error:
            self._fail(error)
        return 0

    def _step(self, longest_ns: float = math.inf) -> None:
        player = self._player
        self._saver.keep_file_true()
        if player.jobs:
            before_ns = player.clock_ns
            player.step(longest_ns)
            if self._transport.is_virtual and self._turn:
                self._skipped_s += (player.clock_ns - before_ns) / 1e9
        turn = self._turn
        if turn and turn.job and turn.job.has_ended:
            self._saver.keep_file_true()
            self._end_turn(turn, turn.job)
        if self._lookers:
            self._answer_lookers()

    def _check_adapter(self) -> None:
        """A serial device shows its loss for free. USB is asked only by a daemon, and seldom."""
        if (self.adapter.device or self._is_in_daemon) and time.monotonic() >= self._next_check_s:
            period_s = _LOOK_AROUND_S if self.adapter.device else _CHECK_ADAPTER_S
            self._next_check_s = time.monotonic() + period_s
            self._transport.check_attached()

    def _turn_off_overdue(self) -> float:
        """Turn off the LEDs whose timers have run out. Return the seconds until the next does."""
        timed = [entry for entry in self._player.world.leds if entry.until and entry.setting]
        if not timed:
            return math.inf
        # An `off` has to be sent as much earlier as the port has signal queued.
        now_s = clock.now_s() + self._skipped_s + self._transport.ahead_ns / 1e9
        left_s = {entry: (entry.until or 0) - now_s for entry in timed}
        if overdue := [entry for entry in timed if left_s[entry] <= 0]:
            self._player.turn_off(overdue, None)
        return min((seconds for seconds in left_s.values() if seconds > 0), default=math.inf)

    def _look_around(self) -> None:
        """Notice the end of the processes that LEDs were to go off with."""
        self._next_look_s = time.monotonic() + _LOOK_AROUND_S
        leds = self._player.world.leds
        if orphans := [entry for entry in leds if entry.setting and entry.has_lost_its_process]:
            self._player.turn_off(orphans, None)
        self._turn_off_overdue()

    def _turn_off_dependents(self, reason: str) -> None:
        if lit := [entry for entry in self._dependents() if entry.until or not entry.is_dark]:
            self._player.turn_off(lit, reason)

    def _notice_suspend(self) -> None:
        """Forget the LEDs' levels if the computer has been suspended.

        Call this before any save, which would otherwise record the old levels as still true.
        """
        if self._suspends.has_slept() and not self.adapter.kind.simulated:
            self._after_suspend()

    def _after_suspend(self) -> None:
        """The chips may have lost their supply, so no LED is known until it has been set again.

        The request fails, and the LEDs that depend on this process go off.
        """
        player = self._player
        if self._turn:
            self.abandon()
            assert self._turn.job
            self._turn.job.error = AdapterFailedError(f"{sysfs.SUSPENDED}. Run the command again")
        transport = self._transport
        is_idle = not (player.jobs or transport.is_streaming)
        if is_idle and transport.pins and transport.look(transport.pins, 0) is None:
            # The adapter has lost its supply too, so the next change must reset it.
            transport.pins = None
            self._saver.is_mode_known = False
            player.world = player.world._replace(pins=Pins())
        dependent = [entry for entry in self._dependents() if entry.until or not entry.is_dark]
        unknown = [entry.unknown(sysfs.SUSPENDED) for entry in player.world.leds]
        player.world = player.world.with_entries(unknown)
        if dependent:
            player.turn_off(dependent, sysfs.SUSPENDED)
        self.save()
