"""Flashes are as written beside every kind of chip, even if the computer stalls wherever it can.

Random scripts and blinks flash three plain outputs, while other chips on the port take levels,
codes and PWM. The search has its own record of the times that it has written.

For a longer search, give a number of runs:

    PROMISES_RUNS=1000 pytest tests/promises/test_search_of_mixed_flashes.py
"""

import os
import random
from collections import defaultdict

import pytest
from lab import CLOCKED, MPSSE

from fakes.bench.watching import TOLERANCE, flashes_ns, gaps_ns, is_accepted, succeed
from helpers import MS, US

RUNS = int(os.environ.get("PROMISES_RUNS", 12))
LONGEST_SAFE_FLASH_US = 10_000

FLASHERS = {"a": ("gpio", 3), "b": ("gpio", 5), "c": ("gpio", 6)}
OTHERS = {
    "keys": ("zled7012", 7),
    "coded": ("tps61165", 1, 'rset = "2"'),
    "wide": ("ktd2801", 2),
    "dim": ("cat4104", 4),
}
CHANGES = [
    "set keys --level 3",
    "set keys --level 12",
    "set coded --level 5",
    "set coded --level 20",
    "set wide --level 50",
    "set dim --duty 50 --freq 200Hz",
    "set dim --duty 25 --freq 5kHz",
    "set dim --duty 50 --freq 20kHz",
    "set dim --duty 100",
    *(f"off {name}" for name in OTHERS),
    "blink keys --level 3 --on 23ms --off 24ms --background",
    "blink coded --level 5 --on 31ms --off 30ms --background",
    "blink dim --duty 50 --freq 5kHz --on 21ms --off 22ms --background",
    "blink dim --duty 100 --on 3ms --off 4ms --background",
    "blink dim --duty 100 --on 100us --off 3ms --count 5 --background",
    "fade wide --level 200 --over 600ms --background",
    "fade dim --duty 80 --freq 5kHz --over 500ms --background",
]
PARTNERS = ["", "keys --level keys=14", "wide --level wide=40", "dim --duty dim=50 --freq dim=5kHz"]
# The times of a blink, and the waits of a script, in µs.
RHYTHMS = [
    (600, 9_000),
    (1_000, 3_000),
    (3_000, 17_000),
    (5_000, 5_000),
    (10_000, 13_000),
    (15_000, 15_000),
]
WAITS = [
    [100, 500, 900, 2_000, 5_000, 8_000, 25_000],
    [1_000, 3_000, 4_000],
    [5_000, 8_000, 12_000],
]
# Every chip is ready for another change after this long, so no script has to wait for one.
READY_US = 12_000


class Script:
    """Random lines. `flashes_us` has the written length of each flash, by its LED's name."""

    def __init__(self, chance, flashers):
        self.lines = []
        self.flashes_us = defaultdict(list)
        self._now_us = 0
        self._lit_us = {}
        self._changed_us = {}
        waits_us = chance.choice(WAITS)
        part_of_flashers = chance.choice([0.6, 0.85, 1])
        for _ in range(chance.randint(3, 25)):
            if chance.random() < part_of_flashers:
                self._toggle(chance.choice(flashers))
            else:
                self._change(chance.choice(CHANGES))
            if chance.random() < 0.8:
                # Round times would fit the periods and the packets, and so hide some faults.
                self._wait(round(chance.choice(waits_us) * chance.uniform(0.7, 1.3)))
        self._wait(2_000)
        for name in list(self._lit_us):
            self._toggle(name)

    def _toggle(self, name):
        if self._changed_us.get(name) == self._now_us:
            return
        self._changed_us[name] = self._now_us
        if name in self._lit_us:
            self.flashes_us[name].append(self._now_us - self._lit_us.pop(name))
            self.lines.append(f"off {name}")
        else:
            self._lit_us[name] = self._now_us
            self.lines.append(f"set {name} --duty 100")

    def _change(self, line):
        name = line.split()[1]
        if self._now_us >= self._changed_us.get(name, -READY_US) + READY_US:
            self._changed_us[name] = self._now_us
            self.lines.append(line)

    def _wait(self, us):
        self._now_us += us
        self.lines.append(f"wait {us}us")


class Search:
    """One run. `judged` counts the flashes that it has looked at."""

    def __init__(self, lab, model, seed):
        self.judged = 0
        self._lab = lab
        self._chance = random.Random(seed)
        self._story = []
        # By name, when each background blink began, and its times.
        self._blinks = {}
        lab.add(model, **FLASHERS, **OTHERS)
        # The others' pins may be unused so far.
        known = [name for name in OTHERS if self._chance.random() < 0.8]
        succeed(lab, f"off {' '.join([*FLASHERS, *known])}")
        self._has_stalls = self._chance.random() < 0.5
        if self._has_stalls:
            lab.stall_after_every_transfer()

    def run(self):
        steps = self._change, self._blink, self._blink_in_background, self._script, self._script
        for _ in range(3):
            free = [name for name in FLASHERS if name not in self._blinks]
            self._chance.choice(steps)(free)
            self._lab.sleep(0.3 + self._chance.random() / 10)
            for name, (since_ns, rhythm) in self._blinks.items():
                self._judge_blink(name, since_ns, rhythm)

    def _is_done(self, line):
        self._story.append(line)
        result = self._lab.run(line)
        assert result.code == 0 or not line.startswith("off"), self._story
        return is_accepted(result)

    def _change(self, _free):
        self._is_done(self._chance.choice(CHANGES))

    def _blink_line(self, name, rhythm, partner=""):
        on_us, off_us = rhythm
        return f"blink {name} {partner} --duty {name}=100 --on {on_us}us --off {off_us}us"

    def _blink(self, free):
        name = self._chance.choice(free)
        rhythm = self._chance.choice(RHYTHMS)
        since_ns = self._lab.now
        line = self._blink_line(name, rhythm, self._chance.choice(PARTNERS))
        if self._is_done(f"{line} --count 15"):
            assert self._judge_blink(name, since_ns, rhythm) == 15, self._story

    def _blink_in_background(self, free):
        name = self._chance.choice(free)
        rhythm = self._chance.choice(RHYTHMS)
        since_ns = self._lab.now
        if self._is_done(f"{self._blink_line(name, rhythm)} --background"):
            self._blinks[name] = since_ns, rhythm

    def _script(self, free):
        script = Script(self._chance, free)
        self._story.append(script.lines)
        since_ns = self._lab.now
        if self._is_done(self._lab.script(*script.lines)):
            for name, written_us in script.flashes_us.items():
                self._judge(flashes_ns(self._lab, name, since_ns), written_us)

    def _judge_blink(self, name, since_ns, rhythm):
        """Return the number of its flashes."""
        on_us, off_us = rhythm
        for ns in gaps_ns(self._lab, name, since_ns):
            assert ns >= off_us * US * (1 - TOLERANCE), f"a gap is too short: {self._story}"
        found_ns = flashes_ns(self._lab, name, since_ns)
        self._judge(found_ns, [on_us] * len(found_ns))
        return len(found_ns)

    def _judge(self, found_ns, written_us):
        assert len(found_ns) == len(written_us), self._story
        for ns, us in zip(found_ns, written_us, strict=True):
            about = f"a flash of {us} µs lasted {ns / MS:.3f} ms: {self._story}"
            assert ns >= us * US * (1 - TOLERANCE), about
            may_be_longer = self._has_stalls and us > LONGEST_SAFE_FLASH_US
            assert ns <= us * US * (1 + TOLERANCE) or may_be_longer, about
            self.judged += 1


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("seed", range(RUNS))
def test_flashes_are_as_written_whatever_other_chips_do(lab, model, seed):
    Search(lab, model, seed).run()


def test_the_search_s_flashes_are_not_all_refused(lab):
    """A command that is refused keeps every promise, and proves nothing."""
    search = Search(lab, MPSSE, seed=1)
    search.run()
    assert search.judged > 5
