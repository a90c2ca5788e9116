"""One chip's signals over time, whether planned by ledctl or recorded on a bench."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ledctl.chips import Chip
from ledctl.chips.output import Output
from ledctl.errors import UsageError
from ledctl.models import MODELS, Model
from ledctl.waveform import Waveform

MAX_TIMELINE_ENTRIES = 100_000
MAX_PLANNED_CHANGES = 2_000_000

Change = tuple[float, int]


class Track(NamedTuple):
    """`changes` yields times and levels, starting with the first levels, anew at every call."""

    name: str
    chip: Chip
    full_ma: float
    changes: Callable[[], Iterator[Change]]
    end_ns: float
    known: Output | None = None
    resolution_ns: float = 0
    is_cut_short: bool = False

    def judge(self) -> Model:
        """The chip's model, after it has watched the whole track."""
        changes = self.changes()
        start_ns, levels = next(changes)
        model = MODELS[self.chip.family](
            self.chip, levels, start_ns, self.known, self.resolution_ns
        )
        feed, timeline = model.feed, model.timeline
        for time_ns, levels in changes:
            feed(time_ns, levels)
            if len(timeline) > MAX_TIMELINE_ENTRIES:
                raise UsageError(
                    f"the {self.chip.name} changes state more than the limit of "
                    f"{MAX_TIMELINE_ENTRIES:,} times. Check the channels, or cut the capture"
                )
        model.finish(self.end_ns)
        return model


class Cue(NamedTuple):
    at_ns: int
    wave: Waveform


def planned_track(
    name: str, chip: Chip, full_ma: float, known: Output | None, cues: Sequence[Cue], end_ns: int
) -> Track:
    """Each waveform's loop runs until the next cue. A track that would be huge is cut short."""
    ends = [*(cue.at_ns for cue in cues[1:]), end_ns]
    budget, last_ns = MAX_PLANNED_CHANGES, end_ns
    for (at_ns, wave), until_ns in zip(cues, ends, strict=True):
        count = 2 * (until_ns - at_ns) // wave.period_ns if wave.loop else 0
        if count > budget:
            last_ns = at_ns + budget // 2 * wave.period_ns
            break
        budget -= count

    def changes() -> Iterator[Change]:
        now_ns, levels, was_looping = 0, None, False
        for (at_ns, wave), until_ns in zip(cues, ends, strict=True):
            # A loop gives way at the boundary of a period, a little before or after the cue.
            now_ns = now_ns if was_looping else max(now_ns, at_ns)
            was_looping = bool(wave.loop)
            periods = round((until_ns - now_ns) / wave.period_ns) if wave.loop else 0
            for step in wave.steps(max(periods, wave.periods)):
                if now_ns >= last_ns:
                    return
                if step.levels != levels:
                    yield now_ns, (levels := step.levels)
                now_ns += step.ns

    return Track(name, chip, full_ma, changes, last_ns, known, is_cut_short=last_ns < end_ns)
