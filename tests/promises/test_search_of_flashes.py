"""Whatever else is done, and however the computer falls behind, flashes are as they were written.

No flash is over 10 % longer or shorter, and no gap over 10 % shorter. Only a flash of over 10 ms
may be lengthened, and only by a stall or a suspend. What cannot be kept must be refused.

For a longer search, give a number of runs. Each such search has a fresh seed:

    PROMISES_RUNS=300 pytest tests/promises/test_search_of_flashes.py -k whatever
"""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from lab import BITBANG, FT_X, MPSSE, Lab

from fakes.bench.watching import TOLERANCE, gaps_ns, is_accepted, succeed
from helpers import MS, US

LONGEST_SAFE_FLASH_NS = 10 * MS
FLASHES_IN_A_COMMAND = 6


class Rhythm(NamedTuple):
    on_us: int
    off_us: int

    @property
    def options(self):
        return f"--duty 100 --on {self.on_us}us --off {self.off_us}us"


class Flashing:
    """A LED that has had this rhythm since `since_ns`."""

    def __init__(self, rhythm, since_ns):
        self.rhythm = rhythm
        self.since_ns = since_ns
        self.was_held_up = False
        # A suspend ends a blink as an `off` does, which may cut its last flash.
        self.was_suspended = False

    def judge(self, lab, name):
        on_ns = self.rhythm.on_us * US
        off_ns = self.rhythm.off_us * US
        may_be_longer = self.was_held_up and on_ns > LONGEST_SAFE_FLASH_NS
        flashes = lab.flashes(name, self.since_ns)
        for start_ns, ns in flashes:
            may_be_cut = self.was_suspended and (start_ns, ns) == flashes[-1]
            about = f"a flash of {name} lasted {ns:.0f} ns in {self.rhythm}"
            assert ns >= on_ns * (1 - TOLERANCE) or may_be_cut, f"too short: {about}"
            assert ns <= on_ns * (1 + TOLERANCE) or may_be_longer, f"too long: {about}"
        for ns in gaps_ns(lab, name, self.since_ns):
            about = f"a gap of {name} lasted {ns:.0f} ns in {self.rhythm}"
            assert ns >= off_ns * (1 - TOLERANCE), f"too short: {about}"


# The first three share an adapter, and the last two share another.
NAMES = ["a", "b", "c", "x", "y"]
LEDS = st.lists(st.sampled_from(NAMES), min_size=1, max_size=2, unique=True)
MODELS = st.sampled_from([MPSSE, MPSSE, BITBANG, FT_X])
RHYTHMS = st.sampled_from(
    [
        Rhythm(250, 4_750),
        Rhythm(1_000, 9_000),
        Rhythm(3_000, 17_000),
        Rhythm(5_000, 5_000),
        Rhythm(10_000, 40_000),
        Rhythm(30_000, 30_000),
    ]
)
# The name of a method of the computer, and the seconds to give it.
TROUBLES = st.sampled_from(
    [
        ("stall_all", 0.03),
        ("stall_all", 0.07),
        ("stall_all", 0.3),
        ("suspend", 1),
        ("jump_date", 3600),
        ("jump_date", -3600),
    ]
)
SETTINGS = st.sampled_from(["--duty 100", "--duty 50 --freq 1kHz", "--duty 25 --freq 200Hz"])


class FlashMachine(RuleBasedStateMachine):
    """`flashing` has the LEDs whose flashes are being judged, by name."""

    lab = None

    @initialize(first=MODELS, second=MODELS, disk_s=st.sampled_from([0, 0.003, 0.02]))
    def start(self, first, second, disk_s):
        self._folder = tempfile.TemporaryDirectory(dir=Path.cwd())
        self._patch = pytest.MonkeyPatch()
        self._patch.chdir(self._folder.name)
        self._patch.setenv("LEDCTL_STATE_DIR", str(Path(self._folder.name, "state")))
        self.lab = Lab(self._patch)
        self.lab.add(first, a=("gpio", 3), b=("gpio", 5), c=("gpio", 6))
        self.lab.add(second, x=("gpio", 3), y=("gpio", 5))
        self.lab.computer.disk_s = disk_s
        self.flashing = {}
        succeed(self.lab, "off --all")

    def teardown(self):
        if self.lab:
            self.lab.close()
            self._patch.undo()
            self._folder.cleanup()

    @invariant()
    def flashes_are_as_written(self):
        for name, flashing in self.flashing.items():
            flashing.judge(self.lab, name)

    @rule(names=LEDS)
    def turn_off(self, names):
        """An `off` may cut its own LED's flash, so that one is judged no further."""
        for name in names:
            self.flashing.pop(name, None)
        succeed(self.lab, f"off {' '.join(names)}")

    @rule(name=st.sampled_from(NAMES), setting=SETTINGS)
    def light(self, name, setting):
        if is_accepted(self.lab.run(f"set {name} {setting}")):
            self.flashing.pop(name, None)

    @rule(trouble=TROUBLES)
    def disturb(self, trouble):
        method, seconds = trouble
        getattr(self.lab.computer, method)(seconds)
        if method != "jump_date":
            for flashing in self.flashing.values():
                flashing.was_held_up = True
                flashing.was_suspended |= method == "suspend"
        if method == "stall_all":
            self.lab.sleep(seconds)
        self.lab.sleep(0.1)

    @rule(seconds=st.sampled_from([0.013, 0.1]))
    def wait(self, seconds):
        self.lab.sleep(seconds)

    @rule(names=LEDS, rhythm=RHYTHMS)
    def blink_in_background(self, names, rhythm):
        self._expect(names, rhythm)
        self._finish(self.lab.start(f"blink {' '.join(names)} {rhythm.options} --background"))
        self.lab.sleep(0.1)

    @rule(
        names=LEDS,
        rhythm=RHYTHMS,
        is_script=st.booleans(),
        trouble=st.none() | TROUBLES,
        after_ms=st.integers(0, 120),
    )
    def flash(self, names, rhythm, is_script, trouble, after_ms):
        start_ns = self._expect(names, rhythm)
        leds = " ".join(names)
        if is_script:
            lines = [f"repeat {FLASHES_IN_A_COMMAND}"]
            lines += [f"set {leds} --duty 100", f"wait {rhythm.on_us}us"]
            lines += [f"off {leds}", f"wait {rhythm.off_us}us", "end"]
            Path("script.txt").write_text("\n".join(lines), encoding="utf-8")
            command = self.lab.start("run script.txt")
        else:
            command = self.lab.start(
                f"blink {leds} {rhythm.options} --count {FLASHES_IN_A_COMMAND}"
            )
        if trouble:
            self.lab.sleep(after_ms / 1000)
            self.disturb(trouble)
        if trouble and trouble[0] == "suspend" and "suspended" in self.lab.finish(command).err:
            self.turn_off(names)  # the command has failed, as it must, so there is nothing to count
            return
        expected = FLASHES_IN_A_COMMAND if self._finish(command) else 0
        for name in names:
            assert len(self.lab.flashes(name, start_ns)) == expected, f"{name} has miscounted"

    def _expect(self, names, rhythm):
        """Darken these LEDs, and judge them by this rhythm from now on. Returns the time."""
        self.turn_off(names)
        for name in names:
            self.flashing[name] = Flashing(rhythm, self.lab.now)
        return self.lab.now

    def _finish(self, command):
        return is_accepted(self.lab.finish(command))


def test_flashes_are_as_written_whatever_is_done():
    runs = int(os.environ.get("PROMISES_RUNS", 0))
    search = settings(max_examples=8, stateful_step_count=10, phases=[Phase.generate])
    if runs:
        search = settings(max_examples=runs, stateful_step_count=15, derandomize=False)
    run_state_machine_as_test(FlashMachine, settings=search)


@pytest.mark.parametrize(
    ("played", "complaint"),
    [
        (Rhythm(5_600, 5_000), "too long: a flash"),
        (Rhythm(4_400, 5_000), "too short: a flash"),
        (Rhythm(5_000, 4_400), "too short: a gap"),
    ],
)
def test_a_rhythm_that_is_12_percent_out_is_caught(lab, lamps, played, complaint):
    flashing = Flashing(Rhythm(5_000, 5_000), lab.now)
    flashing.was_held_up = True
    succeed(lab, f"blink camera {played.options} --count 3")
    with pytest.raises(AssertionError, match=complaint):
        flashing.judge(lab, "camera")


@pytest.mark.parametrize("is_script", [False, True])
def test_the_search_s_flashes_are_not_all_refused(is_script):
    """A command that is refused keeps every promise, and proves nothing."""
    machine = FlashMachine()
    machine.start(MPSSE, MPSSE, disk_s=0)
    try:
        machine.flash(["a", "x"], Rhythm(30_000, 30_000), is_script, trouble=None, after_ms=0)
        assert len(machine.lab.flashes("x", machine.flashing["x"].since_ns)) == 6
    finally:
        machine.teardown()
