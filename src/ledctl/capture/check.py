"""Open a capture in whichever format it has, measure its channels, and hand them to a chip."""

import heapq
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ledctl import textfile
from ledctl.capture.recording import Channel, Floats, Recording, simplified, spellings
from ledctl.capture.track import Change, Track
from ledctl.chips import Chip
from ledctl.errors import UsageError
from ledctl.units import rounded

_TIED = {"low": 0, "high": 1}
_MAX_DISTINCT = 100_000


def read(recording: Recording) -> None:
    """Fill the recording from its file. The content tells the format, not the name."""
    with textfile.open_binary(recording.path) as stream, np.errstate(all="ignore"):
        head = stream.peek(4096)[:4096]
        if head.startswith(b"PK"):
            from ledctl.capture import read_sigrok

            read_sigrok.read(recording, stream)
        elif not head.strip():
            raise recording.error("the file is empty")
        else:
            from ledctl.capture import read_csv, read_vcd

            keywords = rb"\$(date|version|timescale|comment|scope|var)\s"
            is_vcd = re.search(keywords, head.replace(b"\0", b""))
            with textfile.decode(stream) as text:
                (read_vcd if is_vcd else read_csv).read(recording, text)
    if not recording.channels:
        raise recording.error("it has no logic or voltage channel")


class _Median:
    """Counts equal values instead of keeping them. Very many distinct ones lose their last bits."""

    def __init__(self) -> None:
        self._values, self._counts = np.empty(0), np.empty(0)

    def add(self, values: Floats) -> None:
        values, counts = np.unique(values.astype(np.float32), return_counts=True)
        merged = np.concatenate((self._values.astype(np.float32), values))
        if len(merged) > _MAX_DISTINCT:
            merged = (merged.view(np.uint32) & np.uint32(0xFFFFFF00)).view(np.float32)
        distinct, places = np.unique(merged, return_inverse=True)
        self._counts = np.bincount(places, np.concatenate((self._counts, counts))).astype(float)
        self._values = distinct.astype(np.float64)

    def value(self) -> float | None:
        if not len(self._values):
            return None
        totals = np.cumsum(self._counts)
        half = totals[-1] / 2
        middle = [np.searchsorted(totals, half, "left"), np.searchsorted(totals, half, "right")]
        return float(self._values[middle].mean())


class Summary(NamedTuple):
    """Frequency and duty are medians. `highs_ns` is the shortest and the longest whole high."""

    name: str
    edges: int
    freq_hz: float | None
    duty_percent: float | None
    highs_ns: tuple[float, float] | None


def summary(recording: Recording, channel: Channel) -> Summary:
    """A period runs from one rising edge to the next."""
    periods, duties = _Median(), _Median()
    least_ns, most_ns = np.inf, -np.inf
    carried, skip = np.empty(0), channel.first_level or 0
    for chunk in channel.chunks():
        edges, skip = np.concatenate((carried, chunk[skip:])), 0
        rises, falls = edges[::2], edges[1::2]
        lengths, highs = np.diff(rises), falls - rises[: len(falls)]
        carried = edges[2 * len(lengths) :]
        least_ns, most_ns = highs.min(initial=least_ns), highs.max(initial=most_ns)
        if (real := lengths > 0).any():
            periods.add(lengths[real])
            duties.add(highs[: len(lengths)][real] / lengths[real])
    period_ns, duty, is_timed = periods.value(), duties.value(), recording.has_clock
    return Summary(
        channel.name,
        channel.edges,
        rounded(1e9 / period_ns) if period_ns and is_timed else None,
        None if duty is None else rounded(100 * duty),
        (float(least_ns), float(most_ns)) if least_ns <= most_ns and is_timed else None,
    )


def wanted_names(chip: Chip, pins: Mapping[str, str]) -> set[str] | None:
    """The channels that `track` may use; None if that depends on what the capture has."""
    if len(pins) < len(chip.signals):
        return None
    return {name.removeprefix("!") for name in pins.values()} | set(pins.values())


def track(recording: Recording, chip: Chip, pins: Mapping[str, str], full_ma: float) -> Track:
    """The chip's signals: each on the channel that `pins` gives, or else on one of its name."""
    if not recording.has_clock:
        raise recording.error("it does not say how fast it was sampled. Give --sample-rate")
    first_levels, sources = 0, []
    for bit, signal in enumerate(chip.signals):
        if (given := pins.get(signal, "").strip().lower()) in _TIED:
            first_levels |= _TIED[given] << bit
            continue
        channel, inverted = _channel_for(recording, chip, bit, pins.get(signal))
        if channel.first_level is None:
            raise recording.error(
                f"channel {channel.name} is never clearly high or low for the {chip.name} "
                f"({chip.input_low_v:g} V and {chip.input_high_v:g} V). Check the probe's factor"
            )
        first_levels |= (channel.first_level ^ inverted) << bit
        sources.append((channel, 1 << bit))
    if not sources:
        raise UsageError("every signal is tied. Give at least one of them a channel")
    start_ns = max(channel.start_ns for channel, _ in sources)

    def changes() -> Iterator[Change]:
        levels, time_ns = first_levels, start_ns
        for edge_ns, mask in heapq.merge(*(_edges(*source) for source in sources)):
            if edge_ns > time_ns:
                yield time_ns, levels
                time_ns = edge_ns
            levels ^= mask
        yield time_ns, levels

    # The hair covers times that a file gives in rounded decimals.
    resolution_ns = recording.resolution_ns * 1.000001 + 0.001
    end_ns = max(recording.end_ns, start_ns)
    return Track(recording.path.name, chip, full_ma, changes, end_ns, None, resolution_ns)


def _edges(channel: Channel, mask: int) -> Iterator[tuple[float, int]]:
    for chunk in channel.chunks():
        for start in range(0, len(chunk), 10_000):
            for time_ns in chunk[start : start + 10_000].tolist():
                yield time_ns, mask


def _channel_for(
    recording: Recording, chip: Chip, bit: int, given: str | None
) -> tuple[Channel, bool]:
    signal, channels = chip.signals[bit], recording.channels
    names = (
        [f"{chip.id}.{signal}", signal, chip.pin_names[bit]]
        if given is None
        else [given, given.removeprefix("!")]
    )
    for name in names:
        exact = [channel for channel in channels if channel.name == name]
        found = exact or [each for each in channels if simplified(name) in spellings(each.name)]
        if len(found) == 1:
            return found[0], given is not None and name != given
        if found:
            channels = found
            break
    if given is None and len(chip.signals) == len(recording.channels) == 1:
        return channels[0], False
    problem = f"say which channel is {signal}" if given is None else f"no one channel is {given!r}"
    listed = ", ".join(channel.name for channel in channels[:40])
    raise recording.error(f"{problem}. Use --pin {signal}=CHANNEL, high or low. It has: {listed}")
