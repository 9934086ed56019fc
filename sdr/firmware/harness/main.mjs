// Runs one image on rp2040js, whose folder is the argument. Each line in and out is one JSON object.
// The first line gives the image and its wiring. Every later one lets the chip run on, and gets one answer.
import { createInterface } from 'node:readline';
import { Board } from './board.mjs';
import { Fault } from './registers.mjs';

let board;
for await (const line of createInterface({ input: process.stdin })) {
  const request = JSON.parse(line);
  if (!board) {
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
