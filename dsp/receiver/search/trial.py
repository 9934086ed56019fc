"""A trial listens to one address in every format, until one of them proves itself."""

from dataclasses import dataclass, field

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Samples
from dsp.receiver.tags.decisions import TagDecisions
from dsp.waveform.address import Address
from dsp.waveform.numerology import FECS
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.formats import codec_for
from dsp.waveform.tag.modulation import TagModulation

_PATTERN_BLOCKS, _PATTERN_MISFIT = 128, 0.12  # random bits fit the pattern's rule so well once in 10^18 tries
_CLEAR = 30.0  # a block's power over its noise, above which it surely holds an echo
_STEP, _STEP_SHARE = 3.0, 0.1  # between two blocks, of the noise's amplitude and of the echo's
_CLASH_BLOCKS, _CLASH_SHARE = 512, 0.15
_FADING_RATIO = 0.8  # of the steps over one block to those over four: fading of up to 30 Hz stays under it
_ON_OFF_SHARE = 0.2  # of the blocks, in which an on/off tag switches: half, for random bits
_DARK = 5.0  # a power over the noise that noise alone passes in one block of 150
_MOST_DOUBTS = 8


def formats(address: Address) -> list[Codec]:
    return [codec_for(address, kind, fec) for kind in TagModulation for fec in (FECS if kind.phase_keyed else ["none"])]


@dataclass
class Trial:
    """
    Attributes:
        codecs: by key, with the tag that is already on the address, if there is one.
        holder: that tag's key.
        until_s: when it ends, unless there is more energy to explain.
        until_blocks: the address's `active_blocks` at which it has failed.
        doubts: the looks in which another tag explained its energy.
    """

    codecs: dict[int, Codec]
    holder: int | None
    until_s: float
    until_blocks: float
    doubts: int = 0
    _dark: int = 0  # blocks with no echo
    _faint: int = 0  # and with one that is not clear
    _symbols: list[Bytes] = field(default_factory=list)
    _values: list[Samples] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return self.doubts > _MOST_DOUBTS

    def note(self, tags: TagDecisions) -> None:
        columns = [tags.roster.column_of[key] for key in self.codecs]
        self._symbols.append(tags.symbols[:, columns])
        powers, soft = tags.statistic[:, columns[-1]], tags.soft[:, columns[-1]]  # the last format is QPSK
        self._dark += int(np.count_nonzero(powers < _DARK))
        self._faint += int(np.count_nonzero((powers >= _DARK) & (powers <= _CLEAR)))
        self._values.append(np.sqrt(np.where(powers > _CLEAR, powers, np.nan)) * np.exp(1j * np.angle(soft)))

    def pattern_key(self) -> int | None:
        """The format in which the last blocks are the test pattern, if there is one."""
        self._symbols = [symbols := np.concatenate(self._symbols)[-_PATTERN_BLOCKS:]] if self._symbols else []
        if not self._symbols or len(symbols) < _PATTERN_BLOCKS:
            return None
        for column, (key, codec) in enumerate(self.codecs.items()):
            if not codec.coded and any(map(_is_prbs9, _readings(symbols[:, column], codec.modulation))):
                return key
        return None

    def is_on_off(self) -> bool:
        """Whether the echo comes and goes from block to block, as no phase-keyed tag's does."""
        clear = ~np.isnan(self._recent_values())
        switches = int(np.count_nonzero(clear[1:] != clear[:-1]))
        return switches > _ON_OFF_SHARE * _CLASH_BLOCKS and self._faint < self._dark

    def is_clash(self) -> bool:
        """Whether two tags send here.

        One tag's echo moves slowly, but for quarter turns. Two add up differently from one block to the next.
        """
        values = self._recent_values()
        near, far = _steps(values, 1), _steps(values, 4)
        if len(values) < _CLASH_BLOCKS or min(len(near), len(far)) < _CLASH_BLOCKS // 16:
            return False
        return bool(np.mean(near > 1) > _CLASH_SHARE and near.mean() > _FADING_RATIO * far.mean())

    def _recent_values(self) -> Samples:
        self._values = [np.concatenate([np.empty(0, np.complex64), *self._values])[-_CLASH_BLOCKS:]]
        return self._values[0]


def _steps(values: Samples, lag: int) -> Floats:
    """Between the blocks that hold an echo, against the step that one tag makes in one block of a hundred."""
    steps = np.min([np.abs(values[lag:] - values[:-lag] * 1j**turn) for turn in range(4)], axis=0)
    return (steps / (_STEP + _STEP_SHARE * np.abs(values[lag:])))[~np.isnan(steps)]


def _readings(symbols: Bytes, modulation: TagModulation) -> list[Flags]:
    """The bits, for each turn that a phase loop may have settled on."""
    if not modulation.phase_keyed:
        return [symbols > 0]
    turned = [(symbols + turn) % 4 for turn in range(4)]
    bits = [np.stack([each >= 2, (each == 1) | (each == 2)], axis=1) for each in turned]
    return [each[:, : modulation.bits_per_symbol].ravel() for each in bits]


def _is_prbs9(bits: Flags) -> bool:
    return bool(0.3 < bits.mean() < 0.7 and np.mean(bits[9:] ^ bits[4:-5] ^ bits[:-9]) < _PATTERN_MISFIT)
