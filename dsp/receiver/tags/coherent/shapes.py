"""Learns each tag's shape, its channel across the band: the first principal component of its cells, as they come."""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Samples, inlined, kernel
from dsp.compiled.simd import WIDTH, fill, load_mixed, pairs, powers, store_mixed, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import add_shape, clear, inner
from dsp.receiver.tags.coherent.fit import Fit, Groups, members_of
from dsp.waveform.numerology import Waveform

_SMOOTHING = 0.2  # the noise that the smoother assumes, against a channel of power 1
_EVIDENCE_MEMORY_BLOCKS = 600
# Evidence is Es/N0 summed over blocks. A shape of D dimensions that rests on E of it loses D / 2E of the tag's power.
_LEAST_EVIDENCE, _MOST_EVIDENCE = 4.0, 50.0  # for each dimension
_FEWEST_BLOCKS = 12  # behind a strong tag's shape
_POWER_MEMORY_BLOCKS = 16


class ShapeLearner:
    def __init__(self, waveform: Waveform, groups: Groups) -> None:
        self._groups, (count, carriers) = groups, groups.heard.shape
        # Paths lie within half a CP of the direct link's, and most of them much nearer.
        apart = (waveform.carriers[:, None] - waveform.carriers) * waveform.cp_length / waveform.fft_size
        self._likeness = np.pad((np.sinc(apart) + np.sinc(apart / 4)) / 2, (0, carriers - len(apart)))
        self._smoothers, self._dimensions = np.zeros((count, carriers, carriers), np.float32), np.zeros(count)
        self._smoothed_for = np.zeros_like(groups.heard)
        self._evidence = np.zeros(len(groups.codes), np.float32)

    def learn(self, fit: Fit, direct: Samples, phase_noise: Doubles, crowding: Doubles) -> Floats:
        """Move the shapes towards the cells, and return the power of the error in `fit.matched`.

        Args:
            direct: [block or 1, carrier], the direct link, along which the phase noise lies.
            phase_noise: [group], its power in a cell.
            crowding: [group], the factor by which fitting the other shifts' tags has hidden noise from the level.
        """
        for group in (np.abs(fit.weights - self._smoothed_for) > 0.3 * fit.weights).any(1).nonzero()[0]:
            self._make_smoother(group, fit.weights[group])
        noise = np.empty(fit.matched.shape, np.float32)
        _learn(
            self._groups, fit, direct, phase_noise, crowding, self._smoothers, self._dimensions, self._evidence, noise
        )
        return noise

    def _make_smoother(self, group: int, weights: Floats) -> None:
        """The Wiener filter across the band. It also reaches the carriers whose wanted sideband is not heard."""
        weighted = self._likeness * weights
        smoother = np.linalg.solve(weighted + _SMOOTHING * np.eye(len(weighted)), weighted)
        self._smoothers[group], self._dimensions[group] = smoother.T, np.trace(smoother)
        self._smoothed_for[group] = weights


@kernel
def _learn(
    groups: Groups,
    fit: Fit,
    direct: Samples,
    phase_noises: Doubles,
    crowding: Doubles,
    smoothers: Floats,
    dimensions: Doubles,
    evidence: Floats,
    noise: Floats,
) -> None:
    """Fill `noise`, and step each shape by Oja's rule."""
    (blocks, tags, carriers), shapes, recent = fit.cells.shape, groups.shapes, groups.power
    guard(direct.shape[1] == carriers and (len(direct) == 1 or len(direct) == blocks))
    guard(len(phase_noises) == len(crowding) == len(smoothers))
    step = np.empty((1, carriers), np.complex64)
    for group in range(len(smoothers)):
        phase_noise, least = np.float32(phase_noises[group]), _LEAST_EVIDENCE * dimensions[group]
        for tag in members_of(groups, group):
            snr, heard, along_shape, overlap = 0.0, 0.0, np.complex64(0), np.complex64(0)
            clear(step)
            for block in range(blocks):
                value, link = fit.matched[block, tag], min(block, len(direct) - 1)
                if link == block:
                    overlap = inner(direct, link, fit.filters, tag)
                white = fit.level[group, block] * crowding[group] * fit.gains[tag]
                noise[block, tag] = white + phase_noise * power(overlap)
                share = np.float32(1) / noise[block, tag]
                # Phase noise would pull a weak tag's shape towards the direct link, so its mean pull is taken off.
                pull, bias = scaled(value.conjugate(), share), scaled(overlap.conjugate(), phase_noise * share)
                for k in range(0, carriers, WIDTH):
                    pulled = load_mixed(fit.cells, (block * tags + tag) * carriers + k) * pull
                    store_mixed(step, k, load_mixed(step, k) + pulled - load_mixed(direct, link * carriers + k) * bias)
                along_shape += value * pull - overlap * bias
                snr, heard = snr + power(value) * share / blocks, heard + power(value) / blocks
            kept = evidence[tag] * (1 - blocks / _EVIDENCE_MEMORY_BLOCKS) + blocks * (snr - 1)
            most = max(_MOST_EVIDENCE * dimensions[group], _FEWEST_BLOCKS * snr)
            evidence[tag] = max(min(kept, most), least, blocks * snr)
            add_shape(step, 0, -along_shape, shapes, tag)
            _move(shapes[tag], step[0], 1 / evidence[tag], smoothers[group], groups.heard[group])
            recent[tag] = max(heard / 2, recent[tag] + (heard - recent[tag]) * min(1, blocks / _POWER_MEMORY_BLOCKS))


@inlined
def _move(shape: Samples, step: Samples, share: float, smoother: Floats, heard: Floats) -> None:
    """shape += share * step @ smoother, and then its mean power is 1 again."""
    carriers, zero = len(shape), fill(0.0)
    norms, counts = zero, zero
    for k in range(0, carriers, WIDTH):
        sums = pairs(zero, zero)
        for other in range(carriers):
            sums += load_mixed(smoother, other * carriers + k) * step[other]
        store_mixed(shape, k, load_mixed(shape, k) + sums * share)
        norms, counts = norms + powers(load_mixed(shape, k)) * load_mixed(heard, k), counts + load_mixed(heard, k)
    size = np.sqrt(total(counts) / total(norms))
    for k in range(0, carriers, WIDTH):
        store_mixed(shape, k, load_mixed(shape, k) * size)
