"""A USB bus with FTDI chips on it. Its state outlives the processes that use it."""

import errno
import itertools
import socket
import sys
import threading
from collections import Counter, defaultdict
from multiprocessing.connection import Listener

from fakes.clock import RealClock
from fakes.port import FakePort

# Product ID, bcdDevice, packet and FIFO bytes, and which ports have MPSSE.
MODELS = {
    "232h": (0x6014, 0x0900, 512, 1024, [True]),
    "2232h": (0x6010, 0x0700, 512, 4096, [True, True]),
    "4232h": (0x6011, 0x0800, 512, 2048, [True, True, False, False]),
    "ft-x": (0x6015, 0x1000, 64, 512, [False]),
    "232r": (0x6001, 0x0600, 64, 128, [False]),
}
PRODUCT_NAMES = {
    "232h": "Single RS232-HS",
    "2232h": "Dual RS232-HS",
    "4232h": "Quad RS232-HS",
    "ft-x": "FT231X USB UART",
    "232r": "FT232R USB UART",
}
# One microframe of high-speed USB.
REQUEST_NS = 125_000
# A control request to a full-speed chip, whose packets have 64 bytes, may wait for a whole frame.
FULL_SPEED_REQUEST_NS = 1_000_000


class WakingListener(Listener):
    """Closing it ends a thread's `accept`.

    Otherwise Linux restarts that call after any pause of the process, on whichever listener has
    the file's number by then, and an earlier test's bus gets a later test's processes.
    """

    def close(self):
        if sys.platform == "linux" and self._listener:
            self._listener._socket.shutdown(socket.SHUT_RDWR)
        super().close()


class VirtualClock:
    """Stands in for the `time` module."""

    def __init__(self):
        self.ns = 10**9

    def monotonic_ns(self):
        return self.ns

    def monotonic(self):
        return self.ns / 1e9

    perf_counter_ns, perf_counter = monotonic_ns, monotonic

    def sleep(self, seconds):
        self.ns += seconds * 1e9


class Device:
    """A test may change what the descriptors say: `vendor`, `product`, `version` and `name`.

    `forbidden` is a lack of permission. Without `has_winusb`, Windows has given it FTDI's driver.
    """

    def __init__(self, model, serial, socket, floats, gap_ns):
        self.model, self.serial, self.socket = model, serial, socket
        self.product, self.version, self.packet_bytes, fifo_bytes, mpsse = MODELS[model]
        self.ports = [FakePort(model, fifo_bytes, has, floats, gap_ns) for has in mpsse]
        self.port = self.ports[0]
        self.vendor, self.name = 0x0403, PRODUCT_NAMES[model]
        self.address, self.plug_ins = None, 0
        self.forbidden, self.has_winusb = False, True


class Bus:
    """`log` lists every request. The one whose index is `fail_at` fails with `failure`.

    `calls` counts each process's calls by name, such as "list" and "open". A process that never
    touched USB is not in it.

    With `one_opener` a device has one handle at a time, whichever process or port it is for. That
    is WinUSB's rule (libusb/libusb issues 651 and 1131).
    """

    def __init__(self, clock=RealClock):
        self.clock = clock
        self.one_opener = sys.platform == "win32"
        self.calls = defaultdict(Counter)
        self.devices, self.log, self.unclaimed = [], [], []
        self.fail_at, self.failure = None, errno.EIO
        self._handles = {}
        self._numbers = itertools.count(2)
        self._mutex = threading.RLock()

    @property
    def now(self):
        return self.clock.monotonic_ns()

    def add(self, model="232h", serial="FT7K2Q9A", floats=0x00, gap_ns=200):
        """`floats` gives the levels of undriven pins: 0xFF for a board with no pull-downs."""
        self.devices.append(Device(model, serial, len(self.devices) + 1, floats, gap_ns))
        self.plug(self.devices[-1])
        return self.devices[-1]

    def unplug(self, device):
        with self._mutex:
            device.address = None
            for port in device.ports:
                port.power_up(self.now)
                port.kernel_driver, port.owner = True, None

    def plug(self, device, address=None):
        """A system may give out an `address` that it has used before."""
        device.address = address or next(self._numbers)
        device.plug_ins += 1

    def is_open(self, device):
        with self._mutex:
            return any(entry[1:] == (device, device.plug_ins) for entry in self._handles.values())

    def call(self, client, name, *arguments):
        """The result or the error number, and the time at which the call returns.

        `client` is the ID of the calling process.
        """
        with self._mutex:
            self.calls[client][name] += 1
            self._done = self.now
            try:
                return getattr(self, "_" + name)(client, *arguments), None, self._done
            except OSError as error:
                return None, error.errno, self._done

    def _request(self, handle, *entry):
        _, device, plug_in = self._handles[handle]
        self.log.append(entry)
        if len(self.log) - 1 == self.fail_at:
            if self.failure != errno.ENODEV:
                raise OSError(self.failure, "")
            self.unplug(device)
        if device.address is None or device.plug_ins != plug_in:
            raise OSError(errno.ENODEV, "")
        return device

    def _list(self, client):
        return [
            (
                d.address,
                d.socket,
                d.product,
                d.version,
                d.packet_bytes,
                len(d.ports),
                bool(d.serial),
                d.vendor,
            )
            for d in self.devices
            if d.address
        ]

    def _open(self, client, address):
        device = next((each for each in self.devices if each.address == address), None)
        if device is None or device.forbidden:
            raise OSError(errno.EACCES if device else errno.ENODEV, "")
        if not device.has_winusb:
            raise OSError(errno.ENOSYS, "")
        if self.one_opener and self.is_open(device):
            raise OSError(errno.EACCES, "")
        handle = next(self._numbers) + 1000
        self._handles[handle] = client, device, device.plug_ins
        return handle

    def _close(self, client, handle):
        for port in self._handles.pop(handle)[1].ports:
            if port.owner == handle:
                port.owner = None
                port.cancel_transfers(self.now)

    def _gone(self, client):
        for handle in [handle for handle, entry in self._handles.items() if entry[0] == client]:
            self._close(client, handle)

    def _has_driver(self, client, handle, interface):
        return self._request(handle, "driver?").ports[interface].kernel_driver

    def _set_driver(self, client, handle, interface, attached):
        port = self._request(handle, "attach" if attached else "detach").ports[interface]
        if port.owner:
            raise OSError(errno.EBUSY, "")
        port.kernel_driver = attached

    def _claim(self, client, handle, interface):
        port = self._request(handle, "claim").ports[interface]
        has_driver = port.kernel_driver and sys.platform == "linux"
        if has_driver or port.owner not in (None, handle):
            raise OSError(errno.EBUSY, "")
        port.owner = handle

    def _release(self, client, handle, interface):
        port = self._handles[handle][1].ports[interface]
        port.owner = None if port.owner == handle else port.owner

    def _configure(self, client, handle):
        self._request(handle, "configure")

    def _control(self, client, handle, kind, request, value, index):
        is_vendor = kind & 0x60 == 0x40
        device = self._request(handle, "vendor" if is_vendor else "descriptor", request, value)
        is_full_speed = device.packet_bytes == 64
        self._done = now = self.now + (FULL_SPEED_REQUEST_NS if is_full_speed else REQUEST_NS)
        if not is_vendor:
            text = ["\u0409", "FTDI", device.name, device.serial][value & 0xFF].encode("utf-16-le")
            return bytes([len(text) + 2, 3]) + text
        has_port_byte = device.version >= 0x0700
        port = device.ports[(index & 0xFF) - 1 if len(device.ports) > 1 else 0]
        if port.owner != handle:
            self.unclaimed.append(request)
        if request == 0x00:
            if value != 2:
                port.purge(now)
            if value != 1:
                port.replies = type(port.replies)(r for r in port.replies if r[0] > now)
        elif request == 0x01:
            port.set_line(now, dtr=bool(value & 1), rts=bool(value & 2))
        elif request == 0x03:
            port.set_baud(value, index >> 8 if has_port_byte else index)
        elif request == 0x04:
            port.set_line(now, in_break=bool(value & 0x4000))
        elif request == 0x05:
            return bytes([0x01, 0x60 if port.busy_until <= now else 0x00])
        elif request == 0x09:
            port.latency_ns = value * 1e6
        elif request == 0x0B:
            port.set_mode(now, value >> 8, value & 0xFF)
        elif request == 0x0C:
            return bytes([port.pins_at(now)])
        return b""

    def _write(self, client, handle, interface, data, timeout_ms):
        device = self._request(handle, "write", data)
        port, size, start = device.ports[interface], device.packet_bytes, self.now
        now = start + REQUEST_NS / 2
        for at in range(0, len(data), size):
            now = port.accept(now, data[at : at + size])
        self._done = min(now + REQUEST_NS / 2, start + timeout_ms * 1e6)
        if now > self._done:
            port.cancel_transfers(self._done)
            raise OSError(errno.ETIMEDOUT, "")
        return len(data)

    def _read(self, client, handle, interface):
        ready, data = self._request(handle, "read").ports[interface].take_replies(self.now)
        self._done = ready + REQUEST_NS
        return b"\x32\x60" + data

    def serve(self, address=None):
        """Let other processes use this bus, in real time. Returns the listener, to close.

        Its `address` is a Unix socket, or on Windows a named pipe.
        """
        listener = WakingListener(address, backlog=64)

        def attend(connection):
            pid = None
            try:
                pid = connection.recv()
                while True:
                    connection.send(self.call(pid, *connection.recv()))
            except (EOFError, OSError):
                pass
            finally:  # after a fault in the fake too, or the client would wait for ever
                with self._mutex:
                    self._gone(pid)
                connection.close()

        def accept():
            try:
                while True:
                    threading.Thread(target=attend, args=(listener.accept(),), daemon=True).start()
            except OSError:
                pass

        threading.Thread(target=accept, daemon=True).start()
        return listener
