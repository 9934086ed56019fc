"""An emulated Pico: an image on rp2040js, inside the harness, in a Node.js process of its own."""

import base64
import json
import subprocess
import tempfile
import weakref
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bd_firmware_model.emulator.tag import Outputs, TagSpec
from dsp.compiled.kernel import Doubles
from sdr.base.errors import OfcError
from sdr.config import Config, build
from sdr.firmware import tools
from sdr.firmware.settings import PinWiring, wiring_of
from sdr.firmware.uf2 import Image, read_uf2

_HARNESS = Path(__file__).with_name("harness") / "main.mjs"
_UNDRIVEN = -1


class Harness:
    """The Node.js process, which holds one board at a time. It ends with this object, or with this process."""

    def __init__(self) -> None:
        command = [tools.node(), str(_HARNESS), str(tools.rp2040js())]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # In a session of its own, Ctrl-C does not reach it before the run has ended well.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors, start_new_session=True
        )
        weakref.finalize(self, _end, self._process, self._errors)

    def send(self, request: dict[str, Any]) -> None:
        assert self._process.stdin
        with suppress(OSError):  # `receive` says why
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()

    def receive(self) -> dict[str, Any]:
        assert self._process.stdout
        if (line := self._process.stdout.readline()).endswith(b"\n"):
            return json.loads(line)
        status = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").splitlines()
        cause = next((each for each in lines if "Error" in each), f"status {status}")
        raise OfcError(f"The RP2040 emulator ended ({cause}). Check that `node --version` is 18 or later.")


class Pico:
    """A `Microcontroller`, just powered on."""

    def __init__(
        self, name: str, image: Image, wiring: PinWiring, temperature_c: float = 21.5, harness: Harness | None = None
    ) -> None:
        self._name, self._harness = name, harness or Harness()
        # Where two states share a code, as `onoff` does, it is the matched load. So is a switch that is not driven yet.
        codes = wiring.control_codes
        self._states = {code: state for state, code in enumerate(codes)} | {_UNDRIVEN: len(codes) - 1}
        board = {"address": image.address, "image": _text(image.data), "temperature_c": temperature_c}
        self._harness.send(board | asdict(wiring))

    def run(self, until_s: float, comparator_s: Doubles, typed: bytes) -> Outputs:
        inputs = {"comparator_ns": (1e9 * comparator_s).tolist(), "typed": _text(typed)}
        self._harness.send({"until_ns": 1e9 * until_s} | inputs)
        answer = self._harness.receive()
        if "fault" in answer:
            raise self._failure(f"{answer['fault']} ({answer['ns'] / 1e6:.1f} ms after power-on, at {answer['pc']:#x})")
        nanoseconds, codes = answer["edges"][::2], answer["edges"][1::2]
        if unknown := set(codes) - self._states.keys():
            raise self._failure(f"gives its switch the control code {min(unknown)}, which selects no load")
        states = np.array([self._states[code] for code in codes], np.int64)
        printed = base64.b64decode(answer["printed"])
        warnings = tuple(
            f"The firmware image {self._name} {what} on a real board. Build it again with `ofc firmware`."
            for what in answer["warnings"]
        )
        times_s, busy_s = 1e-9 * np.array(nanoseconds), 1e-9 * answer["busy_ns"]
        return Outputs(times_s, states, printed, busy_s, answer["watchdog"], warnings)

    def _failure(self, what: str) -> OfcError:
        return OfcError(
            f"The firmware image {self._name} {what}. "
            "Build it with `ofc firmware` for the same waveform, switch and board as this config has."
        )


def tag_specs(config: Config) -> list[TagSpec]:
    """The emulated tags, with a Pico for each that names an image."""
    specs, waveform = build.tag_specs(config), build.waveform(config)
    for index, tag in enumerate(config.emulated_tags):
        if tag.firmware:
            pico = partial(Pico, tag.firmware, read_uf2(Path(tag.firmware)), wiring_of(waveform, tag))
            specs[index] = replace(specs[index], microcontroller=pico)
    return specs


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _end(process: "subprocess.Popen[bytes]", errors: IO[bytes]) -> None:
    with suppress(OSError), errors, process:
        process.kill()
