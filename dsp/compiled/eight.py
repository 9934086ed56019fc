"""`dsp.compiled.simd` with eight lanes on every processor. What works on vectors of any width comes from there.

The emulator uses these, so that a seed's samples do not depend on the processor beyond rounding. So does a kernel
whose lanes are a fixed bank of filters.
"""

from dsp.compiled.lanes import filler, loader, mixed_order, slot_access, storer

WIDTH = 8
MIXED = mixed_order(WIDTH)

load, store = loader(range(WIDTH)), storer(range(WIDTH))
load_mixed, store_mixed = loader(MIXED), storer(MIXED)
fill, (fetch, keep) = filler(WIDTH), slot_access(WIDTH)
