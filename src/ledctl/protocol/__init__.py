"""Pure encoders: from a setting to the waveforms that give it."""

from ledctl.chips import Chip
from ledctl.protocol import ctr, pcc, pwm
from ledctl.protocol.setting import OFF, Lines, Setting
from ledctl.waveform import Waveform

__all__ = ["OFF", "Lines", "Setting", "encode"]

_ENCODERS = {
    "pulse-count": pcc.encode_latched,
    "counter": pcc.encode_counter,
    "pwm": pwm.encode,
    "select": ctr.encode,
}


def encode(chip: Chip, setting: Setting, previous: Setting | None, lines: Lines) -> list[Waveform]:
    """The waveforms, in order, from `previous` (None if unknown) to `setting`.

    When the last has played, the chip has the setting.
    """
    return _ENCODERS[chip.family](chip, setting, previous, lines)
