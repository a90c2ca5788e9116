"""A board, an adapter and a virtual computer: what can be done there, and what it promises."""

import gc
import logging
import math
import os
import shlex
import shutil
import signal
import sys
import tempfile
from contextlib import closing
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import pytest

import ledctl
from ledctl import chips, cli
from ledctl.common import processes, statefile

from fakes.bench.board import BOARDS, NAMES, RESISTORS, Probe, config_of
from fakes.bench.computer import KILL, Computer
from fakes.bench.disk import Disk
from fakes.bench.ftdi import SERIALS
from fakes.bench.promise import Promise
from fakes.bench.user import DONE, REFUSED, Program
from fakes.bench.waiting import Thread

# Longer than the R1214Z takes to stand by.
WATCH_S = 0.06
# How late a LED may turn itself off.
GRACE_S = 0.35
# How long a daemon may take to notice a replug that the system does not show.
NOTICE_S = 1
# Nothing that is asked for here takes this long, unless it hangs.
HANG_S = 30
SIGNALS = {"kill": KILL, "interrupt": signal.SIGINT}
EVENTS = ("kill the daemon", "stop the daemon", "replug", "USB error")
# How long every process of ledctl gets no turn. Adapters hold less signal than either.
STALLS = {"stall briefly": 0.07, "stall": 0.3}
DATE_JUMPS = {"set the date ahead": 7200, "set the date back": -7200}
# Longer than any timer that the search sets.
SUSPEND_S = 2
DISK_FAULTS = {"fill the disk": "full", "mend the disk": None}
LOSSES = ("damage the state",)
# Windows removes no file that is open, and its locks need a folder that can be written.
if sys.platform != "win32":
    DISK_FAULTS["make the disk read-only"] = "read-only"
    LOSSES += ("delete the state",)
NEEDS_READ_ONLY = pytest.mark.skipif(
    sys.platform == "win32", reason="Windows cannot lock in a read-only folder"
)
# After these, nothing is left that could turn a LED off.
_ENDS_OF_TIMERS = {"kill the daemon", "freeze the daemon", "reboot", "USB error"}
NEEDS_PICO = pytest.mark.skipif(
    not find_spec("micropython_unix"),
    reason="MicroPython's Unix port has a wheel only for Linux on x86-64",
)


def play(board, *steps):
    """Each step is a method of Bench and its arguments. Returns the last status, by name."""
    with closing(Bench(board)) as bench:
        for method, *arguments in steps:
            getattr(bench, method)(*arguments)
            bench.check()
        return {name: promise.state for name, promise in bench.promises.items()}


class Bench:
    """Do something, then call `check`.

    A `mishap` is a count of a process's waits, and which of SIGNALS or EVENTS comes at the last.
    With "write" as its third item, it counts every process's USB writes, and a signal goes to the
    writer. `promises` are keyed by the board's parts, and so is each entry until it is moved.
    """

    def __init__(self, board_name):
        board = BOARDS[board_name]
        self.promises = {
            name: Promise(name, Probe(part, board.pulled_up)) for name, part in board.parts.items()
        }
        self._folder = tempfile.TemporaryDirectory(dir=Path.cwd())
        self._config = Path(self._folder.name, "ledctl.toml")
        self._entries = {name: self.promises[name] for name in NAMES}
        self._second_names = {}
        self._write_config()
        self._patch = patch = pytest.MonkeyPatch()
        patch.setenv("LEDCTL_CONFIG", str(self._config))
        patch.setenv("LEDCTL_STATE_DIR", str(self._config.with_name("state")))
        # A call waits 6 s for a daemon that hangs. Another thread's `off` must outlast that.
        patch.setenv("LEDCTL_WAIT", "8s")
        # Files are slow on Windows, and these answers never change.
        self._state = statefile.folder()
        self._disk = Disk(patch, self._state)
        patch.setattr(statefile, "folder", lambda: self._state.mkdir(exist_ok=True) or self._state)
        patch.setattr(chips, "find", cache(lambda name, base=None, find=chips.find: find(name)))
        patch.setattr(logging.getLogger("ledctl"), "filters", [self._hear])
        gc.disable()  # or the collector would choose when a dropped Led is closed
        self.computer = Computer(patch)
        self.adapter = board.adapter(self.computer, patch, board.pulled_up)
        self._has_two_adapters = board.parts["latched"].adapter is not None
        if not self._has_two_adapters:
            patch.setenv("LEDCTL_ADAPTER", self.adapter.name)
        self._checked_ns = self.computer.ns
        self._events = {}
        self._program = Program(self.computer, off_at_exit=False)

    def close(self):
        self.computer.power_off()
        self._patch.undo()
        self.adapter.close()
        gc.enable()
        self._folder.cleanup()

    def _write_config(self):
        parts = {name: promise.probe.part for name, promise in self._entries.items()}
        adapters = {
            name: f"ftdi://::{SERIALS[part.adapter]}/1"
            for name, part in parts.items()
            if part.adapter is not None
        }
        # Two entries on one pin are refused, unless they spell their adapter differently.
        for name, resistor in self._second_names.items():
            second = parts[name]._replace(max_ma=None)
            parts[f"{name}2"] = second.with_resistor(resistor) if resistor else second
            adapters[f"{name}2"] = adapters.get(name, self.adapter.name).replace("//:", "//ftdi:")
        self._config.write_text(config_of(parts, adapters), encoding="utf-8")

    def _hear(self, record):
        message = record.getMessage()
        for name, promise in self._entries.items():
            if name in message:
                promise.warnings[os.getpid()] += message
        return True

    def _promise_of(self, name):
        return self._entries[name.removesuffix("2")]

    def _is_about(self, state, promise):
        part = promise.probe.part
        return state.pins == part.pins and (
            part.adapter is None or SERIALS[part.adapter] in state.adapter
        )

    def _await(self, is_ready):
        has_come = self.computer.wait(is_ready, HANG_S)
        if self.computer.crashes:
            raise self.computer.crashes[0]
        assert has_come, "it hangs"

    def _arm(self, process, mishap):
        if mishap:
            count, what, *is_at_write = mishap
            if is_at_write:
                self.computer.write_trap = count, partial(self._strike_writer, what)
            elif what in SIGNALS:
                process.trap = count, partial(self.computer.send, SIGNALS[what], process.pid)
            else:
                process.trap = count, partial(self.happen, what)

    def _strike_writer(self, what, pid):
        if what not in SIGNALS:
            self.happen(what)
        elif any(daemon.pid == pid for daemon in self.computer.daemons):
            self.happen("kill the daemon" if what == "kill" else "stop the daemon")
        else:
            self.computer.send(SIGNALS[what], pid)

    # What is promised.

    def _promises_of(self, order):
        """An `off` also finds what a name has left lit, as far as `status` still knows of it."""
        if order.verb == "release":
            return [each for each in self.promises.values() if not each.probe.part.adapter]
        named = [self._promise_of(name) for name in order.names or NAMES]
        return named + [
            each
            for each in self.promises.values()
            if each.state and each not in named and (order.turns_off or not order.name)
            if not order.name or (each.state.name in order.names and each.state.on is not False)
            if not (order.name and each.may_light)  # another name has just taken it
        ]

    def _promise(self, order, code, off_at_exit=False):
        """Take in an order that has ended with this exit code, or with None if it was killed."""
        if code == REFUSED:
            return
        options = order.options
        for promise in self._promises_of(order):
            is_lit = promise.state and promise.state.on and not promise.state.effect
            may_be_left_out = order.keeps_the_mix and not is_lit
            is_done = code == DONE and not may_be_left_out
            is_certain = is_done and order.verb != "release" and bool(order.name or order.turns_off)
            promise.may_move = True
            promise.must_be_known = is_certain and not self._disk.fault
            promise.was_set |= is_certain
            is_endless = order.verb == "blink" and not options.keys() & {"count", "duration"}
            promise.blinks_on = is_done and is_endless and "background" in options
            promise.must_be_known &= promise.blinks_on or not is_endless  # it may not have begun
            if order.turns_off:
                promise.dark_from_s = 0 if is_done else promise.dark_from_s
                continue
            promise.dark_from_s, promise.may_light = None, True
            promise.dark_at_exit = is_certain and off_at_exit
            if is_done and order.verb == "set" and (timer_s := options.get("duration")):
                promise.dark_from_s = self.computer.monotonic() + timer_s + GRACE_S

    def _demand_off(self, order, code):
        assert code == DONE or not order.turns_off, f"something has stopped an off: {code}"

    def _let_all_move(self):
        for promise in self.promises.values():
            promise.may_move, promise.must_be_known, promise.told = True, False, None
            promise.blinks_on = False

    def _let_sweeps_end(self):
        for name in self._program.sweeps:
            self._promise_of(name).may_move = self._promise_of(name).may_return = True

    def _take_in_events(self):
        events, self._events = self._events, {}
        if events:
            self._let_all_move()
            self.computer.sleep(GRACE_S + NOTICE_S * ("restart the board" in events))
        for event in events.keys() & _ENDS_OF_TIMERS:
            for promise in self.promises.values():
                promise.dark_at_exit = False
                if (promise.dark_from_s or 0) > events[event]:
                    promise.dark_from_s = None

    def _wait_out_stalls(self):
        until_ns = max(each.stalled_until_ns for each in self.computer.processes.values())
        if until_ns > self._checked_ns:
            self.computer.sleep(max(0, until_ns - self.computer.ns) / 1e9 + WATCH_S)

    def status(self):
        """It waits for any timer that could end between the status and the look at the pins."""
        for _ in range(len(self.promises) + 1):
            start_ns = self.computer.ns
            states = self._finish(self.computer.start(ledctl.status))
            # One adapter may have been read long before another has answered.
            margin_s = 2 * WATCH_S + (self.computer.ns - start_ns) / 1e9
            if all(state.off_in_s is None or state.off_in_s > margin_s for state in states):
                return states
            self.computer.sleep(3 * WATCH_S)
        raise AssertionError(f"a timer is overdue: {states}")

    def check(self):
        self.adapter.fail_next_request(False)
        self.computer.write_trap = None
        self._wait_out_stalls()
        self._take_in_events()
        states = self.status()
        self.computer.sleep(WATCH_S)
        changes = cache(partial(self.adapter.changes, self._checked_ns, self.computer.ns))
        self._checked_ns = self.computer.ns
        for promise in self.promises.values():
            state = next((each for each in states if self._is_about(each, promise)), None)
            adapter = promise.probe.part.adapter
            seen = changes(adapter) if adapter else changes()
            promise.check(state, seen, self.computer.ns, can_save=not self._disk.fault)
            for pid in list(promise.warnings):  # a program is warned only once
                if not (processes.is_running(pid) or promise.may_change):
                    del promise.warnings[pid]

    # The command line.

    def _start(self, words, mishap=None):
        words = words + ["--adapter", self.adapter.name] * (words[0] == "release")
        process = self.computer.start(partial(cli.execute, words))
        self._arm(process, mishap)
        return process

    def _finish(self, process):
        self._await(lambda: not process.is_running)
        return process.result

    def close_leds(self):
        if self._program.process.holds_an_adapter:
            self._let_sweeps_end()
            self._in_program(self._program.close)
            self.check()

    def command(self, order, mishap=None):
        """The program closes its Leds first, unless this is an `off --force`."""
        if not order.options.get("force"):
            self.close_leds()
        code = self._finish(self._start(order.words, mishap))
        if not mishap:
            self._demand_off(order, code)
            assert code in (DONE, REFUSED), f"a command has failed for no reason: {code}"
        self._promise(order, code)
        return code

    def script(self, orders, mishap=None, off_at_exit=False):
        self.close_leds()
        if self._has_two_adapters:  # a script's offs cover only the adapters that it uses
            orders = [order._replace(name=order.name or " ".join(NAMES)) for order in orders]
        path = self._config.with_name("script.txt")
        lines = [f"{shlex.join(order.words)}\nwait 5ms" for order in orders]
        path.write_text("\n".join(lines), encoding="utf-8")
        code = self._finish(
            self._start(["run", str(path), *["--off-at-exit"] * off_at_exit], mishap)
        )
        for order in orders:
            self._promise(order, code, off_at_exit)
            for left in self._promises_of(order)[len(order.names) :] * self._has_two_adapters:
                left.must_be_known, left.was_set, left.dark_from_s = False, False, None
            if off_at_exit:
                self.computer.sleep(GRACE_S)
                for promise in self._promises_of(order) if order.name and code == DONE else ():
                    promise.dark_from_s, promise.dark_at_exit = 0, False
                    promise.blinks_on = False
        return code

    def queue(self, first, waiting, off):
        """Commands wait behind a long one, and then a forced `off` comes. All of them must fail."""
        self.close_leds()
        started = []
        for order in (first, *waiting):
            started.append(self._start([*order.words, "--wait=20s"]))
            self.computer.sleep(0.2)
        code = self._finish(self._start([*off.words, "--force"]))
        for order, process in zip((first, *waiting), started, strict=True):
            if not self.computer.wait(lambda: not process.is_running, 2):  # noqa: B023
                self.computer.send(signal.SIGINT, process.pid)
            self._promise(order, self._finish(process) or None)
        self._demand_off(off, code)
        self._promise(off, code)
        return [process.result for process in started]

    def overlap(self, first, after_s, second, event=None):
        """Start one command while another may be running. An endless one then gets Ctrl-C."""
        self.close_leds()
        running = self._start(first.words)
        self.computer.sleep(after_s)
        if event:
            self.happen(event)
        code = self._finish(self._start(second.words))
        if not self.computer.wait(lambda: not running.is_running, GRACE_S):
            self.computer.send(signal.SIGINT, running.pid)
        self._promise(first, self._finish(running))
        self._promise(second, code)
        self._demand_off(second, code)
        if first.options.get("foreground") and running.result != REFUSED:
            self._let_all_move()  # the others' PWM pauses as it moves to a background process
            for promise in self._promises_of(first):
                promise.dark_from_s = None if promise in self._promises_of(second) else 0

    # The user's program.

    def _in_program(self, job, mishap=None):
        program = self._program
        self._arm(program.process, mishap)
        program.jobs.append(job)
        self._await(lambda: program.codes or not program.process.is_running)
        return program.codes.pop() if program.codes else None

    def _after_call(self, order, code):
        self._promise(order, code, self._program.off_at_exit)
        for name, state in self._program.told.items() if code == DONE else ():
            if self._is_about(state, self._promise_of(name)):
                self._promise_of(name).told = state
        self._program.told.clear()
        if not self._program.process.is_running:
            self.restart_program(self._program.off_at_exit)
        return code

    def call(self, order, mishap=None):
        code = self._in_program(partial(self._program.call, order), mishap)
        if not mishap:
            self._demand_off(order, code)
        return self._after_call(order, code)

    def call_during_blink(self, blink, after_s, order):
        """The endless blink is in another thread. Closing its Led ends it, if the order has not."""
        program, codes = self._program, []

        def job():
            thread = Thread(
                self.computer, lambda: codes.append(program.attempt(program.call, blink))
            )
            thread.start()
            self.computer.sleep(after_s)
            try:
                program.call(order)
            finally:
                while thread.is_alive():  # it may not have begun yet
                    program.attempt(program.close)
                    thread.join(1)

        self._let_sweeps_end()
        code = self._in_program(job)
        self._promise(blink, codes[0], program.off_at_exit)
        self._demand_off(order, code)
        self._after_call(order, code)

    def sweep_on(self, order, mishap=None):
        was_sweeping = order.name in self._program.sweeps
        code = self._in_program(partial(self._program.sweep_on, order), mishap)
        if was_sweeping and order.name not in self._program.sweeps and code in (DONE, REFUSED):
            promise = self._promise_of(order.name)  # it is put back, which must undo no `off`
            promise.may_move = promise.may_return = True
            return code
        return self._after_call(order, code)

    def ask(self, name):
        assert self._in_program(partial(self._program.ask, name)) == DONE
        if self._is_about(state := self._program.told.pop(name), self._promise_of(name)):
            self._promise_of(name).told = state

    def abandon_sweeps(self):
        self._let_sweeps_end()
        self._in_program(self._program.sweeps.clear)

    def restart_program(self, off_at_exit, kill=False):
        self._let_sweeps_end()
        if kill:
            self.computer.send(KILL, self._program.process.pid)
        self._program.jobs.append(None)
        self._finish(self._program.process)
        self._take_in_events()
        for promise in self.promises.values():
            promise.may_move |= self._program.off_at_exit
            if promise.dark_at_exit:
                promise.dark_from_s, promise.dark_at_exit, promise.blinks_on = 0, False, False
                promise.may_light = True  # a sweep may put it back first
        if self._program.off_at_exit:
            self.computer.sleep(GRACE_S)
        self._program = Program(self.computer, off_at_exit)

    # The world.

    def happen(self, event):
        """A stall or a new date excuses nothing. After other events, any LED may have changed."""
        if event in STALLS:
            self.computer.stall_all(STALLS[event])
        elif event in DATE_JUMPS:
            self.computer.jump_date(DATE_JUMPS[event])
        else:
            self._disturb(event)

    def _disturb(self, event):
        self._events[event] = self.computer.monotonic()
        if event == "replug":
            self.adapter.replug()
        elif event == "suspend":  # Timers must still end on time.
            self.computer.suspend(SUSPEND_S)
        elif event == "unplug":
            self.adapter.unplug()
        elif event == "restart the board":
            self.adapter.restart()
        elif event == "USB error":
            self.adapter.fail_next_request(True)
        elif event == "reboot":  # in which the adapter keeps its power
            self.computer.reboot()
            self._program = Program(self.computer, self._program.off_at_exit)
        elif event in DISK_FAULTS:
            self._disk.fault = DISK_FAULTS[event]
        elif event == "delete the state":
            self._disk.fault = None
            for daemon in self.computer.daemons:  # nothing could find one that is frozen too
                daemon.is_frozen = False
            shutil.rmtree(self._state, ignore_errors=True)
        elif event == "damage the state":
            for path in self._state.glob("*.json"):
                path.write_text("{")
        else:
            for promise in self.promises.values():
                has_pwm = bool(promise.state and promise.state.freq_hz)
                promise.is_starved |= has_pwm and event == "freeze the daemon"
            for daemon in (each for each in self.computer.daemons if each.is_running):
                daemon.is_frozen = event == "freeze the daemon"
                if not daemon.is_frozen:
                    self.computer.send(KILL if "kill" in event else signal.SIGTERM, daemon.pid)

    def soft_reset(self):
        """Of a Pico, by another tool. It excuses nothing, unless a daemon has the port."""
        self.adapter.soft_reset()
        if any(daemon.is_running for daemon in self.computer.daemons):
            self._let_all_move()
            self.computer.sleep(1)  # a daemon notices only when it next speaks to the board

    def slow_the_disk(self, seconds):
        """From now on, each state file takes this long to write. That excuses nothing."""
        self.computer.disk_s = seconds

    def wait(self, seconds):
        self.computer.sleep(seconds)

    # Edits of the config. The program is started anew, so that it reads them.

    def _edit(self, name):
        self.restart_program(self._program.off_at_exit)
        self.check()
        return self._entries[name]

    def lower_limit(self, name, max_ma):
        promise = self._edit(name)
        part = promise.probe.part
        promise.old_limit_ma = promise.old_limit_ma or part.max_ma or math.inf
        promise.probe.part = part._replace(max_ma=min(max_ma, part.max_ma or math.inf))
        self._write_config()

    def change_resistor(self, name, which):
        """On the board too."""
        promise = self._edit(name)
        if promise.probe.part.chip in RESISTORS:
            promise.probe.part = promise.probe.part.with_resistor(which)
            promise.old_limit_ma = math.inf
            promise.most_ma = 0 if which == "impossible" else math.inf
            self._write_config()

    def add_second_name(self, name, resistor=None):
        """`name` with a 2 after it: an entry with no limit, and perhaps with a wrong resistor."""
        self._edit(name)
        self._second_names[name] = resistor
        self._write_config()

    def is_impossible(self, name):
        return not self._entries[name].most_ma

    def is_spare(self, part):
        return part in self.promises and self.promises[part] not in self._entries.values()

    def move_entry(self, name, part):
        """Give it the chip, pins and adapter of that part. An entry that had them gets its own."""
        old, new = self._edit(name), self.promises[part]
        self._entries = {n: old if each is new else each for n, each in self._entries.items()}
        self._entries[name] = new
        self._write_config()
