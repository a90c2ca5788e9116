"""Blocks of signal: what the compilers make, how they are packed, and when they play. Pure."""

import math
from collections import deque
from typing import NamedTuple

from ledctl.errors import UsageError
from ledctl.transport.adapter import Kind

# A loop's first block lasts about this long, so that the next write arrives before it ends.
ENTRY_NS = 500_000

FULL_SPEED_PACKET_BYTES = 64
# Full-speed USB carries 1.2 MB/s at best, and rests for up to a 1 ms frame between two writes.
# At this rate the smallest FIFO of an H chip, 1024 bytes, outlasts that rest by half.
FULL_SPEED_BYTES_PER_S = 700_000
USE_HIGH_SPEED = "Plug it into a high-speed (USB 2.0) port, with no USB 1.1 hub or isolator"


class Block(NamedTuple):
    """Bytes that must travel in one USB packet, and after which the pins may safely freeze.

    They play for `ns`, give or take `doubt_ns`, when the adapter's clock is divided by `divisor`.
    The last edge of a change comes `tail_ns` before their end. With `can_cut` no pin moves in them,
    so a packet may end anywhere.
    """

    data: bytes
    ns: float
    divisor: int
    doubt_ns: int = 0
    tail_ns: float = 0
    can_cut: bool = False

    def times(self, count: int) -> "Block":
        """A row of such blocks. In a stream, each of them must fill a packet exactly."""
        return Block(self.data * count, self.ns * count, self.divisor, self.doubt_ns * count)


def strobe_tolerance_ns(ns: float) -> float:
    """How far a strobe's lit or dark time may be off."""
    return max(1_000, ns / 100)


def row_length(kind: Kind, period_ns: int, fitting: int) -> int:
    """How many flashes to send in one block, of so many that fit; 0 if USB cannot keep up."""
    # Each row may need a write of its own, which takes a frame of USB, or two microframes.
    write_ns = 1_000_000 if is_full_speed(kind) else 250_000
    return min(fitting, math.ceil(2_000_000 / period_ns)) if fitting * period_ns >= write_ns else 0


def is_full_speed(kind: Kind) -> bool:
    return kind.packet_bytes <= FULL_SPEED_PACKET_BYTES


def link_bytes_per_s(kind: Kind) -> float:
    """What a stream may ask of the link. High speed carries more than any engine can play."""
    return FULL_SPEED_BYTES_PER_S if is_full_speed(kind) else math.inf


def link_too_slow(kind: Kind, what: str) -> UsageError:
    return UsageError(
        f"{what} needs more bytes than this {kind.name}'s full-speed USB link carries. "
        f"{USE_HIGH_SPEED}, or lower --freq"
    )


def train_does_not_fit(kind: Kind, beside_pwm: bool, fix: str) -> UsageError:
    return UsageError(
        f"the {kind.name} cannot time this pulse train within one USB packet"
        f"{' while PWM runs' if beside_pwm else ''}. {fix}"
    )


class Writes:
    """USB cuts a write at every packet's length, so a part-filled packet must end its write."""

    def __init__(self, packet_bytes: int) -> None:
        self._packet_bytes = packet_bytes
        self._writes = [b""]
        self.size = 0

    @property
    def room(self) -> int:
        """Return the bytes that are free in the last packet, or in the next if that one is full."""
        return self._packet_bytes - len(self._writes[-1]) % self._packet_bytes

    def can_join(self, block: Block) -> bool:
        """Tell whether the block can go into the same write as the one before it.

        A block that cannot be cut fits one packet, or is a row of full ones.
        """
        return block.can_cut or self.room == self._packet_bytes or len(block.data) <= self.room

    def add(self, block: Block) -> None:
        if not self.can_join(block):
            self.start_write()
        self._writes[-1] += block.data
        self.size += len(block.data)

    def start_write(self) -> None:
        self._writes.append(b"")

    def translate(self, table: bytes) -> None:
        """Replace each byte that has been added by its entry in the table."""
        self._writes = [data.translate(table) for data in self._writes]

    def take(self) -> list[bytes]:
        writes = [data for data in self._writes if data]
        self._writes = [b""]
        self.size = 0
        return writes


# The adapter's crystal and the host's may each be 100 parts in a million off.
CLOCK_TOLERANCE = 2e-4


class StallMeter:
    """Keeps the latest time by which a healthy adapter will have played all that it was sent.

    A write that begins after that time has left a gap. Either the host stalled, or the adapter
    held the host back because it plays more slowly than ledctl believes. Every doubt is settled
    in the stream's favour, so a healthy one loses nothing, however long it runs.
    """

    def __init__(self, fifo_bytes: int, packet_bytes: int) -> None:
        self._fifo_bytes, self._packet_bytes = fifo_bytes, packet_bytes
        # All the signal so far, at its longest, and how much of it has been written.
        self.position_ns = 0.0
        self._written_ns = 0.0
        # The bytes and the length of the last blocks, as far back as a FIFO can hold.
        self._recent: deque[tuple[int, float]] = deque()
        self._recent_bytes = 0
        self.ends_by_ns = 0.0

    def queue(self, block: Block) -> None:
        longest_ns = (block.ns + block.doubt_ns) * (1 + CLOCK_TOLERANCE)
        self.position_ns += longest_ns
        self._recent.append((len(block.data), longest_ns))
        self._recent_bytes += len(block.data)
        while self._recent_bytes - self._recent[0][0] >= self._fifo_bytes:
            self._recent_bytes -= self._recent.popleft()[0]

    def take_gap_ns(self, now_ns: float) -> int:
        """The time that has been lost since this was last asked."""
        gap_ns = max(0.0, now_ns - self.ends_by_ns)
        self.ends_by_ns += gap_ns
        return round(gap_ns)

    def wrote(self, now_ns: float) -> None:
        """The adapter has taken everything that was queued, so no more than a FIFO is left."""
        self.ends_by_ns += self.position_ns - self._written_ns
        self._written_ns = self.position_ns
        if self._recent:
            oldest_bytes, oldest_ns = self._recent[0]
            played_packets = max(0, self._recent_bytes - self._fifo_bytes) // self._packet_bytes
            played_ns = oldest_ns * played_packets * self._packet_bytes / oldest_bytes
            left_ns = sum(ns for _, ns in self._recent) - played_ns
            self.ends_by_ns = min(self.ends_by_ns, now_ns + left_ns)

    def reached(self, now_ns: float, position_ns: float) -> None:
        """The adapter has played up to where `position_ns` once stood."""
        self.ends_by_ns = min(self.ends_by_ns, now_ns + self._written_ns - position_ns)
