"""From a cell's soft symbols to a reply whose CRC holds. A reply has no pilot, so the CRC also settles its rotation.

The CRC mends a reply too. It is linear, so it can be solved for the least certain bits, after each of the likeliest
slips of the phase. Every word that is tried is a chance of 2^-32 for a wrong one to pass. So a word is sure only if
the symbols alone had made it likely, which few words can be.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Samples
from dsp.receiver.access.gains import QUARTER_TURNS, GainFollower
from dsp.receiver.access.guesses import Guesses
from dsp.waveform.access import reply as replies
from dsp.waveform.address import Address
from dsp.waveform.tag import packet

SURE_NATS, _MOST_NATS = math.log(2**10), math.log(2**24)  # the chance that the symbols gave a word, as -log
_GRAY = np.array([0, 1, 3, 2], np.uint8)  # the two bits of each quarter turn, and the other way round
_BITS, _NONCE_BITS = 8 * replies.REPLY_BYTES, 8
_MENDED_BITS, _MOST_WRONG_BITS = 20, 1.5
_SLIPS, _SLIP_BLOCKS = 3, 4  # how many are tried, in every combination; and how near to each other two count as one


class Checked(NamedTuple):
    reply: replies.Reply
    turns: Indices  # [block], the quarter turns that were sent
    sure: bool


def are_promising(evidence: Samples, thorough: bool) -> Flags:
    """Few wrong bits are expected: in all, or if `thorough` among those that cannot be mended."""
    wrong = 1 / (1 + np.exp(np.minimum(_certainties(evidence), 30)))
    return (np.sort(wrong)[:, :-_MENDED_BITS] if thorough else wrong).sum(axis=1) < _MOST_WRONG_BITS


def check(addresses: list[Address], guesses: Guesses, follower: GainFollower) -> dict[int, Checked]:
    """By their rows, the cells that hold a reply."""
    certain, samples = _certainties(guesses.evidence), guesses.series * QUARTER_TURNS[guesses.turns].conj()
    slips, nats = _likely_slips(follower.slip_costs(samples))
    nats += np.log1p(np.exp(-certain)).sum(axis=1, keepdims=True)
    rotations = slips[:, :, None] + np.arange(4, dtype=np.uint8)[:, None]  # [cell, slips, rotation, block]
    words = _to_bytes(guesses.turns.astype(np.uint8)[:, None, None] + rotations)
    weakest = _NONCE_BITS + certain[:, _NONCE_BITS:].argsort()[:, :_MENDED_BITS]
    # An odd quarter turn swaps a symbol's two bits.
    bits = weakest[:, None, None] ^ np.take_along_axis(rotations, weakest[:, None, None] // 2, axis=3) & 1
    solved, flips = _solve(_flip_syndromes()[bits], _syndromes(addresses, words))
    nats = nats[..., None] + np.vecdot(flips, np.take_along_axis(certain, weakest, axis=1)[:, None, None])
    found, checked = np.argwhere(solved & (nats < _MOST_NATS)), dict[int, Checked]()
    for at in map(tuple, found[nats[tuple(found.T)].argsort()].tolist()):
        if (row := at[0]) not in checked:
            word = np.unpackbits(words[at])
            word[bits[at][flips[at]]] ^= 1
            if reply := replies.decode(addresses[row], np.packbits(word).tobytes()):
                checked[row] = Checked(reply, _GRAY[2 * word[::2] + word[1::2]].astype(int), nats[at] < SURE_NATS)
    return checked


def _certainties(evidence: Samples) -> Floats:
    """[cell, bit]: the size of each bit's log-likelihood ratio."""
    return np.abs((evidence.conj() * np.complex64(1 + 1j)).view(np.float32))


def _likely_slips(costs: Floats) -> tuple[Bytes, Floats]:
    """From `slip_costs`: the quarter turns to add, [cell, combination, block], and each one's chance as -log."""
    cells, blocks = np.arange(len(costs)), np.arange(costs.shape[1], dtype=np.uint8)
    costs[:, : _NONCE_BITS // 2] = costs[:, :, 0] = np.inf
    slips, nats = np.zeros((len(cells), 1, len(blocks)), np.uint8), np.zeros((len(cells), 1), np.float32)
    for _ in range(_SLIPS):
        block, turn = np.divmod(costs.reshape(len(cells), -1).argmin(axis=1), 4)
        slip = ((blocks >= block[:, None]) * turn[:, None]).astype(np.uint8)
        slips, nats = (
            np.hstack([slips, slips + slip[:, None]]),
            np.hstack([nats, nats + costs[cells, block, turn, None]]),
        )
        costs[cells, :, turn] += np.where(np.abs(blocks - block[:, None]) <= _SLIP_BLOCKS, np.inf, 0)
    return slips, nats + np.logaddexp.reduce(-nats, axis=1, keepdims=True)


def _to_bytes(turns: Bytes) -> Bytes:
    """Along the last axis."""
    pairs = turns & 3 ^ turns >> 1 & 1  # in Gray code
    return np.asarray(pairs[..., ::4] << 6 | pairs[..., 1::4] << 4 | pairs[..., 2::4] << 2 | pairs[..., 3::4])


def _syndromes(addresses: list[Address], words: Bytes) -> Indices:
    """Of `words`, [cell, slips, rotation, byte]. Slips leave the nonce alone, which sets the whitening of the rest."""
    nonces = zip(addresses, words[:, 0, :, 0].tolist(), strict=True)
    of_zeros = np.array([[_syndrome_of_zeros(address, nonce) for nonce in each] for address, each in nonces])
    changes = _byte_syndromes()[np.arange(1, replies.REPLY_BYTES), words[..., 1:]]
    return np.bitwise_xor.reduce(changes, axis=-1) ^ of_zeros[:, None]


@lru_cache(maxsize=1024)  # a cell that fails is tried again in the next round
def _syndrome_of_zeros(address: Address, nonce: int) -> int:
    return packet.decode_body(address, nonce, bytes(replies.REPLY_BYTES - 1))[1]


@cache
def _flip_syndromes() -> Indices:
    """[bit]"""
    return np.array([packet.flip_syndrome(_BITS - 1 - bit) for bit in range(_BITS)])


@cache
def _byte_syndromes() -> Indices:
    """[byte, its value]"""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    return np.bitwise_xor.reduce(_flip_syndromes().reshape(-1, 1, 8) * bits, axis=2)


def _solve(changes: Indices, syndromes: Indices) -> tuple[Flags, Flags]:
    """(whether some of the `changes`, on the last axis, add up to the syndrome; which), by Gaussian elimination."""
    marks = 1 << 32 + np.arange(changes.shape[-1])  # each sum keeps a note of its terms, above the CRC's bits
    sums = np.concatenate([np.moveaxis(changes | marks, -1, 0), syndromes[None]])
    for first, pivot in enumerate(sums[:-1], 1):
        sums[first:] ^= pivot * (sums[first:] & (pivot & -pivot) != 0)
    return sums[-1] & 0xFFFFFFFF == 0, sums[-1][..., None] & marks != 0
