"""Work out, from its first lines, how an analyser or a scope laid out its CSV file."""

import csv
import math
import re
from itertools import islice, pairwise
from typing import NamedTuple

from ledctl.capture import lines
from ledctl.capture.recording import Recording

HEAD_ROWS = 1_000
STAMP = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d):(\d\d)(?:[.,](\d+))?(Z|[-+]\d\d:?\d\d)?", re.A)
_REMARK = re.compile(r'"?(;\s*[^\W\d]|#(?!N/A|[A-Z/0]+[!?])|//|META |FRAME-|\w+: -?[\d.]+ m?V\b)')
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1e9),
    **dict.fromkeys(("ms", "milliseconds"), 1e6),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e3),
    **dict.fromkeys(("ns", "nanoseconds"), 1),
    **dict.fromkeys(("ps", "picoseconds"), 1e-3),
}
_INDEXES = ("sequence", "sample", "samples", "index")
_VOLTS = {"v": 1, "volt": 1, "volts": 1, "v dc": 1, "v ac": 1, "mv": 1e-3}
_OTHER_UNITS = ("", "-", "logic", "value", "a", "amp", "ampere", "amps")


class Layout(NamedTuple):
    """Data starts at line `first_line`, and in each row at cell `first_cell`.

    `clock` is what the first column holds: "time", "stamp", "index", or "none" if it is a channel.
    One unit of a time lasts `tick_ns`. `volts` scales each channel, and is None if not in volts.
    """

    delimiter: str
    first_line: int
    first_cell: int
    names: list[str]
    volts: list[float | None]
    clock: str
    tick_ns: float
    origin_ns: float
    rate_hz: float | None

    @property
    def width(self) -> int:
        return len(self.names) + (self.clock != "none")


def is_remark(line: str) -> bool:
    return bool(_REMARK.match(line))


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without blanks around the cells, and without empty cells at the end."""
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _numbers_in(cells: list[str]) -> int:
    """How many cells lead the row before any text. A column of notes may follow them."""
    for index, cell in enumerate(cells):
        if cell and number(cell) is None and (index or not STAMP.fullmatch(cell)):
            return max((n + 1 for n in range(index) if cells[n]), default=0)
    return len(cells)


def _is_time(title: str) -> bool:
    unit = _unit(title)
    return (
        unit in _SECONDS or unit in _INDEXES or bool(re.match(r"time|x$|x-axis|t$", title.lower()))
    )


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t,;"')) and not is_remark(line)


def _split(head: list[str]) -> tuple[str, int, list[tuple[int, list[str]]]]:
    """The delimiter, how many cells of settings stand left of the data, and the numbered rows."""
    numbered = enumerate(head[:-1] or head, 1)  # the last line may be cut off
    body = list(islice((n_line for n_line in numbered if _has_cells(n_line[1])), HEAD_ROWS))
    last = [line for _, line in body[-5:]]
    delimiter = next((d for d in "\t;|" if 2 * sum(d in line for line in last) > len(last)), ",")
    rows = [(n, cells) for n, line in body if (cells := cells_of(line, delimiter))]
    margin = next(i for i, cell in enumerate(rows[-1][1]) if cell) if rows else 0
    return delimiter, margin, [(n, cells[margin:]) for n, cells in rows if cells[margin:]]


def _unit(*cells: str) -> str:
    """The unit in brackets after a name, or a cell that is only a unit."""
    for cell in (cell.lower() for cell in cells):
        match = re.search(r"[\[(]\s*([^\[\]()]{1,20}?)\s*[\])]$|[_ /](\w{1,2})$", cell)
        unit = (match[1] or match[2]) if match and cell not in _VOLTS else cell
        if unit in _SECONDS or unit in _VOLTS or unit in _INDEXES:
            return unit
    return ""


def _is_units(cells: list[str]) -> bool:
    known = {*_SECONDS, *_INDEXES, *_VOLTS, *_OTHER_UNITS}
    return all(cell.lower().strip("()[]") in known for cell in cells)


def _setting(header: list[list[str]], text: str, column: str, label: str) -> float | None:
    """Rigol's start or increment: under its column's title, or after `label =`."""
    for above, below in pairwise(header):
        for title, cell in zip(above, below, strict=False):
            if title.lower() == column:
                return number(cell)
    match = re.search(rf"\b{label}\s*=\s*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)", text, re.IGNORECASE)
    return number(match[1]) if match else None


def _probes(text: str) -> list[str]:
    """The channels that sigrok lists in a comment."""
    listed = re.search(r"Channels \(\d+/\d+\): ?(.*)", text, re.IGNORECASE)
    names = re.split("[,;\t]", listed[1].rstrip(",;\t")) if listed else []
    return [name.strip(' "') for name in names]


def _first_data(recording: Recording, rows: list[tuple[int, list[str]]], probes: list[str]) -> int:
    counts = [_numbers_in(cells) for _, cells in rows]
    if rows and rows[0][1] == probes:  # they may be named 0, 1, 2
        counts[0] = 0
    # A title may start with a number too, but the next row then does not.
    start = next((n for n, count in enumerate(counts) if count > 1 or all(counts[n : n + 2])), None)
    if start is None:
        raise recording.error(
            "no row of numbers is near its start. ledctl reads VCD, sigrok .sr, and CSV from "
            "logic analysers and scopes",
            rows[-1][0] if rows else 1,
        )
    if start > 1:
        (_, titles), (line, cells) = rows[start - 2 : start]
        is_damaged_data = not _is_time(cells[0]) and any(number(c) is not None for c in cells)
        if _is_time(titles[0]) and is_damaged_data:
            raise recording.error(f"{cells[counts[start - 1]][:30]!r} is not a number", line)
    return start


def _titles(
    recording: Recording, header: list[list[str]], width: int, probes: list[str], line: int
) -> tuple[list[str], list[str]]:
    """The name and the unit of each column, either of which may be empty."""
    titles = [cells[:width] for cells in header if len(cells) >= width or cells is header[-1]]
    units = titles.pop() if titles and _is_units(titles[-1]) else []
    names = titles[-1] if titles else []
    if 1 < len(names) < width:
        raise recording.error(
            f"this row has {width} cells, and the header {len(names)}. If commas are both decimal "
            "marks and separators, export it with semicolons",
            line,
        )
    if probes and 0 <= width - len(probes) <= 1:
        names = [*names[:1], ""][: width - len(probes)] + probes
    elif len(names) < width:
        names = []
    names, units = ([*cells, *[""] * width][:width] for cells in (names, units))
    column_units = [
        _unit(unit.strip("()[]"), name) for unit, name in zip(units, names, strict=True)
    ]
    later = [name for name in names[1:] if name not in probes]
    if any(re.fullmatch(r"time\s*[\[(].*|x", name.lower()) for name in later) and (
        names[0] in later or not _is_time(names[0])
    ):
        raise recording.error("only the first column may be a time. Export one, shared by all")
    return names, column_units


def detect(recording: Recording, head: list[str]) -> Layout:
    delimiter, margin, rows = _split(head)
    text = "\n".join(head[:200]).replace("\xa0", " ")
    probes = _probes(text)
    start = _first_data(recording, rows, probes)
    header, data = [cells for _, cells in rows[:start]], [cells for _, cells in rows[start:]]
    widths = [_numbers_in(cells) for cells in data[:50]]
    width = max(set(widths) - {0}, key=lambda count: (widths.count(count), count))
    names, column_units = _titles(recording, header, width, probes, rows[start][0])

    clock = _clock(
        names[0], column_units[0], [cells[0] for cells in data], width == len(probes), width > 1
    )
    skip = clock != "none"
    if width == skip:
        raise recording.error("this row has a time but no channel's value", rows[start][0])
    increment_s = _setting(header, text, "increment", "tInc")
    rate_hz = (
        1 / increment_s if increment_s and 1e-15 < increment_s < 1e6 else lines.stated_rate_hz(text)
    )
    if increment_s and clock == "time" and column_units[0] not in _SECONDS:
        clock = "index"
    tick_ns = _SECONDS.get(column_units[0], 1e9)
    if probes and rate_hz and not column_units[0]:
        # sigrok counts in the largest unit, of s, ms, µs and so on, that a sample lasts.
        tick_ns = 1e9 / 1000 ** math.ceil(math.log(rate_hz, 1000) - 1e-9)
    return Layout(
        delimiter=delimiter,
        first_line=rows[start][0],
        first_cell=margin,
        names=[_name(name, index) for index, name in enumerate(names[skip:], 1)],
        volts=[_VOLTS.get(unit) for unit in column_units[skip:]],
        clock=clock,
        tick_ns=tick_ns,
        origin_ns=1e9 * (_setting(header, text, "start", "t0") or 0),
        rate_hz=rate_hz,
    )


def _clock(name: str, unit: str, cells: list[str], all_are_channels: bool, has_more: bool) -> str:
    if STAMP.fullmatch(cells[0]):
        return "stamp"
    if all_are_channels:
        return "none"
    if unit in _INDEXES:
        return "index"
    if unit in _SECONDS or _is_time(name):
        return "time"
    values = [number(cell) or 0 for cell in cells[:50]]
    rises = all(a < b for a, b in pairwise(values)) and not set(values) <= {0, 1}
    return "time" if rises and has_more and unit not in _VOLTS else "none"


def _name(title: str, position: int) -> str:
    return re.sub(r"\s*[\[(]m?v[\])]$", "", title, flags=re.IGNORECASE) or f"column {position}"
