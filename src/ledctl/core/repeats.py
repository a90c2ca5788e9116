"""Rehearse a script without trying anything twice.

A line is tried only once for each state of the ports, and a repeat only until a state recurs. So
the time that this takes depends on the script's text, and not on how long it plays.
"""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from ledctl.core.ledger import Entry, Ledger
from ledctl.core.rehearsal import LedKey, Rehearsal
from ledctl.core.request import Line, Repeat, Request, Wait
from ledctl.core.scene import Scene
from ledctl.errors import UsageError

# Past its first round, a repeat may bring this many lines into states that they have not met.
MAX_NEW_LINES_IN_REPEATS = 10_000
# The outcomes of so many lines are kept. After that they are dropped, and found again if need be.
_MAX_OUTCOMES = 50_000
# So many rounds show which LEDs a repeat turns on and off, even if it toggles them.
_TELLING_ROUNDS = 2

# A line or a block of a script.
Part = Callable[["Repeats"], object]


class _Outcome(NamedTuple):
    """What a part of a script has done, so that it need not be tried again from the same state.

    `started` has the effects that it has left running, each with the time until it ends. `entries`
    has one for each port's ledger.
    """

    lines: Request
    took_ns: int
    scenes: tuple[Scene, ...]
    state: int
    started: dict[LedKey, float]
    entries: tuple[Entry, ...]


class _Moment(NamedTuple):
    """A place in the rehearsal, from which to measure what has happened since."""

    line_count: int
    now_ns: int
    ends_ns: dict[LedKey, float]
    entry_counts: tuple[int, ...]


class Repeats:
    """Adds the parts of a script to a rehearsal, which nothing else may change meanwhile."""

    def __init__(self, rehearsal: Rehearsal) -> None:
        self.rehearsal = rehearsal
        self._ledgers = rehearsal.ledgers
        self._outcomes: dict[tuple[Part, int], _Outcome] = {}
        self._states: dict[Hashable, int] = {}
        self._numbers = itertools.count()
        self._state: int | None = None
        self._later_rounds = 0
        self._new_lines_in_repeats = 0

    def _state_now(self) -> int:
        """Number the state of the ports, so that it is quick to compare."""
        if self._state is None:
            self._state = self._states.setdefault(self.rehearsal.scenes, next(self._numbers))
        return self._state

    def _moment(self) -> _Moment:
        rehearsal = self.rehearsal
        entry_counts = tuple(len(ledger.entries) for ledger in self._ledgers)
        return _Moment(
            len(rehearsal.lines), rehearsal.now_ns, dict(rehearsal.ends_ns), entry_counts
        )

    def _outcome_since(self, moment: _Moment) -> _Outcome:
        started = {
            led: end_ns - self.rehearsal.now_ns
            for led, end_ns in self.rehearsal.ends_ns.items()
            if moment.ends_ns.get(led) != end_ns
        }
        return _Outcome(
            lines=tuple(self.rehearsal.lines[moment.line_count :]),
            took_ns=self.rehearsal.now_ns - moment.now_ns,
            scenes=self.rehearsal.scenes,
            state=self._state_now(),
            started=started,
            entries=tuple(map(Ledger.sum_up, self._ledgers, moment.entry_counts)),
        )

    def _skip_ahead(self, outcome: _Outcome, times: int) -> None:
        """Take on an outcome so many times, without trying its lines again."""
        if times:
            for ledger, entry in zip(self._ledgers, outcome.entries, strict=True):
                ledger.add(entry if times == 1 else entry.repeated(times))
        self.rehearsal.scenes = outcome.scenes
        self.rehearsal.now_ns += times * outcome.took_ns
        for led, left_ns in outcome.started.items():
            self.rehearsal.ends_ns[led] = self.rehearsal.now_ns + left_ns
        self._state = outcome.state

    def _time_to_next_end_ns(self, outcome: _Outcome) -> float:
        """Find when the first effect or timer ends, of those that the outcome does not restart."""
        if not self.rehearsal.ends_ns:
            return math.inf
        ends_ns = [ns for led, ns in self.rehearsal.ends_ns.items() if led not in outcome.started]
        return min(ends_ns, default=math.inf) - self.rehearsal.now_ns

    def run(self, part: Part) -> None:
        """Add a line or a block of a script. It is tried only once from each state."""
        key = part, self._state_now()
        known = self._outcomes.get(key)
        if known and known.took_ns <= self._time_to_next_end_ns(known):
            self.rehearsal.lines += known.lines
            self._skip_ahead(known, 1)
            return
        self._count_new_line()
        moment = self._moment()
        part(self)
        self._state = None
        # As one line, a block is shared by all that use it, and not copied.
        if len(self.rehearsal.lines) > moment.line_count + 1:
            self._fold(moment, 1)
        has_ended_an_effect = not moment.ends_ns.keys() <= self.rehearsal.ends_ns.keys()
        if not has_ended_an_effect:
            if len(self._outcomes) >= _MAX_OUTCOMES:
                self._outcomes.clear()
                self._states.clear()
            self._outcomes[key] = self._outcome_since(moment)

    def _count_new_line(self) -> None:
        if self._later_rounds:
            self._new_lines_in_repeats += 1
            if self._new_lines_in_repeats > MAX_NEW_LINES_IN_REPEATS:
                raise UsageError(
                    "every round of this repeat sets something new, and no more than "
                    f"{MAX_NEW_LINES_IN_REPEATS:,} such lines can be checked. Use fewer rounds, "
                    "or bigger steps, or fade"
                )

    def repeat(self, count: int, body: Part) -> None:
        """Add the body so many times. Its rounds are tried only until a state recurs."""
        seen: dict[int, tuple[int, _Moment]] = {}
        start_ns = self.rehearsal.now_ns
        aside = None
        done = 0
        while done < count:
            if done >= _TELLING_ROUNDS and not aside and self.rehearsal.can_set_aside:
                # A light that the rounds leave alone grows older in each, so no state would recur.
                aside = self.rehearsal.set_aside(start_ns)
                self._state = None
            state = self._state_now()
            if state in seen:
                done_then, moment = seen[state]
                seen.clear()
                rounds = done - done_then
                done += rounds * self._repeat_cycle(moment, most=(count - done) // rounds)
            else:
                seen[state] = done, self._moment()
                self._run_round(body, is_later=done > 0)
                done += 1
        if aside:
            self.rehearsal.take_back(aside)
            self._state = None

    def _run_round(self, body: Part, is_later: bool) -> None:
        if not is_later:
            self.run(body)
            return
        self._later_rounds += 1
        self.run(body)
        self._later_rounds -= 1

    def _repeat_cycle(self, moment: _Moment, most: int) -> int:
        """Play the rounds since this moment again, up to `most` times. Return how often."""
        cycle = self._outcome_since(moment)
        if not cycle.took_ns:
            # Rounds that take no time and leave all as it was would show nothing new.
            return most
        # The end of an effect or a timer changes the state, so the cycle holds only until then.
        until_end = self._time_to_next_end_ns(cycle) / cycle.took_ns
        again = int(min(most, until_end))
        self._fold(moment, 1 + again)
        self._skip_ahead(cycle, again)
        return again

    def _fold(self, moment: _Moment, times: int) -> None:
        """Replace the lines since this moment by one that plays them so many times."""
        lines = tuple(self.rehearsal.lines[moment.line_count :])
        waits = [line for line in lines if isinstance(line, Wait)]
        if len(waits) == len(lines):
            folded: Line = Wait(times * sum(wait.ns for wait in waits))
        else:
            folded = Repeat(times, lines)
        self.rehearsal.lines[moment.line_count :] = [folded]
