"""Turn waveforms into orders, for the pins and state machines as a report found them. Pure.

Only registers are used, because a soft reset stops whatever was set up through `machine.PWM` or
`rp2`. So the LEDs run on through one, and the next report shows all that there is to know.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ledctl.common.waveform import Waveform
from ledctl.errors import AdapterFailedError, UsageError
from ledctl.transport.pico import registers as reg
from ledctl.transport.pico import timing
from ledctl.transport.pico.board import LONGEST_NS, Order, Report, to_us
from ledctl.transport.pico.registers import Machine
from ledctl.transport.pico.timing import lowest_pin, span_of
from ledctl.transport.pins import Pins, Pwm

# Instructions (RP2040 datasheet, 3.4). LIT is a side-set of 1, and only a delay where no side pin
# is set up.
JMP, JMP_X_DOWN, JMP_Y_DOWN, PULL, LIT = 0x0000, 0x0040, 0x0080, 0x80A0, 0x1000
OUT_PINS_8, OUT_X_24, OUT_Y_32, OUT_ISR_32 = 0x6008, 0x6038, 0x6040, 0x60C0
MOV_X_Y, MOV_X_ISR, MOV_X_OSR, MOV_Y_OSR, MOV_ISR_OSR = 0xA022, 0xA026, 0xA027, 0xA047, 0xA0C7
MOV_PINS_DARK, MOV_PINS_LIT, SET_PINS_DARK, SET_PINS_LIT = 0xA003, 0xA00B, 0xE000, 0xE01F

# A PWM loop counts ISR down while lit and Y while dark, and needs nothing more to run for ever.
# There are two copies, each behind the instructions that load its counts. Moving the wrap to the
# other copy makes the state machine finish its period, and fall through to the new counts.
# Every release must have this same program, or it could not take over an earlier one's PWM.
PWM_PROGRAM = (
    # One pin, by side-set, so that a phase can be as short as two cycles.
    OUT_ISR_32, OUT_Y_32, MOV_X_ISR | LIT, JMP_X_DOWN | 3 | LIT, MOV_X_Y, JMP_X_DOWN | 5,
    OUT_ISR_32, OUT_Y_32, MOV_X_ISR | LIT, JMP_X_DOWN | 9 | LIT, MOV_X_Y, JMP_X_DOWN | 11,
    JMP | 0,
    # Stay lit.
    MOV_PINS_LIT | LIT, JMP | 14 | LIT,
    # Several pins. A phase takes three cycles or more.
    OUT_ISR_32, OUT_Y_32,
    MOV_PINS_LIT, MOV_X_ISR, JMP_X_DOWN | 19, MOV_PINS_DARK, MOV_X_Y, JMP_X_DOWN | 22,
    OUT_ISR_32, OUT_Y_32,
    MOV_PINS_LIT, MOV_X_ISR, JMP_X_DOWN | 27, MOV_PINS_DARK, MOV_X_Y, JMP_X_DOWN | 30,
    JMP | 15,
)  # fmt: skip
# The first and the last address of each loop, and of the other copy.
ONE_PIN_LOOP, SEVERAL_PINS_LOOP = (2, 5), (17, 22)
OTHER_COPY = {(2, 5): (8, 11), (8, 11): (2, 5), (17, 22): (25, 30), (25, 30): (17, 22)}
LOAD_LENGTH, STAY_LIT = 2, 13

# These two are in PIO1, whose last instructions are left for a Pico W's radio.
# Each word of a train is a step: the pins' levels in the low byte, and above it a count.
TRAIN_PROGRAM, TRAIN_LOOP = (OUT_PINS_8, OUT_X_24, JMP_X_DOWN | 2), (0, 2)
# A strobe reads a chunk's three counts, and plays it. With no next chunk it stalls, dark.
READ_CHUNK = (PULL, MOV_Y_OSR, PULL, MOV_ISR_OSR, PULL)
GO_LIT, GO_DARK = (MOV_PINS_LIT | LIT, SET_PINS_LIT | LIT), (MOV_PINS_DARK, SET_PINS_DARK)
STROBE_PROGRAM = (
    *READ_CHUNK,
    *GO_LIT, MOV_X_ISR | LIT, JMP_X_DOWN | 11 | LIT,
    *GO_DARK, MOV_X_OSR, JMP_X_DOWN | 15, JMP_Y_DOWN | 8,
)  # fmt: skip
STROBE_LOOP, FLASH = (3, 16), 8
# Its FIFO holds eight words, so it has room for a chunk while it holds five.
ROOM_FOR_A_CHUNK = 5

# Added to every wait for a state machine. It covers a PWM period that is not known.
PATIENCE_NS = 1_200_000_000
_FIX = "Run `ledctl release` on this Pico, and set its LEDs again"


@dataclass
class Running:
    """One of our state machines with PWM or a strobe. `inverted` pins are low when lit.

    `is_settled` is false until it is known to be in its loop. With `is_ending` it has been told
    to stall dark. `owed` is the cycles by which a strobe's chunks so far have been too short.
    """

    machine: Machine
    pins: int
    inverted: int
    span: int
    loop: tuple[int, int]
    stamp: int = 0
    period_ns: int = 0
    is_settled: bool = False
    is_ending: bool = False
    owed: float = 0

    @property
    def is_strobe(self) -> bool:
        return self.loop == STROBE_LOOP


class Change:
    """The orders for one moment: those that can be carried out early, and those from then on.

    `longest_ns` is how long they may wait in all.
    """

    def __init__(self) -> None:
        self.early: list[int] = []
        self.timed: list[int] = []
        self.longest_ns = 0
        self._words = self.early

    def __len__(self) -> int:
        return len(self.early) + len(self.timed)

    def start_timing(self) -> None:
        """What is added from here on may show on the pins."""
        self._words = self.timed

    def count_from_here(self) -> None:
        """Count the next wait from now, so that the time taken so far cuts no flash short."""
        self.add(Order.DUE, 0)
        self.add(Order.LEEWAY, 0)

    def add(self, order: Order, number: int, *operands: int, longest_ns: int = 0) -> None:
        self._words += order.words(number, *operands)
        self.longest_ns += longest_ns

    def write(self, address: int, value: int) -> None:
        self._words += address, value

    def fill(self, address: int, words: Sequence[int], stride: int = 0) -> None:
        self.add(Order.FILL, len(words), address, stride, *words)

    def await_field(self, address: int, mask: int, least: int, most: int, ns: int) -> None:
        """Wait for what should take up to `ns`. The board goes on even if it never comes."""
        us = to_us(min(ns + PATIENCE_NS, LONGEST_NS))
        self.add(Order.AWAIT, us, address, mask, least, most, longest_ns=ns)


class _Sorted(NamedTuple):
    """What runs on as it is, what gets new counts, what stops (lit or not), and what starts."""

    kept: list[tuple[Running, Waveform]]
    retimed: list[tuple[Running, Waveform]]
    stopped: list[tuple[Running, bool]]
    started: list[Waveform]


def _pins_in(mask: int) -> list[int]:
    return [pin for pin in range(mask.bit_length()) if mask >> pin & 1]


def _strobe_pins(mask: int) -> int:
    """Return the value of PINCTRL with which a strobe's state machine drives these pins."""
    out, side, others = timing.strobe_groups(mask)
    groups = out.bit_count() << 20 | lowest_pin(out) | lowest_pin(side) << 10
    groups |= others.bit_count() << 26 | max(lowest_pin(others), 0) << 5
    return reg.ONE_SIDE_PIN | groups


class Driver:
    """Its methods add orders to `change`, and keep track of what those will have done."""

    def __init__(self, report: Report, pins: Pins) -> None:
        """`pins` only tells the periods of PWM, which cannot be read back."""
        self.change = Change()
        self._chip = chip = report.processor
        self._clock_hz = report.kind.sample_clock_hz
        self._found = found = report.registers
        self._levels = found[reg.GPIO_OUT]
        self.steady = self._pins_with(reg.STEADY)
        # Steady pins that have only just been taken, whose levels are not known here.
        self._unset = 0
        self.running: list[Running] = []
        # Other programs' state machines whose place or instructions we would take.
        self._strangers: list[Machine] = []
        self._strangers_to_strobes: list[Machine] = []
        self._loaded: set[tuple[int, ...]] = set()
        for machine in reg.MACHINES:
            if found[machine.pio + reg.CTRL] & machine.bit:
                self._recognise(machine)
        for pwm in pins.pwms:
            for each in self._on(pwm.mask):
                each.period_ns = pwm.period_ns
        self._is_shared = bool(
            self._strangers
            or found[reg.DMA_CTRL] & chip.dma_busy
            or any(found[window] for window in chip.pin_windows)
        )

    def _pins_with(self, function: int) -> int:
        chip, pins = self._chip, range(reg.PIN_COUNT)
        wanted = chip.forced_on | function
        return sum(1 << pin for pin in pins if self._found[chip.ctrl(pin)] == wanted)

    def _recognise(self, machine: Machine) -> None:
        control, instruction, groups = (
            self._found[machine.register(each)] for each in (reg.EXECCTRL, reg.INSTR, reg.PINCTRL)
        )
        loop, stamp = (control >> 7 & 31, control >> 12 & 31), 0
        span = (1 << (groups >> 20 & 63)) - 1 << (groups & 31)
        if machine.pio == reg.PIO0 and loop in OTHER_COPY and instruction in PWM_PROGRAM:
            function, stamp = reg.PWM, self._found[self._chip.stamp(machine)]
        elif (
            machine in reg.STROBE_MACHINES and loop == STROBE_LOOP and instruction in STROBE_PROGRAM
        ):
            function = reg.TIMED
            span |= (1 << (groups >> 26 & 7)) - 1 << (groups >> 5 & 31) | 1 << (groups >> 10 & 31)
        else:
            if machine.pio == reg.PIO0 or machine == reg.TRAIN_MACHINE or loop[0] <= TRAIN_LOOP[1]:
                self._strangers.append(machine)
            elif machine in reg.STROBE_MACHINES or loop[0] <= STROBE_LOOP[1]:
                self._strangers_to_strobes.append(machine)
            return
        inverted = self._pins_with(function | self._chip.inverted) & span
        pins = self._pins_with(function) & span | inverted
        each = Running(machine, pins, inverted, span, loop, stamp)
        if function == reg.PWM:
            each.is_settled = loop[0] <= self._found[machine.register(reg.ADDR)] <= loop[1]
            each.is_ending = not (each.is_settled or stamp)
        self.running.append(each)

    def wrong_pins(self, pins: Pins) -> int:
        """The pins that the report did not find doing what `pins` says."""
        wrong = ~self.steady | self._found[reg.GPIO_IN] ^ pins.levels
        for each in self.running:
            if each.is_strobe:  # it will end dark by itself
                wrong = wrong & ~each.pins | (each.inverted ^ pins.levels) & each.pins
        found = [(each.pins, each.inverted, each.stamp) for each in self.running if each.is_settled]
        for pwm in pins.pwms:
            if (pwm.mask, pins.levels & pwm.mask, timing.stamp_of(self._clock_hz, pwm)) in found:
                wrong &= ~pwm.mask
            else:
                wrong |= pwm.mask
        return wrong & pins.driven

    def has_stuck_train(self, later: Report) -> bool:
        is_busy = later.registers[reg.DMA_CTRL] & self._chip.dma_busy
        return TRAIN_PROGRAM in self._loaded and bool(is_busy)

    def is_shared(self, for_strobes: bool) -> bool:
        """Whether another program uses a part of the chip that ledctl needs for timing."""
        return self._is_shared or (for_strobes and bool(self._strangers_to_strobes))

    # What the transport asks for.

    def start(self, waves: Sequence[Waveform]) -> list[int]:
        """Give each waveform's pins its levels, its PWM or its strobe, all at one time.

        Returns how long each must be held, from the end of these orders.
        """
        mask = sum(wave.mask for wave in waves)
        levels = sum(wave.last_levels & wave.mask for wave in waves)
        # PWM that is ending dark makes way ahead of the time, so that its successor can too.
        for each in self._on(sum(wave.mask for wave in waves if wave.loop)):
            if each.is_ending:
                self._finish(each, lit=False)
        kept, retimed, stopped, started = self._sort_out(waves)
        toggling = sum(wave.loop_mask for wave in waves)
        stopping = sum(each.pins for each, _ in stopped)
        rests = sum(each.inverted ^ each.pins * lit for each, lit in stopped)
        will_be = self._levels & ~stopping | rests
        moving = mask & ~toggling & (will_be ^ levels | ~(self.steady | stopping))
        self._take(mask & ~sum(each.pins for each in self.running))
        # State machines are made ready ahead of the time, unless that would show on the pins.
        is_early = not stopped and all(self._unset & w.mask or self._is_ready(w) for w in started)
        prepared = [self._prepare(wave) for wave in started if is_early]

        self.change.start_timing()
        longest_before_ns = self.change.longest_ns
        for each, _ in retimed:
            self._move_wrap(each)
        for each, lit in stopped:
            self._stop(each, lit)
        for each, lit in stopped:
            # PWM that only goes dark ends by itself, so the port need not wait for it.
            if lit or moving or started or each.is_strobe or not each.period_ns:
                self._finish(each, lit)
        if started and not is_early:
            prepared = [self._prepare(wave) for wave in started]
            self.change.count_from_here()
        for each, wave in kept:
            if moving & wave.mask:
                self._await_end_of_pulse(each)
        has_waited = self.change.longest_ns > longest_before_ns
        if moving and has_waited and not all(wave.loop for wave in waves):
            self.change.count_from_here()  # the levels have waited for the end of PWM

        pwm_machines = sum(each.machine.bit for each in prepared if not each.is_strobe)
        if moving or pwm_machines:
            self._set_levels(mask & ~toggling, levels, pwm_machines)
        if strobe_machines := sum(each.machine.bit for each in prepared if each.is_strobe):
            self.change.write(reg.PIO1 + reg.CTRL + reg.SET, strobe_machines)
        for each, wave in retimed:
            self._stamp(each, wave)
            if wave.periods > 1:  # its hold counts from the first of the new periods
                self._settle(each)
        return [self._hold_ns(wave) for wave in waves]

    def _hold_ns(self, wave: Waveform) -> int:
        """A period that has begun always ends, so a loop needs no hold for its last one."""
        if wave.loop:
            return 0 if wave.flashes or wave.periods == 1 else wave.hold_ns
        return wave.hold_ns + max((each.period_ns for each in self._on(wave.mask)), default=0)

    def train(self, wave: Waveform) -> None:
        """Play the part before the hold. DMA feeds it, so the processor cannot delay a step."""
        machine, lowest = reg.TRAIN_MACHINE, lowest_pin(wave.mask)
        for each in self._on(wave.mask):
            self.change.start_timing()
            self._stop(each, lit=False)
            self._finish(each, lit=False)
        if self._load(reg.PIO1, TRAIN_PROGRAM, TRAIN_LOOP[0]):
            self._set_up(machine, 0, TRAIN_LOOP, reg.SHIFT_RIGHT)
            # This leaves it with nothing to shift out, as it is after every train.
            self.change.write(machine.fifo, 0)
            self._execute(machine, PULL, OUT_Y_32, JMP | 0)
            self.change.write(machine.register(reg.SHIFTCTRL), reg.SHIFT_RIGHT | reg.AUTOPULL)
            self.change.write(reg.DMA_WRITE_ADDR, machine.fifo)
            self.change.write(reg.DMA_CTRL, self._chip.dma_to_train_machine)
        self._take(wave.mask)
        if self._unset & wave.mask:
            self.change.start_timing()
            first = wave.once[0]
            before = self._found[reg.GPIO_IN] if first.max_ns else first.levels
            self._set_levels(self._unset & wave.mask, before)
        self.change.write(machine.register(reg.PINCTRL), wave.mask.bit_count() << 20 | lowest)
        self.change.write(machine.fifo, (self._levels & wave.mask) >> lowest)
        self.change.write(reg.PIO1 + reg.CTRL + reg.SET, machine.bit)
        self._give(wave.mask, reg.TIMED)
        # The processor has used the FIFO, so DMA must count its free places again.
        self.change.write(reg.DMA_DREQ_COUNT, 0)

        if self.change.timed:
            self.change.count_from_here()
        self.change.start_timing()
        words = timing.train_words(self._clock_hz, wave)
        self.change.add(Order.TRAIN, len(words), *words)
        self.change.await_field(reg.DMA_CTRL, self._chip.dma_busy, 0, 0, wave.lead_ns)
        self._await_stall(machine, TRAIN_LOOP[0], wave.lead_ns)
        self._set_levels(wave.mask, wave.once[-1].levels)
        self._give(wave.mask, reg.STEADY)
        self._disable(machine)

    def add_chunk(self, wave: Waveform) -> None:
        """Queue the next chunk of the strobe on these pins."""
        (strobe,) = self._on(wave.mask)
        self.change.start_timing()
        self._await_fifo(strobe.machine, ROOM_FOR_A_CHUNK, 2 * wave.hold_ns)
        # A strobe cannot hurry. If a stall has left it behind, the board's clock falls in with it.
        self.change.add(Order.SLIP, 0)
        self._put_chunk(strobe, wave)

    def leave_strobe(self, mask: int) -> None:
        """Hold these pins of a strobe dark, while its state machine goes on for the others."""
        (strobe,) = self._on(mask)
        self.change.start_timing()
        self._set_levels(mask, strobe.inverted)
        self._give(mask, reg.STEADY)
        strobe.pins &= ~mask
        strobe.inverted &= ~mask
        strobe.span = strobe.pins
        # If the others are too scattered for one state machine, their next chunk will be refused.
        with suppress(UsageError):
            self.change.write(strobe.machine.register(reg.PINCTRL), _strobe_pins(strobe.pins))

    def end_strobe(self, wave: Waveform) -> None:
        """Let the strobe play every flash up to the end of this chunk, and then take its pins.

        That moves no pin, so it is done ahead of the time, and cannot delay the edges after it.
        """
        (strobe,) = self._on(wave.mask)
        self._await_stall(strobe.machine, STROBE_LOOP[0], 2 * wave.hold_ns)
        self._finish(strobe, lit=False)

    def settle(self) -> None:
        """Wait for every change of PWM that is still under way."""
        self.change.start_timing()
        for each in self._on(-1):
            if each.is_ending:
                self._finish(each, lit=False)
            elif not each.is_strobe:
                self._settle(each)

    def release(self) -> None:
        """Leave every pin that ledctl has ever taken as it is at power-up."""
        chip = self._chip
        for each in list(self.running):
            self._stop(each, lit=False)
            self._finish(each, lit=False)
        functions = [each | way for each in (reg.PWM, reg.TIMED) for way in (0, chip.inverted)]
        for pin in _pins_in(self.steady | sum(map(self._pins_with, functions))):
            # Erratum RP2350-E9: an undriven pad can rise to 2.2 V if its input is enabled.
            self.change.write(chip.pad(pin), chip.pad_at_power_up & ~chip.pad_isolated)
            self.change.write(chip.ctrl(pin), reg.NO_FUNCTION)
            self.change.write(chip.pad(pin), chip.pad_at_power_up)

    def clear_the_way(self) -> None:
        """Undo what another program has left that a soft reset does not."""
        for machine in self._strangers + self._strangers_to_strobes:
            self._disable(machine)
        self.change.write(
            reg.DMA_CTRL, 0
        )  # erratum RP2350-E5: disable a channel before aborting it
        self.change.write(self._chip.dma_abort, 1 << reg.DMA_CHANNEL)
        for window in self._chip.pin_windows:
            self.change.write(window, 0)

    def _on(self, mask: int) -> list[Running]:
        return [each for each in self.running if each.pins & mask]

    # PWM and strobes.

    def _sort_out(self, waves: Sequence[Waveform]) -> _Sorted:
        kept, retimed, started, stopped = [], [], [], {}
        for wave in waves:
            earlier, steady = self._on(wave.mask), wave.mask & ~wave.loop_mask
            moves = (self._levels ^ wave.last_levels | ~self.steady) & steady
            shapes = [(e.pins, e.inverted, e.is_strobe or e.is_ending) for e in earlier]
            if shapes == [(wave.loop_mask, wave.last_levels & wave.loop_mask, False)]:
                if not wave.flashes and earlier[0].stamp == self._stamp_of(wave):
                    kept.append((earlier[0], wave))
                    earlier[0].period_ns = wave.period_ns
                    continue
                if not (wave.flashes or moves):
                    self._settle(earlier[0])
                    self.change.fill(
                        earlier[0].machine.fifo, timing.pwm_counts(self._clock_hz, wave)
                    )
                    retimed.append((earlier[0], wave))
                    continue
            for each in earlier:
                # On the way to fully lit there must be no dark gap. Any other way goes through
                # the dark, which shows no mixture of the old setting and the new.
                is_whole = not (each.pins & ~wave.mask or moves & ~each.pins)
                goes_lit = wave.last_levels & each.pins == each.pins & ~each.inverted
                stays_lit = is_whole and goes_lit and not (wave.loop or each.is_strobe)
                stopped[each.machine] = (each, stays_lit and not each.is_ending)
            if wave.loop:
                started.append(wave)
        return _Sorted(kept, retimed, list(stopped.values()), started)

    def _prepare(self, wave: Waveform) -> Running:
        """Set a state machine up for the loop, and give it the pins. Enabling it starts them."""
        pins, lowest = wave.loop_mask, lowest_pin(wave.loop_mask)
        if wave.flashes:
            span, loop, machine = pins, STROBE_LOOP, self._free(reg.STROBE_MACHINES, pins)
            self._load(reg.PIO1, STROBE_PROGRAM, STROBE_LOOP[0])
            self._set_up(machine, _strobe_pins(pins), loop, reg.JOIN_FIFOS)
        else:
            span = span_of(pins)
            machine, is_one_pin = self._free(reg.PWM_MACHINES, span), pins.bit_count() == 1
            loop = ONE_PIN_LOOP if is_one_pin else SEVERAL_PINS_LOOP
            side = reg.ONE_SIDE_PIN | lowest << 10 if is_one_pin else 0
            self._load(reg.PIO0, PWM_PROGRAM, 0)
            self._set_up(machine, side | span.bit_count() << 20 | lowest, loop, reg.SHIFT_RIGHT)
        new = Running(machine, pins, wave.last_levels & pins, span, loop, is_settled=True)
        new.period_ns = wave.period_ns
        self.running.append(new)
        # Pins that are lit already stay so until the first pulse ends.
        is_lit = self._are_at(wave.mask, wave.loop[0].levels)
        first = (*GO_LIT, JMP | LIT) if is_lit else (*GO_DARK, JMP)
        if wave.flashes:
            self._put_chunk(new, wave)
            self._execute(machine, *READ_CHUNK, *first[:2], first[2] | FLASH)
        else:
            self.change.fill(machine.fifo, timing.pwm_counts(self._clock_hz, wave))
            self._execute(machine, PULL, OUT_ISR_32, PULL, OUT_Y_32, first[0], first[2] | loop[0])
            self.change.write(machine.register(reg.SHIFTCTRL), reg.SHIFT_RIGHT | reg.AUTOPULL)
            self._stamp(new, wave)
        if not self._is_ready(wave):
            self._set_levels(wave.mask, wave.last_levels)
        function = reg.TIMED if wave.flashes else reg.PWM
        self._give(pins & ~new.inverted, function)
        self._give(new.inverted, function | self._chip.inverted)
        return new

    def _is_ready(self, wave: Waveform) -> bool:
        """Pins change hands one by one, so a loop's must first be all lit or all dark."""
        is_lit = self._are_at(wave.mask, wave.loop[0].levels)
        return is_lit or self._are_at(wave.loop_mask, wave.last_levels)

    def _free(self, machines: list[Machine], span: int) -> Machine:
        busy = [each for each in self.running if each.machine in machines]
        for each in busy:
            is_in_the_way = each.span & span or len(busy) == len(machines)
            # An earlier command's strobe has ended, or will have in a moment.
            if is_in_the_way and each.is_strobe and not each.period_ns:
                self._stop(each, lit=False)
                self._finish(each, lit=False)
            # With no pins, it has lost them to another program.
            elif not each.pins or (is_in_the_way and each.is_ending):
                self._finish(each, lit=False)
            elif each.span & span:
                raise AdapterFailedError(f"an earlier PWM runs on the pins between these. {_FIX}")
        used = [each.machine for each in self.running]
        for machine in machines:
            if machine not in used:
                return machine
        what = "four earlier PWM outputs" if machines[0].pio == reg.PIO0 else "two strobes"
        raise AdapterFailedError(f"{what} are still running. {_FIX}")

    def _put_chunk(self, strobe: Running, wave: Waveform) -> None:
        counts, strobe.owed = timing.strobe_counts(self._clock_hz, wave, strobe.owed)
        self.change.fill(strobe.machine.fifo, counts)

    def _stamp_of(self, wave: Waveform) -> int:
        return timing.stamp_of(self._clock_hz, Pwm(0, wave.loop[0].ns, wave.period_ns))

    def _stamp(self, pwm: Running, wave: Waveform) -> None:
        pwm.stamp, pwm.period_ns = self._stamp_of(wave), wave.period_ns
        self.change.write(self._chip.stamp(pwm.machine), pwm.stamp)

    def _settle(self, pwm: Running) -> None:
        if not pwm.is_settled:
            self.change.await_field(pwm.machine.register(reg.ADDR), 31, *pwm.loop, pwm.period_ns)
            pwm.is_settled = True

    def _move_wrap(self, pwm: Running) -> None:
        pwm.loop, pwm.is_settled = OTHER_COPY[pwm.loop], False
        self._set_loop(pwm.machine, pwm.loop)

    def _await_end_of_pulse(self, pwm: Running) -> None:
        """Python sees the pulse only if the PWM is slow enough, so it looks for just a period."""
        for levels in (pwm.pins & ~pwm.inverted, pwm.inverted):
            field = reg.GPIO_IN, pwm.pins, levels, levels
            self.change.add(Order.AWAIT, to_us(pwm.period_ns), *field, longest_ns=pwm.period_ns)

    def _stop(self, each: Running, lit: bool) -> None:
        """PWM ends with its period. A strobe ends at once."""
        if each.is_strobe:
            self._disable(each.machine)
            self._execute(each.machine, *GO_DARK)
        elif not each.is_ending:
            self._settle(each)
            if lit:
                self._set_loop(each.machine, (STAY_LIT, each.loop[1]))
            else:
                self._move_wrap(each)  # with no counts to load, it stalls while it is dark
                self.change.write(self._chip.stamp(each.machine), 0)
                each.is_ending = True

    def _finish(self, each: Running, lit: bool) -> None:
        """Make its pins steady, when it has stopped. They are taken even if it never does."""
        if lit or each.is_ending:
            last = STAY_LIT + 1 if lit else each.loop[0] - LOAD_LENGTH
            self.change.await_field(each.machine.register(reg.ADDR), 31, last, last, each.period_ns)
        self._set_levels(each.pins, ~each.inverted if lit else each.inverted)
        self._give(each.pins, reg.STEADY)
        self._disable(each.machine)
        self.running.remove(each)

    # Pins.

    def _are_at(self, mask: int, levels: int) -> bool:
        return not (self._levels ^ levels | ~self.steady | self._unset) & mask

    def _take(self, mask: int) -> None:
        """Make these pins steady outputs, at the levels that they have."""
        chip, new = self._chip, mask & ~self.steady
        if not new:
            return
        self._unset |= new
        for pin in _pins_in(new):
            self.change.write(chip.pad(pin) + reg.SET, reg.PAD_INPUT_ENABLE)
            if chip.pad_isolated:  # or the pin could not be read
                self.change.write(chip.pad(pin) + reg.CLEAR, chip.pad_isolated)
        self.change.add(Order.FOLLOW, 0, new)
        self._give(new, reg.STEADY)
        for pin in _pins_in(new):
            self.change.write(chip.pad(pin), reg.PAD_IN_USE)

    def _give(self, mask: int, function: int) -> None:
        self.steady = self.steady | mask if function == reg.STEADY else self.steady & ~mask
        for pin in _pins_in(mask):
            self.change.write(self._chip.ctrl(pin), self._chip.forced_on | function)

    def _set_levels(self, mask: int, levels: int, pwm_machines: int = 0) -> None:
        self._levels = self._levels & ~mask | levels & mask
        self._unset &= ~mask
        self.change.add(Order.LEVELS, pwm_machines, mask, levels & mask)

    # State machines.

    def _load(self, pio: int, program: tuple[int, ...], first: int) -> bool:
        """Returns whether that was needed."""
        if program in self._loaded:
            return False
        self._loaded.add(program)
        self.change.fill(pio + reg.INSTR_MEM0 + 4 * first, program, stride=4)
        return True

    def _set_up(self, machine: Machine, groups: int, loop: tuple[int, int], shifts: int) -> None:
        self.change.write(machine.register(reg.PINCTRL), groups)
        # Changing the bit that joins the FIFOs empties them.
        first = (reg.UNDIVIDED, loop[0] << 7 | loop[1] << 12, shifts ^ reg.JOIN_FIFOS)
        self.change.fill(machine.register(reg.CLKDIV), first, stride=4)
        self.change.write(machine.register(reg.SHIFTCTRL), shifts)
        self.change.write(machine.pio + reg.CTRL + reg.SET, reg.RESTART << machine.number)

    def _set_loop(self, machine: Machine, loop: tuple[int, int]) -> None:
        self.change.write(machine.register(reg.EXECCTRL), loop[0] << 7 | loop[1] << 12)

    def _execute(self, machine: Machine, *instructions: int) -> None:
        self.change.fill(machine.register(reg.INSTR), instructions)

    def _disable(self, machine: Machine) -> None:
        self.change.write(machine.pio + reg.CTRL + reg.CLEAR, machine.bit)

    def _await_fifo(self, machine: Machine, most: int, ns: int) -> None:
        shift = 8 * machine.number
        self.change.await_field(machine.pio + reg.FLEVEL, 15 << shift, 0, most << shift, ns)

    def _await_stall(self, machine: Machine, address: int, ns: int) -> None:
        self._await_fifo(machine, 0, ns)
        self.change.await_field(machine.register(reg.ADDR), 31, address, address, ns)
