"""Collect the waveforms of requests, for --trace and --show.

The ports' own player plays each request again, here, on a transport that sends nothing. So a dry
run gets the same trace as a real one, a stream never waits for a trace, and an effect in the
background can be drawn to its end.
"""

import math
from collections.abc import Iterable, Mapping
from functools import partial

from ledctl import protocol
from ledctl.capture.track import MAX_PLANNED_CHANGES, Cue, Track, planned_track
from ledctl.common.waveform import Step, Waveform
from ledctl.core.player import Job, Player
from ledctl.core.request import Request
from ledctl.core.step import Move
from ledctl.core.world import World
from ledctl.leds.lookup import LedConfig
from ledctl.leds.saved import SavedPort, expected_output
from ledctl.protocol import Lines, Setting
from ledctl.transport.adapter import Adapter
from ledctl.transport.base import Transport
from ledctl.transport.pins import Pins

MAX_CUES = 100_000
# A drawing cannot show as much as a file can hold, and somebody is waiting for it.
_MAX_DRAWN_CUES = 10_000
# Of a request that is too long to draw whole, this much PWM is beginning enough.
_MAX_DRAWN_CHANGES = 200_000
# So that a decoder has something to measure.
LEAD_PERIODS, TAIL_PERIODS = 4, 20


class _Silent(Transport):
    """A port that is connected to nothing, and whose waits take no time."""

    is_virtual = True

    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        for wave in waves:
            self.pins = (self.pins or Pins()).after(wave)

    def wait(self, ns: int) -> None:
        pass

    def drain(self) -> None:
        pass

    def release(self) -> None:
        pass

    def close(self) -> None:
        pass


class Trace:
    def __init__(self, is_only_drawn: bool = False) -> None:
        self._is_only_drawn = is_only_drawn
        self._players: dict[str, Player] = {}
        self._before: dict[str, tuple[LedConfig, Setting | None]] = {}
        self._cues: dict[str, list[Cue]] = {}
        self._count = 0
        # When the next request starts, and when the last waveform can be told apart.
        self._start_ns = self._end_ns = 0

    @property
    def is_full(self) -> bool:
        return self._count >= MAX_CUES or (self._is_only_drawn and self._count >= _MAX_DRAWN_CUES)

    def add(
        self,
        ports: Iterable[tuple[Adapter, SavedPort]],
        request: Request,
        played_ns: int | None = None,
        dark_pins: Mapping[str, int] | None = None,
        ends_dark: bool = False,
    ) -> None:
        """Add a request, after those before it. With `played_ns`, it has played only so long.

        It was then cut short if there are `dark_pins`, which says what went dark on each port.
        """
        jobs = {}
        for adapter, saved in ports:
            player = self._player_for(adapter, saved)
            self._play_until(player, self._start_ns)
            jobs[adapter.key] = player.play(request, ends_dark=ends_dark)
        end_ns = math.inf if played_ns is None else self._start_ns + played_ns
        for key, job in jobs.items():
            player = self._players[key]
            self._play_until(player, end_ns, job)
            if dark_pins is not None:
                player.cut_short(job, dark_pins[key])
                self._play_until(player, math.inf, job)
        if not self.is_full:
            ends_ns = [job.start_ns + job.played_ns for job in jobs.values()]
            self._end_ns = max(self._end_ns, self._start_ns + (played_ns or 0), *ends_ns)
        self._start_ns = self._end_ns

    def _player_for(self, adapter: Adapter, saved: SavedPort) -> Player:
        if adapter.key not in self._players:
            transport = _Silent(adapter, force=False)
            transport.pins = saved.pins
            on_move = partial(self._add_move, adapter.key)
            self._players[adapter.key] = Player(World.of(adapter, saved), transport, on_move)
        return self._players[adapter.key]

    def _play_until(self, player: Player, end_ns: float, job: Job | None = None) -> None:
        """Play up to this time, or until the job has no more to do."""
        while player.clock_ns < end_ns and not self.is_full:
            if job and job.is_over:
                return
            player.step(longest_ns=end_ns - player.clock_ns)

    def _add_move(self, key: str, start_ns: int, move: Move) -> None:
        if not move.makes_way:
            for timed in move.waves:
                self._add_wave(key, move, start_ns + timed.start_ns, timed.wave)

    def _add_wave(self, key: str, move: Move, at_ns: int, routed: Waveform) -> None:
        led = move.change.entry.led
        label, to_signals = f"{key} {led.wired.label}", led.wired.wiring.to_signals
        once, loop = (
            tuple(step._replace(levels=to_signals(step.levels)) for step in steps)
            for steps in (routed.once, routed.loop)
        )
        wave = routed._replace(signals=led.chip.signals, once=once, loop=loop)
        if wave.flashes:  # a track's loops run until the next cue
            wave = Waveform(wave.signals, tuple(wave.steps(wave.flashes)))
        self._before.setdefault(label, (led, move.previous))
        self._cues.setdefault(label, []).append(Cue(at_ns, wave))
        self._count += max(1, routed.flashes)
        rest_ns = protocol.rest_ns(led.chip, move.change.setting)
        self._end_ns = max(self._end_ns, at_ns + max(wave.duration_ns, wave.lead_ns + rest_ns))

    def _finish_effects(self) -> None:
        """Follow each effect in the background to its end, or for two rounds if it has none."""
        for player in self._players.values():
            for job in list(player.jobs):
                if job.effect and job.is_in_background:
                    is_endless = math.isinf(job.effect.length_ns)
                    end_ns = job.start_ns + 2 * job.effect.period_ns if is_endless else math.inf
                    self._play_until(player, end_ns, job)

    def tracks(self) -> list[Track]:
        """One for each LED. Each starts with a stretch of what its pins did before."""
        self._finish_effects()
        leads = {
            label: _standing(led, previous, self._cues[label][0].wave)
            for label, (led, previous) in self._before.items()
        }
        lead_ns = max((wave.duration_ns for wave in leads.values()), default=0)
        tail_ns = max(
            (cue.wave.period_ns for cues in self._cues.values() for cue in cues), default=0
        )
        end_ns = lead_ns + self._end_ns + TAIL_PERIODS * tail_ns
        most = _MAX_DRAWN_CHANGES if self._is_only_drawn and self.is_full else MAX_PLANNED_CHANGES
        tracks = []
        for label, (led, previous) in self._before.items():
            cues = [Cue(0, leads[label])]
            cues += [Cue(lead_ns + at_ns, wave) for at_ns, wave in self._cues[label]]
            known = (
                expected_output(led.chip, previous) if previous and not previous.freq_hz else None
            )
            name = led.name or led.chip.id
            if sum(name in (other.name, other.chip.id) for other, _ in self._before.values()) > 1:
                name = led.wired.label
            tracks.append(
                planned_track(name, led.chip, led.wired.full_ma, known, cues, end_ns, most)
            )
        return tracks


def _standing(led: LedConfig, previous: Setting | None, first: Waveform) -> Waveform:
    """What the signals do while the LED stays at `previous`."""
    chip, wiring = led.chip, led.wired.wiring
    if previous is None:
        levels = first.once[0].levels if first.once else first.last_levels
        return Waveform(chip.signals, (Step(levels, 0 if first.once else first.period_ns),))
    lines = Lines(wiring.tied("low", "high"), wiring.tied("high"))
    wave = protocol.encode(chip, previous, previous, lines)[-1]
    if wave.loop:
        return wave._replace(repeat_ns=LEAD_PERIODS * wave.period_ns)
    last = wave.once[-1]
    return wave._replace(once=(last._replace(ns=max(last.ns, protocol.rest_ns(chip, previous))),))
