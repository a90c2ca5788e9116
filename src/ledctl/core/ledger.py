"""Add up how far a port falls behind while each LED is lit, and refuse a light that is too long.

A light may last for hours, and a rehearsal skips the lines and rounds that it has tried before. So
a light's age is no part of the port's state. It is kept here, in entries that can be summed up and
added again.
"""

import operator
from collections.abc import Iterable
from typing import NamedTuple

from ledctl.common import units
from ledctl.core.delays import Deviation
from ledctl.core.flashes import Light
from ledctl.core.tolerance import allowed_ns, least_that_works
from ledctl.errors import UsageError

# A light is known by the pins of its LED, and by the light from which it rose.
LightKey = tuple[int, Light]


class Span(NamedTuple):
    """A time as the script means it, and how much longer the port may take over it.

    `written_ns` is the part that comes from waits. The rest is taken by lines with none.
    """

    meant_ns: int = 0
    lag_ns: int = 0
    written_ns: int = 0

    def plus(self, other: "Span") -> "Span":
        return Span(*map(operator.add, self, other))

    def minus(self, other: "Span") -> "Span":
        return Span(*map(operator.sub, self, other))


class End(NamedTuple):
    """A line that ends a light, `at` this time. Its edge may be late by `doubt`.

    If the port has fallen behind at all, a background effect may have added `clash` to that.
    """

    key: LightKey
    title: str
    doubt: Deviation
    clash: Deviation
    at: Span = Span()


class Entry(NamedTuple):
    """What has happened in a stretch of time. `why` is the latest reason for its lag.

    `ends` are for lights that began before it. `ages` has the age of each light that is on after
    it, and None for each that is over.
    """

    span: Span = Span()
    why: str = ""
    ends: tuple[End, ...] = ()
    ages: tuple[tuple[LightKey, Span | None], ...] = ()

    def repeated(self, times: int) -> "Entry":
        """Return the entry for so many of these in a row."""
        return self._replace(span=Span(*(times * ns for ns in self.span)))


def forgetting(masks: Iterable[int]) -> Entry:
    """Return the entry which ends the lights of the LEDs on these pins, and judges none."""
    return Entry(ages=tuple(((mask, base), None) for mask in masks for base in Light))


class Ledger:
    """The entries of one port, and their `total`. An entry is refused if it ends a light late."""

    def __init__(self, port_name: str) -> None:
        self.entries: list[Entry] = []
        self.total = Span()
        self.why = ""
        self._port_name = port_name
        # When each light began, or None if it is over.
        self._starts: dict[LightKey, Span | None] = {}
        # The ends of the lights that began before this ledger did.
        self._earlier_ends: dict[LightKey, End] = {}

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self.why = entry.why or self.why
        for end in entry.ends:
            at = self.total.plus(end.at)
            if end.key not in self._starts:
                self._earlier_ends[end.key] = end._replace(at=at)
            elif start := self._starts[end.key]:
                self._refuse_if_too_long(at.minus(start), end)
        self.total = self.total.plus(entry.span)
        for key, age in entry.ages:
            self._starts[key] = age and self.total.minus(age)

    def sum_up(self, first: int) -> Entry:
        """Return one entry that does all that those from this index on have done."""
        part = Ledger(self._port_name)
        for entry in self.entries[first:]:
            part.add(entry)
        ages = [(key, start and part.total.minus(start)) for key, start in part._starts.items()]
        return Entry(part.total, part.why, tuple(part._earlier_ends.values()), tuple(ages))

    def _refuse_if_too_long(self, light: Span, end: End) -> None:
        error = Deviation(light.lag_ns, self.why)
        if light.lag_ns > 0:
            error = error.plus(end.clash)
        error = error.plus(end.doubt)
        if light.written_ns > 0 and error.ns > allowed_ns(light.meant_ns):
            raise UsageError(
                f"on the {self._port_name}, a flash of {units.show_time(light.meant_ns)} could "
                f"last {units.show_time(light.meant_ns + error.ns)}, because {error.why}. "
                f"The least that works is {least_that_works(error.ns)}. Or change other LEDs less "
                f"often while {end.title} is lit, or put them on another port"
            )
