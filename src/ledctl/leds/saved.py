"""What ledctl remembers about an adapter and its LEDs, as values."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ledctl.chips import Chip
from ledctl.chips.signals import SELECT_LINES, Output
from ledctl.common import clock, processes
from ledctl.common.waveform import Waveform
from ledctl.leds.lookup import LedConfig
from ledctl.leds.state import StateDict, output_fields
from ledctl.protocol import OFF, Setting
from ledctl.transport.adapter import Adapter, Kind
from ledctl.transport.pins import Pins
from ledctl.transport.wiring import Wiring

NOT_SET = "not set yet"
# So that the `toggle` which has just ended a blink does not find the LED off, and light it.
BLINK_ENDED = "its blink was ended"


class StepHistory(NamedTuple):
    """The lightness that was wanted, before rounding, and the relative steps that led there.

    Each entry of `trail` is a step and the lightness before it, so that its opposite can undo it.
    """

    lightness: float
    trail: tuple[tuple[float, float], ...] = ()


class Effect(NamedTuple):
    """A blink or a fade that runs in the background. `lit` is what a blink lights.

    `tour` has a few settings that stand for all of it, in order. Later commands must leave room
    on the port for those, and for its `strobe`. It has the `pins` of all its LEDs, and makes a
    change every `step_ns` on average. A blink that does not breathe has its times.
    """

    name: str
    lit: Setting | None = None
    tour: tuple[Setting, ...] = ()
    strobe: Waveform | None = None
    on_ns: int = 0
    off_ns: int = 0
    pins: int = 0
    step_ns: int = 0


class SavedLed(NamedTuple):
    """One LED. `setting` is None when it is unknown. `reason` says why it is unknown, or off.

    It turns itself off at the time `until` of `clock.now_s`, or when the process `while_pid` ends.
    `last_lit` is what `on` brings back. `config_path` is the file that gave it its name.
    `dark_in` names the groups that were last lit without it.
    """

    led: LedConfig
    setting: Setting | None
    history: StepHistory | None = None
    until: float | None = None
    reason: str | None = None
    stalled_s: float | None = None
    while_pid: int | None = None
    last_lit: Setting | None = None
    effect: Effect | None = None
    config_path: str | None = None
    dark_in: tuple[str, ...] = ()

    @property
    def mask(self) -> int:
        return self.led.wired.wiring.mask

    @property
    def shown(self) -> Setting | None:
        """The setting to report and to step from. A blinking LED counts as lit."""
        return self.setting and ((self.effect and self.effect.lit) or self.setting)

    @property
    def lit_setting(self) -> Setting | None:
        """The setting, if it is known and gives light."""
        shown = self.shown
        return shown if shown and fraction_of(self.led.chip, shown) else None

    @property
    def is_strobing(self) -> bool:
        """Tell whether the port is flashing this LED by itself. Its setting is off meanwhile."""
        return bool(self.effect and self.effect.strobe)

    @property
    def is_dark(self) -> bool:
        """Whether it is known to be dark, and will stay so."""
        return self.setting is not None and not (self.lit_setting or self.effect)

    @property
    def has_lost_its_process(self) -> bool:
        return bool(self.while_pid and not (self.is_dark or processes.is_running(self.while_pid)))

    def is_over(self, now: float) -> bool:
        """Whether it should have turned itself off by this time."""
        return bool(self.until and self.until <= now) or self.has_lost_its_process

    def unknown(self, reason: str) -> "SavedLed":
        if self.setting is None and self.reason:
            reason = self.reason
        return self.turned_off(reason)._replace(setting=None)

    def turned_off(self, reason: str | None = None) -> "SavedLed":
        return SavedLed(
            self.led,
            OFF,
            reason=reason,
            last_lit=self.last_lit,
            config_path=self.config_path,
            dark_in=self.dark_in,
        )


class UnreadableLed(NamedTuple):
    """A LED whose chip file is gone or wrong. `stored` is its part of the state file."""

    wiring: Wiring
    stored: dict[str, Any]


class SavedPort(NamedTuple):
    """`leds` is keyed by label, and is never changed in place.

    A command may have left `uncertain_pins` half-way. `daemon_token` identifies the daemon that
    had the port when this was saved.
    """

    url: str
    key: str
    connection_id: str
    leds: dict[str, SavedLed]
    pins: Pins | None = None
    uncertain_pins: int = 0
    daemon_token: str | None = None
    unreadable: tuple[UnreadableLed, ...] = ()

    @classmethod
    def empty(cls, adapter: Adapter) -> "SavedPort":
        return cls(adapter.url, adapter.key, adapter.connection_id, {})

    def with_leds(self, entries: Iterable[SavedLed]) -> "SavedPort":
        return self._replace(leds=self.leds | {entry.led.wired.label: entry for entry in entries})

    def unknown(self, reason: str) -> "SavedPort":
        """With nothing known but the wiring."""
        unknown = self.with_leds(entry.unknown(reason) for entry in self.leds.values())
        return unknown._replace(pins=None, uncertain_pins=0, daemon_token=None)

    def unknown_on(self, mask: int, reason: str) -> "SavedPort":
        """With nothing known of these pins but that they may be driven, nor of their LEDs."""
        entries = [
            entry.unknown(reason)._replace(while_pid=entry.while_pid)
            for entry in self.leds.values()
            if entry.mask & mask
        ]
        pins = self.pins and self.pins._replace(driven=self.pins.driven | mask)
        return self.with_leds(entries)._replace(
            pins=pins, uncertain_pins=self.uncertain_pins | mask
        )

    def dependents(self, kind: Kind) -> list[SavedLed]:
        """The LEDs that only a living daemon keeps as they were promised."""
        volatile = 0 if kind.simulated else kind.engine.volatile(self.pins or Pins())
        return [
            entry
            for entry in self.leds.values()
            if entry.effect
            or entry.mask & volatile
            or (not kind.simulated and (entry.until or (entry.while_pid and entry.lit_setting)))
        ]


def entry_for(led: LedConfig, found: SavedLed | None) -> SavedLed:
    """Combine today's description of a LED with what was remembered under its label."""
    if found is None:
        return SavedLed(led, None, reason=NOT_SET)
    if found.led is led:
        return found
    chip = led.chip
    was = found.led.chip
    if chip is not was and (chip.levels, chip.rows) != (was.levels, was.rows):
        return SavedLed(led, None, reason="its chip file has changed")
    return found._replace(led=led)


def fraction_of(chip: Chip, setting: Setting) -> float:
    """The average current in a lit channel, over its full scale."""
    return chip.levels[setting.level - 1] if setting.level else setting.duty_percent / 100


def state_of(entry: SavedLed, adapter_url: str) -> StateDict:
    wired = entry.led.wired
    chip, output = wired.chip, expected_output(wired.chip, entry.shown)
    select_lines_are_free = not wired.wiring.tied("low", "high") & SELECT_LINES
    if chip.rows and output.fraction == 0 and select_lines_are_free:
        output = output._replace(row=chip.dark_row)
    state: StateDict = {"chip": chip.id, "adapter": adapter_url}
    state |= output_fields(chip, wired.board_value, output, dict(wired.wiring.pins))
    if entry.led.name:
        state["name"] = entry.led.name
    if chip.variant:
        state["variant"] = chip.variant
    if entry.until and entry.setting:
        state["off_in_s"] = round(max(0, entry.until - clock.now_s()), 3)
    if entry.reason:
        state["reason"] = entry.reason
    if entry.stalled_s is not None:
        state["stalled_s"] = entry.stalled_s
    if entry.effect:
        state["effect"] = entry.effect.name
    return state


def expected_output(chip: Chip, setting: Setting | None) -> Output:
    """What a chip does when it has this setting."""
    if setting is None:
        return Output()
    return Output(
        fraction=fraction_of(chip, setting),
        level=setting.level,
        duty_percent=setting.duty_percent or None,
        freq_hz=setting.freq_hz,
        row=setting.row,
        code=chip.code_of(setting.level) if setting.level and chip.has_codes else None,
    )
