"""Cut sampled voltages into logic levels, with hysteresis."""

from collections.abc import Callable, Iterator

import numpy as np

from ledctl.capture.recording import Channel, Floats, Recording

# Without a chip's thresholds, the band is this part of the swing either side of mid-range.
HYSTERESIS = 0.1
# A swing below the first is noise. So is one below the second that crosses every few samples.
FLAT_V, SMALL_V = 0.02, 0.5
NOISY_SAMPLES_PER_EDGE = 20
LOGIC_HIGH_V = 1.0

Samples = Callable[[], Iterator[tuple[Floats, Floats]]]


def cut(
    recording: Recording, channel: Channel, samples: Samples, count: int, is_volts: bool
) -> None:
    """`samples` yields times and values, anew at every call. Not-a-number is a gap.

    Values that are all 0 or 1 are logic levels already, unless `is_volts`.
    """
    least, most, is_logic = np.inf, -np.inf, not is_volts
    for _, values in samples():
        if len(values := values[np.isfinite(values)]):
            least, most = min(least, float(values.min())), max(most, float(values.max()))
            is_logic = is_logic and bool(((values == 0) | (values == 1)).all())
    if least > most:
        return
    if is_logic:
        low, high = 0.5, 0.5
    elif recording.thresholds_v:
        low, high = recording.thresholds_v
    else:
        middle, swing = least / 2 + most / 2, most - least
        low, high = middle - HYSTERESIS * swing, middle + HYSTERESIS * swing
        if swing < FLAT_V or (
            swing < SMALL_V and _crossings(samples, low, high) * NOISY_SAMPLES_PER_EDGE > count
        ):
            low = high = -np.inf if middle > LOGIC_HIGH_V else np.inf
    for times_ns, values in samples():
        decided = np.isfinite(values) & ((values <= low) | (values >= high))
        channel.add(times_ns[decided], values[decided] >= high)


def _crossings(samples: Samples, low: float, high: float) -> int:
    return sum(
        int(np.count_nonzero(np.diff(values[(values <= low) | (values >= high)] >= high)))
        for _, values in samples()
    )
