"""The one waveform type: named signals over integer nanoseconds."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

# A free step of this length parts two pulse trains. A shorter one belongs to the train around it.
PAUSE_NS = 100_000


class Step(NamedTuple):
    """Levels held for `ns`. Bit n of `levels` belongs to the waveform's signal n.

    A step with `max_ns` may be stretched that far and no further, so only the adapter's clock
    may time it. Any other step outside a loop may last as much longer as it likes.
    """

    levels: int
    ns: int
    max_ns: int | None = None


class Waveform(NamedTuple):
    """A part played once, then optionally a part that repeats until something replaces it.

    A loop is a lit step and then a dark one, so that stopping between periods leaves the LEDs
    dark. It runs for at least `repeat_ns` before the next waveform. A signal with an empty name
    is not touched.

    With `flashes` it is a strobe: the loop plays exactly that often, and the pins then stay dark.
    """

    signals: tuple[str, ...]
    once: tuple[Step, ...] = ()
    loop: tuple[Step, ...] = ()
    repeat_ns: int = 0
    flashes: int = 0

    @property
    def mask(self) -> int:
        return _mask_of(self.signals)

    @property
    def loop_mask(self) -> int:
        """The signals that the loop moves."""
        return self.loop[0].levels ^ self.loop[1].levels if self.loop else 0

    @property
    def period_ns(self) -> int:
        if not self.loop:
            return 0
        lit, dark = self.loop
        return lit.ns + dark.ns

    @property
    def periods(self) -> int:
        """How often the loop must play, at the least."""
        return self.flashes or (max(1, -(-self.repeat_ns // self.period_ns)) if self.loop else 0)

    @property
    def duration_ns(self) -> int:
        return self.lead_ns + self.hold_ns

    @property
    def hold_ns(self) -> int:
        """How long its pins must be left alone at the end. Other pins may move meanwhile."""
        return self.periods * self.period_ns if self.loop else self.once[-1].ns

    @property
    def lead_ns(self) -> int:
        """The time from its start to its hold."""
        before_hold = self.once if self.loop else self.once[:-1]
        return sum([step.ns for step in before_hold])

    @property
    def is_level(self) -> bool:
        """Whether it only sets steady levels, with no pulses and no loop."""
        return not (self.loop or self.lead_ns)

    @property
    def last_levels(self) -> int:
        return (self.loop or self.once)[-1].levels

    def without(self, mask: int) -> "Waveform":
        """Return the waveform with the signals in `mask` left alone."""
        signals = tuple("" if mask >> bit & 1 else name for bit, name in enumerate(self.signals))
        once = tuple(step._replace(levels=step.levels & ~mask) for step in self.once)
        loop = tuple(step._replace(levels=step.levels & ~mask) for step in self.loop)
        return self._replace(signals=signals, once=once, loop=loop)

    def steps(self, periods: int) -> Iterator[Step]:
        """The part played once, and then the loop `periods` times."""
        yield from self.once
        for _ in range(periods if self.loop else 0):
            yield from self.loop

    def bursts(self, pause_ns: int = 0) -> Iterator[tuple[Step, ...]]:
        """The part played once, cut after every step at which the host may pause.

        Steps that are shorter than `pause_ns` are not cut after.
        """
        start = 0
        for end, step in enumerate(self.once, 1):
            if step.max_ns is None and (step.ns >= pause_ns or end == len(self.once)):
                yield self.once[start:end]
                start = end


@lru_cache(maxsize=256)
def _mask_of(signals: tuple[str, ...]) -> int:
    return sum(1 << bit for bit, name in enumerate(signals) if name)
