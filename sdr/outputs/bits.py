"""The `--bits` file: a CSV row for each listened code in each decided block."""

from operator import attrgetter

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, expect_shape, kernel
from dsp.receiver.batch import Batch
from sdr.base.summary import Summary
from sdr.outputs.paths import BITS_COLUMNS
from sdr.outputs.table_file import TableFile, TableWriter
from sdr.pipeline.session import Session

_DECIMALS = 4
_WAITING_FRAMES = 32  # are written together
_LARGEST = 1e14  # for the kernel, whose integers hold a value with its decimals
_ROW_BYTES, _NUMBER_BYTES = 80, 21
_NO_MORE = np.empty((0, 0), np.int64)


class BitsWriter(TableWriter):
    """The columns of the shift and the symbol are left out where they would say nothing: for the paper's tags."""

    def __init__(self, path: str, *, force: bool = False) -> None:
        super().__init__(TableFile(path, force=force))
        self._waiting: list[Batch] = []

    def start(self, session: Session) -> None:
        self._clock = session.clock
        self._plain = all(not tag.keying.phase_keyed and tag.subcarrier_shift == 1 for tag in session.config.all_tags)
        self._codes, self._shifts = np.array(session.addresses, np.int64).reshape(-1, 2).T.copy()
        self.file.begin(BITS_COLUMNS + (b"\n" if self._plain else b",subcarrier_shift,symbol\n"))

    def on_batch(self, batch: Batch) -> None:
        self._waiting.append(batch)
        if sum(len(each.frames) for each in self._waiting) >= _WAITING_FRAMES:
            self._write_waiting()

    def on_summary(self, summary: Summary) -> None:
        self._write_waiting()
        super().on_summary(summary)

    def close(self, summary: Summary) -> None:
        try:
            self._write_waiting()
        finally:
            super().close(summary)

    def _write_waiting(self) -> None:
        if not self._waiting:
            return
        batches, self._waiting = self._waiting, []
        starts, bits, statistic, threshold, symbols = (
            np.concatenate([*map(attrgetter(name), batches)])
            for name in ("block_starts", "tags.bits", "tags.statistic", "tags.threshold", "tags.symbols")
        )
        more = None if self._plain else np.stack(np.broadcast_arrays(self._shifts, symbols), axis=2)
        self.file.write(format_rows(self._clock.samples(starts), self._codes, bits, statistic, threshold, more))


def format_rows(
    samples: Indices, codes: Indices, bits: Flags, statistic: Floats, threshold: Floats, more: Indices | None = None
) -> Bytes | bytes:
    """The rows for `samples` [block] and `codes` [tag]. `more` is [block, tag, column], the rest [block, tag]."""
    expect_shape((len(samples), len(codes)), bits=bits, statistic=statistic, threshold=threshold)
    more = _NO_MORE if more is None else more.reshape(bits.size, more.shape[2])
    text = np.empty(bits.size * (_ROW_BYTES + _NUMBER_BYTES * more.shape[1]), np.uint8)
    # One layout for each array, so that the kernel is compiled once.
    start = _write_rows(samples.ravel(), codes, bits.ravel(), statistic.ravel(), threshold.ravel(), more, text)
    if start >= 0:
        return text[start:]
    ends = ["".join(f",{value}" for value in row) for row in more.tolist()] or [""] * bits.size
    return "".join(
        f"{sample},{code},{bits[block, tag]:d},{statistic[block, tag]:.4f},{threshold[block, tag]:.4f}"
        f"{ends[block * len(codes) + tag]}\n"
        for block, sample in enumerate(samples)
        for tag, code in enumerate(codes)
    ).encode()


@kernel
def _write_rows(
    samples: Indices, codes: Indices, bits: Flags, statistic: Floats, threshold: Floats, more: Indices, text: Bytes
) -> int:
    """Fill `text` from its end, as digits come lowest first. Return where it starts, or -1 for a value out of range."""
    at, last = len(text), 4 + more.shape[1]
    for row in range(len(bits) - 1, -1, -1):
        for column in range(last, -1, -1):
            decimals = 0
            if column >= 5:
                number = more[row, column - 5]
            elif column >= 3:
                value = np.float64(statistic[row] if column == 3 else threshold[row])
                if not abs(value) < _LARGEST:
                    return -1
                number, decimals = np.int64(np.rint(value * 10**_DECIMALS)), _DECIMALS
            elif column == 2:
                number = np.int64(bits[row])
            else:
                number = codes[row % len(codes)] if column == 1 else samples[row // len(codes)]
            at -= 1
            text[at] = 10 if column == last else 44  # line feed, comma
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
