import numpy as np

from bd_firmware_model.protocol.patterns import prbs9


def test_prbs9_passes_through_every_state():
    windows = np.lib.stride_tricks.sliding_window_view(np.resize(prbs9(), 519), 9)
    assert sorted(windows @ 2 ** np.arange(9)) == list(range(1, 512))
