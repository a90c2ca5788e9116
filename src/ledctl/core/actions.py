"""A command's values, checked against its chips. The command line, scripts and the API share it."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

from ledctl.common import units
from ledctl.common.tomlfile import fold
from ledctl.common.units import Quantity
from ledctl.core.rehearsal import Rehearsal
from ledctl.core.request import (
    LAST_LIT,
    Aim,
    Blink,
    Command,
    Fade,
    Rhythm,
    Set,
    UnreadableChip,
    ends_dark,
)
from ledctl.core.step import those_allowed
from ledctl.errors import UsageError
from ledctl.leds import lookup, scale, selection, target
from ledctl.leds.bench import Bench, Placed
from ledctl.leds.config import Config, Group
from ledctl.leds.lookup import LedQuery
from ledctl.leds.saved import BLINK_ENDED, NOT_SET
from ledctl.leds.state import StateDict
from ledctl.leds.target import Target, TargetOptions
from ledctl.protocol import OFF

USUAL_FADE = "1s"
MAX_COUNT = 10**9
_SHORTEST_BLINK_NS = 1_000_000
_SHORTEST_PHASE_NS = 1_000
# A result that is this near to what was asked counts as exact: it prints the same.
_EXACT_RELATIVE = 5e-4
_EXACT_BRIGHTNESS_PERCENT = 0.05
# A fade is on time if it is right to 1 %, or to this.
_ON_TIME_NS = 10_000_000


class Rehearsed:
    """The LEDs that an action is about, each with what its result is to be compared with.

    An `off` does all that it can, and leaves the rest in `failures`.
    """

    def __init__(
        self, targets: dict[Placed, Target], failures: tuple[UsageError, ...] = ()
    ) -> None:
        self.targets = targets
        self.failures = failures


class Timing:
    """How long the last fade or blink took, and the time that stalls have cost each port."""

    def __init__(self, effect_ns: int | None = None, lost_ns: dict[str, int] | None = None) -> None:
        self.effect_ns = effect_ns
        self.lost_ns = lost_ns or {}

    def added_to(self, state: StateDict, key: str) -> StateDict:
        """Add the time that was lost to the state of a LED on this port, if it is worth telling."""
        lost_s = round(self.lost_ns.get(key, 0) / 1e9, 3)
        if lost_s:
            return state | {"stalled_s": lost_s}
        return state


class Action(NamedTuple):
    """`targets` go with `queries`. With `everything`, it is for all LEDs, known or named there.

    `only_on` narrows that to the adapters of these names. Each of the `lamps` is a group that the
    command has named, and acts as one.
    """

    verb: str
    queries: tuple[LedQuery, ...] = ()
    targets: tuple[Target, ...] = ()
    everything: Config | None = None
    timer_ns: int | None = None
    over_ns: int | None = None
    rhythm: Rhythm | None = None
    in_background: bool = False
    lamps: tuple[Group, ...] = ()
    only_on: tuple[str, ...] = ()

    @property
    def may_turn_off(self) -> bool:
        """Such an action does not wait for an endless blink."""
        return self.verb in ("off", "toggle")

    def rehearse(self, rehearsal: Rehearsal) -> Rehearsed:
        """Find the LEDs that are meant, and add the command for them to the rehearsal."""
        bench = rehearsal.bench()
        if self.only_on:
            bench = bench.narrowed_to(self.only_on)
        if self.verb == "off":
            return self._rehearse_off(rehearsal, bench)
        targets = self._find(bench)
        aims = self._aims(rehearsal, bench, targets)
        if len(aims) > 1 and self.verb in ("set", "fade"):
            aims = _without_those_left_dark(rehearsal, aims)
            aims = self._on_one_frequency(rehearsal, aims)
        if not self.rhythm:
            aims = self._with_mixes_remembered(rehearsal, aims)
        if aims:
            rehearsal.play(self._command(aims))
        if self.rhythm or self.in_background:  # the result is not yet, or no longer, the target
            return Rehearsed(dict.fromkeys(targets, Target()))
        return Rehearsed(targets)

    @property
    def _config(self) -> Config:
        return self.everything or self.queries[0].config

    def _find(self, bench: Bench) -> dict[Placed, Target]:
        if self.everything:
            return dict.fromkeys(selection.once_lit(bench, self.everything), Target())
        targets: dict[Placed, Target] = {}
        for query, wanted in zip(self.queries, self.targets, strict=True):
            at = bench.find(query)
            if other := next(filter(at.overlaps, targets), None):
                raise UsageError(
                    f"{other.led.title} and {at.led.title} would both be on "
                    f"{at.led.wired.wiring} of one adapter. Give each its own pins in ledctl.toml"
                )
            targets[at] = wanted
        return targets

    def _aims(
        self, rehearsal: Rehearsal, bench: Bench, targets: dict[Placed, Target]
    ) -> tuple[Aim, ...]:
        asked = [aim_at(rehearsal, at, wanted, self._config) for at, wanted in targets.items()]
        decided = {}
        if named := self._config_groups if self.everything else self.lamps:
            from ledctl.core import lamps

            decided = lamps.decide(rehearsal, self.verb, asked, named)
        aims = []
        for aim in asked:
            new = decided[aim] if aim in decided else self._alone(rehearsal, aim)
            if new is None:
                continue
            if not ends_dark(new):
                lookup.refuse_bad_resistor(self._config, bench.adapter(aim.key), aim.led)
            aims.append(new)
        return tuple(aims)

    @property
    def _config_groups(self) -> tuple[Group, ...]:
        return tuple(map(self._config.group, self._config.groups))

    def _with_mixes_remembered(self, rehearsal: Rehearsal, aims: Sequence[Aim]) -> tuple[Aim, ...]:
        """Whatever changes a member of a group changes that group's mix."""
        names = {fold(aim.led.name or aim.led.chip.id) for aim in aims}
        groups = {group.name: group for group in (*self.lamps, *self._config_groups)}
        changed = [group for group in groups.values() if group.members & names]
        if not changed:
            return tuple(aims)
        from ledctl.core import lamps

        return tuple(lamps.remember_mixes(rehearsal, aims, changed))

    def _alone(self, rehearsal: Rehearsal, aim: Aim) -> Aim | None:
        """Decide what a LED does that no lamp decides for. Return None to leave it as it is."""
        entry = rehearsal.entry(aim)
        if self.everything and entry.dark_in and not entry.lit_setting:
            return None
        # A toggle turns on only a LED that is known to be dark.
        if self.verb == "toggle" and (not entry.is_dark or entry.reason == BLINK_ENDED):
            return aim._replace(goal=OFF)
        if self.verb in ("on", "toggle"):
            return aim._replace(goal=LAST_LIT)
        return aim

    def _on_one_frequency(self, rehearsal: Rehearsal, aims: tuple[Aim, ...]) -> tuple[Aim, ...]:
        """If a port has only one frequency, let LEDs with no PWM join those that keep theirs."""
        kept_hz = {}
        for aim in aims:
            lit = rehearsal.entry(aim).lit_setting
            if lit and lit.freq_hz:
                kept_hz[aim.key] = lit.asked_hz or lit.freq_hz
        joined = tuple(_joining(rehearsal, aim, kept_hz.get(aim.key)) for aim in aims)
        if joined != aims and rehearsal.refusal(self._command(aims)):
            return joined
        return aims

    def _command(self, aims: tuple[Aim, ...]) -> Command:
        if self.rhythm:
            return Blink(aims, self.rhythm, self.in_background)
        if self.over_ns is not None:
            return Fade(aims, self.over_ns, self.in_background)
        return Set(aims, self.timer_ns)

    def _rehearse_off(self, rehearsal: Rehearsal, bench: Bench) -> Rehearsed:
        failures: list[UsageError] = []
        if self.everything:
            leds = reported = selection.every_led(bench, self.everything, failures)
        else:
            found = [selection.to_turn_off(bench, query, failures) for query in self.queries]
            reported = [each[0] for each in found if each]
            leds = [at for each in found for at in each]
        aims = [aim_at(rehearsal, at, Target(), self._config)._replace(goal=OFF) for at in leds]
        refusals = turn_off(rehearsal, self._with_mixes_remembered(rehearsal, aims), self.over_ns)
        for aim, reason in refusals:
            entry = rehearsal.entry(aim)
            may_be_lit = not entry.is_dark and entry.reason != NOT_SET
            if may_be_lit or not self.everything:
                failures.append(reason)
        if self.everything:
            failures += _shut_down_unreadable(rehearsal, bench, leds)
        return Rehearsed(dict.fromkeys(reported, Target()), tuple(failures))

    def results(self, rehearsed: Rehearsed, after: Bench, timing: Timing) -> list[StateDict]:
        """List the LEDs' states, each with whatever was asked of it and was not quite achieved."""
        if self.everything and self.verb == "off":
            return after.states()
        took_ns = None
        if self.over_ns is not None and self.verb != "off" and not self.in_background:
            took_ns = self.over_ns if timing.effect_ns is None else timing.effect_ns
        states = []
        for at, wanted in rehearsed.targets.items():
            state = self._beside_request(after.state(at), wanted, took_ns)
            if self.rhythm or self.over_ns:
                state = timing.added_to(state, at.key)
            states.append(scale.with_light(state, at.led, wanted))
        return states

    def _beside_request(self, state: StateDict, wanted: Target, took_ns: int | None) -> StateDict:
        asked = {}
        for key, value, got in (
            ("duty_percent", wanted.duty_percent, state.get("duty_percent")),
            ("current_ma", wanted.current_ma, state["current_ma"]),
            ("brightness_percent", wanted.brightness_percent, state.get("brightness_percent")),
            ("freq_hz", wanted.freq_hz, state.get("freq_hz")),
        ):
            if value and got and math.isfinite(value):
                slack = _EXACT_BRIGHTNESS_PERCENT if key == "brightness_percent" else 0
                if not math.isclose(value, got, rel_tol=_EXACT_RELATIVE, abs_tol=slack):
                    asked[key] = value
        if took_ns is not None and self.over_ns is not None:
            state["took_s"] = round(took_ns / 1e9, 4)
            if abs(took_ns - self.over_ns) > max(_ON_TIME_NS, self.over_ns / 100):
                asked["took_s"] = self.over_ns / 1e9
        if asked:
            state["asked"] = asked
        return state


def _without_those_left_dark(rehearsal: Rehearsal, aims: tuple[Aim, ...]) -> tuple[Aim, ...]:
    """Leave out the dark LEDs for which nothing but a frequency or a dimming pin is given."""
    kept = []
    for aim in aims:
        assert isinstance(aim.goal, Target)
        if aim.goal.has_amount or aim.goal.row is not None or not rehearsal.entry(aim).is_dark:
            kept.append(aim)
    return tuple(kept) or aims


def _joining(rehearsal: Rehearsal, aim: Aim, freq_hz: float | None) -> Aim:
    """Give the aim this frequency, if its chip can have it and nothing else says which."""
    lit = rehearsal.entry(aim).lit_setting
    if not freq_hz or not isinstance(aim.goal, Target) or aim.led.chip.levels:
        return aim
    has_its_own = aim.goal.freq_hz or aim.led.freq_hz or (lit and lit.freq_hz)
    dimming = aim.led.chip.dimming
    if has_its_own or not dimming.min_hz <= freq_hz <= dimming.max_hz:
        return aim
    return aim._replace(goal=aim.goal._replace(freq_hz=freq_hz))


def parse(
    verb: str,
    leds: Sequence[tuple[LedQuery, TargetOptions]],
    everything: Config | None = None,
    *,
    duration: Quantity | None = None,
    over: Quantity | None = None,
    on: Quantity | None = None,
    off: Quantity | None = None,
    count: int | str | None = None,
    breathe: bool = False,
    background: bool = False,
    lamps: Sequence[Group] = (),
) -> Action:
    def target_of(query: LedQuery, what: TargetOptions) -> Target:
        try:
            return target.parse(query.chip, required=verb in ("set", "fade"), **what)
        except UsageError as error:
            if len(leds) > 1 and query.named:
                raise UsageError(f"{query.named.name}: {error}") from None
            raise

    queries, targets = tuple(query for query, _ in leds), tuple(target_of(*each) for each in leds)
    action = Action(
        verb, queries, targets, everything, in_background=background, lamps=tuple(lamps)
    )
    ns = None
    if duration is not None:
        # The rehearsal knows the shortest timer that the port can keep, and names it.
        least_ns = _SHORTEST_BLINK_NS if verb == "blink" else _SHORTEST_PHASE_NS
        ns = units.parse_time(duration, "the duration", least_ns)
    if verb == "blink":
        if breathe:
            _refuse_breathing_trigger(queries, targets)
        usual = "1s" if breathe else "500ms"
        rhythm = Rhythm(
            units.parse_time(usual if on is None else on, "the on time", _SHORTEST_PHASE_NS),
            units.parse_time(usual if off is None else off, "the off time", _SHORTEST_PHASE_NS),
            None if count is None else units.parse_count(count, "the count", 1, MAX_COUNT),
            ns,
            breathe,
        )
        return action._replace(rhythm=rhythm)
    if verb == "fade" and over is None:
        over = USUAL_FADE
    over_ns = None if over is None else units.parse_time(over, "the fade time")
    return action._replace(timer_ns=ns, over_ns=over_ns)


def _refuse_breathing_trigger(queries: Sequence[LedQuery], targets: Sequence[Target]) -> None:
    """Refuse a plain output that would be simply on beside a driver chip. A breath is PWM."""
    if not any(query.chip.has_current for query in queries):
        return
    for query, wanted in zip(queries, targets, strict=True):
        if not query.chip.has_current and wanted.brightness_percent == math.inf:
            name = query.named.name if query.named else query.chip.id
            raise UsageError(
                f"--breathe would put PWM on {name}, a plain output, and fire a trigger many "
                f"times. Leave it out or, if it drives a LED, add --duty {name}=100"
            )


def aim_at(rehearsal: Rehearsal, at: Placed, wanted: Target, config: Config) -> Aim:
    """Address a LED. If this config file names it, that is remembered with it."""
    path = None
    if config.path and at.led.name and config.entry(at.led.name):
        path = os.path.abspath(config.path)
    return Aim(at.key, at.led, wanted, rehearsal.author, path)


def turn_off(
    rehearsal: Rehearsal, aims: Sequence[Aim], over_ns: int | None = None
) -> list[tuple[Aim, UsageError]]:
    """Turn off together all the LEDs that can be. Return each of the others with its reason."""
    apart: list[Aim] = []
    for aim in aims:
        if not any(aim.key == other.key and aim.mask & other.mask for other in apart):
            apart.append(aim)
    apart.sort(key=lambda aim: not aim.mask & rehearsal.world(aim.key).kind.engine.first_pins)
    offs = tuple(apart)
    refused: list[tuple[Aim, UsageError]] = []
    if len(offs) > 1:  # the refusal of the only one is the command's
        offs, refused = those_allowed(offs, lambda some: rehearsal.refusal(Set(some)))
    for aim, reason in refused:
        rehearsal.note(f"{aim.led.title} cannot be turned off: {reason}")

    fading: tuple[Aim, ...] = ()
    if over_ns is not None:
        lit = [aim for aim in offs if rehearsal.entry(aim).lit_setting]
        fading, stuck = those_allowed(lit, lambda some: rehearsal.refusal(Fade(some, over_ns)))
        for aim, reason in stuck:
            rehearsal.note(f"{aim.led.title} goes off at once, because it cannot fade: {reason}")
    if at_once := tuple(aim for aim in offs if aim not in fading):
        rehearsal.play(Set(at_once))
    if fading:
        rehearsal.play(Fade(fading, over_ns or 0))
    return refused


def _shut_down_unreadable(
    rehearsal: Rehearsal, bench: Bench, others: list[Placed]
) -> list[UsageError]:
    """Turn off the remembered chips whose files cannot be read, unless others have their pins."""
    failures = []
    for key, port in bench.ports.items():
        for chip in port.unreadable:
            if any(at.key == key and at.mask & chip.wiring.mask for at in others):
                continue
            command = Set((), unreadable=(UnreadableChip(key, chip.wiring),))
            if reason := rehearsal.refusal(command):
                failures.append(UsageError(f"a LED cannot be turned off: {reason}"))
            else:
                rehearsal.play(command)
    return failures
