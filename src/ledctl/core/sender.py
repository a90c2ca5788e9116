"""Keep waveforms until they are due, and then give them to the transport.

The waveforms of one instant go together, as far as the port can play them so. The transport is
also told for how long a short flash may be under way.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from ledctl.common.waveform import Waveform
from ledctl.core.flashes import Flashes, begins_flash
from ledctl.core.step import Move, in_groups
from ledctl.transport.adapter import Kind
from ledctl.transport.base import Transport
from ledctl.transport.pins import Pins

# Given the time at which a LED lights, this says for how long it is sure to be left alone.
LeastLit = Callable[[int], float]


class _Queued(NamedTuple):
    """A waveform that waits for its time. `number` keeps those of one instant in order.

    It is a part of `move`. A chip whose file cannot be read is shut down with no move.
    """

    due_ns: int
    number: int
    wave: Waveform
    move: Move | None
    least_lit_ns: LeastLit


class Sender:
    """A queue of waveforms for one port. Its times are on the player's clock."""

    def __init__(self, kind: Kind, transport: Transport) -> None:
        self._kind = kind
        self._transport = transport
        self._queue: list[_Queued] = []
        self._numbers = itertools.count()
        self._flashes = Flashes()

    @property
    def next_due_ns(self) -> float:
        """The time of the next waveform, which is infinite if there is none."""
        return self._queue[0].due_ns if self._queue else math.inf

    def add(self, due_ns: int, wave: Waveform, move: Move | None, least_lit_ns: LeastLit) -> None:
        heapq.heappush(self._queue, _Queued(due_ns, next(self._numbers), wave, move, least_lit_ns))

    def send_next(self, now_ns: int) -> int:
        """Send the waveforms of the next instant. Return the time when their pulses have gone."""
        due_ns = self.next_due_ns
        due = []
        while self.next_due_ns == due_ns:
            queued = heapq.heappop(self._queue)
            due.append(queued)
            if queued.move:
                self._transport.attach(queued.move.change.entry.led.wired)
        if first := self._flash_ends_to_send_first(due, now_ns):
            self._play(first, now_ns)
            due = [queued for queued in due if queued not in first]
        return self._play(due, now_ns)

    def drain(self) -> None:
        """Return when all that has been sent has reached the pins. No flash goes on past that."""
        self._transport.drain()
        self._flashes = Flashes()

    @property
    def _pins(self) -> Pins:
        return self._transport.pins or Pins()

    def _flash_ends_to_send_first(self, due: list[_Queued], now_ns: int) -> list[_Queued]:
        """Pick the levels that end flashes, if they must not go with the rest of their instant.

        The rest could delay them. Or it begins the next flash, and a transfer must be able to end
        between the two.
        """
        if len(due) == 1:
            return []
        ends = [queued for queued in due if self._ends_timed_flash(queued, now_ns)]
        if not ends:
            return []
        slow = [queued for queued in due if self._comes_before_levels(queued, due)]
        begins_next = any(queued.move and begins_flash(queued.move) for queued in due)
        if slow or (begins_next and self._flashes.left_ns(now_ns)):
            return [queued for queued in ends if queued not in slow]
        return []

    def _ends_timed_flash(self, queued: _Queued, now_ns: int) -> bool:
        if not (queued.move and queued.wave.is_level):
            return False
        return self._flashes.is_ended_by(queued.move, now_ns)

    def _comes_before_levels(self, queued: _Queued, due: list[_Queued]) -> bool:
        if queued.wave.lead_ns:
            return False
        others = sum(each.wave.mask for each in due if each is not queued)
        delay = self._kind.engine.delay(self._kind, self._pins.without(others), queued.wave)
        return delay.comes_before_levels

    def _play(self, due: list[_Queued], now_ns: int) -> int:
        for group in in_groups(self._kind, self._pins, [queued.wave for queued in due]):
            now_ns += sum(wave.lead_ns for wave in group)
            mask = sum(wave.mask for wave in group)
            self._note_flashes([queued for queued in due if queued.wave.mask & mask])
            self._transport.play(*group, flash_ns=self._flashes.left_ns(now_ns))
        return now_ns

    def _note_flashes(self, sent: list[_Queued]) -> None:
        for queued in sent:
            if queued.move and begins_flash(queued.move):
                mask = queued.move.change.mask
                has_more_to_come = any(later.wave.mask & mask for later in self._queue)
                least_ns = 0 if has_more_to_come else queued.least_lit_ns(queued.due_ns)
                self._flashes.begin(queued.move, queued.due_ns, least_ns)
        for queued in sent:
            if queued.move:
                self._flashes.end(queued.move)
