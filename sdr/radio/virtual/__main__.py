"""The pair that `--virtual` starts. It ends when its standard input closes, so it never outlives its parent."""

import sys
import threading

from sdr.base.streams import take_input
from sdr.radio.virtual.air import Bench
from sdr.radio.virtual.pair import serve

if __name__ == "__main__":
    lifeline = threading.Thread(target=take_input().read, daemon=True)
    lifeline.start()
    serve(Bench(seed=int(sys.argv[1])), float(sys.argv[2]), lambda: not lifeline.is_alive())
