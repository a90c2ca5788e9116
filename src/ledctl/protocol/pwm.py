"""PWM on one pin, with or without a chip enable."""

from ledctl.chips import Chip
from ledctl.chips.facts import PAUSE_NS
from ledctl.protocol.setting import Lines, Setting, with_margin
from ledctl.waveform import Step, Waveform

PWM, CE = 1, 2
SETTLE_NS = 100_000


def encode(chip: Chip, setting: Setting, previous: Setting | None, lines: Lines) -> list[Waveform]:
    """PWM starts before CE rises, and CE falls before PWM stops."""
    limits = chip.dimming
    enabled = CE if len(chip.signals) > 1 else 0
    switches_ce = enabled and not lines.tied & CE
    lit_before = previous if previous and not previous.is_off else None

    if setting.is_off:
        if switches_ce or (enabled and not lines.tied_levels & CE):
            last_period = [_signal(chip, lit_before, 0, 0)] if lit_before and switches_ce else []
            return [*last_period, Waveform(chip.signals, (Step(lines.where_free(0), SETTLE_NS),))]
        # Without CE, only a long pause tells "off" from the dark part of a slow period.
        pause = Step(enabled, with_margin(limits.standby_ns or PAUSE_NS))
        return [Waveform(chip.signals, (pause,))]

    if lit_before:
        return [_signal(chip, setting, enabled, 0)]
    running = _signal(chip, setting, enabled, with_margin(limits.soft_start_ns))
    return [_signal(chip, setting, 0, 0), running] if switches_ce else [running]


def _signal(chip: Chip, setting: Setting, ce: int, hold_ns: int) -> Waveform:
    if setting.freq_hz is None:
        # Well beyond any period, so that it cannot be taken for one.
        steady_ns = round(1.5e9 / chip.dimming.min_hz)
        lit_ns = SETTLE_NS if len(chip.signals) > 1 and not ce else min(steady_ns, PAUSE_NS)
        return Waveform(chip.signals, (Step(PWM | ce, max(hold_ns, lit_ns)),))
    return Waveform(chip.signals, loop=setting.loop(PWM | ce, ce), repeat_ns=hold_ns)
