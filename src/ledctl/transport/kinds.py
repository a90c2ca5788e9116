"""The one table of what each kind of adapter can do."""

from typing import Literal, NamedTuple

DATA_PINS = tuple(f"D{bit}" for bit in range(8))
# A serial port's lines have the bit numbers that they have on an FTDI chip.
SERIAL_PINS = ("TX", "", "RTS", "", "DTR", "", "", "")


class Kind(NamedTuple):
    """A kind of adapter port. `pins` names its outputs by bit, with gaps for those it lacks.

    Bit-bang samples leave at `sample_clock_hz` over a whole divisor, and USB can keep up with
    `max_sample_hz` of them.
    """

    name: str
    engine: Literal["mpsse", "bitbang", "ft232r", "uart"]
    pins: tuple[str, ...]
    packet_bytes: int
    fifo_bytes: int
    pulses: str
    pwm: str
    sample_clock_hz: int = 0
    max_sample_hz: int = 0

    @property
    def steady(self) -> str:
        names = [name for name in self.pins if name]
        return f"{names[0]}-{names[-1]}" if len(names) > 3 else ", ".join(names)

    @property
    def pulses_by_uart(self) -> bool:
        return self.engine in ("ft232r", "uart")


FT232H = Kind(
    "FT232H", "mpsse", ("", *DATA_PINS[1:]), 512, 1024, "any pin", "D1; other pins to 25 kHz"
)
FT2232H = FT232H._replace(name="FT2232H", fifo_bytes=4096)
FT4232H_AB = FT232H._replace(name="FT4232H A/B", fifo_bytes=2048)
FT4232H_CD = Kind(
    "FT4232H C/D", "bitbang", DATA_PINS, 512, 2048, "any pin", "128 steps at 20 kHz",
    sample_clock_hz=60_000_000, max_sample_hz=2_700_000,
)  # fmt: skip
FT_X = Kind(
    "FT-X", "bitbang", DATA_PINS, 64, 512, "any pin", "64 steps to 6 kHz",
    sample_clock_hz=48_000_000, max_sample_hz=400_000,
)  # fmt: skip
# Its bit-bang clock is faulty, as is that of the older FT232BM and FT2232C/D.
FT232R = Kind("FT232R", "ft232r", DATA_PINS, 64, 128, "D0 (TXD)", "no")
# 32 bytes is the smallest packet among the common bridges, the CH340's.
SERIAL = Kind("serial port", "uart", SERIAL_PINS, 32, 32, "TX", "no")
MOCK = FT232H._replace(name="mock")

KINDS = (FT232H, FT2232H, FT4232H_AB, FT4232H_CD, FT_X, FT232R, SERIAL, MOCK)


class Adapter(NamedTuple):
    """One port of an attached adapter.

    `key` names its files in the state folder, whatever URL found it. `plug` changes at a replug.
    """

    url: str
    kind: Kind
    key: str
    plug: str
    serial: str | None = None
    description: str = ""
    port: int = 1
    usb_address: tuple[int, int] | None = None
    problem: str | None = None
