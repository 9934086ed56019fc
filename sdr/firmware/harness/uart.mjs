// UART0 with a terminal at 115200 baud on it. That of rp2040js has no speed, and interrupts on every byte.
import { demand, peripheral } from './registers.mjs';

const BAUD = 115200;
const BYTE_NS = 10e9 / BAUD;
const TIMEOUT_NS = 32e9 / BAUD;
const FIFO_BYTES = 32;
const [TX_PIN, RX_PIN, RTS_PIN] = [0, 1, 3];
const [ENABLED, TX_ENABLED, RX_ENABLED, RTS_ENABLED] = [1, 1 << 8, 1 << 9, 1 << 14];
const UART0_IRQ = 20;

export class Uart {
  printed = [];
  #typed = []; // still in the terminal
  #received = [];
  #timedOut = false;
  #sentByNs = 0;
  #divisor = 0;

  constructor(board) {
    this.board = board;
    this.arrival = board.createAlarm(() => this.#receive());
    this.timeout = board.createAlarm(() => this.#update(true));
    const [whole, fraction] = [{ value: 0 }, { value: 0 }];
    this.format = { value: 0, write: () => (this.#divisor = whole.value + fraction.value / 64) };
    this.control = { value: TX_ENABLED | RX_ENABLED };
    this.mask = { value: 0, write: () => this.#update(this.#timedOut) };
    this.registers = peripheral('UART0', {
      0x00: { read: () => this.#take(), write: (byte) => this.#send(byte) },
      0x18: { read: () => (!this.#received.length << 4) | (this.#full << 5) },
      0x24: whole,
      0x28: fraction,
      0x2c: this.format,
      0x30: this.control,
      0x38: this.mask,
    });
  }

  /** The terminal waits until the UART is on, and obeys RTS. */
  type(bytes) {
    for (const byte of bytes) this.#typed.push(byte);
    if (this.#typed.length && this.arrival.cycle === Infinity) this.arrival.schedule(BYTE_NS);
  }

  get #full() {
    return this.#sentByNs - this.board.nanos > (FIFO_BYTES - 1) * BYTE_NS;
  }

  #onPin(pin) {
    return this.board.chip.gpio[pin].functionSelect === 2;
  }

  #demandFormat() {
    const baud = this.board.clocks.peripheralHz / 16 / this.#divisor;
    demand(Math.abs(baud / BAUD - 1) < 1e-3, `runs its UART at ${Math.round(baud)} baud, not ${BAUD}`);
    demand(this.format.value === 0x70, 'does not set its UART to 8N1 with FIFOs');
  }

  #send(byte) {
    this.#demandFormat();
    const control = this.control.value;
    demand(control & ENABLED && control & TX_ENABLED && this.#onPin(TX_PIN), 'prints with no UART on GP0');
    demand(!(control & RTS_ENABLED) || this.#onPin(RTS_PIN), "has no pin for its UART's RTS");
    demand(!this.#onPin(RX_PIN) || this.board.chip.gpio[RX_PIN].pullupEnabled, 'leaves GP1 to read as a break');
    demand(!this.#full, "overfills its UART's FIFO");
    this.#sentByNs = Math.max(this.#sentByNs, this.board.nanos) + BYTE_NS;
    this.printed.push(byte & 0xff);
  }

  #receive() {
    const control = this.control.value;
    const stopped = control & RTS_ENABLED && this.#received.length >= FIFO_BYTES / 2;
    if (control & ENABLED && control & RX_ENABLED && this.#onPin(RX_PIN) && !stopped) {
      this.#demandFormat();
      demand(this.#received.length < FIFO_BYTES, 'loses a byte that came to its UART');
      this.#received.push(this.#typed.shift());
      this.timeout.schedule(TIMEOUT_NS);
      this.#update(this.#timedOut);
    }
    this.type([]);
  }

  #take() {
    const byte = this.#received.shift() ?? 0;
    this.#update(this.#timedOut);
    return byte;
  }

  #update(timedOut) {
    this.#timedOut = timedOut && this.#received.length > 0;
    const raised = ((this.#received.length >= FIFO_BYTES / 2) << 4) | (this.#timedOut << 6);
    this.board.chip.setInterrupt(UART0_IRQ, Boolean(raised & this.mask.value));
  }
}
