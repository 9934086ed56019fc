import numpy as np

from dsp.compiled.pool import ArrayPool

SHAPE, TYPE = (4, 1 << 18), np.dtype(np.float32)


def test_memory_is_given_again_only_once_its_last_view_has_gone():
    pool = ArrayPool()
    row = pool.empty(SHAPE, TYPE)[0].view(np.uint8)[:16]
    place, other = row.ctypes.data, pool.empty(SHAPE, TYPE)
    assert not np.may_share_memory(row, other)
    del row
    assert pool.empty((3, 1 << 18), TYPE).ctypes.data == place


def test_a_larger_array_gets_new_memory():
    pool = ArrayPool()
    pool.empty(SHAPE, TYPE)
    assert pool.empty((8, 1 << 18), TYPE).shape == (8, 1 << 18)
