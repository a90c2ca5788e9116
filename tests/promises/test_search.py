"""Whatever is done, and in whatever order: status is the truth or unknown, no LED is above its
limit without a warning, what was turned off stays off, and no other pin moves.

For a longer search, give a number of runs. Each such search has a fresh seed:

    PROMISES_RUNS=1000 pytest tests/promises/test_search.py -k whatever
"""

import os
import sys
from contextlib import closing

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

from ledctl.api import sweep
from ledctl.common import statefile
from ledctl.core import scene, step
from ledctl.leds import lookup, resolving, scale
from ledctl.session import files, saving, store
from ledctl.transport.ftdi.port import Port
from ledctl.transport.ftdi.transport import BitbangTransport

from fakes.bench.board import BOARDS, GROUPS, NAMES
from fakes.bench.rig import (
    DATE_JUMPS,
    DISK_FAULTS,
    EVENTS,
    LOSSES,
    NEEDS_PICO,
    SIGNALS,
    STALLS,
    Bench,
    play,
)
from fakes.bench.user import Order


def one_of(*values):
    return st.sampled_from(values)


AMOUNTS = one_of("30%", "50%", "max", "0", "5%", "70%", "100%", "+10%", "-10%", "+40%")
PWM_WAYS = [{}, {}, {}, {"freq": "500Hz"}, {"freq": "2kHz"}]
WAYS = {
    "boost": PWM_WAYS,
    "rows": [*PWM_WAYS, {"channels": "1,2"}, {"channels": "1,2,3"}, {"dim_pin": "ctr"}],
}
MORE = {
    "set": [{}, {}, {"duration": 0.5}, {"duration": 1.5}, {"duration": 0.07}],
    "fade": [{"over": 0.05}, {"over": 0.3}, {"over": 1, "background": True}],
    "on": [{}, {}, {"over": 0.1}],
    "off": [{}, {}, {"over": 0.1}],
    "blink": [
        {"on": 0.07, "off": 0.07, "count": 1},
        {"on": 0.3, "off": 0.07, "count": 1},
        {"on": 0.1, "off": 0.1, "count": 1, "breathe": True},
        {"on": 0.07, "off": 0.07, "background": True},
        {"on": 0.25, "off": 0.25, "background": True},
        {"on": 0.1, "off": 0.1, "duration": 0.8, "background": True},
    ],
    "sweep": [{"steps": 3}, {"start": 12, "stop": 10, "steps": 2}, {"start": 9, "steps": 2}],
}
TAKE_LEVEL = ("set", "fade", "blink")
# A `set` waits for something a dozen times or some tens, and a fade more often.
WAITS = st.integers(0, 15) | st.integers(0, 50) | st.integers(0, 150)
WRITES = st.integers(0, 4) | st.integers(0, 30)
TIME_TROUBLES = one_of(*STALLS, *DATE_JUMPS, "suspend")
BLOWS = one_of(*SIGNALS) | one_of(*EVENTS) | one_of(*EVENTS, *LOSSES, *DISK_FAULTS) | TIME_TROUBLES
MISHAPS = st.tuples(WAITS, BLOWS) | st.tuples(WRITES, st.just("kill") | BLOWS, st.just("write"))
DISK_TIMES = one_of(0, 0.003, 0.02)
SEVERAL = (*GROUPS, "latched boost", "coded rows", "pair steps")


@st.composite
def orders(draw, *verbs):
    verb, name = draw(one_of(*verbs)), draw(one_of(*NAMES))
    if verb != "sweep" and draw(one_of(False, False, True)):
        name = draw(one_of(*SEVERAL))
    if verb in ("on", "off", "toggle"):
        return Order(verb, name, draw(one_of(*MORE.get(verb, [{}]))))
    options = draw(one_of(*MORE[verb])) | draw(one_of(*WAYS.get(name, [{}])))
    if verb != "sweep" and not (verb == "blink" and draw(st.booleans())):
        options |= {"brightness": draw(AMOUNTS)}
    return Order(verb, name, options)


CHANGES = orders("set", "set", "set", "fade", "blink", "on", "toggle", "off")
OFFS = orders("off") | st.just(Order("off"))
FORCED_OFFS = OFFS.map(lambda order: order._replace(options={"force": True}))
COMMANDS = CHANGES | orders("sweep") | OFFS
LONG = orders("on").map(lambda order: Order("fade", order.name, {"brightness": 40, "over": 2}))
ENDLESS = orders("on").map(lambda order: Order("blink", order.name, {"on": 0.07, "off": 0.07}))
FOREGROUND = orders("set").map(lambda o: o._replace(options=o.options | {"foreground": True}))
# Each makes the current seem less than it is on the board.
WRONG_RESISTOR = one_of(
    Order("set", "boost", {"riset": "19k", "brightness": "max"}),
    Order("set", "rows", {"rset": "64.2k", "brightness": "max"}),
    Order("set", "coded", {"rset": "6", "brightness": "max"}),
)
SCRIPT_LINES = (CHANGES | OFFS).filter(lambda order: "duration" not in order.options)


class BenchMachine(RuleBasedStateMachine):
    bench = None
    boards = one_of(*(name for name in BOARDS if name != "pico"))

    @initialize(
        data=st.data(), off_at_exit=st.booleans(), lit=st.lists(orders("set")), disk_s=DISK_TIMES
    )
    def start(self, data, off_at_exit, lit, disk_s):
        self.bench = Bench(data.draw(self.boards))
        self.bench.slow_the_disk(disk_s)
        for order in lit[:3]:
            self.bench.command(order)
        self.bench.restart_program(off_at_exit)

    def teardown(self):
        if self.bench:
            self.bench.close()

    @invariant()
    def promises_hold(self):
        self.bench.check()

    @rule(order=CHANGES | OFFS | FORCED_OFFS | WRONG_RESISTOR | st.just(Order("on")))
    def command(self, order):
        # A resistor on the command line rightly takes the place of one that is impossible.
        if not (order.options.keys() & {"rset", "riset"} and self.bench.is_impossible(order.name)):
            self.bench.command(order)

    @rule(order=COMMANDS | st.just(Order("release")), mishap=st.none() | MISHAPS)
    def any_command(self, order, mishap):
        self.bench.command(order, mishap)

    @rule(
        lines=st.lists(SCRIPT_LINES, min_size=1, max_size=3),
        mishap=st.none() | MISHAPS,
        off_at_exit=one_of(False, False, True),
    )
    def script(self, lines, mishap, off_at_exit):
        self.bench.script(lines, mishap, off_at_exit)

    @rule(first=ENDLESS | LONG, waiting=st.lists(CHANGES, min_size=1, max_size=2), off=OFFS)
    def queue(self, first, waiting, off):
        self.bench.queue(first, waiting, off)

    @rule(
        first=COMMANDS | ENDLESS | FOREGROUND,
        after_s=one_of(0.02, 0.06, 0.1, 0.2),
        second=OFFS | FORCED_OFFS | CHANGES,
    )
    def overlap(self, first, after_s, second):
        self.bench.overlap(first, after_s, second)

    @rule(order=CHANGES)
    def call(self, order):
        self.bench.call(order)

    @rule(order=CHANGES, mishap=MISHAPS)
    def call_with_mishap(self, order, mishap):
        self.bench.call(order, mishap)

    @rule(blink=ENDLESS, after_s=one_of(0.02, 0.1, 0.2), order=orders("off", "toggle"))
    def call_during_blink(self, blink, after_s, order):
        self.bench.call_during_blink(blink, after_s, order)

    @rule(order=orders("sweep"), mishap=st.none() | st.none() | MISHAPS)
    def sweep_on(self, order, mishap):
        self.bench.sweep_on(order, mishap)

    @rule(order=orders("sweep"), meanwhile=st.lists(CHANGES, max_size=2), off=st.booleans())
    def abandon_sweep(self, order, meanwhile, off):
        self.bench.sweep_on(order)
        for other in [*meanwhile, *[Order("off", order.name)] * off]:
            self.bench.check()
            self.bench.call(other)
        self.bench.check()
        self.bench.abandon_sweeps()

    @rule(name=one_of(*NAMES))
    def ask(self, name):
        self.bench.ask(name)

    @rule(kill=st.booleans(), off_at_exit=st.booleans())
    def restart_program(self, kill, off_at_exit):
        self.bench.restart_program(off_at_exit, kill)

    @rule(
        event=one_of("kill the daemon", "stop the daemon", "freeze the daemon", "replug", "reboot")
    )
    def happen(self, event):
        self.bench.happen(event)

    @rule(event=one_of(*LOSSES, *DISK_FAULTS), then=st.lists(CHANGES | OFFS, max_size=3))
    def break_the_state_folder(self, event, then):
        self.bench.happen(event)
        for order in then:
            self.bench.check()
            self.bench.command(order)
        self.bench.check()
        self.bench.happen("mend the disk")

    @rule(blink=ENDLESS, event=one_of(*LOSSES, *DISK_FAULTS), off=FORCED_OFFS)
    def break_it_under_a_blink(self, blink, event, off):
        self.bench.overlap(blink, 0.3, off, event)
        self.bench.check()
        self.bench.happen("mend the disk")

    @rule(event=TIME_TROUBLES)
    def disturb_the_time(self, event):
        self.bench.happen(event)

    @rule(name=one_of(*NAMES), event=TIME_TROUBLES, then=CHANGES | OFFS)
    def disturb_a_timer(self, name, event, then):
        self.bench.command(Order("set", name, {"brightness": "30%", "duration": 1.5}))
        self.bench.check()
        self.bench.happen(event)
        self.bench.check()
        self.bench.command(then)

    @rule(seconds=DISK_TIMES)
    def slow_the_disk(self, seconds):
        self.bench.slow_the_disk(seconds)

    @rule(seconds=one_of(0.3, 1))
    def wait(self, seconds):
        self.bench.wait(seconds)

    @rule(name=one_of(*NAMES), max_ma=one_of(9, 5), then=CHANGES | orders("sweep"))
    def lower_limit(self, name, max_ma, then):
        self.bench.lower_limit(name, max_ma)
        self.bench.command(then if then.name == name else Order("on", name))

    @rule(name=one_of(*NAMES), which=one_of("weaker", "stronger", "impossible"), then=CHANGES)
    def change_resistor(self, name, which, then):
        self.bench.change_resistor(name, which)
        self.bench.command(then._replace(name=name))

    @rule(name=one_of(*NAMES), resistor=one_of(None, "weaker"), then=CHANGES | orders("sweep"))
    def use_second_name(self, name, resistor, then):
        self.bench.add_second_name(name, resistor)
        self.bench.command(then._replace(name=f"{name}2"))

    @rule(name=one_of(*NAMES), other=one_of(*NAMES), then=CHANGES | orders("on", "toggle", "off"))
    def move_entry(self, name, other, then):
        spares = [part for part in (f"spare {name}", name) if self.bench.is_spare(part)]
        self.bench.move_entry(name, [*spares, other][0])
        self.bench.command(then._replace(name=name))


class PicoMachine(BenchMachine):
    boards = st.just("pico")

    @rule()
    def soft_reset(self):
        self.bench.soft_reset()

    @rule()
    def restart_the_board(self):
        self.bench.happen("restart the board")


@pytest.mark.parametrize(
    ("machine", "quick_runs"), [(BenchMachine, 6), pytest.param(PicoMachine, 3, marks=NEEDS_PICO)]
)
def test_the_promises_hold_whatever_is_done(machine, quick_runs):
    runs = int(os.environ.get("PROMISES_RUNS", 0))
    # Only the longer search cuts a failure down to its fewest steps, which takes minutes.
    search = settings(max_examples=quick_runs, stateful_step_count=20, phases=[Phase.generate])
    if runs:
        search = settings(max_examples=runs, stateful_step_count=30, derandomize=False)
    run_state_machine_as_test(machine, settings=search)


@pytest.mark.parametrize("verb", MORE)
def test_the_search_s_orders_are_understood(verb):
    """One that is refused keeps every promise, and proves nothing."""
    with closing(Bench("mpsse, pulses on D1")) as bench:
        bench.command(Order("set", "latched", {"level": 9}))
        for options in MORE[verb]:
            order = Order(verb, "latched", options | ({"level": 3} if verb in TAKE_LEVEL else {}))
            call = bench.sweep_on if verb == "sweep" else bench.call
            assert (bench.command(order), call(order)) == (0, 0)
            bench.check()


def make_way_on_every_pin(world, changes, make_way=step._make_way):
    """It turns off every other lit LED, and not only one on the same pins."""
    cleared = make_way(world, changes)
    others = [e for e in world.leds if e.lit_setting and not e.mask & step.mask_of(changes)]
    if not others or changes[0].setting.is_off:
        return cleared
    return step.step(cleared.world, tuple(step.Change(each.turned_off()) for each in others))


def set_half(name):
    return "command", Order("set", name, {"brightness": "50%"})


# For each complaint: the object, attribute and value that make a bug, and the steps that show it.
BUGS = {
    "status lies": (
        (saving.Saver, "_to_save", lambda self: self.known()),
        [set_half("boost"), ("happen", "kill the daemon")],
    ),
    "status should know": (
        (saving.Saver, "keep_file_true", lambda _: None),
        [set_half("latched")],
    ),
    "above its limit: boost": (
        (scale, "max_fraction", lambda _: 1),
        [("command", Order("set", "boost", {"duty": 80}))],
    ),
    "above its limit: counter": (
        (scene.PortRehearsal, "_warn", lambda *_: None),
        [set_half("counter")],
    ),
    "it should be off": (
        (sweep._Sweep, "_is_untouched", lambda self: self._reached),
        [
            set_half("latched"),
            ("sweep_on", Order("sweep", "latched")),
            ("call", Order("off", "latched")),
            ("abandon_sweeps",),
        ],
    ),
    "another pin moved": (
        (step, "_make_way", make_way_on_every_pin),
        [set_half("latched"), set_half("rows")],
    ),
}


def only_its_own_entry(asked, adapter, known, unreadable, resolve=resolving.resolve):
    leds = {key: led for key, led in asked.config.leds.items() if led == asked.named}
    return resolve(asked._replace(config=asked.config.with_leds(leds)), adapter, [])


def on_remembered_pins(asked, adapter, known, unreadable, resolve=resolving.resolve):
    namesakes = (led for led in known if asked.named and led.name == asked.named.name)
    return next(namesakes, None) or resolve(asked, adapter, known)


def write_in_pieces(port, data, write=Port.write):
    for start in range(0, len(data), 20):
        write(port, data[start : start + 20])


BLINK = Order("blink", "latched", {"level": 1, "on": 0.07, "off": 0.07})
# Faults that 0.2.0 had, brought back. Each has a board, a complaint, a bug and steps as above.
OLD_FAULTS = {
    "a wake and a code in separate writes": (
        "bit-bang",
        "after its wake|above its limit|status lies",
        (Port, "write", write_in_pieces),
        [
            ("command", Order("off", "coded")),
            ("command", Order("set", "coded", {"level": 20}), (2, "kill", "write")),
        ],
    ),
    "a new pin that freezes PWM lit": (
        "bit-bang",
        "a pulse lasted",
        (BitbangTransport, "_stop_for", lambda self, request: (self.flush(), request())),
        [("command", Order("set", "boost", {"duty": 60})), *map(set_half, NAMES[:2])],
    ),
    "a second name with no limit": (
        "two adapters",
        "above its limit",
        (resolving, "resolve", only_its_own_entry),
        [("add_second_name", "boost"), ("command", Order("set", "boost2", {"duty": 100}))],
    ),
    "a name on its old pins": (
        "two adapters",
        "status should know|got brighter|another pin moved",
        (resolving, "resolve", on_remembered_pins),
        [set_half("latched"), ("move_entry", "latched", "spare latched"), set_half("latched")],
    ),
    "an impossible resistor": (
        "two adapters",
        "above its limit",
        (lookup, "refuse_bad_resistor", lambda *_: None),
        [
            ("change_resistor", "boost", "impossible"),
            ("command", Order("set", "boost", {"duty": 5})),
        ],
    ),
    "a full disk that loses the state": (
        "mpsse, pulses on D1",
        "another pin moved",
        (store, "mark_unsaved", lambda key, *_: store.forget(key)),
        [set_half("latched"), ("happen", "fill the disk"), ("command", Order("off", "counter"))],
    ),
    "a blink that outlives its folder": (
        "mpsse, pulses on D1",
        "has stopped an off",
        (statefile.Lock, "is_within_reach", lambda _: True),
        [("overlap", BLINK, 0.3, Order("off", None, {"force": True}), "delete the state")],
    ),
    "a queue that outlasts a forced off": (
        "mpsse, pulses on D1",
        "it should be off|has stopped an off",
        (files.PortFiles, "cancel_queue", lambda _: {}),
        [("queue", BLINK, [Order("set", "latched", {"level": n}) for n in (1, 2)], Order("off"))],
    ),
}


@pytest.mark.parametrize(
    ("board", "complaint", "bug", "steps"),
    [*(("mpsse, pulses on D1", key, *each) for key, each in BUGS.items()), *OLD_FAULTS.values()],
    ids=[*BUGS, *OLD_FAULTS],
)
def test_a_deliberate_bug_is_caught(board, complaint, bug, steps, monkeypatch):
    if "delete the state" in steps[0] and sys.platform == "win32":
        pytest.skip("Windows removes no file that is open")
    play(board, *steps)
    monkeypatch.setattr(*bug)
    step.step.cache_clear()
    try:
        with pytest.raises(AssertionError, match=complaint):
            play(board, *steps)
    finally:
        step.step.cache_clear()  # or later tests would get steps that the bug has spoilt
