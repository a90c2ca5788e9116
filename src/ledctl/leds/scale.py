"""The settings that a LED can take on its adapter, and the one that a target means."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from ledctl import protocol
from ledctl.chips.signals import EN, levels_of, row_of
from ledctl.common import units
from ledctl.common.units import MILLIAMPS
from ledctl.errors import UsageError
from ledctl.leds.lookup import LedConfig, assumed_resistor
from ledctl.leds.saved import StepHistory, fraction_of
from ledctl.leds.state import StateDict
from ledctl.leds.target import Target
from ledctl.protocol import OFF, Setting
from ledctl.transport.adapter import Kind
from ledctl.transport.pins import Pins, PwmRequest

if TYPE_CHECKING:
    from ledctl.leds.calibration import Curve

# The dimmest that ledctl calls lit, for a chip whose datasheet names no least duty.
LEAST_DUTY_PERCENT = 0.1
# How many relative steps in a row their opposites can undo exactly.
MAX_TRAIL = 32
# A step that is too small to move the LED grows by this much lightness until it does.
_NUDGE = 0.05
# A current this near an end of the range means that end: it was rounded to three digits.
_RANGE_SLACK = 0.003
# A clock may round a frequency up by this much without shortening a pulse measurably.
_PULSE_SLACK = 0.0005
# A middle step of a fade stays this far inside the limits on its duty, so that it keeps them beside
# whatever the other LEDs do. An adapter's duty is within 2 % of the one that it reports.
_PASSING_DUTY_ROOM = 0.02
# Its shortest pulses also allow for a frequency that is this much higher than was asked for:
# 3 % for the adapter's rounding, and 2.5 % for sharing the frequency of another LED.
_PASSING_FREQ_ROOM = 0.06
# The parts by which a duty is lowered, in turn, until the adapter can keep it within `max_current`.
# A duty or a current that was asked for outright goes no further than `_MOST_BACK_OFF`.
_BACK_OFF, _MOST_BACK_OFF = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1), 0.025
# So that a value which is exactly at a limit is not refused for its last binary digit.
_ROUNDING_NOISE = 1e-12
_DUTY_NOISE = 1e-9
# A light that is this near to what was asked counts as exact: it prints the same.
_EXACT_LIGHT = 5e-4


def max_fraction(led: LedConfig) -> float:
    """The most that the limits on the LED's pins allow, with the worst resistor that is claimed."""
    if led.conflict:
        raise UsageError(led.conflict)
    if led.max_ma is None:
        return 1
    if led.chip.sizing and led.wired.board_value is None:
        if led.limit_from in (None, led.name):
            raise UsageError(assumed_resistor(led.title, led.chip))
        raise UsageError(
            f"the max_current of {led.limit_from} holds on these pins, and cannot rest on an "
            f"assumed {led.chip.sizing.option}. Give it with {led.chip.sizing.flag}"
        )
    return min(1, led.max_ma / led.most_full_ma + _ROUNDING_NOISE)


def refuse_above_limit(led: LedConfig, fraction: float) -> None:
    if fraction and fraction > max_fraction(led):
        current = units.show(fraction * led.most_full_ma, MILLIAMPS)
        if led.most_full_ma != led.wired.full_ma:
            current += ", on the board as ledctl.toml describes it,"
        owner = led.limit_from or led.title
        shared = "" if owner == led.title else ", which is on the same pins"
        raise UsageError(
            f"{current} is above the max_current of {owner}, "
            f"{units.show(led.max_ma or 0, MILLIAMPS)}{shared}. Ask for less{led.how_to_lift}"
        )


def min_fraction(led: LedConfig) -> float:
    """The least that ledctl chooses by itself when it lights the LED: `min_current`, or 0."""
    if led.board.min_ma is None:
        return 0
    if led.chip.sizing and led.wired.board_value is None:
        raise UsageError(assumed_resistor(led.title, led.chip, "min_current"))
    least = led.board.min_ma / led.wired.full_ma - _ROUNDING_NOISE
    if least > max_fraction(led):
        raise _nothing_above_floor(led)
    return least


def _nothing_above_floor(led: LedConfig) -> UsageError:
    least, most = led.board.min_ma or 0, max_fraction(led) * led.wired.full_ma
    return UsageError(
        f"{led.title} has no setting between its min_current, {units.show(least, MILLIAMPS)}, and "
        f"the most that it may have, {units.show(most, MILLIAMPS)}. Lower min_current"
    )


def _curve(led: LedConfig) -> "Curve":
    if led.board.calibration is None:
        raise UsageError(
            f"--light needs a measured curve, and {led.title} has none. Save a sweep of it, and "
            'name that file in its entry in ledctl.toml, as in calibration = "curve.csv"'
        )
    from ledctl.leds import calibration  # which loads the readers of CSV

    path = Path(led.board.calibration)
    return calibration.load(path, led.chip, led.wired.board_value, led.board.calibration_column)


def with_light(state: StateDict, led: LedConfig, target: Target) -> StateDict:
    """A command's result, with the light that is expected, if its target was a light."""
    if target.light is None or not state["on"]:
        return state
    curve, setting = _curve(led), Setting(state.get("level"), state.get("duty_percent", 0))
    if (light := curve.light_at(fraction_of(led.chip, setting))) is None:
        return state
    state = state | {"light": light, "light_unit": curve.unit}
    if not math.isclose(asked := curve.parse(target.light), light, rel_tol=_EXACT_LIGHT):
        state["asked"] = state.get("asked", {}) | {"light": asked}
    return state


@lru_cache(maxsize=256)
def _pwm_mask(led: LedConfig, kind: Kind, setting: Setting) -> int:
    """Find the adapter's pins that toggle at this setting. Refuse it if it needs a tied pin."""
    wave = protocol.encode(led.chip, setting, setting, led.lines(kind))[-1]
    return led.wired.wiring.route(wave).loop_mask


class Scale(ABC):
    def __init__(self, led: LedConfig) -> None:
        self.led = led
        self.chip = led.chip

    def lightness_of(self, setting: Setting) -> float:
        return units.lightness_of(fraction_of(self.chip, setting))

    def allows(self, setting: Setting) -> bool:
        """Whether the setting is within `max_current`."""
        try:
            refuse_above_limit(self.led, fraction_of(self.chip, setting))
        except UsageError:
            return False
        return True

    def brightest_or_off(self) -> Setting:
        try:
            return self.nearest(100)
        except UsageError:
            return OFF

    def setting(self, target: Target) -> Setting:
        """The setting for a target that is not a relative step."""
        if target.brightness_percent is not None:
            refuse_above_limit(self.led, units.fraction_at(target.brightness_percent))
            return self.nearest(target.brightness_percent) if target.brightness_percent else OFF
        if target.light is not None:
            curve = _curve(self.led)
            if not (light := curve.parse(target.light)):
                return OFF
            least = max(self._range()[0], min_fraction(self.led))
            fraction = curve.fraction_for(light, least, max_fraction(self.led))
            return self.nearest_to(fraction)
        if target.current_ma is not None:
            return (
                self._at_fraction(self._fraction_for(target.current_ma))
                if target.current_ma
                else OFF
            )
        return self._exactly(target)

    def _fraction_for(self, current_ma: float) -> float:
        wired, sizing = self.led.wired, self.chip.sizing
        if sizing and wired.board_value is None:
            example = units.show(sizing.default, sizing.unit).replace(" ", "").removesuffix("Ω")
            raise UsageError(
                f"--current depends on the board's {sizing.option}, which is only assumed. "
                f"Give it, as in {sizing.flag} {example}"
            )
        fraction, (least, most) = current_ma / wired.full_ma, self._range()
        # A figure that ledctl printed, rounded, must be accepted back as what it stood for.
        if current_ma == units.rounded(wired.full_ma * least, 3):
            fraction = least
        elif current_ma == units.rounded(wired.full_ma, 3) and max_fraction(self.led) == 1:
            fraction = most
        if not least * (1 - _RANGE_SLACK) <= fraction <= most * (1 + _RANGE_SLACK):
            low, high = (units.show(wired.full_ma * end, MILLIAMPS) for end in (least, most))
            raise UsageError(
                f"the current {units.show(current_ma, MILLIAMPS)} is out of range. "
                f"The {self.chip.name} gives {low} to {high}, or 0 for off"
            )
        refuse_above_limit(self.led, min(fraction, most))
        return min(max(fraction, least), most)

    def step(
        self, present: Setting, history: StepHistory | None, percent: float
    ) -> tuple[Setting, StepHistory | None]:
        """Move by `percent` of lightness: at least one level, and never into the dark."""
        now = self.lightness_of(present)
        if not percent or (not now and percent < 0):
            return present, history
        history = history or StepHistory(now)
        if history.trail and history.trail[-1][0] == -percent:
            return self.nearest(history.trail[-1][1]), StepHistory(
                history.trail[-1][1], history.trail[:-1]
            )
        wanted, nudge = history.lightness + percent, math.copysign(_NUDGE, percent)
        while True:
            setting = self.nearest(wanted)
            has_moved_the_right_way = (self.lightness_of(setting) - now) * percent > 0
            if has_moved_the_right_way:
                break
            if not 0 < wanted < 100:
                return present, history
            wanted += nudge
        ends = [self.lightness_of(self.nearest(end)) for end in (0, 100)]
        trail = (*history.trail, (percent, history.lightness))[-MAX_TRAIL:] if now else ()
        return setting, StepHistory(min(max(wanted, ends[0]), ends[1]), trail)

    @abstractmethod
    def nearest(self, wanted: float) -> Setting:
        """The lit setting nearest to this lightness, from `min_current` to `max_current`."""

    @abstractmethod
    def nearest_to(self, fraction: float) -> Setting:
        """As `nearest`, for a share of the full-scale current."""

    @abstractmethod
    def _range(self) -> tuple[float, float]:
        """The least and the most share of the full-scale current when lit."""

    @abstractmethod
    def _at_fraction(self, fraction: float) -> Setting: ...

    @abstractmethod
    def _exactly(self, target: Target) -> Setting: ...


class LevelScale(Scale):
    def _ladder(self, bottom: float, top: float) -> list[Setting]:
        """The lit levels between two shares of the full-scale current, dimmest first."""
        ranked = sorted((fraction, n) for n, fraction in enumerate(self.chip.levels, 1) if fraction)
        refuse_above_limit(self.led, ranked[0][0])
        if ladder := [Setting(level) for fraction, level in ranked if bottom <= fraction <= top]:
            return ladder
        raise _nothing_above_floor(self.led)

    def nearest(self, wanted: float) -> Setting:
        allowed = self._ladder(min_fraction(self.led), max_fraction(self.led))
        return min(allowed, key=lambda setting: abs(self.lightness_of(setting) - wanted))

    def nearest_to(self, fraction: float, bottom: float | None = None) -> Setting:
        bottom = min_fraction(self.led) if bottom is None else bottom
        allowed = self._ladder(bottom, max_fraction(self.led))
        return min(allowed, key=lambda setting: abs(fraction_of(self.chip, setting) - fraction))

    def path(
        self, start: Setting, goal: Setting, is_straight: bool
    ) -> Iterator[tuple[float, Setting]]:
        """Yield the levels between two others, each with the part of the way at which it is due.

        The way is a straight line in current, or else it looks even to the eye.
        """
        if not (fraction_of(self.chip, start) or fraction_of(self.chip, goal)):
            return
        lit = self._ladder(min_fraction(self.led), 1)
        ladder = [each for each in lit if each.level and self.chip.is_advised(each.level)]
        if is_straight:
            places = [fraction_of(self.chip, setting) for setting in ladder]
            first, last = (fraction_of(self.chip, end) for end in (start, goal))
        else:
            places = [self.lightness_of(setting) for setting in ladder]
            # The dimmest level is far from dark. Count that gap as one step, not as a long pause.
            dark = places[0] - (places[-1] - places[0] or 1) / len(places)
            first, last = (self.lightness_of(end) or dark for end in (start, goal))
        between = [
            ((place - first) / (last - first), setting)
            for place, setting in zip(places, ladder, strict=True)
            if min(first, last) < place < max(first, last)
        ]
        yield from sorted(between)

    def _range(self) -> tuple[float, float]:
        return min(filter(None, self.chip.levels)), 1

    def _at_fraction(self, fraction: float) -> Setting:
        return self.nearest_to(fraction, bottom=0)

    def _exactly(self, target: Target) -> Setting:
        return Setting(target.level)


class DutyScale(Scale):
    """Duties at one frequency, on one row of channels, as this adapter's clock rounds them.

    `freq_hz` is that frequency before rounding.
    """

    def __init__(
        self, led: LedConfig, kind: Kind, pins: Pins, target: Target, present: Setting | None
    ) -> None:
        super().__init__(led)
        limits, wiring = self.chip.dimming, led.wired.wiring
        self._kind, self._others = kind, pins.without(wiring.mask)
        kept = present if present and not present.is_off else None
        kept_hz = kept and (kept.asked_hz or kept.freq_hz)
        if target.light is not None:
            target = self._as_measured(target)
        self.freq_hz: float = target.freq_hz or kept_hz or led.freq_hz or limits.default_hz
        row = target.row
        if row is None:
            row = kept.row if kept else self._fullest_row()
        en_is_tied = self.chip.dark_row is not None and wiring.tied("high") & EN
        usual_pin = kept.dim_pin if kept else "en"
        dim_pin = target.dim_pin or ("ctr" if en_is_tied else usual_pin)
        self._full = Setting(duty_percent=100, row=row, dim_pin=dim_pin, asked_hz=self.freq_hz)
        period_ns = 1e9 / self.freq_hz
        self._least = max(
            limits.floor_percent(self.freq_hz) or LEAST_DUTY_PERCENT,
            100 * limits.high_min_ns / period_ns,
        )
        self._most = 100 - 100 * limits.low_min_ns / period_ns

    def _as_measured(self, target: Target) -> Target:
        """A curve holds for the channels and the frequency with which it was measured."""
        curve, limits = _curve(self.led), self.chip.dimming
        if None not in (curve.row, target.row) and curve.row != target.row:
            raise UsageError(
                f"{curve.path} was measured with other channels. Leave out --channels, or sweep "
                "again with these"
            )
        freq_hz = curve.freq_hz and min(max(curve.freq_hz, limits.min_hz), limits.max_hz)
        if freq_hz and target.freq_hz and not math.isclose(freq_hz, target.freq_hz, rel_tol=0.03):
            import logging

            logging.getLogger("ledctl").warning(
                "%s was measured at %s, so the light may differ at another frequency",
                *(curve.path, units.show(freq_hz, units.HERTZ)),
            )
        row = target.row if curve.row is None else curve.row
        return target._replace(row=row, freq_hz=target.freq_hz or freq_hz)

    def _fullest_row(self) -> int | None:
        """The row with the most channels that the tied select lines leave within reach."""
        rows, lines = self.chip.rows, self.led.lines(self._kind)
        return max(
            rows,
            key=lambda row: (
                row_of(lines.where_free(levels_of(row))) == row and bool(rows[row]),
                len(rows[row]),
            ),
            default=None,
        )

    def _steady(self, duty_percent: float) -> Setting | None:
        """Return the setting for this duty if it needs no PWM."""
        row = self._full.row
        if not duty_percent or (row is not None and not self.chip.rows[row]):
            return OFF
        if duty_percent >= 100:
            return self._full
        return None

    def _pulsed(self, duty_percent: float, freq_hz: float) -> Setting:
        full = self._full
        return Setting(None, duty_percent, freq_hz, full.row, full.dim_pin, full.asked_hz)

    def _pwm_mask(self) -> int:
        return _pwm_mask(self.led, self._kind, self._pulsed(50, self.freq_hz))

    def _top_hz(self) -> float:
        """Return the highest frequency to which the adapter's clock may round.

        It must not cross into a band with a higher floor, nor shorten a shortest pulse.
        """
        limits = self.chip.dimming
        band_hz = next((hz for hz, _ in limits.floors if self.freq_hz <= hz), limits.max_hz)
        if not (limits.high_min_ns or limits.low_min_ns):
            return band_hz
        top_hz = self.freq_hz * (1 + _PULSE_SLACK)
        if self._others.pwms:  # it must share their frequency, which may have been rounded up
            top_hz = self.freq_hz * (1 + _PASSING_FREQ_ROOM)
        return min(band_hz, top_hz)

    def _at(self, duty_percent: float, nearest: bool) -> Setting:
        if steady := self._steady(duty_percent):
            return steady
        limits = self.chip.dimming
        mask = self._pwm_mask()  # a tied pin is a better reason than the adapter's clock
        least = self._least
        allowed = max_fraction(self.led)
        most = min(self._most, 100 * allowed)
        if shared_ns := self._others.period_ns:
            least = max(least, 100 * limits.high_min_ns / shared_ns)
            most = min(most, 100 - 100 * limits.low_min_ns / shared_ns)
        request = PwmRequest(
            duty_percent,
            self.freq_hz,
            max(least, min(100 * min_fraction(self.led), most)) if nearest else least,
            most,
            limits.min_hz,
            self._top_hz(),
            nearest,
            is_limited=allowed < 1,
        )
        return self._pulsed(*self._fit(mask, request))

    def passing(self, fraction: float) -> Setting | None:
        """Choose a lit setting for a fade to pass through, near this share of the full current.

        It is quick enough to be called between two writes of PWM, and it never refuses. It
        returns None for a step that should be left out. So it is not for a fade's goal, nor for
        the step that lights a dark LED.
        """
        try:
            duty = self._nearest_duty(fraction)
            if steady := self._steady(duty):
                return steady
            request = self._passing_request(duty)
            if request is None:
                return None
            engine = self._kind.engine
            fitted = engine.fit_pwm_quickly(self._kind, self._others, self._pwm_mask(), request)
        except UsageError:
            return None
        if fitted is None:
            return None
        return self._pulsed(*fitted)

    def _passing_request(self, duty_percent: float) -> PwmRequest | None:
        """Ask for a duty so far inside the limits that the adapter's rounding cannot pass them.

        Return None if the limits leave no such duty.
        """
        limits = self.chip.dimming
        percent_per_ns = 100 * self.freq_hz * (1 + _PASSING_FREQ_ROOM) / 1e9
        allowed = max_fraction(self.led)
        least = max(self._least, limits.high_min_ns * percent_per_ns, 100 * min_fraction(self.led))
        most = min(100 - limits.low_min_ns * percent_per_ns, 100 * allowed)
        dimmest = least * (1 + _PASSING_DUTY_ROOM)
        brightest = most / (1 + _PASSING_DUTY_ROOM) if most < 100 else most
        if dimmest > brightest:
            return None
        return PwmRequest(
            min(max(duty_percent, dimmest), brightest),
            self.freq_hz,
            least,
            most,
            limits.min_hz,
            self._top_hz(),
            nearest=True,
            is_limited=allowed < 1,
        )

    def _fit(self, mask: int, request: PwmRequest) -> tuple[float, float]:
        """An adapter may find no duty just at `max_current`, and still have one below it."""
        fit = partial(self._kind.engine.fit_pwm, self._kind, self._others, mask)
        try:
            return fit(request)
        except UsageError:
            for part in _BACK_OFF if request.is_limited else ():
                duty = max(request.max_percent * (1 - part), request.min_percent)
                is_near = request.nearest or duty >= request.duty_percent * (1 - _MOST_BACK_OFF)
                if duty < request.duty_percent and is_near:
                    with suppress(UsageError):
                        return fit(request._replace(duty_percent=duty))
            raise

    def nearest(self, wanted: float) -> Setting:
        return self.nearest_to(units.fraction_at(wanted))

    def nearest_to(self, fraction: float) -> Setting:
        return self._at(self._nearest_duty(fraction), nearest=True)

    def _nearest_duty(self, fraction: float) -> float:
        """Return the nearest lit duty that the chip and the LED's limits allow, in percent."""
        refuse_above_limit(self.led, self._least / 100)
        allowed = max_fraction(self.led)
        duty = 100 * min(max(fraction, min_fraction(self.led)), allowed)
        if duty < (self._most + 100) / 2 or allowed < 1:
            return min(max(duty, self._least), self._most)
        return 100

    def _range(self) -> tuple[float, float]:
        return self._least / 100, 1

    def _at_fraction(self, fraction: float) -> Setting:
        return self._at(100 if fraction >= 1 else min(100 * fraction, self._most), nearest=False)

    def _exactly(self, target: Target) -> Setting:
        duty = 100 if target.duty_percent is None else target.duty_percent
        if 0 < duty < 100 and not self._least - _DUTY_NOISE <= duty <= self._most + _DUTY_NOISE:
            span = f"{self._least:.4g} % to {self._most:.4g} %" + " or 100 %" * (self._most < 100)
            raise UsageError(
                f"the duty {duty:g} % is out of range. At {units.show(self.freq_hz, units.HERTZ)} "
                f"the {self.chip.name} takes {span}, or 0 for off"
            )
        if self._full.row is None or self.chip.rows[self._full.row]:
            refuse_above_limit(self.led, duty / 100)
        return self._at(duty, nearest=False)
