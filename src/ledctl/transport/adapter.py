"""What an adapter is: its kind, the engine that times its pins, and one attached port."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from ledctl.chips import Chip
from ledctl.common.waveform import Waveform
from ledctl.transport.pins import Pins, PwmRequest

TRY_THE_MOCK = "To try ledctl without hardware, add --adapter mock"
# How a serial port's name starts, in lower case: COM3, \\.\COM10, or a path.
PORT_PATTERN = r"com\d+$|\\\\\.\\|[.~]*/"


class Program(NamedTuple):
    """Code that a port must load before it can play some kind of waveform."""

    name: str
    words: int


class Delay(NamedTuple):
    """What one waveform does to the times of a port's other pins.

    The port may first stop its clock for `stop_ns`, which moves all that follows. It also needs a
    quiet time just before, of `setup_ns`, and stops for whatever is missing of that. Then it cannot
    move another pin for `busy_ns`. Levels that are due at the same instant go first, unless it
    `comes_before_levels`. A pulse train's last edge may come as late as `last_edge_ns`.

    Of the stop, `early_stop_ns` can be a part of the wait before it, though not of the `hold_ns`
    for which the last waveform's chip had to be left alone. If there are levels at the same
    instant, the port stops for `levels_wait_ns` more.

    A Pico must read so many `words` first, and once in a request those of the `program` it needs.
    """

    busy_ns: int
    stop_ns: int = 0
    setup_ns: int = 0
    comes_before_levels: bool = False
    last_edge_ns: int = 0
    early_stop_ns: int = 0
    hold_ns: int = 0
    words: int = 0
    program: Program | None = None
    levels_wait_ns: int = 0

    @property
    def total_ns(self) -> int:
        return self.stop_ns + self.setup_ns + self.busy_ns

    def lag_ns(self, quiet_ns: float) -> int:
        """Return how far it sets the port back, if that has been quiet for so long before."""
        spared_ns = min(quiet_ns, self.early_stop_ns + self.setup_ns)
        return int(self.stop_ns + self.setup_ns - spared_ns)

    def followed_by(self, other: "Delay") -> "Delay":
        """Combine it with a waveform that comes right after it, and so has no quiet time."""
        return self._replace(
            busy_ns=self.busy_ns + other.busy_ns,
            stop_ns=self.stop_ns + other.lag_ns(0),
            hold_ns=max(self.hold_ns, other.hold_ns),
            words=self.words + other.words,
        )


class Reading(NamedTuple):
    """A batch of orders that a port reads in one go, before the first of them is due.

    It could take `spare_ns` longer, and its first change was `age_ns` before its latest. That
    latest change has made it `late_ns` later.
    """

    spare_ns: int = 0
    age_ns: int = 0
    late_ns: int = 0


class Engine(ABC):
    """What a kind of adapter can time. It is pure, so a refusal comes before any pin moves."""

    # A held low cannot go straight into pulses, so a chip that wakes shows its first level.
    slow_wake = False
    # The pins can be read, so they can be trusted again after a process was killed.
    reads_back = True
    # These pins can be driven only if they come before any other.
    first_pins = 0
    # The port must stop its clock before a pin's first use.
    stops_for_new_pins = False

    def default_pins(self, chip: Chip) -> dict[str, str]:
        """The pin for each of the chip's signals, where the user names none."""
        return dict(chip.default_pins)

    def why_not_pin(self, name: str) -> str:
        """Why a pin that the kind lacks cannot be used, in words that follow the kind's name."""
        return f"has no pin {name}"

    @abstractmethod
    def check(self, kind: "Kind", pins: Pins, *waves: Waveform) -> None:
        """Refuse what `play(*waves)` cannot do exactly while the port is doing `pins`."""

    @abstractmethod
    def grain(self, kind: "Kind", pins: Pins) -> tuple[int, str]:
        """To how many ns an edge keeps its time, and why, in words that follow "because"."""

    def strobe_grain(self, kind: "Kind", strobe: Waveform) -> tuple[int, str]:
        """Return what `grain` does, for other pins' edges while this strobe runs."""
        return self.grain(kind, Pins())

    @abstractmethod
    def least_ns(self, kind: "Kind", pins: Pins, wave: Waveform) -> int:
        """How long the port is busy with this waveform before it can take another."""

    def delay(self, kind: "Kind", pins: Pins, wave: Waveform) -> Delay:
        """Say how this waveform delays the edges of other pins."""
        return Delay(self.least_ns(kind, pins, wave))

    def preparing_ns(self, kind: "Kind") -> int:
        """Return how much of the quiet time before a change the port can use to get ready."""
        return 0

    def read(
        self,
        kind: "Kind",
        last: Reading,
        words: int,
        gap_ns: float,
        quiet_ns: float,
        is_in_flash: bool,
    ) -> Reading:
        """Say how the port gets a change that is `gap_ns` after the last, with `quiet_ns` free."""
        return Reading()

    @abstractmethod
    def wake_ns(self, kind: "Kind", pins: Pins, wave: Waveform) -> int | None:
        """The longest time from the edge that wakes a chip to the end of its level's pulses.

        It is None if a stall, or the death of the process, could come between them.
        """

    @abstractmethod
    def fit_pwm(
        self, kind: "Kind", others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float]:
        """The duty and frequency that the pins in `mask` will give, beside the PWM in `others`."""

    def fit_pwm_quickly(
        self, kind: "Kind", others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float] | None:
        """Fit as `fit_pwm` does, but return None where that would take a long search."""
        return self.fit_pwm(kind, others, mask, request)

    @abstractmethod
    def volatile(self, pins: Pins) -> int:
        """The pins that stay as they are only while some process has the port open."""


class Kind(NamedTuple):
    """A kind of adapter port. `pins` names its outputs by bit, with gaps for those it lacks.

    `pulses` and `pwm` tell users what it can time. Bit-bang samples leave at `sample_clock_hz`
    over a whole divisor, and USB can keep up with `max_sample_hz` of them. While a strobe runs,
    they keep to its `strobe_divisor`. A Pico no longer `counts_strobes` while another program has
    its state machines. A simulated kind gets no daemon. `released` says what `ledctl release` makes
    of the port, and `idle` what its pins do then.
    """

    name: str
    engine: Engine
    pins: tuple[str, ...]
    pulses: str
    pwm: str
    packet_bytes: int = 0
    fifo_bytes: int = 0
    sample_clock_hz: int = 0
    max_sample_hz: int = 0
    strobe_divisor: int = 0
    counts_strobes: bool = True
    simulated: bool = False
    released: str = "a UART again"
    idle: str = "Its pins now idle high, which lights any chip that has no pull-down."

    @property
    def steady(self) -> str:
        """The pins that can hold a level, such as `D1-D7`."""
        return ", ".join(pin_ranges(self.pins, "-"))


def pin_ranges(names: Iterable[str], joint: str) -> list[str]:
    """The names, with each run of numbers shortened to its two ends."""
    runs: list[list[str]] = []
    for name in filter(None, names):
        if runs and name == _following(runs[-1][-1]):
            runs[-1].append(name)
        else:
            runs.append([name])
    return [run[0] if len(run) == 1 else f"{run[0]}{joint}{run[-1]}" for run in runs]


def _following(name: str) -> str:
    return re.sub(r"\d+$", lambda number: str(int(number[0]) + 1), name)


class Adapter(NamedTuple):
    """One port of an attached adapter.

    `key` names its files in the state folder, whatever URL found it. `connection_id` changes at a
    replug. `device` is the serial port through which ledctl reaches it, if it does, and `usb_id`
    that port's vendor and product.
    """

    url: str
    kind: Kind
    key: str
    connection_id: str
    serial: str | None = None
    description: str = ""
    port: int = 1
    usb_address: tuple[int, int] | None = None
    problem: str | None = None
    device: str = ""
    usb_id: tuple[int, int] | None = None
