"""Long lights are as written, however much else their port is asked to do. Or they are refused.

A random script keeps one LED lit around changes, repeats and effects of other chips. More effects
run in the background, and one of them may be a slow blink. The search has its own record of the
times that it has written.

For a longer search, give a number of runs:

    PROMISES_RUNS=1000 pytest tests/promises/test_search_of_long_lights.py
"""

import os
import random

import pytest
from lab import CLOCKED, MPSSE
from pytest import approx

from fakes.bench.watching import TOLERANCE, flashes_ns, is_accepted, succeed
from helpers import MS

RUNS = int(os.environ.get("PROMISES_RUNS", 12))

LEDS = {
    "light": ("gpio", 3),
    "status": ("gpio", 6),
    "plain": ("gpio", 5),
    "keys": ("zled7012", 7),
    "coded": ("tps61165", 1, 'rset = "2"'),
    "wide": ("ktd2801", 2),
    "dim": ("cat4104", 4),
}
# What each of the other LEDs can be set to.
AMOUNTS = {
    "plain": ["--duty 100"],
    "keys": ["--level 3", "--level 12"],
    "coded": ["--level 5", "--level 28"],
    "wide": ["--level 20", "--level 220"],
    "dim": [
        "--duty 25 --freq 1kHz",
        "--duty 75 --freq 1kHz",
        "--duty 50 --freq 5kHz",
        "--duty 100",
    ],
}
WAITS_MS = [[1, 2, 3], [3, 5, 8], [8, 12, 20], [1, 5, 40]]
BLINK_TIMES_MS = [3, 8, 15, 30, 210]


class Search:
    """One run. `judged` counts the lights that it has looked at."""

    def __init__(self, lab, model, seed):
        self.judged = 0
        self._lab = lab
        self._chance = random.Random(seed)
        self._story = []
        self._free = self._chance.sample(list(AMOUNTS), len(AMOUNTS))
        self._waits_ms = self._chance.choice(WAITS_MS)
        lab.add(model, **LEDS)
        succeed(lab, f"off {' '.join(LEDS)}")

    def run(self):
        chance = self._chance
        since_ns = self._lab.now
        status_ms = chance.choice([60, 100, 300])
        if chance.random() < 0.5:
            self._is_done(f"blink status --on {status_ms}ms --off 210ms --background")
        if chance.random() < 0.4:
            self._is_done(f"{self._effect(self._free.pop())} --background")

        lines = ["set light --duty 100", "wait 12ms"]
        written_ms = 12
        for _ in range(chance.randint(1, 2)):
            block, block_ms = self._block()
            lines += block
            written_ms += block_ms
        self._story.append(lines)
        is_done = self._is_done(self._lab.script(*lines, "off light"))
        self._lab.sleep(0.4)

        self._judge(flashes_ns(self._lab, "light", since_ns), [written_ms] if is_done else [])
        found_ns = flashes_ns(self._lab, "status", since_ns)
        self._judge(found_ns, [status_ms] * len(found_ns))

    def _is_done(self, line):
        self._story.append(line)
        return is_accepted(self._lab.run(line))

    def _effect(self, name):
        chance = self._chance
        amount = chance.choice(AMOUNTS[name])
        if name != "plain" and chance.random() < 0.4:
            return f"fade {name} {amount} --over 1s"
        on_ms, off_ms = chance.choices(BLINK_TIMES_MS, k=2)
        return f"blink {name} {amount} --on {on_ms}ms --off {off_ms}ms"

    def _block(self):
        """Return a repeat of a few changes, and the time that is written in it."""
        chance = self._chance
        names = self._free[: chance.randint(1, 2)]
        lines = []
        round_ms = 0
        for _ in range(chance.choice([2, 4])):
            name = chance.choice(names)
            sets = [f"set {name} {amount}" for amount in AMOUNTS[name]]
            others = f"off {name}", f"{self._effect(name)} --background"
            wait_ms = chance.choice(self._waits_ms)
            lines += [chance.choice([*sets, *others]), f"wait {wait_ms}ms"]
            round_ms += wait_ms
        rounds = max(1, chance.choice([20, 100, 300]) // round_ms)
        return [f"repeat {rounds}", *lines, "end"], rounds * round_ms

    def _judge(self, found_ns, written_ms):
        assert found_ns == approx([ms * MS for ms in written_ms], rel=TOLERANCE), str(self._story)
        self.judged += len(found_ns)


@pytest.mark.parametrize("model", CLOCKED)
@pytest.mark.parametrize("seed", range(RUNS))
def test_long_lights_are_as_written_whatever_other_chips_do(lab, model, seed):
    Search(lab, model, seed).run()


def test_the_search_s_lights_are_not_all_refused(lab):
    """A script that is refused keeps every promise, and proves nothing."""
    search = Search(lab, MPSSE, seed=1)
    search.run()
    assert search.judged
