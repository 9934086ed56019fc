"""The virtual pair in real time: two servers, and the clock that drives the air between them."""

import json
import sys
import threading
import time
from collections.abc import Callable

from sdr.radio.pluto.hardware import ADC, DAC
from sdr.radio.virtual.air import Air, Bench
from sdr.radio.virtual.server import Server

_STEP_S = 0.008
_LONGEST_DEBT_S = 1.0


class VirtualPair:
    """`speed` below 1 slows the radios' time against the wall's; nothing else about them changes."""

    def __init__(self, bench: Bench, speed: float = 1.0) -> None:
        _compile_kernels()
        self._air, self._speed = Air(bench), speed
        self._servers = [Server(radio) for radio in self._air.radios]
        self.uris = {name: server.uri for name, server in zip("ab", self._servers, strict=True)}

    def run(self, stopped: Callable[[], bool], warn: Callable[[str], None]) -> None:
        for server in self._servers:
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            self._keep_time(stopped, warn)
        finally:
            for server in self._servers:
                server.shutdown()
                server.server_close()

    def _keep_time(self, stopped: Callable[[], bool], warn: Callable[[str], None]) -> None:
        period_s = _STEP_S / self._speed
        due = time.monotonic()
        while not stopped():
            began = time.monotonic()
            if began - due > _LONGEST_DEBT_S:
                warn(
                    f"The virtual radios fell {began - due:.1f} s behind real time. Free a core, or lower their speed."
                )
                due = began
            self._air.advance(_STEP_S)
            due += period_s
            # After a hold-up of our own, catch up gently: a burst would drain queues that the clients kept full.
            time.sleep(max(0.0, max(due, began + 0.7 * period_s) - time.monotonic()))


def serve(bench: Bench, speed: float, stopped: Callable[[], bool]) -> None:
    """Print the radios' addresses as one line of JSON, then run them."""
    pair = VirtualPair(bench, speed)
    print(json.dumps(pair.uris), flush=True)
    pair.run(stopped, lambda text: print(text, file=sys.stderr, flush=True))


def _compile_kernels() -> None:
    """Run every stage once, so that no client's first stream waits for the compiler."""
    air = Air(Bench())
    radio = air.radios[0]
    radio.chip.rx_lo_hz = radio.chip.tx_lo_hz
    radio.chip.load_filters("RX 3 GAIN 0 DEC 1\nTX 3 GAIN 0 INT 1\n" + "1,1\n" * 16)
    radio.chip.switch_filters(True)
    radio.open(ADC, 1024, False)
    radio.open(DAC, 1024, False)
    air.advance(1e-4)
