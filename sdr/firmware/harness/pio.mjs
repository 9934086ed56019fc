// Steps rp2040js's PIO machines in time with the CPU, with their delays and the input's synchroniser.
// Between two instructions that others can see, a machine runs ahead alone, and takes a counting loop in one stride.
import { WaitType } from './library.mjs';
import { demand } from './registers.mjs';

const SYNCHRONISER_CYCLES = 2;
const LONGEST_LOOP = 8;
const MOV_Y_OSR = 0xa047;
const [JMP, OUT, MOV] = [0, 3, 5];
const [ALWAYS, X_DOWN, Y_DOWN, PIN_HIGH] = [0, 2, 4, 6];
const UNEMULATED_SHIFTS = 0xc0030000; // joined FIFOs, autopull and autopush

function isPrivate(opcode) {
  const [kind, target] = [opcode >> 13, (opcode >> 5) & 7];
  if (kind === MOV) return (opcode & 7) !== 5 && [1, 2, 6, 7].includes(target); // not STATUS; to X, Y, ISR or OSR
  return kind === JMP || (kind === OUT && (target === 1 || target === 2));
}

export class Machine {
  running = false;
  #cycle = 0; // of its next instruction
  #stalled = false;
  #passed = 0; // edges of the input
  #loops = []; // [2 * place + level]

  constructor(board, machine) {
    this.board = board;
    this.machine = machine;
    this.alarm = board.createAlarm(() => {
      this.#sample();
      this.#step();
      this.#runAhead();
    });
    // No register is promised to start at 0.
    machine.x = machine.y = machine.outputShiftReg = 0x5ca1ab1e;
    const checkWait = machine.checkWait.bind(machine);
    machine.checkWait = () => {
      checkWait();
      if (!this.#stalled || machine.waiting) return;
      this.#stalled = false;
      this.alarm.at((this.#cycle = board.cycle + 2));
    };
  }

  start() {
    const { clockDivInt, clockDivFrac, shiftCtrl, sidesetCount, waiting } = this.machine;
    const plain = clockDivInt === 1 && !clockDivFrac && !(shiftCtrl & UNEMULATED_SHIFTS) && !sidesetCount;
    demand(plain, "uses a PIO's divider, side-set, joined FIFOs, autopull or autopush, which are not emulated");
    demand(!waiting, 'starts a PIO machine that is stalled');
    this.running = true;
    this.#loops = [];
    this.alarm.at((this.#cycle = this.board.cycle));
  }

  stop() {
    this.running = this.#stalled = false;
    this.alarm.cancel();
  }

  /** The board has new input. */
  resume() {
    this.#passed = 0;
    if (this.running && this.alarm.cycle === Infinity) this.#runAhead();
  }

  /** Shows the machine its input, and returns the cycle at which that next changes. */
  #sample() {
    const { board } = this;
    for (; ; this.#passed++) {
      const change = board.cycleAt(board.inputNs[this.#passed] ?? Infinity) + SYNCHRONISER_CYCLES;
      if (change <= this.#cycle) continue;
      board.showInput(this.#passed);
      return change;
    }
  }

  #step() {
    const { machine } = this;
    const [before, opcode] = [machine.cycles, machine.pio.instructions[machine.pc]];
    machine.step();
    this.#cycle += machine.cycles - before;
    this.#stalled = machine.waiting;
    demand(!machine.waiting || machine.waitType !== WaitType.Pin, 'has a PIO wait on a pin, which is not emulated');
    if (opcode >> 13 !== JMP && !(opcode & 0x60)) this.board.notePins(this.#cycle); // to PINS or PINDIRS
  }

  #runAhead() {
    const { machine, board } = this;
    while (!this.#stalled && this.#cycle < board.endCycle) {
      if (!isPrivate(machine.pio.instructions[machine.pc])) return this.alarm.at(this.#cycle);
      if (!this.#stride(Math.min(this.#sample(), board.endCycle))) this.#step();
    }
  }

  /** Takes as many whole turns of a loop as end by this cycle. Returns whether there were any. */
  #stride(untilCycle) {
    const { machine } = this;
    const level = Number(machine.jmpCondition(PIN_HIGH));
    const loop = (this.#loops[2 * machine.pc + level] ??= this.#findLoop(level));
    if (!loop || (loop.loadsY && (loop.y || machine.y !== machine.outputShiftReg >>> 0))) return false;
    const [x, y] = [machine.x >>> 0, machine.y >>> 0];
    const counted = Math.min(loop.x ? x / loop.x : Infinity, loop.y ? y / loop.y : Infinity);
    const turns = Math.floor(Math.min((untilCycle - this.#cycle) / loop.cycles, counted));
    machine.x = x - turns * loop.x;
    machine.y = y - turns * loop.y;
    this.#cycle += turns * loop.cycles;
    return turns > 0;
  }

  /** What one turn from here takes, while the pin stays at this level and no counter runs out; or false. */
  #findLoop(level) {
    const { machine } = this;
    const loop = { cycles: 0, x: 0, y: 0, loadsY: false };
    for (let place = machine.pc, length = 0; length < LONGEST_LOOP; length++) {
      const opcode = machine.pio.instructions[place];
      const [jumps, condition] = [opcode >> 13 === JMP, (opcode >> 5) & 7];
      if (jumps ? ![ALWAYS, X_DOWN, Y_DOWN, PIN_HIGH].includes(condition) : opcode !== MOV_Y_OSR) return false;
      loop.cycles += 1 + ((opcode >> 8) & 31);
      loop.x += jumps && condition === X_DOWN;
      loop.y += jumps && condition === Y_DOWN;
      loop.loadsY ||= !jumps;
      if (jumps && (condition !== PIN_HIGH || level)) place = opcode & 31;
      else place = place === machine.wrapTop ? machine.wrapBottom : (place + 1) & 31;
      if (place === machine.pc) return loop;
    }
    return false;
  }
}
