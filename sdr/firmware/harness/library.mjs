// rp2040js, from the folder that the command line names.
import { pathToFileURL } from 'node:url';

const load = (file) => import(pathToFileURL(`${process.argv[2]}/dist/esm/${file}`));

export const { RP2040 } = await load('rp2040.js');
export const { WaitType } = await load('peripherals/pio.js');
