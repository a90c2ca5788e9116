"""One port as a value: its LEDs, its pins, and the chips that are still in mid-change."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ledctl import protocol
from ledctl.common.waveform import PAUSE_NS, Waveform
from ledctl.leds.lookup import LedConfig
from ledctl.leds.saved import SavedLed, SavedPort, entry_for
from ledctl.protocol import Setting
from ledctl.transport.adapter import Adapter, Kind
from ledctl.transport.pins import Pins


class TimedWave(NamedTuple):
    """A waveform that starts after so many ns."""

    start_ns: int
    wave: Waveform


class Hold(NamedTuple):
    """A chip in mid-change, on the pins in `mask`. Its times count from now.

    The LED shows its new setting after `shows_ns`, the last waveform starts after `last_wave_ns`,
    and the chip can take another change after `ready_ns`.
    """

    mask: int
    shows_ns: int
    last_wave_ns: int
    ready_ns: int

    def after(self, ns: int) -> "Hold":
        return Hold(self.mask, self.shows_ns - ns, self.last_wave_ns - ns, self.ready_ns - ns)


class World(NamedTuple):
    """What a port's LEDs and pins will be doing once every change so far has played.

    It is frozen and holds no absolute time, so the same world recurs in each round of a repeat.
    """

    key: str
    kind: Kind
    leds: tuple[SavedLed, ...] = ()
    pins: Pins = Pins()
    holds: tuple[Hold, ...] = ()

    @classmethod
    def of(cls, adapter: Adapter, saved: SavedPort) -> "World":
        return cls(adapter.key, adapter.kind, tuple(saved.leds.values()), saved.pins or Pins())

    def stored_in(self, saved: SavedPort) -> SavedPort:
        """Return the saved state with this world's LEDs and pins in place of its own."""
        leds = {entry.led.wired.label: entry for entry in self.leds}
        if self.pins.driven:
            return saved._replace(leds=leds, pins=self.pins)
        return saved._replace(leds=leds)

    # Its LEDs.

    def entry(self, led: LedConfig) -> SavedLed:
        """Return what is known of this LED. Its setting is None if nothing is."""
        for each in self.leds:
            if is_same_led(each.led, led):
                return entry_for(led, each)
        return entry_for(led, None)

    @property
    def has_effects(self) -> bool:
        return any(entry.effect for entry in self.leds)

    def entries_on(self, mask: int) -> list[SavedLed]:
        return [entry for entry in self.leds if entry.mask & mask]

    def with_entries(self, entries: Iterable[SavedLed]) -> "World":
        """Record what is known of these LEDs. Any other LED on their pins is forgotten."""
        leds = list(self.leds)
        for entry in entries:
            mask = entry.mask
            leds = [old for old in leds if not old.mask & mask or is_same_led(old.led, entry.led)]
            masks = [old.mask for old in leds]
            if mask in masks:
                leds[masks.index(mask)] = entry
            else:
                leds.append(entry)
        return self._replace(leds=tuple(leds))

    def without(self, mask: int) -> "World":
        """Forget the LEDs on these pins."""
        return self._replace(leds=tuple(entry for entry in self.leds if not entry.mask & mask))

    def supposing(self, entry: SavedLed, setting: Setting) -> "World":
        """Put the LED at this setting, without asking how it got there."""
        last = waveforms(entry.led, self.kind, setting, None)[-1]
        world = self.with_entries([entry._replace(setting=setting)])
        return world._replace(pins=self.pins.after(last.wave))

    def at_its_busiest(self) -> "World":
        """Suppose that each background effect which uses PWM at all is using it now.

        Other LEDs must leave room for that PWM even while the effect is dark.
        """
        world = self
        for entry in self.leds:
            if entry.effect and not entry.mask & self.pins.pwm_mask:
                pulsed = [stop for stop in entry.effect.tour if stop.freq_hz]
                if pulsed:
                    world = world.supposing(entry, pulsed[0])
        return world

    def strobes(self, except_on: int = 0) -> list[list[Waveform]]:
        """List the strobes that run in the background. Each has a waveform for each of its LEDs."""
        by_blink: dict[int, list[Waveform]] = {}
        for entry in self.leds:
            if entry.effect and entry.effect.strobe and not entry.mask & except_on:
                by_blink.setdefault(entry.effect.pins, []).append(entry.effect.strobe)
        return list(by_blink.values())

    # Its time.

    def stops_for(self, mask: int) -> bool:
        """Tell whether the port must stop its clock before it can drive these pins."""
        return self.kind.engine.stops_for_new_pins and bool(mask & ~self.pins.driven)

    def holds_on(self, mask: int) -> list[Hold]:
        return [hold for hold in self.holds if hold.mask & mask]

    def ready_ns(self, mask: int) -> int:
        """Return how long the chips on these pins need before their next change."""
        return max((hold.ready_ns for hold in self.holds_on(mask)), default=0)

    def after(self, ns: int) -> "World":
        """Let this much time pass."""
        if not self.holds:
            return self
        holds = tuple(hold.after(ns) for hold in self.holds if hold.ready_ns > ns)
        return self._replace(holds=holds)


def is_same_led(one: LedConfig, other: LedConfig) -> bool:
    """Tell whether the two describe the same chip on the same pins."""
    if one is other:
        return True
    return one.wired.wiring == other.wired.wiring and one.chip.id == other.chip.id


@lru_cache(maxsize=1024)
def waveforms(
    led: LedConfig, kind: Kind, setting: Setting, previous: Setting | None
) -> tuple[TimedWave, ...]:
    """Encode a change for the adapter's pins, and cut it wherever other pins may move."""
    pieces = []
    for wave in protocol.encode(led.chip, setting, previous, led.lines(kind)):
        routed = led.wired.wiring.route(wave)
        pieces += [Waveform(routed.signals, burst) for burst in routed.bursts(PAUSE_NS)]
        if routed.loop:
            pieces.append(routed._replace(once=()))
    timed = []
    start_ns = 0
    for piece in pieces:
        timed.append(TimedWave(start_ns, piece))
        start_ns += max(1, piece.duration_ns)
    return tuple(timed)


def change_ns(led: LedConfig, kind: Kind, setting: Setting, previous: Setting | None) -> int:
    """Return how long after the start of this change its chip is ready for the next."""
    last = waveforms(led, kind, setting, previous)[-1]
    return last.start_ns + last.wave.duration_ns
