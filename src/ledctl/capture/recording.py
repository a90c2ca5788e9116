"""A capture's channels, reduced to their edges. Edges wait on disk, so memory stays flat."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ledctl.errors import UsageError

MAX_EDGES = 50_000_000
MAX_CHANNELS = 4_096
MAX_LINE_CHARS = 1_000_000
MAX_UNPACKED_BYTES = 4 * 2**30

Floats = NDArray[np.float64]


class Spool:
    """Arrays of floats in a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._end = 0

    def put(self, values: Floats) -> tuple[int, int]:
        data, start = np.ascontiguousarray(values, np.float64).tobytes(), self._end
        try:
            self._file.seek(start)
            self._end += self._file.write(data)
        except OSError as error:
            raise UsageError(
                f"cannot write a temporary file: {error.strerror}. Point TMPDIR at more room"
            ) from None
        return start, len(data)

    def get(self, place: tuple[int, int]) -> Floats:
        self._file.seek(place[0])
        return np.frombuffer(self._file.read(place[1]))

    def close(self) -> None:
        self._file.close()


class Channel:
    """Levels alternate, so the first level and the times of the edges say everything.

    `first_level` is None for a channel that never has a defined level.
    """

    def __init__(self, recording: "Recording", name: str) -> None:
        self.name = name
        self.edges = 0
        self.first_level: int | None = None
        self.start_ns = 0.0
        self._recording = recording
        self._level = False
        self._places: list[tuple[int, int]] = []

    def add(self, times_ns: Floats, levels: NDArray[np.bool_]) -> None:
        """Take samples in order of time. They need not be changes."""
        if not len(levels):
            return
        if self.first_level is None:
            self.first_level, self._level = int(levels[0]), bool(levels[0])
            self.start_ns = float(times_ns[0])
        edges = times_ns[levels != np.concatenate(([self._level], levels[:-1]))]
        self._level = bool(levels[-1])
        if len(edges):
            self.edges += len(edges)
            self._places.append(self._recording.keep(edges))

    def chunks(self) -> Iterator[Floats]:
        return map(self._recording.spool.get, self._places)


class Recording:
    """Filled by a reader. Without `has_clock`, times count samples.

    With `wanted`, a reader may skip the edges of channels that have none of those names.
    `thresholds_v` are the levels at which to cut analogue channels, if a chip gives them.
    """

    def __init__(
        self,
        path: Path,
        wanted: set[str] | None = None,
        thresholds_v: tuple[float, float] | None = None,
        sample_hz: float | None = None,
    ) -> None:
        self.path = path
        self.thresholds_v = thresholds_v
        self.sample_hz = sample_hz
        self.channels: list[Channel] = []
        self.spool = Spool()
        self.end_ns = 0.0
        self.resolution_ns = 0.0
        self.has_clock = True
        self._wanted = wanted and {simplified(name) for name in wanted}
        self._edges = 0

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_error: object) -> None:
        self.spool.close()

    def error(self, problem: str, line: int | None = None) -> UsageError:
        return UsageError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    def channel(self, name: str) -> Channel:
        if len(self.channels) >= MAX_CHANNELS:
            raise self.error(f"it has more than the limit of {MAX_CHANNELS} channels. Export fewer")
        self.channels.append(Channel(self, name))
        return self.channels[-1]

    def wants(self, channel: Channel) -> bool:
        return self._wanted is None or not self._wanted.isdisjoint(spellings(channel.name))

    def sample_ns(self, stated_hz: float | None) -> float:
        """The time between samples, by the user's word or else the file's."""
        rate_hz = self.sample_hz or stated_hz
        self.has_clock = bool(rate_hz)
        self.resolution_ns = 1e9 / rate_hz if rate_hz else 1
        return self.resolution_ns

    def keep(self, edges: Floats) -> tuple[int, int]:
        self._edges += len(edges)
        if self._edges > MAX_EDGES:
            raise self.error(f"it has more than the limit of {MAX_EDGES:,} edges. Cut it shorter")
        return self.spool.put(edges)


def simplified(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def spellings(name: str) -> set[str]:
    """What a channel may be called: its whole name, or what follows any dot in it."""
    parts = simplified(name).split(".")
    return {".".join(parts[start:]) for start in range(len(parts))}
