"""Whatever other LEDs do meanwhile, a flash is as it was written. Or the pair is refused."""

import pytest
from lab import BITBANG, CLOCKED, FT_X, MPSSE
from pytest import approx

from fakes.bench.watching import flashes_ns, succeed
from helpers import MS

KEYS = ("zled7012", 7)
CODED = ("tps61165", 1, 'rset = "2"')
LIGHT = "set camera --duty 100"


def play(lab, *lines):
    """Run a script, which may warn."""
    return lab.run(lab.script(*lines))


@pytest.mark.parametrize("model", CLOCKED)
def test_no_stall_lengthens_a_flash_that_follows_a_strobe(lab, model):
    lab.add_lamps(model)
    lab.stall_after_every_transfer()
    start_ns = lab.now
    strobe = "blink red --duty 100 --on 100us --off 900us --count 9"
    assert play(lab, strobe, LIGHT, "wait 8ms", "off camera").code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(8 * MS, rel=0.1)]


@pytest.mark.parametrize("model", [MPSSE, BITBANG, FT_X])
def test_no_stall_lengthens_a_flash_beside_slow_blinks_that_overlap(lab, model):
    lab.add_lamps(model, blue=("gpio", 7))
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = []
    for name in ("red", "green", "blue"):
        lines += [f"blink {name} --duty 100 --on 15ms --off 12ms --background", "wait 9ms"]
    lines += ["repeat 30", LIGHT, "wait 8ms", "off camera", "wait 5ms", "end"]
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([8 * MS] * 30, rel=0.1)


@pytest.mark.parametrize("freq", ["5kHz", "20kHz"])
def test_no_stall_lengthens_a_flash_that_has_a_pulse_train_beside_pwm_in_it(lab, freq):
    lab.add_lamps(MPSSE, coded=CODED, dim=("cat4104", 4))
    succeed(lab, f"set dim --duty 50 --freq {freq}")
    succeed(lab, "set coded --level 5")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = LIGHT, "wait 3ms", "set coded --level 9", "wait 7ms", "off camera", "wait 10ms"
    assert play(lab, "repeat 5", *lines, "end").code == 0
    assert flashes_ns(lab, "camera", start_ns) == approx([10 * MS] * 5, rel=0.1)
