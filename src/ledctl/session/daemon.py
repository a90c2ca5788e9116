"""The daemon: a port's owner that also listens, and that outlives the command which started it.

It ends when no LED depends on it and nobody is connected.
"""

import atexit
import gc
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import ledctl
from ledctl.common import processes, statefile
from ledctl.common.processes import run_in_thread
from ledctl.errors import (
    AdapterBusyError,
    AdapterFailedError,
    LedctlError,
    UsageError,
    from_exit_code,
)
from ledctl.leds.saved import SavedPort
from ledctl.session import frozen, reconcile, store, wire
from ledctl.session.files import POLL_S, DaemonFiles
from ledctl.session.messages import Find, Found, Message, Play, Played, Reply
from ledctl.session.owner import STOPPED, Owner
from ledctl.session.remote import connect
from ledctl.transport import locate
from ledctl.transport.adapter import Adapter

# Loading Python and USB can take this long on a small, busy computer.
_START_S = 20
# How long it waits for the request of the command that has started it.
_FIRST_REQUEST_S = 6
# Commands that may be connecting at one moment.
_BACKLOG = 64
# The thread that feeds a stream must not wait long for one that is reading a request.
_SWITCH_THREADS_S = 0.0005

# The daemons inside this process, for --foreground.
threads: list[tuple["Daemon", threading.Thread]] = []


class Daemon:
    def __init__(self, arguments: dict[str, Any]) -> None:
        self._arguments = arguments
        self.url: str = arguments["url"]
        self._files = DaemonFiles(arguments["key"])
        self._token = os.urandom(16).hex()
        self._note: dict[str, Any] = {
            "pid": os.getpid(),
            "version": ledctl.__version__,
            "token": self._token,
            "url": self.url,
        }
        # Each numbered message with its sender. A sender alone has hung up, and neither only
        # wakes the daemon.
        self._inbox: SimpleQueue[tuple[Any, tuple[int, Message] | None]] = SimpleQueue()
        self._clients: set[Any] = set()
        self._player: Any = None
        self._stay_until_s = 0.0
        self._is_stopped = False

    def stop(self, *_signal: object) -> None:
        self._is_stopped = True
        self._inbox.put((None, None))

    def run(self, announce: Callable[[dict[str, Any]], None]) -> None:
        try:
            self._open()
        except LedctlError as error:
            self._files.lock.release()
            announce({"error": [error.exit_code, str(error)]})
            return
        announce(self._note)
        try:
            self._serve()
        finally:
            self._owner.close()
            self._is_stopped = True
            with suppress(OSError), closing(self._listener):
                connect(self._address).close()  # closing alone does not end an `accept`
            if self._owner.failure and self._files.lock.is_intact():
                with suppress(LedctlError):
                    failure = {"failure": str(self._owner.failure)}
                    statefile.write(self._files.note, self._note | failure)
            self._files.lock.release()
            for client in self._clients:
                _hang_up_on(client)

    def _open(self) -> None:
        url = self.url
        key = self._arguments["key"]
        if not self._files.lock.acquire(wait_s=1):
            raise AdapterBusyError(f"{url} is in use by {self._files.lock.holder()}")
        statefile.remove(self._files.stop_request)  # it was meant for an earlier daemon
        adapter = locate.find_again(url, key)
        if adapter is None:
            raise AdapterFailedError(f"{url} was unplugged. Plug it in again")
        if adapter.connection_id != self._arguments["plug"]:
            raise AdapterFailedError(f"{url} was replugged. Run the command again")
        saved = store.load(key) or SavedPort.empty(adapter)
        self._owner = Owner(adapter, saved, self._arguments["force"], self._files.lock, self._token)
        try:
            self._listen(self._files.address(self._token))
        except BaseException:
            self._owner.close()
            raise

    def _listen(self, address: str) -> None:
        try:
            if sys.platform != "win32":
                with suppress(FileNotFoundError):
                    os.unlink(address)
            self._listener = listen(address)
            if sys.platform != "win32":
                os.chmod(address, 0o600)
        except OSError as error:
            raise UsageError(
                f"this needs a background process, which cannot listen at {address}: "
                f"{error.strerror or error}. Set LEDCTL_STATE_DIR to a local folder of your own"
            ) from None
        self._address = address
        # On a full disk it still holds an `off`, until the next command replaces it.
        with suppress(UsageError):
            statefile.write(self._files.note, self._note)
        run_in_thread(self._accept)

    def _accept(self) -> None:
        with suppress(OSError):
            while not self._is_stopped:
                run_in_thread(partial(self._receive, self._listener.accept()))

    def _receive(self, client: Any) -> None:
        token = self._token.encode()
        with suppress(OSError, EOFError, wire.GarbledError):
            while (data := client.recv_bytes()).startswith(token):
                number, message = wire.decode_message(data[len(token) :])
                if isinstance(message, Find):  # answered from this thread, so that a stream goes on
                    self._owner.hurry()
                    self._reply(client, number, _found(message.name))
                else:
                    self._inbox.put((client, (number, message)))
        self._inbox.put((client, None))

    def _serve(self) -> None:
        owner, next_look_s = self._owner, 0.0
        self._stay_until_s = time.monotonic() + _FIRST_REQUEST_S
        while owner.is_open and not self._is_stopped:
            if (now_s := time.monotonic()) >= next_look_s:
                next_look_s = now_s + 2 * POLL_S
                # Without its lock the state folder is gone, and so is any way to reach it.
                is_cut_off = not self._files.lock.is_intact()
                self._is_stopped |= is_cut_off or os.path.exists(self._files.stop_request)
            if not (self._clients or now_s < self._stay_until_s or owner.is_needed):
                return
            with suppress(Empty):
                rest_s = owner.work() if self._inbox.empty() else 0
                self._obey(*self._inbox.get(timeout=min(rest_s, POLL_S)))

    def _obey(self, client: Any, numbered: tuple[int, Message] | None) -> None:
        if numbered:
            number, message = numbered
            self._clients.add(client)
            if isinstance(message, Play):
                self._player = client
                self._stay_until_s = 0
            self._owner.handle(message, partial(self._reply, client, number))
        elif client:
            self._clients.discard(client)
            client.close()
            if client is self._player:
                self._owner.abandon(reconcile.KILLED)

    def _reply(self, client: Any, number: int, reply: Reply) -> None:
        if self._is_stopped and isinstance(reply, Played) and reply.was_cut_short:
            reply = AdapterFailedError(STOPPED)
        with suppress(OSError):  # its hang-up is on the way
            client.send_bytes(wire.encode(number, reply))


def listen(address: str) -> Any:
    from multiprocessing.connection import Listener

    return Listener(address, backlog=_BACKLOG)


def _hang_up_on(client: Any) -> None:
    """Closing would not do while a thread reads from it, in a process that lives on."""
    with suppress(OSError):
        client.send_bytes(wire.HANG_UP)


def _found(name: str | None) -> Found:
    with suppress(LedctlError):
        return Found(locate.find(name))
    return Found(None)


def launch(adapter: Adapter, force: bool, in_this_process: bool) -> dict[str, Any]:
    """Start a daemon for a port that nobody has open. Returns its note."""
    arguments = {"url": adapter.url, "key": adapter.key, "plug": adapter.connection_id}
    start = start_thread if in_this_process else _spawn
    outcome = start(arguments | {"force": force})
    if "error" in outcome:
        raise from_exit_code(*outcome["error"])
    return outcome


def start_thread(arguments: dict[str, Any]) -> dict[str, Any]:
    outcome: SimpleQueue[dict[str, Any]] = SimpleQueue()
    daemon = Daemon(arguments)
    thread = threading.Thread(target=daemon.run, args=(outcome.put,), daemon=True)
    thread.start()
    threads.append((daemon, thread))
    # However this process comes to its end, the LEDs that depend on it go off first.
    atexit.register(thread.join, _FIRST_REQUEST_S)
    atexit.register(daemon.stop)
    return outcome.get()


def _spawn(arguments: dict[str, Any]) -> dict[str, Any]:
    import subprocess

    # It runs in the root folder, so its paths must be absolute.
    environment = os.environ | {"LEDCTL_STATE_DIR": str(statefile.folder())}
    if paths := os.environ.get("PYTHONPATH"):
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    command = [sys.executable, "-P", "-m", "ledctl.session.daemon", json.dumps(arguments)]
    if getattr(sys, "frozen", False):
        command = [sys.executable]
        environment |= frozen.environment_for(json.dumps(arguments))
    try:
        process = processes.start_detached(command, environment)
    except OSError as error:
        raise AdapterFailedError(f"cannot start the background process: {error}") from None
    line = None

    def attend() -> None:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_START_S)
        if line is None:
            process.kill()
        process.wait()  # or it would stay a zombie

    run_in_thread(attend)
    assert process.stdout
    with process.stdout:
        line = process.stdout.readline()
    try:
        return dict(json.loads(line))
    except ValueError:
        raise AdapterFailedError(
            f"the background process did not start. Check that `{sys.executable} -m ledctl` runs"
        ) from None


def _announce_on_stdout(outcome: dict[str, Any]) -> None:
    with suppress(OSError):  # the command that started it is gone
        os.write(1, json.dumps(outcome).encode() + b"\n")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def main(arguments: str) -> None:
    sys.setswitchinterval(_SWITCH_THREADS_S)
    daemon = Daemon(json.loads(arguments))
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), daemon.stop)
    # A full collection would look at every loaded module, while the adapter runs out of PWM.
    gc.freeze()
    daemon.run(_announce_on_stdout)


if __name__ == "__main__":
    main(sys.argv[1])
