"""From a cell to a reply whose CRC holds. A reply has no pilot, so the CRC also settles its quarter turns."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Indices, Samples
from dsp.waveform.access import reply as replies
from dsp.waveform.address import Address
from dsp.waveform.tag import packet

_GRAY = np.array([0, 1, 3, 2], np.uint8)  # the two bits of each quarter turn
_BLOCKS_PER_BYTE = 4
_MOST_FRAMES = 5  # each has four rotations of its own to be tried
_MOST_STEP_ERROR = 0.3  # radians rms. With more, one of a reply's steps is likely to be wrong.


class Checked(NamedTuple):
    reply: replies.Reply
    turns: Indices  # [block], the quarter turns that were sent
    sure: bool  # or so many rotations were tried that one wrong reply in 20 million would pass


def quarter_turns(points: Samples) -> Indices:
    return np.rint(np.angle(points) / (np.pi / 2)).astype(np.int64)


def check_steady(address: Address, turns: Indices) -> Checked | None:
    """`turns` is [block], right but for one rotation of them all."""
    for rotation, air in enumerate(_rotations(turns)):
        if reply := replies.decode(address, air.tobytes()):
            return Checked(reply, turns + rotation, sure=True)
    return None


def differential_turns(values: Samples, frame_blocks: int) -> tuple[Indices, Flags]:
    """For a channel that moves: each block against the one before it. `values` is [cell, block, function].

    Returns the quarter turns, [cell, block], right but for a rotation of each frame; and which cells look whole.
    """
    products = np.vecdot(values[:, :-1], values[:, 1:])
    steps, in_frame = quarter_turns(products), np.arange(1, values.shape[1]) % frame_blocks > 0
    if values.shape[1] > _MOST_FRAMES * frame_blocks:
        return steps, np.zeros(len(values), bool)
    errors = (np.angle(products) - steps * (np.pi / 2))[:, in_frame]
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))), np.mean(errors**2, axis=1) < _MOST_STEP_ERROR**2


def check_moving(address: Address, turns: Indices, frame_blocks: int) -> Checked | None:
    """The channel is lost from one frame's data to the next's. A CRC is linear, so each frame's rotations add to it."""
    rotations, frame_bytes = _rotations(turns), frame_blocks // _BLOCKS_PER_BYTE
    frame_of = np.arange(replies.REPLY_BYTES) // frame_bytes
    later = range(1, frame_of[-1] + 1)

    def syndrome(frame: int, rotation: int) -> int:
        air = rotations[(frame_of == frame) * rotation, np.arange(replies.REPLY_BYTES)].tobytes()
        return packet.decode_body(address, air[0], air[1:])[1]

    # The first frame holds the nonce, which changes the whitening of all the rest.
    firsts = np.array([syndrome(0, rotation) for rotation in range(4)])
    changes = [np.array([syndrome(frame, rotation) for rotation in range(4)]) ^ firsts[0] for frame in later]
    for chosen in np.argwhere(reduce(np.bitwise_xor.outer, changes, firsts) == 0):
        sent = turns + chosen[frame_of].repeat(_BLOCKS_PER_BYTE)
        if reply := replies.decode(address, _rotations(sent)[0].tobytes()):
            return Checked(reply, sent, sure=False)
    return None


def _rotations(turns: Indices) -> Bytes:
    """[rotation, byte]"""
    pairs = _GRAY[(turns + np.arange(4)[:, None]) % 4].reshape(4, replies.REPLY_BYTES, _BLOCKS_PER_BYTE)
    return pairs @ np.array([64, 16, 4, 1], np.uint8)
