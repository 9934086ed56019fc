"""The `--bits` file: a CSV row for each listened code in each decided block."""

from pathlib import Path

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, expect_shape, kernel
from dsp.receiver.results import ReceivedFrame
from sdr.base.summary import Summary
from sdr.outputs.file import OutputFile
from sdr.outputs.paths import BITS_HEADER
from sdr.pipeline.session import Listener, Session

_DECIMALS = 4
_LARGEST = 1e14  # for the kernel, whose integers hold a value with its decimals
_ROW_BYTES = 80


class BitsWriter(Listener):
    """Counts `sample` as `first_sample` + `input_per_sample` * the receiver's own index."""

    def __init__(self, path: str | Path, first_sample: int = 0, input_per_sample: float = 1.0) -> None:
        self._file = OutputFile(path)
        self._file.write(BITS_HEADER)
        self._first_sample, self._input_per_sample = first_sample, input_per_sample

    def start(self, session: Session) -> None:
        self._codes = np.array([address.code for address in session.addresses], np.int64)

    def on_frame(self, frame: ReceivedFrame) -> None:
        samples = frame.block_starts
        if self._first_sample or self._input_per_sample != 1:
            samples = self._first_sample + np.rint(samples * self._input_per_sample).astype(np.int64)
        self._file.write(format_rows(samples, self._codes, frame.bits, frame.statistic, frame.threshold))

    def on_summary(self, summary: Summary) -> None:
        self._file.flush()

    def close(self, summary: Summary) -> None:
        self._file.close()


def format_rows(samples: Indices, codes: Indices, bits: Flags, statistic: Floats, threshold: Floats) -> Bytes | bytes:
    """The rows for `samples` [block] and `codes` [tag]; the other arrays are [block, tag]."""
    expect_shape((len(samples), len(codes)), bits=bits, statistic=statistic, threshold=threshold)
    text = np.empty(bits.size * _ROW_BYTES, np.uint8)
    # One layout for each array, so that the kernel is compiled once.
    start = _write_rows(samples.ravel(), codes, bits.ravel(), statistic.ravel(), threshold.ravel(), text)
    if start >= 0:
        return text[start:]
    return "".join(
        f"{sample},{code},{bits[block, tag]:d},{statistic[block, tag]:.4f},{threshold[block, tag]:.4f}\n"
        for block, sample in enumerate(samples)
        for tag, code in enumerate(codes)
    ).encode()


@kernel
def _write_rows(
    samples: Indices, codes: Indices, bits: Flags, statistic: Floats, threshold: Floats, text: Bytes
) -> int:
    """Fill `text` from its end, as digits come lowest first. Return where it starts, or -1 for a value out of range."""
    at = len(text)
    for row in range(len(bits) - 1, -1, -1):
        for column in range(4, -1, -1):
            decimals = 0
            if column >= 3:
                value = np.float64(statistic[row] if column == 3 else threshold[row])
                if not abs(value) < _LARGEST:
                    return -1
                number, decimals = np.int64(np.rint(value * 10**_DECIMALS)), _DECIMALS
            elif column == 2:
                number = np.int64(bits[row])
            else:
                number = codes[row % len(codes)] if column == 1 else samples[row // len(codes)]
            at -= 1
            text[at] = 10 if column == 4 else 44  # line feed, comma
            rest, digits = np.uint64(abs(number)), 0
            while rest or digits <= decimals:
                if decimals and digits == decimals:
                    at -= 1
                    text[at] = 46  # point
                at -= 1
                text[at] = np.uint64(48) + rest % np.uint64(10)
                rest, digits = rest // np.uint64(10), digits + 1
            if number < 0:
                at -= 1
                text[at] = 45  # minus
    return at
