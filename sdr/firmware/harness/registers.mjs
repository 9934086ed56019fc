// What the harness's own peripherals are made of.

/** The image did what a real chip would not bear, or what cannot be emulated faithfully. */
export class Fault extends Error {}

export function demand(holds, fault) {
  if (!holds) throw new Fault(fault);
}

export const hex = (number) => '0x' + (number >>> 0).toString(16).padStart(8, '0');

/** A peripheral as rp2040js sees one. `registers` maps each offset to {value, read(value), write(value, before)}. */
export function peripheral(name, registers) {
  const find = (offset) => {
    if (!registers[offset]) throw new Fault(`uses ${name} at offset ${hex(offset)}, which is not emulated`);
    return registers[offset];
  };
  return {
    readUint32(offset) {
      const register = find(offset);
      return (register.read ? register.read(register.value) : register.value) >>> 0;
    },
    writeUint32Atomic(offset, bits, alias) {
      const register = find(offset);
      const before = register.value;
      register.value = [bits, before ^ bits, before | bits, before & ~bits][alias] >>> 0;
      register.write?.(register.value, before);
    },
  };
}

/** `inner`, with `before(offset)` called on each access, and `written(offset, bits)` after each write. */
export function watched(inner, before, written) {
  return {
    readUint32(offset) {
      before(offset);
      return inner.readUint32(offset);
    },
    writeUint32Atomic(offset, bits, alias) {
      before(offset);
      inner.writeUint32Atomic(offset, bits, alias);
      written?.(offset, bits);
    },
  };
}
