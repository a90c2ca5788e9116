"""The interfaces that every adapter, real or not, gives to the layers above."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from ledctl.common.waveform import Waveform
from ledctl.errors import NoAdapterError, UsageError
from ledctl.transport.adapter import Adapter, Kind
from ledctl.transport.pins import Pins

if TYPE_CHECKING:
    from ledctl.chips.signals import Output
    from ledctl.transport.wiring import WiredChip

# Signal is sent in slices of about this length, which bounds the delay of a change or of Ctrl-C.
SLICE_NS = 10_000_000

# A self-test's subject, whether it passed (None if it cannot be told), and what was seen.
Finding = tuple[str, bool | None, str]


class Transport(ABC):
    """Plays waveforms on one port. Creating one moves no pin.

    `play` and `wait` may return while their signal is still queued. `pins` is what the port will
    be doing when all of it has played. While that is None the port's mode is unknown, and the
    next `play` resets it.

    The port keeps a nominal clock, which `play` and `wait` advance and `drain` resets. A wait
    counts from when the last `play` really began. So a stall, or a port that is busy, moves
    everything after it, and no wait is shortened by more than the engine's grain.

    A port that times its edges sends both edges of a short flash together. While one may be under
    way, `flush` and `sync` hold it back. A later `wait` sends it, and so does `drain`.
    """

    # Waits take no real time.
    is_virtual = False
    # The time that streams have lost since this was created, because the host or the port lagged.
    stalled_ns = 0
    # The time by which stalls have moved the clock since this was created, with PWM or without.
    lost_ns = 0
    # How far behind its written times the run was that the last `drain` ended, for any reason.
    late_ns = 0

    def __init__(self, adapter: Adapter, force: bool) -> None:
        self.adapter = adapter
        self.force = force
        self.pins: Pins | None = None
        # By mask, the time until which those pins must be left alone.
        self._held_until: dict[int, float] = {}

    def _free_at(self, mask: int) -> float:
        """When the last hold on any of these pins is over."""
        return max((ns for held, ns in self._held_until.items() if held & mask), default=0)

    @property
    def is_streaming(self) -> bool:
        """Whether the pins go on as they are only while `wait` is called again and again."""
        return False

    @property
    def ahead_ns(self) -> float:
        """How long it will be until a waveform that is played now reaches the pins, if known."""
        return 0

    def identify(self) -> Kind:
        """The port's kind, with what can be learnt only by opening it. No pin moves."""
        return self.adapter.kind

    def look(self, pins: Pins, uncertain_pins: int) -> Pins | None:
        """`pins` with `uncertain_pins` as they really are, or None if any other differs.

        It changes nothing. A port that cannot be read back takes `pins` on trust.
        """
        return pins

    def resume(self, pins: Pins, uncertain_pins: int) -> None:
        """Carry on from where an earlier process left the port, if it is still like that."""
        self.pins = self.look(pins, uncertain_pins)

    def prepare(self, driven: int, low: int) -> None:  # noqa: B027
        """Open the port, and refuse it if it cannot drive these pins, or hold those low."""

    def attach(self, wired: "WiredChip") -> None:  # noqa: B027
        """Learn which chip the next waveforms are for. Only a simulation needs to know."""

    def expect(self, wired: "WiredChip", output: "Output") -> None:  # noqa: B027
        """Fail unless the chip now shows this. Only a simulation can know."""

    def keep_real_time(self, is_wanted: bool) -> None:  # noqa: B027
        """Say whether waits must take real time, as on any adapter but a simulated one."""

    def check_attached(self) -> None:  # noqa: B027
        """Fail if the adapter has gone, for a daemon that holds the port and sends nothing."""

    @abstractmethod
    def play(self, *waves: Waveform, flash_ns: int = 0) -> None:
        """Start waveforms on separate pins, which `Engine.check` has passed together.

        Levels and PWM change at one instant, and PWM on other pins goes on. The nominal clock
        advances by the sum of their `lead_ns`. A waveform's hold delays only the next waveform on
        its own pins. A strobe joins on to the strobe before it. Any other waveform ends it on its
        own pins.

        `flash_ns` says for how long after these waveforms a short flash may be under way.
        """

    @abstractmethod
    def wait(self, ns: int) -> None:
        """Advance the nominal clock."""

    def flush(self) -> None:  # noqa: B027
        """Send whatever is queued, because nothing more is coming for now."""

    def sync(self) -> None:
        """See that all so far reaches the pins, with no gap and no reset of the clock.

        A port may leave that to the next `wait`. One that can read its pins back checks them.
        """
        self.flush()

    @abstractmethod
    def drain(self) -> None:
        """Return when all so far has reached the pins, and every hold but a strobe's is over."""

    @abstractmethod
    def release(self) -> None:
        """Stop driving the pins and give the port back to the system."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the port and leave its pins as they are. Never fails."""


class Backend(ABC):
    """Finds and opens one family of adapters. Only `open` may lead to a pin moving."""

    def check_name(self, name: str) -> None:  # noqa: B027
        """Refuse a name that starts like this backend's and cannot be one, without searching."""

    @abstractmethod
    def likely_kind(self, name: str) -> Kind:
        """The kind that a name suggests. The adapter itself need not be attached."""

    @abstractmethod
    def find(self, name: str) -> Adapter:
        """The attached adapter that the name means."""

    def attached(self) -> list[Adapter]:
        """The adapters for `ledctl adapters` to list."""
        return []

    def find_again(self, url: str, key: str) -> Adapter | None:
        """The adapter that was once known by this URL and key, if it is attached now."""
        try:
            adapter = self.find(url)
        except (NoAdapterError, UsageError):
            return None
        return adapter if adapter.key == key else None

    def name_for(self, device: str) -> str | None:
        """This backend's name for an adapter on that serial port, which is then no plain port."""
        return None

    def name_now(self, url: str, key: str) -> str:
        """What to call the adapter that was once known by this URL and key, to reach no other."""
        return url

    def was_known_as(self, adapter: Adapter, url: str, key: str) -> bool:
        """Whether the state saved under this URL and another key is this adapter's."""
        return url == adapter.url

    def may_mean(self, name: str, url: str) -> bool:
        """Whether `name` could stand for the adapter with this URL, which need not be attached."""
        return url.lower() in (name.lower(), os.path.abspath(name).lower())

    def rules_out(self, name: str, adapter: Adapter) -> bool:
        """Tell whether `name` surely means another adapter than this one, without a search."""
        return False

    @abstractmethod
    def open(self, adapter: Adapter, force: bool) -> Transport:
        """With `force`, a port that another program uses is taken all the same."""

    def examine(self, adapter: Adapter) -> list[Finding]:
        """What `doctor` can learn from an adapter that the user has named. It moves no pin."""
        return []

    def self_test(self, adapter: Adapter, force: bool) -> list[Finding]:
        """Drive the pins of a port that nobody has open, and give it back afterwards."""
        return [("self-test", None, f"the {adapter.kind.name} has none")]
