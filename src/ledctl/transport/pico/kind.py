"""The kinds of Pico. Every command loads this, so their arithmetic is in `timing`."""

from ledctl.chips import Chip
from ledctl.common.waveform import Waveform
from ledctl.errors import UsageError
from ledctl.transport.adapter import Delay, Engine, Kind, Reading
from ledctl.transport.pins import Pins, PwmRequest

# GP0 and GP1 are where people put a UART. GP2 to GP5 are side by side, between two grounds.
FIRST_DEFAULT_PIN = 2
LED_PIN = "GP25"
# To how many ns an edge keeps its time: alone, and while the board also feeds a strobe.
GRAIN_NS, STROBE_GRAIN_NS = 100_000, 2_000_000


class PicoEngine(Engine):
    def default_pins(self, chip: Chip) -> dict[str, str]:
        return {signal: f"GP{pin}" for pin, signal in enumerate(chip.signals, FIRST_DEFAULT_PIN)}

    def why_not_pin(self, name: str) -> str:
        if name == LED_PIN:
            return f"has no LED on {name} (a Pico W's or 2 W's is wired to its radio chip)"
        return super().why_not_pin(name)

    def check(self, kind: Kind, pins: Pins, *waves: Waveform) -> None:
        from ledctl.transport.pico import timing

        if not kind.counts_strobes and any(wave.flashes for wave in waves):
            raise UsageError("another program has the state machines that count a strobe")
        timing.check(kind.sample_clock_hz, pins, waves)

    def grain(self, kind: Kind, pins: Pins) -> tuple[int, str]:
        return GRAIN_NS, "MicroPython times it (and by a few ms at times, if no wait is 9 ms long)"

    def strobe_grain(self, kind: Kind, strobe: Waveform) -> tuple[int, str]:
        return STROBE_GRAIN_NS, "MicroPython also feeds a strobe"

    def least_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int:
        from ledctl.transport.pico import timing

        return timing.least_ns(kind.sample_clock_hz, pins, wave)

    def delay(self, kind: Kind, pins: Pins, wave: Waveform) -> Delay:
        from ledctl.transport.pico import timing

        return timing.delay(kind.sample_clock_hz, pins, wave)

    def preparing_ns(self, kind: Kind) -> int:
        from ledctl.transport.pico import timing

        return timing.LONGEST_READ_NS

    def read(
        self,
        kind: Kind,
        last: Reading,
        words: int,
        gap_ns: float,
        quiet_ns: float,
        is_in_flash: bool,
    ) -> Reading:
        from ledctl.transport.pico import timing

        return timing.read(kind.sample_clock_hz, last, words, gap_ns, quiet_ns, is_in_flash)

    def wake_ns(self, kind: Kind, pins: Pins, wave: Waveform) -> int | None:
        """A train reaches the board whole before it starts, and the processor has no part in it."""
        return wave.lead_ns

    def fit_pwm(
        self, kind: Kind, others: Pins, mask: int, request: PwmRequest
    ) -> tuple[float, float]:
        from ledctl.transport.pico import timing

        return timing.fit_pwm(kind.sample_clock_hz, mask, request)

    def volatile(self, pins: Pins) -> int:
        return 0


# USB does not tell one Pico from another. Each is this kind until its port is open.
PICO = Kind(
    name="Pico",
    engine=PicoEngine(),
    pins=tuple("" if pin in (23, 24) else f"GP{pin}" for pin in range(29)),
    pulses="any pin",
    pwm="any pin, for four LEDs",
    sample_clock_hz=125_000_000,
    released="a plain MicroPython board again",
    idle="Its pins are now weakly pulled low, which does not hold off a chip that pulls up.",
)
PICO_2 = PICO._replace(name="Pico 2", sample_clock_hz=150_000_000)
