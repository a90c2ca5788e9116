"""The mock adapter: plays waveforms into the device models, on a virtual clock."""

import logging
import math
import time
from contextlib import ExitStack

from ledctl.chips.signals import Output
from ledctl.common.waveform import Waveform
from ledctl.errors import AdapterFailedError, UsageError
from ledctl.models import MODELS
from ledctl.models.dimming import PwmModel
from ledctl.protocol import Setting, rest_ns
from ledctl.transport.adapter import Adapter
from ledctl.transport.base import Transport
from ledctl.transport.mock import board as mock_board
from ledctl.transport.mock.board import Board, Part
from ledctl.transport.pins import Pins
from ledctl.transport.schedule import Schedule
from ledctl.transport.wiring import WiredChip

# Enough for a model to see that the signal repeats.
MIN_PERIODS = 4
# Saving the board takes about this long, so it is not done for a shorter wait.
_SHORTEST_SEEN_NS = 1_000_000

_log = logging.getLogger("ledctl")


class _Watcher:
    """One chip's model. Its clock skips waits, and rests after a level until the model is sure."""

    def __init__(self, part: Part, signals: int) -> None:
        self._wiring, chip = part.wired.wiring, part.wired.chip
        self._model = MODELS[chip.family](chip, signals, 0, part.output)
        self._now_ns = 0.0
        if isinstance(self._model, PwmModel):
            self._model.full_ma = part.wired.full_ma

    @property
    def overshot(self) -> bool:
        return isinstance(self._model, PwmModel) and self._model.overshot

    @property
    def output(self) -> Output:
        return self._model.output

    def play(self, wave: Waveform, is_judged: bool) -> Output:
        model = self._model
        signals = {step.levels: self._wiring.to_signals(step.levels) for step in wave.steps(1)}
        if model.settle_ns:
            model.settle_ns = max(model.settle_ns, 2 * wave.period_ns)
        for step in wave.steps(max(wave.periods, MIN_PERIODS)):
            model.feed(self._now_ns, signals[step.levels])
            self._now_ns += step.ns
        if not wave.loop:
            self._now_ns += model.settle_ns
            if model.chip.levels and signals[wave.last_levels]:
                self._now_ns += rest_ns(model.chip, Setting(level=1))
            model.finish(self._now_ns)
        model.timeline[:-1] = []
        if is_judged and model.violations:
            found = model.violations[0].message
            raise AdapterFailedError(
                f"the simulated {model.chip.name} saw a waveform out of spec: {found}. "
                "This is a bug in ledctl; please report it"
            )
        return model.output


def _agrees(found: Output, expected: Output) -> bool:
    if found.fraction is None or expected.fraction is None:
        return False
    # A waveform holds whole nanoseconds, so each of a period's two steps may be one out.
    slack = 2 * (expected.freq_hz or 0) / 1e9
    return (
        math.isclose(found.fraction, expected.fraction, abs_tol=slack + 1e-9)
        and math.isclose(found.freq_hz or 0, expected.freq_hz or 0, rel_tol=slack)
        and (found.level, found.row) == (expected.level, expected.row)
    )


class MockTransport(Transport):
    is_virtual = True

    def __init__(self, adapter: Adapter, force: bool) -> None:
        super().__init__(adapter, force)
        self._held = ExitStack()
        self._loaded: Board | None = None
        self._is_unsaved = False
        self._watchers: dict[str, _Watcher] = {}
        self._schedule = Schedule()

    @property
    def _board(self) -> Board:
        if self._loaded is None:
            board = self._held.enter_context(mock_board.changing(self.adapter.url))
            if board.connection_id != self.adapter.connection_id:
                self._held.close()
                raise AdapterFailedError(f"{self.adapter.url} was unplugged. Plug it in again")
            if self.pins is None:
                board.parts.clear()
                board.pins = Pins()
            self._loaded = board
        return self._loaded

    def look(self, pins: Pins, uncertain_pins: int) -> Pins | None:
        actual = mock_board.load(self.adapter.url).pins
        if actual is None or (actual.levels ^ pins.levels) & pins.driven & ~uncertain_pins:
            return None
        return actual

    def attach(self, wired: WiredChip) -> None:
        board = self._board
        for label, part in list(board.parts.items()):
            if label != wired.label and part.wired.wiring.mask & wired.wiring.mask:
                del board.parts[label]
                self._watchers.pop(label, None)
        part = board.parts.setdefault(wired.label, Part(wired))
        part.wired = wired
        self.pins = board.pins = board.pins or Pins()

    def expect(self, wired: WiredChip, output: Output) -> None:
        part = self._board.parts[wired.label]
        found = part.output
        if _agrees(found, output):
            part.forgot_level = False
        elif not part.forgot_level:
            raise AdapterFailedError(
                f"the simulated {wired.chip.name} took the waveform for {found}, not for {output}. "
                "This is a bug in ledctl; please report it"
            )

    def keep_real_time(self, is_wanted: bool) -> None:
        if self.is_virtual and is_wanted:
            self._schedule = Schedule()
        self.is_virtual = not is_wanted

    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        board = self._board
        if not self.is_virtual:
            self.lost_ns += self._schedule.add_change(time.perf_counter_ns())
        for wave in waves:
            # A model would take a strobe for PWM, so it sees only where the flashes end.
            seen = Waveform(wave.signals, wave.loop[1:]) if wave.flashes else wave
            for part in board.parts.values():
                if not part.wired.wiring.mask & ~wave.mask:
                    watcher = self._watcher(part)
                    part.output = watcher.play(seen, is_judged=not part.forgot_level)
                    part.overshot = watcher.overshot
            self.pins = board.pins = (board.pins or Pins()).after(wave)
        board.update_trips()

    def _watcher(self, part: Part) -> _Watcher:
        """The chip's model, which starts afresh if `ledctl mock` has cut its supply meanwhile."""
        label = part.wired.label
        watcher = self._watchers.pop(label, None)
        if watcher is None or watcher.output != part.output:
            watcher = _Watcher(part, self._board.signals_of(part))
        if not part.forgot_level:  # or it would remember faults that are not ledctl's
            self._watchers[label] = watcher
        return watcher

    def wait(self, ns: int) -> None:
        if not self.is_virtual:
            if ns >= _SHORTEST_SEEN_NS:
                self.flush()
            now_ns = time.perf_counter_ns()
            time.sleep(max(0, self._schedule.add_wait(now_ns, ns) - now_ns) / 1e9)

    def flush(self) -> None:
        """Save the board, and let `ledctl mock` have it."""
        try:
            self._held.close()
            self._loaded = self._loaded if self._is_unsaved else None
        except UsageError as error:  # a full disk stops no `off` on a real board either
            self._is_unsaved = True
            _log.warning("%s. So `ledctl mock` will show the board as it was", error)

    def drain(self) -> None:
        self.flush()
        self._schedule = Schedule()

    def release(self) -> None:
        self._board.parts.clear()
        self.pins = self._board.pins = None
        self.drain()

    def close(self) -> None:
        self.drain()
