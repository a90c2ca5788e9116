"""An FTDI transport on a fake port, driven below the sessions, and readings of its pins."""

from ledctl import chips
from ledctl.protocol import Lines, Setting, encode
from ledctl.transport import locate
from ledctl.transport.pins import Pins, PwmRequest
from ledctl.transport.wiring import Wiring

from fakes.port import FULL_SPEED_BYTES_PER_S
from helpers import MS, periods

# Ways to read the pauses that nobody has measured: before some opcodes, before any other, and
# whether 0x8F pauses after every eight clocks.
READINGS = {
    "likely": ({}, 200, True),
    "shortest": ({0x80: 150}, 116, False),
    "longest": ({0x80: 200, 0x8E: 166, 0x8F: 235}, 235, True),
}
R1214Z_LIMITS = {"min_percent": 0.4, "max_percent": 100, "min_hz": 200, "max_hz": 300e3}


class Rig:
    def __init__(self, bus, model="232h", port=1, reading="likely", full_speed=False):
        self.bus = bus
        bus.devices.clear()
        device = bus.add(model)
        self.port = device.ports[port - 1]
        pauses_ns, self.port.gap_ns, self.port.clocking_pauses = READINGS[reading]
        self.port.pauses_ns |= pauses_ns
        if full_speed:
            device.packet_bytes, self.port.link_bytes_per_s = 64, FULL_SPEED_BYTES_PER_S
        self.transport = locate.transport_for(locate.find(f"ftdi:///{port}"))
        self.kind = self.transport.adapter.kind

    @property
    def pins(self):
        return self.transport.pins or Pins()

    def pwm(self, duty, freq_hz, pin="D1", nearest=False, **limits):
        """Start PWM within the R1214Z's limits, or others. Returns the setting that is reported."""
        wiring = Wiring((("pwm", pin), ("ce", "high")))
        request = PwmRequest(duty, freq_hz, nearest=nearest, **R1214Z_LIMITS | limits)
        others = self.pins.without(wiring.mask)
        setting = Setting(None, *self.kind.engine.fit_pwm(self.kind, others, wiring.mask, request))
        self.play("r1214z", setting, setting, wiring)
        return setting

    def level(self, chip, level, previous, pin):
        signal = chips.find(chip).signals[0]
        self.play(chip, Setting(level), previous, Wiring(((signal, pin),)))

    def play(self, chip, setting, previous, wiring):
        slow_wake = self.kind.engine.slow_wake
        for wave in encode(chips.find(chip), setting, previous, Lines(slow_wake=slow_wake)):
            self.play_wave(wiring.route(wave))

    def start(self, *waves, flash_ns=0):
        self.kind.engine.check(self.kind, self.pins, *waves)
        self.transport.play(*waves, flash_ns=flash_ns)

    def play_wave(self, wave):
        self.start(wave)
        self.transport.wait(wave.hold_ns)

    def run(self, ns):
        self.transport.wait(int(ns))
        self.transport.flush()

    def settle(self):
        """Stream for some packets of what is set now. Returns when they begin."""
        self.run(MS)
        start = self.port.busy_until
        self.run(min(max(150 * self.pins.period_ns, MS), 4 * self.pins.period_ns + 12 * MS))
        return start

    def measured(self, bit, since):
        """The mean duty and frequency on a pin."""
        found = periods(self.port, bit, since)
        total_ns = sum(whole for _, whole in found)
        return 100 * sum(high for high, _ in found) / total_ns, 1e9 * len(found) / total_ns
