"""Named LEDs on fake adapters of a virtual computer, where daemons run and time costs nothing."""

import io
import json
import os
import sys
import weakref
from contextlib import closing, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import usb.backend.libusb1 as libusb1

from ledctl import cli
from ledctl.transport.adapter import Adapter
from ledctl.transport.ftdi.port import Port
from ledctl.transport.pico.board import Board
from ledctl.transport.serial import backend as serial_backend
from ledctl.transport.serial import transport as serial_transport
from ledctl.transport.uart import DTR, RTS, SERIAL, TX, UartTransport

from fakes.backend import Backend
from fakes.bench.computer import Computer
from fakes.bench.rig import NEEDS_PICO
from fakes.bus import Bus
from helpers import split, watch_port

MPSSE, BITBANG, FT_X, FT232R = "232h", "4232h", "ft-x", "232r"
PICO = pytest.param("pico", marks=NEEDS_PICO)
# The adapters whose own clock times the pins.
CLOCKED = [MPSSE, BITBANG, FT_X, PICO]
_HANG_S = 120
# No adapter holds this much signal.
_STALL_S = 0.12

CAT4101 = 'rset = "4.99k"'


class Result(NamedTuple):
    code: int | None
    out: str
    err: str


class Lab:
    """`add` an adapter with its LEDs, `do` commands, and read the `flashes` of a LED's pin."""

    def __init__(self, patch):
        self._finalizers = set(weakref.finalize._registry)
        self.computer, self._patch = Computer(patch), patch
        self.bus = Bus(self.computer)
        self.bus.one_opener = False
        self.devices, self._pins, self._picos = {}, {}, []
        backend = Backend(self._call_usb, self.computer)
        patch.setattr(libusb1, "get_backend", lambda find_library=None: backend)
        self.computer.on_end = lambda pid: self.bus.call(pid, "gone")

    def _call_usb(self, *call):
        # When pyusb's devices are collected it closes them, even those of a process that is gone.
        with suppress(KeyError):
            if not self.computer.is_off:
                return self.bus.call(os.getpid(), *call)
        return None, None, 0

    def close(self):
        self.computer.power_off()
        # What a killed process had open must not be closed in the middle of a later test.
        for finalizer in weakref.finalize._registry.keys() - self._finalizers:
            if finalizer.peek()[1].__module__.startswith("ledctl"):
                finalizer.detach()
        for pico in self._picos:
            pico.close()

    def add(self, model, **leds):
        """Each LED is its chip, the number of its pin, and any more lines of its entry."""
        url, port, pin_name = self._plug_in(model)
        for name, (chip, bit, *more) in leds.items():
            self._pins[name] = port, bit, self.now
            signal = "pwm" if chip == "r1214z" else "en"
            lines = f'chip = "{chip}"', f'adapter = "{url}"', f'pins.{signal} = "{pin_name(bit)}"'
            self.configure(f"[leds.{name}]", *lines, *more)
        return url

    def add_lamps(self, model, **more):
        """`red` and `green` are CAT4101s of 100 mA, and `camera` is a plain output. All are off."""
        bits = (0, 2, 4) if model == "serial" else (3, 5, 6)
        red, green = (("cat4101", bit, CAT4101) for bit in bits[:2])
        url = self.add(model, red=red, green=green, camera=("gpio", bits[2]), **more)
        self.do(f"off red green camera {' '.join(more)}")
        return url

    def _plug_in(self, model):
        if model == "pico":
            from fakes.bench.pico import Pico

            self._picos.append(Pico(self.computer, self._patch, 0))
            return "pico", SimpleNamespace(changes=self._changes_of_pico), "GP{}".format
        if model == "mock":
            return "mock", None, "D{}".format
        if model == "serial":
            return _SerialPort.URL, _SerialPort(self.computer, self._patch), SERIAL.pins.__getitem__
        serial, port = f"FT{len(self.devices)}", 3 if model == BITBANG else 1
        url = f"ftdi://ftdi:{model}:{serial}/{port}"
        self.devices[url] = self.bus.add(model, serial)
        return url, self.devices[url].ports[port - 1], "D{}".format

    def _changes_of_pico(self, since, until):
        (pico,) = self._picos
        pico.chip.run(max(0, self.now - pico.chip.now))
        return pico.chip.changes(since, until)

    def configure(self, *lines):
        with Path("ledctl.toml").open("a", encoding="utf-8") as file:
            print(*lines, sep="\n", file=file)

    @property
    def now(self):
        return self.computer.ns

    def sleep(self, seconds):
        self.computer.sleep(seconds)

    def stall_after_every_transfer(self):
        """From now on, let every adapter run empty wherever a stall could make it."""
        for sender, name in ((Port, "write"), (Board, "send")):
            self._patch.setattr(sender, name, self._then_stall(getattr(sender, name)))

    def _then_stall(self, send):
        def send_and_stall(*arguments):
            send(*arguments)
            self.sleep(_STALL_S)

        return send_and_stall

    @property
    def daemons(self):
        return [each for each in self.computer.daemons if each.is_running]

    def start(self, line):
        return self.computer.start(partial(cli.execute, split(line)))

    def finish(self, process):
        has_ended = self.computer.wait(lambda: not process.is_running, _HANG_S)
        if self.computer.crashes:
            raise self.computer.crashes[0]
        assert has_ended, "it hangs"
        out, err = (process.own_globals[sys, name].getvalue() for name in ("stdout", "stderr"))
        return Result(process.result, out, err)

    def run(self, line, stdin=""):
        self._patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        return self.finish(self.start(line))

    def call(self, function):
        """What a function returns, in a process of its own."""
        return self.finish(self.computer.start(function)).code

    def do(self, line, warning=None):
        """The JSON of a command that works, and that warns of nothing but this."""
        code, out, err = self.run(f"{line} --json")
        assert code == 0, err
        assert warning in err if warning else not err, err
        return json.loads(out)

    def script(self, *lines):
        """Write a script, and return the command that runs it."""
        Path("script.txt").write_text("\n".join(lines), encoding="utf-8")
        return "run script.txt"

    def play(self, *lines, options="", warning=None):
        return self.do(f"{self.script(*lines)} {options}", warning)

    def status(self):
        return {led["name"]: led for led in self.do("status")["leds"]}

    def edges(self, name, since=0):
        """When the LED's pin has moved, and to which level."""
        port, bit, added_ns = self._pins[name]
        changes = pairwise(port.changes(max(since, added_ns), self.now))
        return [(ns, new >> bit & 1) for (_, old), (ns, new) in changes if (old ^ new) >> bit & 1]

    def flashes(self, name, since=0):
        """The start and the length of each whole high."""
        edges = pairwise(self.edges(name, since))
        return [(start, end - start) for (start, level), (end, _) in edges if level]

    def shown(self, name, chip, since=0):
        """The model of a chip with one pin, after it has watched that."""
        port, bit, added_ns = self._pins[name]
        return watch_port(port, chip, (bit,), max(since, added_ns), self.now)

    def is_high(self, name):
        port, bit, _ = self._pins[name]
        return bool(port.changes(self.now, self.now)[0][1] >> bit & 1)


class _SerialPort:
    """Its lines move a millisecond after each request, as a full-speed bridge's may."""

    URL = "/dev/virtual-serial"

    def __init__(self, computer, patch):
        self._computer, self._history = computer, [(0, TX | RTS | DTR)]
        move = self._move

        class Transport(UartTransport):
            def _set_break(self, low):
                move(TX, 0 if low else TX)

            def _set_modem(self, rts, dtr):
                move(RTS | DTR, RTS * (not rts) | DTR * (not dtr))

            _reset = _send = release = close = lambda *_: None

        adapter = Adapter(self.URL, SERIAL, "serial-virtual", "1")
        patch.setattr(serial_backend.ports, "find", lambda _name: adapter)
        patch.setattr(serial_transport, "SerialTransport", Transport)

    def _move(self, mask, levels):
        self._computer.sleep(0.001)
        self._history.append((self._computer.ns, self._history[-1][1] & ~mask | levels))

    def changes(self, since, until):
        before = [levels for ns, levels in self._history if ns <= since]
        return [(since, before[-1]), *(each for each in self._history if since < each[0] <= until)]


@pytest.fixture
def lab(monkeypatch):
    with closing(Lab(monkeypatch)) as lab:
        yield lab
