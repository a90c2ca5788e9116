"""Read the rows of a CSV capture."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import TextIO

import numpy as np

from ledctl.capture import analogue, csv_layout, lines
from ledctl.capture.csv_layout import STAMP, Layout
from ledctl.capture.recording import Floats, Recording

# A list of changes does not say how fast it was sampled. Assume no slower than this.
COARSEST_INFERRED_NS = 1_000


class _Rows:
    """Turns lines into arrays: with numpy while they are regular, and else one by one."""

    def __init__(self, recording: Recording, layout: Layout) -> None:
        self._recording = recording
        self._layout = layout
        self._last_time = -math.inf
        self._epoch: datetime | None = None
        self._first_fraction_ns = 0

    def parse(self, first_line: int, text: str) -> Floats:
        rows = self._regular(text)
        if rows is None:
            *whole, unfinished = text.split("\n")
            found = [self._row(number, line) for number, line in enumerate(whole, first_line)]
            if len(self._cells(unfinished)) >= self._layout.width:  # else the file was cut off
                with suppress(ValueError):
                    found.append(self._row(first_line + len(whole), unfinished))
            return np.array([row for row in found if row], np.float64).reshape(
                -1, self._layout.width
            )
        self._last_time = rows[-1, 0]
        return rows

    def _regular(self, text: str) -> Floats | None:
        layout = self._layout
        if layout.clock == "stamp" or not text.strip():
            return None
        if layout.delimiter != ",":
            text = text.replace(",", ".")
        columns = range(layout.first_cell, layout.first_cell + layout.width)
        try:
            rows = np.loadtxt(
                text.split("\n"),
                delimiter=layout.delimiter,
                usecols=columns,
                comments=None,
                ndmin=2,
            )
        except ValueError:
            return None
        times = rows[:, 0]
        in_order = np.isfinite(times).all() and (np.diff(times, prepend=self._last_time) >= 0).all()
        return rows if layout.clock == "none" or in_order else None

    def _cells(self, line: str) -> list[str]:
        return csv_layout.cells_of(line, self._layout.delimiter)[self._layout.first_cell :]

    def _row(self, number: int, line: str) -> list[float] | None:
        layout, cells = self._layout, self._cells(line)
        if not cells or csv_layout.is_remark(line):
            return None
        if len(cells) < layout.width and line.count(layout.delimiter) < layout.width - 1:
            problem = f"the row has {len(cells)} cells, and the others {layout.width}"
            raise self._recording.error(problem, number)
        row = []
        for index, cell in enumerate([*cells, *[""] * layout.width][: layout.width]):
            is_stamp = layout.clock == "stamp" and not index
            value = self._stamp_ns(cell) if is_stamp else csv_layout.number(cell or "nan")
            if value is None:
                raise self._recording.error(
                    f"{cell[:30]!r} is not a {'time' if is_stamp else 'number'}", number
                )
            row.append(value)
        if layout.clock != "none":
            if not self._last_time <= row[0] < math.inf or row[0] == -math.inf:
                raise self._recording.error(
                    f"the time {cells[0][:30]!r} does not follow the one before", number
                )
            self._last_time = row[0]
        return row

    def _stamp_ns(self, cell: str) -> float | None:
        """Nanoseconds since the first stamp. A datetime alone would keep only microseconds."""
        if not (match := STAMP.fullmatch(cell)):
            return None
        try:
            moment = datetime.fromisoformat(f"{match[1]}:{match[2]}{match[4] or ''}")
        except ValueError:
            return None
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        fraction_ns = int((match[3] or "")[:9].ljust(9, "0"))
        if self._epoch is None:
            self._epoch, self._first_fraction_ns = moment, fraction_ns
        return (moment - self._epoch).total_seconds() * 1e9 + fraction_ns - self._first_fraction_ns


class _Clock:
    """Gives rows their times, and learns how finely they were sampled."""

    def __init__(self, recording: Recording, layout: Layout) -> None:
        self._recording = recording
        self._layout = layout
        self.count = 0
        self._lists_samples = False
        self._longest_ns, self._grid_ns = 0.0, 0
        self._first_ns = self._last_ns = math.nan
        self._tick_ns = 1.0 if layout.clock == "stamp" else layout.tick_ns
        self._is_sampled = layout.clock in ("index", "none")
        self._counts_rows = layout.clock == "none"

    def times_ns(self, rows: Floats) -> Floats:
        if not self.count:
            self._calibrate(rows[:, 0])
        ticks = (
            np.arange(self.count, self.count + len(rows), dtype=np.float64)
            if self._counts_rows
            else rows[:, 0]
        )
        times = ticks * self._tick_ns + (self._layout.origin_ns if self._is_sampled else 0)
        if not (np.abs(times) < 9e18).all():
            raise self._recording.error(
                "its times are too large to be seconds. Check the first column"
            )
        steps = np.diff(times, prepend=self._last_ns if self.count else times[0])
        if len(steps := steps[steps > 0]):
            self._longest_ns = max(self._longest_ns, float(steps.max()))
            self._grid_ns = math.gcd(
                self._grid_ns, int(np.gcd.reduce(np.rint(steps).astype(np.int64)))
            )
        # A list of changes has only zeros and ones, and no row like the one before but its last.
        values = rows[:-1, 1:]
        self._lists_samples = self._lists_samples or bool(
            (values[1:] == values[:-1]).all(axis=1).any()
            or (values % 1).any()
            or (values > 1).any()
        )
        self._first_ns = self._first_ns if self.count else float(times[0])
        self._last_ns, self.count = float(times[-1]), self.count + len(rows)
        return times

    def _calibrate(self, ticks: Floats) -> None:
        layout = self._layout
        steps = np.diff(ticks)
        if layout.clock == "time" and layout.rate_hz and len(steps):
            # sigrok cuts the sample period to a whole unit, so its stated rate is the better clock.
            sample_ticks = 1e9 / layout.rate_hz / layout.tick_ns
            whole_ticks = math.floor(sample_ticks + 1e-9)
            if whole_ticks and not (steps % whole_ticks).any():
                self._tick_ns *= sample_ticks / whole_ticks
            elif not steps.any():
                self._is_sampled = self._counts_rows = True
        if self._is_sampled:
            self._tick_ns = self._recording.sample_ns(layout.rate_hz)

    def finish(self) -> None:
        recording = self._recording
        recording.end_ns = self._last_ns
        if self._is_sampled:
            return
        mean_ns = (self._last_ns - self._first_ns) / max(1, self.count - 1)
        if rate_hz := recording.sample_hz or self._layout.rate_hz:
            recording.resolution_ns = 1e9 / rate_hz
        elif self._lists_samples and self._longest_ns < 2.5 * mean_ns:
            recording.resolution_ns = mean_ns  # evenly spaced samples, with rounded times
        else:
            recording.resolution_ns = min(self._grid_ns, COARSEST_INFERRED_NS)


def read(recording: Recording, file: TextIO) -> None:
    blocks = lines.blocks(recording, file)
    head = next(blocks, (1, ""))[1].split("\n")
    layout = csv_layout.detect(recording, head)
    first = layout.first_line, "\n".join(head[layout.first_line - 1 :])
    parser, clock = _Rows(recording, layout), _Clock(recording, layout)
    channels = [recording.channel(name) for name in layout.names]
    wanted = [index for index, channel in enumerate(channels) if recording.wants(channel)]

    # Cutting at mid-range needs the whole range first, so the rows that change wait on disk.
    places = []
    for first_line, text in itertools.chain([first], blocks):
        if len(rows := parser.parse(first_line, text)):
            times_ns, values = clock.times_ns(rows), rows[:, -len(channels) :][:, wanted]
            keep = np.concatenate(([True], (values[1:] != values[:-1]).any(axis=1)))
            places.append([recording.spool.put(column[keep]) for column in (times_ns, *values.T)])
    if not clock.count:
        raise recording.error("it has no whole row of samples", layout.first_line)
    clock.finish()

    def samples(position: int, scale: float) -> Iterator[tuple[Floats, Floats]]:
        for place in places:
            yield recording.spool.get(place[0]), recording.spool.get(place[position]) * scale

    for position, index in enumerate(wanted, 1):
        scale = layout.volts[index]
        source = partial(samples, position, scale or 1)
        analogue.cut(recording, channels[index], source, clock.count, is_volts=scale is not None)
