"""Compares tags' decided symbols with those that they sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp.compiled.kernel import Indices
from dsp.waveform.tag.codec import ABSORB, Codec, Symbols
from sdr.base.truth import Labels
from sdr.pipeline.scoring.rates import rate_fields
from sdr.pipeline.scoring.symbol_errors import SymbolErrors

COUNTS = ("blocks", "ones", "misses", "zeros", "false_alarms", "bits", "bit_errors")
BLOCKS = COUNTS.index("blocks")


class ErrorCounter:
    """An on/off tag has ones and zeros, and a phase-keyed one bits. Give it the blocks in order of time."""

    def __init__(self, codecs: Sequence[Codec]) -> None:
        self._on_off = np.array([not codec.modulation.phase_keyed for codec in codecs], np.bool_)
        self._bits_per_symbol = (
            np.array([codec.modulation.bits_per_symbol for codec in codecs], np.int64) * ~self._on_off
        )
        self._errors = None if self._on_off.all() else SymbolErrors([codec.modulation for codec in codecs])

    def count(self, decided: Symbols, sent: Labels) -> Indices:
        """[count, tag], in the order of COUNTS, from two arrays of [block, tag]."""
        ones, zeros, heard = sent > ABSORB, sent == ABSORB, decided != ABSORB
        # A product sums the columns several times as fast as `sum` does, when the rows are short.
        cases = np.array([ones, ones & ~heard, zeros, zeros & heard], float)
        counts = (np.ones(len(sent)) @ cases).astype(np.int64)
        bits = counts[0] * self._bits_per_symbol
        bit_errors = np.zeros_like(bits)
        if self._errors:
            bit_errors = self._errors.count(decided, np.maximum(sent, ABSORB).astype(np.uint8)).sum(0)
        return np.vstack([counts[0] + counts[2], counts * self._on_off, bits, bit_errors])


def tag_rates(counts: Sequence[int]) -> dict[str, Any]:
    """One tag's COUNTS, as the summary gives them."""
    _, ones, misses, zeros, alarms, bits, bit_errors = counts
    return (
        rate_fields("pmd", "misses", misses, "ones", ones)
        | rate_fields("pfa", "false_alarms", alarms, "zeros", zeros)
        | rate_fields("ber", "bit_errors", bit_errors, "bits", bits)
    )
