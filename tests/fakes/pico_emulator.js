// Runs npm's rp2350js for `fakes.pico_emulator`. Each line of input is a request, as a JSON list,
// and gets one line in answer: the result, the time, and the pins that have moved.
//
//     node pico_emulator.js rp2040|arm|riscv [FIRMWARE.uf2]
//
// Without firmware no processor runs, and the requests alone work the registers.
const { GPIOPin, GPIOPinState, RP2040, RP2350, USBCDC } = require("rp2350js");
const readline = require("readline");

const [architecture, firmware] = process.argv.slice(2);
const isRp2040 = architecture === "rp2040";
const mcu = isRp2040 ? new RP2040() : new RP2350({ coreArch: architecture });
const ISOLATED = 0x100, JMP_X_DOWN = 0x0040, WITHOUT_SIDE_SET = 0xefff;
const machines = mcu.pio.flatMap((pio) => pio.machines);
const pins = mcu.gpio.slice(0, 30);
let moved = [];

const fail = (name, message) => {
  if (!firmware) throw new Error(`${name}: ${message}`);
};
mcu.logger = { debug() {}, info() {}, warn: fail, error: fail };

if (!isRp2040) {
  // The emulator has the RP2040's pads and overrides. These are from the SDK's io_bank0.h and
  // pads_bank0.h. An isolated pad keeps its state, and is not read.
  const { get: freeValue } = Object.getOwnPropertyDescriptor(GPIOPin.prototype, "value");
  Object.defineProperties(GPIOPin.prototype, {
    outputOverride: { get() { return (this.ctrl >> 12) & 3; } },
    outputEnableOverride: { get() { return (this.ctrl >> 14) & 3; } },
    inputEnable: { get() { return (this.padValue & (ISOLATED | 0x40)) === 0x40; } },
    value: { get() { return this.padValue & ISOLATED ? this.lastValue : freeValue.call(this); } },
  });
  for (const pin of pins) pin.padValue = 0x116;
  mcu.clkSys = 150e6;
}
for (const pin of pins) {
  pin.addListener((state) => {
    const isHigh = state === GPIOPinState.High || state === GPIOPinState.InputPullUp;
    pin.setInputValue(isHigh); // the emulator does not read its own outputs back
    moved.push([mcu.clock.nanos, pin.index, isHigh]);
  });
}

for (const machine of machines) {
  // The emulator gives no cycle to an instruction that was stalled.
  const checkWait = machine.checkWait;
  machine.checkWait = () => {
    const wasWaiting = machine.waiting;
    checkWait.call(machine);
    if (wasWaiting && !machine.waiting) machine.remainingDelay++;
  };
}

// For how many cycles a state machine will only wait, or count down.
function quietCycles(machine) {
  if (!machine.enabled || machine.waiting) return Infinity;
  const instruction = machine.pio.instructions[machine.pc] & WITHOUT_SIDE_SET;
  const counts = machine.nextPC === machine.pc && instruction === (JMP_X_DOWN | machine.pc);
  return counts && !machine.remainingDelay ? machine.x >>> 0 : 0;
}

function pass(cycles) {
  // The processor may have moved a PIO's pins. The emulator would notice only at the next step.
  for (const pio of mcu.pio) pio.checkChangedPins();
  while (cycles > 0) {
    mcu.clock.tick(0); // DMA, which may wake a state machine
    let quiet = cycles;
    for (const machine of machines) quiet = Math.min(quiet, quietCycles(machine));
    if (quiet) {
      for (const machine of machines) if (machine.enabled && !machine.waiting) machine.x -= quiet;
    } else {
      for (const pio of mcu.pio) pio.step();
    }
    mcu.clock.tick(((quiet || 1) * 1e9) / mcu.clkSys);
    cycles -= quiet || 1;
  }
}

let usb, toBoard = [], toHost = [], isConnected = false;
if (firmware) {
  mcu.loadFirmware(firmware);
  if (isRp2040) mcu.core[0].PC = 0x10000000; // its boot ROM cannot read the emulator's flash
  // A soft reset restarts the second core through the power controller, and awaits its greeting.
  const power = mcu.findPeripheral(isRp2040 ? 0x40010000 : 0x40018000);
  const [FORCED_OFF, CLEAR, SIO_FIFO] = [4, 3, 0x54];
  let forcedOff = 0;
  power.readUint32 = (offset) => (offset === FORCED_OFF ? forcedOff : 0xffffffff);
  power.writeUint32Atomic = (offset, value, alias) => {
    if (offset !== FORCED_OFF) return;
    forcedOff = alias === CLEAR ? 0 : value;
    if (!forcedOff) mcu.sio.writeUint32(SIO_FIFO, 0, 1);
  };
  usb = new USBCDC(mcu.usbCtrl);
  usb.onDeviceConnected = () => (isConnected = true);
  usb.onSerialData = (data) => toHost.push(...data);
}

// Run the processor for this long. Returns the share of that time for which it slept.
function execute(ns) {
  const end = mcu.clock.nanos + ns, [core, second] = mcu.core;
  let slept = 0;
  while (mcu.clock.nanos < end) {
    while (toBoard.length && !usb.txFIFO.full) usb.sendSerialByte(toBoard.shift());
    let cycles = 0;
    if (second.waiting) {
      mcu.currentCore = 0;
      const before = core.cycles;
      while (core.cycles - before < 64) core.executeInstruction();
      [cycles, second.cycles] = [core.cycles - before, core.cycles];
    }
    while (cycles < 64) cycles += mcu.stepCores();
    if (core.waiting && second.waiting) {
      const idleNs = Math.min(mcu.clock.nanosToNextAlarm || 1e4, 1e4);
      const idle = Math.floor((idleNs * mcu.clkSys) / 1e9);
      [cycles, slept] = [cycles + idle, slept + idleNs];
    }
    pass(cycles);
  }
  return slept / ns;
}

const requests = {
  read: (address) => mcu.readUint32(address) >>> 0,
  write(address, value) {
    mcu.writeUint32(address, value);
    for (const pio of mcu.pio) pio.checkChangedPins();
  },
  run(cycles, hz) {
    mcu.clkSys = hz;
    pass(cycles);
  },
  execute(ns, bytes) {
    toBoard = toBoard.concat(bytes);
    return [execute(ns), isConnected, toHost.splice(0)];
  },
};

readline.createInterface({ input: process.stdin }).on("line", (line) => {
  const [name, ...values] = JSON.parse(line);
  const result = requests[name](...values) ?? null;
  console.log(JSON.stringify([result, mcu.clock.nanos, moved.splice(0)]));
});
