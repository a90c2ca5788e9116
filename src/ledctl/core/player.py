"""Run programs side by side on one port: ask each what is due, and play that on the transport.

The player takes one short step at a call, so that its caller can listen in between. Its clock is
the transport's, which runs a little ahead of the pins.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

from ledctl.common import clock
from ledctl.common.waveform import Waveform
from ledctl.core import goals, programs
from ledctl.core.orders import Order, Program, Show, ShutDown, Start, pause_before
from ledctl.core.request import Request, Wait
from ledctl.core.sender import Sender
from ledctl.core.step import Change, Move, shut_down_unreadable, step
from ledctl.core.world import World
from ledctl.errors import AdapterFailedError, LedctlError, UsageError
from ledctl.leds.saved import BLINK_ENDED, SavedLed, expected_output
from ledctl.transport.base import SLICE_NS, Transport

# No port holds more signal than this in its queue. A strobe is sent further ahead.
_QUEUED_NS = 6 * SLICE_NS
_QUEUED_STROBE_NS = 10 * SLICE_NS
# This far into a wait, whatever came before it has certainly reached the pins.
_SETTLED_NS = 250_000_000
# A job counts as changing its LEDs this long before it is due, which leaves time to save that.
_ABOUT_TO_CHANGE_NS = 250_000_000
# While a stream runs, programs are asked for at most so many orders in each stretch of signal.
_MOST_ORDERS = 50
_STRETCH_NS = 1_000_000
# Starting an effect is as much work as so many other orders.
_ORDERS_IN_A_START = 10


class Job:
    """A running program: a request's script, one of its effects, or an `off` of the owner's own.

    It has the LEDs on `pins` until another job takes them. An effect in the foreground has a
    `caller`, which sleeps meanwhile. `error` says why a job could not go on.
    """

    def __init__(self, player: "Player", due_ns: int, effect: Start | None = None) -> None:
        self.program: Program = iter(())
        self.effect = effect
        self.caller: Job | None = None
        self.pins = 0
        self.due_ns: float = due_ns
        self.start_ns = due_ns
        self.is_endless = False
        self.is_paused = False
        # It is over when its program is, and has ended when its last change has reached the pins.
        self.is_over = False
        self.has_ended = False
        self.error: LedctlError | None = None
        # Each LED's latest change by its pins, and the time at which the latest of all shows.
        self.last_changes: dict[int, Change] = {}
        self.shown_ns = due_ns
        # A script with `ends_dark` turns off the LEDs on `lit_pins` if it is cut short.
        self.ends_dark = False
        self.lit_pins = 0
        self.was_cut_short = False
        # How long it has played, and how long its last effect in the foreground took.
        self.played_ns = 0
        self.effect_ns = 0
        # How far the pins were behind the clock at its end.
        self.late_ns = 0
        # When its last change will have reached the pins, if the port cannot be drained.
        self.reaches_pins_ns: int | None = None
        self._player = player

    @property
    def world(self) -> World:
        return self._player.world

    def has(self, mask: int) -> bool:
        return bool(self.pins & mask)

    @property
    def is_in_background(self) -> bool:
        return self.effect is not None and self.effect.in_background

    @property
    def is_flashing(self) -> bool:
        return any(change.strobe for change in self.last_changes.values())


class Player:
    """`world` is what the LEDs will be doing once every change that has begun has played.

    `on_move` hears of each change as it begins, with the time from which its waveforms count.
    """

    def __init__(
        self, world: World, transport: Transport, on_move: Callable[[int, Move], None]
    ) -> None:
        self.world = world
        self.jobs: list[Job] = []
        self.finished_jobs = 0
        self.clock_ns = 0
        self._transport = transport
        self._on_move = on_move
        # The time from which the world's holds count.
        self._world_ns = 0
        self._sender = Sender(world.kind, transport)
        self._stretch_start_ns = 0
        self._orders_in_stretch = 0

    # What its owner can ask of it.

    def play(self, request: Request, is_endless: bool = False, ends_dark: bool = False) -> Job:
        job = self._new_job()
        job.program = programs.script(job, request)
        job.is_endless = is_endless
        job.ends_dark = ends_dark
        return job

    def turn_off(self, entries: Iterable[SavedLed], reason: str | None) -> None:
        """Turn these LEDs off now, and take them from whatever job has them."""
        self._darken(self._new_job(), [entry.turned_off(reason) for entry in entries])

    def cut_short(self, job: Job, dark_pins: int, reason: str | None = None) -> None:
        """End a request early. A blink's LEDs go back as they were, and `dark_pins` go dark.

        Their state gives the `reason` for that, if there is one.
        """
        if job.was_cut_short or job.has_ended:
            return
        job.was_cut_short = True
        job.is_endless = job.is_over = False
        job.reaches_pins_ns = None
        self._move_world_to(self.clock_ns)
        job.played_ns = self._world_ns - job.start_ns

        blinking = self.blinking_pins(job)
        backs: list[SavedLed] = []
        if (running := self._effect_of(job)) and running.effect:
            backs = [entry for entry in running.effect.if_cut_short if running.has(entry.mask)]
            self._return_to_caller(running)
        dark_pins &= job.pins
        if job.ends_dark:
            dark_pins |= job.lit_pins
        offs = [
            entry.turned_off(reason or (BLINK_ENDED if entry.mask & blinking else None))
            for entry in self.world.entries_on(dark_pins)
        ]
        job.program = self._ending(offs + [back for back in backs if not back.mask & dark_pins])
        job.due_ns = self._world_ns

    def _ending(self, entries: list[SavedLed]) -> Program:
        # A LED in a strobe counts as off, so putting it back would let its flash play to the end.
        if strobing := [entry for entry in entries if self._has_had_strobe(entry.mask)]:
            yield Show(tuple(Change(self.world.entry(entry.led)) for entry in strobing))
        yield from goals.put_back(self.world, entries)

    def _has_had_strobe(self, mask: int) -> bool:
        """Tell whether the latest change on these pins was a strobe."""
        changes = (job.last_changes.get(mask) for job in self.jobs)
        return any(change and change.strobe for change in changes)

    def is_changing(self, job: Job) -> bool:
        """Tell whether a request may be changing LEDs, as against resting in a long wait."""
        active = self._effect_of(job) or job
        if active.is_flashing or self._transport.is_virtual:
            return True
        has_settled = self.clock_ns - active.shown_ns >= _SETTLED_NS
        is_due_soon = active.due_ns - self.clock_ns <= _ABOUT_TO_CHANGE_NS
        return is_due_soon or not has_settled

    def blinking_pins(self, job: Job) -> int:
        """Return the pins of the blink that this request is playing in the foreground, if any."""
        running = self._effect_of(job)
        if running and running.effect and running.effect.name == "blink":
            return running.pins
        return 0

    def ends_in_ns(self) -> dict[int, float]:
        """Say when each LED's background effect ends, by the LED's pins."""
        ends_ns = {}
        for job in self.jobs:
            if job.effect and job.is_in_background:
                for entry in job.effect.entries:
                    if job.has(entry.mask):
                        ends_ns[entry.mask] = job.start_ns + job.effect.length_ns - self.clock_ns
        return ends_ns

    def step(self, longest_ns: float = math.inf) -> None:
        """Do what is due next, or wait a little for it, but no longer than `longest_ns`."""
        awake = [job for job in self.jobs if not job.is_paused]
        job = min(awake, key=_urgency, default=None)
        job_ns = job.due_ns if job else math.inf
        wave_ns = self._sender.next_due_ns
        rest_ns = min(job_ns, wave_ns) - self.clock_ns
        if rest_ns > 0:
            self._rest(min(rest_ns, longest_ns))
        elif job is None or wave_ns < job_ns or (job.is_over and wave_ns == job_ns):
            # Jobs come first at one instant, so that the waveforms of all of them go together.
            self.clock_ns = self._sender.send_next(self.clock_ns)
        elif not job.effect and self._is_starving_the_stream():
            job.due_ns = self.clock_ns + SLICE_NS
        else:
            self._ask(job)

    def wait(self, ns: int) -> None:
        self._transport.wait(ns)
        self.clock_ns += ns

    def feed_stream(self, ns: int) -> None:
        """Send so much more of the running PWM, while there is no job."""
        self.wait(ns)
        self._transport.flush()

    def pause(self, job: Job, is_paused: bool) -> None:
        """Hold a request back, or let it go on. If its time has passed, it goes on from now."""
        active = self._effect_of(job) or job
        active.is_paused = is_paused
        if not is_paused:
            active.due_ns = max(active.due_ns, self.clock_ns)

    # Time.

    def _rest(self, ns: float) -> None:
        # Playing for ever on a virtual clock would only heat the room.
        self._transport.keep_real_time(any(j.is_in_background or j.is_endless for j in self.jobs))
        if self._transport.is_virtual and math.isfinite(ns):
            self.wait(math.ceil(ns))
        elif self.jobs and all(job.is_in_background for job in self.jobs):
            # Each write costs CPU, and effects run for hours with nobody waiting for them.
            self.wait(math.ceil(min(ns, 2 * SLICE_NS)))
        else:
            self.wait(math.ceil(min(ns, SLICE_NS)))

    def _move_world_to(self, ns: int) -> None:
        if ns > self._world_ns:
            self.world = self.world.after(ns - self._world_ns)
            self._world_ns = ns

    def _is_starving_the_stream(self) -> bool:
        """Tell whether lines that take almost no time have kept the port waiting for too long."""
        if self.clock_ns - self._stretch_start_ns >= _STRETCH_NS:
            self._stretch_start_ns = self.clock_ns
            self._orders_in_stretch = 0
        return self._orders_in_stretch >= _MOST_ORDERS and self._transport.is_streaming

    # Jobs.

    def _new_job(self) -> Job:
        self._move_world_to(self.clock_ns)
        job = Job(self, self._world_ns)
        self.jobs.append(job)
        return job

    def _effect_of(self, caller: Job) -> Job | None:
        return next((job for job in self.jobs if job.caller is caller), None)

    def _ask(self, job: Job) -> None:
        """Carry out the job's next order. If that is refused or fails, only this job ends."""
        self._move_world_to(int(job.due_ns))
        self._orders_in_stretch += 1
        try:
            order = next(job.program, None)
            if order is not None:
                self._carry_out(job, order)
                return
        except UsageError as refusal:
            self._give_up(job, refusal)
            return
        except Exception as error:  # no order touches the transport, so the port is still sound
            self._give_up(job, AdapterFailedError(f"internal error: {error!r}"))
            return
        self._end(job)

    def _carry_out(self, job: Job, order: Order) -> None:
        if isinstance(order, Wait):
            job.due_ns += order.ns
        elif isinstance(order, Show):
            self._show(job, order)
        elif isinstance(order, ShutDown):
            self.world, wave = shut_down_unreadable(self.world, order.wiring)
            self._enqueue(self._world_ns, wave, job, None)
            job.pins |= order.wiring.mask
        else:
            self._start(job, order)

    def _show(self, job: Job, show: Show) -> None:
        changes = show.changes
        unchanged = show.unchanged
        if job.effect:  # it may have lost some of its LEDs to a later command
            changes = tuple(change for change in changes if job.has(change.mask))
            unchanged = tuple(entry for entry in unchanged if job.has(entry.mask))
        stepped = step(self.world, changes)
        self.world = stepped.world
        if unchanged:
            self.world = self.world.with_entries(unchanged)
            self._take(job, sum(entry.mask for entry in unchanged))
        for move in stepped.moves:
            self._begin(job, move)

    def _begin(self, job: Job, move: Move) -> None:
        change = move.change
        mask = change.mask
        self._take(job, mask)
        for timed in move.waves:
            self._enqueue(self._world_ns + timed.start_ns, timed.wave, job, move)
        job.last_changes[mask] = change
        job.shown_ns = self._world_ns + move.shows_ns
        if not change.setting.is_off and not job.effect:
            job.lit_pins |= mask
        if change.timer_ns:
            ends_in_ns = self._transport.ahead_ns + move.shows_ns + change.timer_ns
            until = clock.now_s() + ends_in_ns / 1e9
            self.world = self.world.with_entries([change.entry._replace(until=until)])
        self._on_move(self._world_ns, move)

    def _enqueue(self, due_ns: int, wave: Waveform, job: Job, move: Move | None) -> None:
        self._sender.add(due_ns, wave, move, partial(self._least_lit_ns, job))

    def _least_lit_ns(self, job: Job, lit_ns: int) -> float:
        """Return for how long a LED that this job has lit, at this time, is sure to stay so."""
        if job.effect and not job.is_over and not job.has_ended:
            return job.effect.effects[0].on_ns or math.inf
        script = job.caller or job
        if script.is_over:
            return math.inf
        active = self._effect_of(script) or script
        return active.due_ns - lit_ns

    def _take(self, job: Job, mask: int) -> None:
        """Give these pins to the job. An effect that is left with no LED ends."""
        if job.pins & mask == mask:
            return
        for other in list(self.jobs):
            if other is job or not other.has(mask):
                continue
            lost = [pins for pins in other.last_changes if pins & mask]
            other.pins &= ~(mask | sum(lost))
            for pins in lost:
                del other.last_changes[pins]
            if other.is_in_background and not other.pins:
                self.jobs.remove(other)
                other.is_over = other.has_ended = True
        job.pins |= mask

    def _start(self, caller: Job, start: Start) -> None:
        self._orders_in_stretch += _ORDERS_IN_A_START
        # Effects that replace one another quickly must not queue ever more changes for a chip.
        behind_ns = pause_before(self.world, start.mask, just_changed=0)
        job = Job(self, self._world_ns + behind_ns, start)
        job.program = start.program(job)
        self._take(job, start.mask)
        self.jobs.append(job)
        self.world = self.world.with_entries(start.entries)
        if start.in_background or start.name == "fade":
            caller.lit_pins |= start.mask
        if not start.in_background:
            job.caller = caller
            caller.due_ns = math.inf

    def _return_to_caller(self, job: Job) -> None:
        """End an effect in the foreground. Its LEDs go to the script that has waited for it."""
        caller = job.caller
        assert caller
        self.jobs.remove(job)
        job.has_ended = True
        caller.pins |= job.pins
        caller.last_changes |= job.last_changes
        caller.due_ns = job.due_ns
        caller.shown_ns = job.shown_ns
        caller.effect_ns = job.shown_ns - job.start_ns

    def _give_up(self, job: Job, refusal: LedctlError) -> None:
        """End a job whose next change is refused. Its LEDs go dark, and say why."""
        if job.caller:
            self._return_to_caller(job)
            job = job.caller
        job.program = iter(())
        job.is_endless = False
        if job.pins or job.lit_pins:  # it is too late for an error which says that nothing was sent
            job.error = AdapterFailedError(str(refusal))
        else:
            job.error = refusal
        reason = str(refusal).partition(". ")[0]
        entries = self.world.entries_on(job.pins | job.lit_pins)
        self._darken(job, [entry.turned_off(reason) for entry in entries])

    def _darken(self, job: Job, offs: list[SavedLed]) -> None:
        """Turn off each LED that can be. One that cannot is unknown from now on."""
        for off in offs:
            self._take(job, off.mask)
            try:
                self._show(job, Show((Change(off),)))
            except UsageError as refusal:
                self.world = self.world.with_entries([off.unknown(str(refusal))])

    def _end(self, job: Job) -> None:
        """End a job that has no more orders, once its last change has reached the pins."""
        if job.caller:
            self._return_to_caller(job)
        elif not job.is_over:
            # It is asked again when all else of this instant has been sent.
            job.is_over = True
            if not job.was_cut_short:
                job.played_ns = self._world_ns - job.start_ns
        elif ready_ns := self.world.ready_ns(job.pins):
            job.due_ns = self._world_ns + ready_ns
        elif len(self.jobs) > 1 and not self._has_reached_pins(job):
            job.due_ns = job.reaches_pins_ns or 0
        elif len(self.jobs) == 1 and self._is_timer_about_to_end():
            job.due_ns = self.clock_ns + SLICE_NS
        else:
            self._finish(job)

    def _is_timer_about_to_end(self) -> bool:
        """Tell whether a timer could run out while the port drains, which would delay its `off`."""
        timers = [entry.until for entry in self.world.leds if entry.until and entry.setting]
        if not timers or self._transport.is_virtual:
            return False
        drained_in_s = (self._transport.ahead_ns + _QUEUED_NS) / 1e9
        return any(0 < until - clock.now_s() < drained_in_s for until in timers)

    def _has_reached_pins(self, job: Job) -> bool:
        """Wait out the port's queue, since it cannot be drained while another job goes on."""
        if job.reaches_pins_ns is None:
            # A read-back can delay the other jobs, and nobody waits for a background effect.
            if not job.is_in_background:
                self._transport.sync()
            is_flashing = any(each.is_flashing for each in self.jobs)
            job.reaches_pins_ns = self.clock_ns + (_QUEUED_STROBE_NS if is_flashing else _QUEUED_NS)
        return self.clock_ns >= job.reaches_pins_ns

    def _finish(self, job: Job) -> None:
        transport = self._transport
        is_alone = len(self.jobs) == 1
        if is_alone:
            # A job that has lost its LEDs may have left waveforms behind.
            while math.isfinite(self._sender.next_due_ns):
                self.wait(max(0, int(self._sender.next_due_ns) - self.clock_ns))
                self.clock_ns = self._sender.send_next(self.clock_ns)
            self._sender.drain()
            job.late_ns = transport.late_ns
        for change in job.last_changes.values():
            entry = self.world.entry(change.entry.led)
            if entry.setting and not entry.effect:
                transport.expect(entry.led.wired, expected_output(entry.led.chip, entry.setting))
        # A stream's next write would wait for room in the adapter, and the caller need not.
        if not transport.is_streaming:
            transport.flush()
        self.jobs.remove(job)
        job.has_ended = True
        self.finished_jobs += 1


def _urgency(job: Job) -> tuple[float, int]:
    """Order the jobs by when they are due. At one instant, most effects go before scripts.

    A blink that has more to do goes after them: if a line ends it, its next flash must not begin.
    A job that is over comes last of all.
    """
    if job.is_over:
        return job.due_ns, 3
    if job.effect is None:
        return job.due_ns, 1
    if job.effect.name == "blink" and job.due_ns < job.start_ns + job.effect.length_ns:
        return job.due_ns, 2
    return job.due_ns, 0
