"""Read a value change dump.

pyvcd's tokenizer is not used: it is strict about what analysers really write, and slow.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from ledctl.capture import lines
from ledctl.capture.recording import MAX_CHANNELS, Channel, Recording

_UNITS_NS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1, "ps": 1e-3, "fs": 1e-6}
_MARKERS = ("$dumpvars", "$dumpall", "$dumpon", "$dumpoff", "$end")
_UNDEFINED = "xXzZuUwW-"
_LEVELS = {"0": False, "1": True, "l": False, "L": False, "h": True, "H": True}
_FLUSH_AFTER = 200_000


class _Bit:
    """One bit of a variable, and the changes that have not gone to its channels yet."""

    def __init__(self) -> None:
        self.channels: list[Channel] = []
        self.changes: dict[int, bool] = {}  # by time, so that the last value at a time wins


class _Reader:
    def __init__(self, recording: Recording, file: TextIO) -> None:
        self._recording = recording
        self._line = 0
        self._is_last_word = False
        self._words = self._read_words(file)
        self._bits: dict[str, list[_Bit]] = {}
        self._tick_ns = 0.0

    def _read_words(self, file: TextIO) -> Iterator[str]:
        for first, text in lines.blocks(self._recording, file):
            *whole, unfinished = text.split("\n")
            for self._line, line in enumerate(whole, first):
                yield from line.split()
            self._line, words = first + len(whole), unfinished.split()
            yield from words[:-1]
            self._is_last_word = bool(words)
            yield from words[-1:]

    def _section(self) -> list[str]:
        words: list[str] = []
        for word in self._words:
            if word == "$end":
                break
            if len(words) < 1000:
                words.append(word)
        return words

    def read_header(self) -> None:
        scopes: list[str] = []
        names: list[tuple[_Bit, str, str]] = []
        rate_hz = None
        for word in self._words:
            if not word.startswith("$"):
                continue  # sigrok-cli prints "META samplerate" above the header
            line, words = self._line, self._section()
            if word == "$enddefinitions":
                break
            if word == "$scope":
                scopes.append(" ".join(words[1:]))
            elif word == "$upscope":
                del scopes[-1:]
            elif word == "$timescale":
                self._tick_ns = self._timescale("".join(words), line)
            elif word == "$var":
                names += [
                    (bit, ".".join(scopes[-50:]), name) for bit, name in self._variable(words, line)
                ]
                if len(names) > MAX_CHANNELS:
                    break
            elif word == "$comment":
                rate_hz = rate_hz or lines.stated_rate_hz(" ".join(words))
        else:
            raise self._recording.error("the file ends before $enddefinitions", self._line)
        uses = Counter(name for _, _, name in names)
        for bit, scope, name in names:
            channel = self._recording.channel(f"{scope}.{name}" if uses[name] > 1 else name)
            if self._recording.wants(channel):
                bit.channels.append(channel)
        if self._tick_ns:
            rate_hz = self._recording.sample_hz or rate_hz
            self._recording.resolution_ns = max(self._tick_ns, 1e9 / rate_hz if rate_hz else 0)
        else:
            self._tick_ns = self._recording.sample_ns(None)

    def _timescale(self, text: str, line: int) -> float:
        match = re.fullmatch(
            r"(\d{1,9}(?:[.,]\d+)?)([munpf]?s)", text.lower().replace("µ", "u"), re.A
        )
        if not match or not (count := float(match[1].replace(",", "."))):
            raise self._recording.error(f"{text!r} is not a timescale, such as 10 ns", line)
        return count * _UNITS_NS[match[2]]

    def _variable(self, words: list[str], line: int) -> list[tuple[_Bit, str]]:
        if len(words) < 4 or not re.fullmatch(r"[0-9]{1,4}", words[1]):
            raise self._recording.error(
                "$var needs a type, a width, an identifier and a name", line
            )
        kind, width, identifier, *name_words = words
        name = re.sub(r" (?=\[)", "", " ".join(name_words))
        count = 0 if kind.lower() in ("real", "realtime", "string", "event") else int(width)
        bits = self._bits.setdefault(identifier, [_Bit() for _ in range(count)])
        if len(bits) == 1:
            return [(bits[0], name)]
        span = re.search(r"\[([0-9]{1,9}):([0-9]{1,9})\]$", name)
        stem, left, right = (
            (name[: span.start()], int(span[1]), int(span[2])) if span else (name, count, 0)
        )
        step = 1 if left >= right else -1
        return [(bit, f"{stem}[{right + step * index}]") for index, bit in enumerate(bits)]

    def read_changes(self) -> None:
        tick = pending = 0
        for word in self._words:
            kind = word[0]
            if kind == "#":
                later = int(word[1:]) if word[1:].isdecimal() and len(word) < 22 else -1
                if later < tick:
                    self._refuse(f"{word[:30]!r} is not a time after #{tick}")
                    break
                if pending > _FLUSH_AFTER and later > tick:
                    self._flush()
                    pending = 0
                tick = later
            elif kind in _LEVELS or kind in _UNDEFINED:
                pending += self._assign(kind, word[1:], tick)
            elif kind in "bB":
                pending += self._assign(word[1:], next(self._words, ""), tick)
            elif kind in "rRsS":
                next(self._words, None)
            elif kind != "$":
                self._refuse(f"{word[:30]!r} is neither a time nor a value")
            elif word not in _MARKERS:
                self._section()
        self._flush()
        self._recording.end_ns = tick * self._tick_ns

    def _refuse(self, problem: str) -> None:
        if not self._is_last_word:  # a file that was cut off may end in half a word
            raise self._recording.error(problem, self._line)

    def _assign(self, digits: str, identifier: str, tick: int) -> int:
        bits = self._bits.get(identifier)
        if bits is None:
            if identifier:
                self._refuse(f"no $var declares the identifier {identifier[:30]!r}")
            return 0
        if len(bits) > 1:
            digits = digits.rjust(len(bits), "x" if digits[:1] in _UNDEFINED else "0")[::-1]
        for bit, digit in zip(bits, digits, strict=False):
            if bit.channels and digit in _LEVELS:  # x and z keep the level before them
                bit.changes[tick] = _LEVELS[digit]
        return len(bits)

    def _flush(self) -> None:
        for bits in self._bits.values():
            for bit in bits:
                if count := len(bit.changes):
                    times_ns = np.fromiter(bit.changes, np.float64, count) * self._tick_ns
                    for channel in bit.channels:
                        channel.add(times_ns, np.fromiter(bit.changes.values(), np.bool_, count))
                    bit.changes.clear()


def read(recording: Recording, file: TextIO) -> None:
    reader = _Reader(recording, file)
    reader.read_header()
    reader.read_changes()
