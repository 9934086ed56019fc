// Runs an image on rp2040js, whose folder is the argument. Each line in and out is one JSON object.
// A line with an image and its wiring powers a new board. Any other lets the chip run on, and gets one answer.
import { createInterface } from 'node:readline';
import { Board } from './board.mjs';
import { Fault } from './registers.mjs';

let board;
for await (const line of createInterface({ input: process.stdin })) {
  const request = JSON.parse(line);
  if ('image' in request) {
    board = new Board(request);
    continue;
  }
  let answer;
  try {
    answer = board.run(request);
  } catch (error) {
    if (!(error instanceof Fault)) throw error;
    answer = { fault: error.message, ns: board.nanos, pc: board.chip.core.PC & ~1 };
  }
  process.stdout.write(JSON.stringify(answer) + '\n');
}
