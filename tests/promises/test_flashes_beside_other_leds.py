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


@pytest.mark.parametrize("model", [BITBANG, FT_X])
@pytest.mark.parametrize("after_ms", [0, 3, 15])
def test_no_stall_lengthens_a_flash_when_an_off_is_a_pin_s_first_use(lab, model, after_ms):
    url = lab.add(model, camera=("gpio", 6), new=("gpio", 2))
    for port in lab.devices[url].ports:
        port.floats = 1 << 2
    succeed(lab, "off camera")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    succeed(lab, "blink camera --on 9ms --off 1ms --background")
    assert play(lab, f"wait {after_ms}ms", "off new").code == 0
    lab.sleep(0.5)
    found_ns = flashes_ns(lab, "camera", start_ns)
    assert found_ns == approx([9 * MS] * len(found_ns), rel=0.01)
    # The pin floats high, and falls once.
    assert [level for _, level in lab.edges("new", start_ns)] == [0]


@pytest.mark.parametrize("model", [BITBANG, FT_X])
def test_a_train_that_needs_no_other_rate_keeps_the_one_that_the_flash_has(lab, model):
    lab.add_lamps(model, keys=KEYS, dim=("cat4104", 4))
    succeed(lab, "set keys --level 3")
    succeed(lab, "set dim --duty 50 --freq 5kHz")
    lab.stall_after_every_transfer()
    start_ns = lab.now
    lines = LIGHT, "wait 1ms", "off dim", "wait 4ms", "set keys --level 9", "wait 5ms", "off camera"
    assert play(lab, *lines).code == 0
    assert flashes_ns(lab, "camera", start_ns) == [approx(10 * MS, rel=0.1)]
    assert lab.shown("keys", "zled7012").output.level == 9
