"""The computer's end of the board's program: load it, send it orders, and read its reports."""

import os
import re
import struct
import zlib
from binascii import a2b_base64, b2a_base64
from collections import deque
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ledctl.common import clock
from ledctl.errors import UsageError
from ledctl.transport.adapter import Kind
from ledctl.transport.pico.kind import LED_PIN, PICO
from ledctl.transport.pico.registers import GPIO_IN, PROCESSORS, Processor
from ledctl.transport.pico.repl import CodeError, NoAnswerError, RawRepl

# Older firmware erases the PIO's instructions at a soft reset, which would freeze PWM.
OLDEST_FIRMWARE = (1, 20)
# Compiling the program is the slowest thing that the board does.
LOAD_S = 1.0
# A board must have this much memory in one piece, which is enough for any batch.
ROOM_KB = 8
# A thread that prints can spoil a report, which is then asked for again.
REPORT_TRIES = 3
# More batches than this would only wait in the port's buffers, and delay a Ctrl-C.
MOST_UNANSWERED = 16
# An order's number has 26 bits, which hold this time in microseconds.
LONGEST_NS = 60_000_000_000

# These run inside a function, and take builtins from their module, because a global of the user's
# may hide any name. The array shows that there is room for the program's text: if the prompt ran
# out of memory while reading that, the board would hang.
_IDENTIFY = """def _ledctl():
 import os, sys
 from builtins import Exception, bytearray, str
 bytearray(16384)
 try:
  from machine import Pin
  led = str(Pin.board.LED)
 except Exception:
  led = ''
 u = os.uname()
 sys.stdout.write('[board ' + '|'.join((u[0], u[2], u[4], led)) + ']')
_ledctl()
del _ledctl"""
# It first frees any other release's program, and gets its name only when all of it has run.
_LOAD = """def _ledctl():
 import sys
 from builtins import exec, globals, list
 for name in list(globals()):
  if name.startswith('_ledctl'):
   del globals()[name]
 program = {{}}
 exec({source!r}, program)
 program.update({facts!r})
 globals()[{name!r}] = program['run']
 sys.stdout.write('[loaded]')
_ledctl()"""


def to_us(ns: int) -> int:
    return -(-ns // 1000)


class Order(IntEnum):
    """The kinds of order, each with its number and then its operands.

    A register's address is an order too: it writes the next word there.
    """

    DUE = 1  # microseconds: advance the board's clock by so much, and wait for that time
    LEVELS = 2  # state machines of PIO0; pins, levels: set the steady pins, and start these
    PLAYED = 3  # a pin: note the time for it
    HELD = 4  # microseconds; a pin: wait until so long after the time that was noted
    AWAIT = 5  # longest microseconds; address, mask, least, most: wait for a register's field
    FILL = 6  # a count; address, stride, words: write them all
    TRAIN = 7  # a count; words: have DMA send them. The batch must wait until they have gone
    FOLLOW = 8  # nothing; pins: make their steady levels those that they have now
    START = 9  # nothing: the board's clock starts now
    SLIP = 10  # nothing: if the last AWAIT had to wait, do not make up the time lost so far
    REPORT = 11  # kilobytes that must be free
    LEEWAY = 12  # microseconds: if the last DUE was later than this, do not make that up

    def words(self, number: int = 0, *operands: int) -> list[int]:
        assert 0 <= number < 1 << 26, "the word would be taken for an address"
        return [number << 4 | self, *operands]


class Report(NamedTuple):
    """What the board is, how far it is behind its clock, and its registers by address.

    `stalled_ns` is the part of `late_ns` for which it was waiting for the computer.
    """

    firmware: str
    processor: Processor
    kind: Kind
    late_ns: int
    stalled_ns: int
    registers: dict[int, int]

    @property
    def levels(self) -> int:
        return self.registers[GPIO_IN]


class _Batch(NamedTuple):
    """Code that has been sent. `is_first` says that the board had nothing else of ours to do.

    The board needs `work_ns` for it even if it is overdue, and has hung if it takes over `takes_s`.
    """

    code: bytes
    mark: bytes
    end_ns: int
    work_ns: int
    takes_s: float
    is_first: bool


class Board:
    def __init__(self, repl: RawRepl) -> None:
        self.repl = repl
        self._source = Path(__file__).with_name("board_program.py").read_text(encoding="utf-8")
        whole = self._source + repr([(each, each.watched) for each in PROCESSORS.values()])
        # The only name that ledctl adds to the board. Another version of the program has another.
        # It is short, so that the first batch fits the prompt's buffer when the memory is full.
        self._name = f"_ledctl_{zlib.crc32(whole.encode()) >> 8:06x}"
        self._mark = int.from_bytes(os.urandom(3), "little")
        self._unanswered: deque[_Batch] = deque()
        # When the board's clock was zero, on the computer's clock.
        self._zero_s = 0.0
        # The earliest time at which it can be done with all that it has been sent.
        self._free_at_s = 0.0

    @property
    def work_ns(self) -> float:
        """Estimate how long the board still needs for the batches that it has been sent."""
        return max(0, self._free_at_s - clock.now_s()) * 1e9

    @property
    def clock_ns(self) -> float:
        """Estimate the nominal time that the board has reached."""
        return (clock.now_s() - self._zero_s) * 1e9

    def note_clock(self, ns: int) -> None:
        """Note that the board is at this nominal time now."""
        self._zero_s = clock.now_s() - ns / 1e9

    def greet(self) -> Report:
        """The first report. No register is written."""
        self.send(Order.REPORT.words(ROOM_KB))
        return self.read_report()

    def restart(self) -> None:
        self._unanswered.clear()
        self.repl.restart()

    def report(self, words: list[int]) -> Report:
        """Carry out these orders now, and report."""
        self.send(words + Order.REPORT.words())
        return self.read_report()

    def send(self, words: list[int], end_ns: int = 0, work_ns: int = 0, takes_s: float = 0) -> None:
        """Queue a batch, which ends at the nominal time `end_ns`.

        It goes as a bytes literal, because MicroPython never frees a short string literal.
        """
        if len(self._unanswered) >= MOST_UNANSWERED:
            self._receive()
        self._mark = (self._mark + 1) % (1 << 24)
        text = b2a_base64(struct.pack(f"<{len(words) + 1}I", self._mark, *words), newline=False)
        code, is_first = b"%b(b'%b')" % (self._name.encode(), text), not self._unanswered
        self._unanswered.append(
            _Batch(code, b"[ledctl %d]" % self._mark, end_ns, work_ns, takes_s, is_first)
        )
        self._free_at_s = clock.now_s() + (self.work_ns + work_ns) / 1e9
        self.repl.send(code, afresh=is_first)

    def await_batches(self, now_ns: int, ahead_ns: int) -> None:
        """Wait until the board is at most so far behind this nominal time, and in its work."""
        while self._unanswered:
            end_ns = self._unanswered[0].end_ns
            if end_ns >= now_ns - ahead_ns and self.work_ns <= ahead_ns:
                return
            self._receive()
            self.note_clock(end_ns)
            self._free_at_s = clock.now_s() + sum(each.work_ns for each in self._unanswered) / 1e9

    def read_report(self) -> Report:
        """The report that the last batch asked for."""
        for _ in range(REPORT_TRIES):
            if not self._unanswered:
                self.send(Order.REPORT.words())
            while self._unanswered:
                printed = self._receive()
            self._free_at_s = 0.0
            if report := _parse(printed):
                return report
        raise NoAnswerError(self.repl.url, printed.encode())

    def _receive(self) -> str:
        """What the oldest batch prints. If the program is missing, it is loaded first."""
        batch = self._unanswered.popleft()
        try:
            return self.repl.receive(batch.mark, batch.takes_s)
        except CodeError as error:
            if error.kind != "NameError" or not batch.is_first:
                raise
        for later in self._unanswered:
            with suppress(CodeError):
                self.repl.receive(later.mark)
        self._load()
        for each in (batch, *self._unanswered):
            self.repl.send(each.code)
        return self.repl.receive(batch.mark, batch.takes_s)

    def _load(self) -> None:
        processor, identity = self._identify()
        facts = {
            "gpio_out_xor": processor.gpio_out_xor,
            "watched": processor.watched,
            "identity": identity,
        }
        self.repl.send(_LOAD.format(source=self._source, facts=facts, name=self._name).encode())
        self.repl.receive(b"[loaded]", LOAD_S)

    def _identify(self) -> tuple[Processor, str]:
        """Name the board, or refuse it: one chip's numbers would force another's pins high."""
        url = self.repl.url
        self.repl.send(_IDENTIFY.encode())
        printed = self.repl.receive(b"[board ")
        if not (found := re.search(r"\[board (.*?)\|(.*?)\|(.*?)\|(.*?)\]", printed)):
            raise NoAnswerError(url, printed.encode())
        system, release, machine, led = found.groups()
        if not (processor := _processor_of(machine)):
            raise UsageError(
                f"{url} is {machine}, and ledctl can use only an RP2040 or an RP2350. "
                "Use a Raspberry Pi Pico or Pico 2"
            )
        if system != "rp2" or tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_FIRMWARE:
            firmware = "MicroPython" if system == "rp2" else "CircuitPython"
            oldest = ".".join(map(str, OLDEST_FIRMWARE))
            raise UsageError(
                f"{url} runs {firmware} {release}. Put MicroPython {oldest} or later on it, "
                "from https://micropython.org/download"
            )
        return processor, f"{release}|{machine}|{int(led.startswith('Pin(GPIO25'))}"


def _processor_of(machine: str) -> Processor | None:
    found = re.search(r"(RP\d+)(-RISCV)?$", machine.upper())
    return PROCESSORS.get(found[1]) if found else None


def _parse(printed: str) -> Report | None:
    pattern = r"\[report (.*?)\|(.*?)\|([01])\|(\d+)\|(\d+)\|(\d+)\|([\w+/]*=*)\]"
    found = re.search(pattern, printed)
    if not found or not (processor := _processor_of(found[2])):
        return None
    release, machine, has_led, clock_hz, late_us, stalled_us, values = found.groups()
    watched = processor.watched
    try:
        numbers = struct.unpack(f"<{len(watched)}I", a2b_base64(values))
    except (ValueError, struct.error):
        return None
    name = machine.rpartition(" with ")[0].removeprefix("Raspberry Pi ").replace("Pico2", "Pico 2")
    pins = tuple("" if pin == LED_PIN and has_led == "0" else pin for pin in PICO.pins)
    kind = PICO._replace(name=name or machine, pins=pins, sample_clock_hz=int(clock_hz))
    firmware = f"MicroPython {release} on {machine}"
    registers = dict(zip(watched, numbers, strict=True))
    return Report(firmware, processor, kind, 1000 * int(late_us), 1000 * int(stalled_us), registers)
