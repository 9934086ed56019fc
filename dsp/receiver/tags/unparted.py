"""Cancels the tags on rows that the despreader does not part, which would otherwise leak onto every code.

Such a tag also shows in the spare cells, where no listed tag can. In each frame, orthogonal least squares picks the
rows that explain those cells. Taking them out is the least-squares fit of the listed rows and these together.
Each is then put in the spare cell of its own number, so that `Occupancy` can name it.
"""

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.tags.floor import Floor
from dsp.waveform.numerology import Waveform

_DEVIATIONS = 4.0  # of the noise's energy in a frame, by which a row must stand out
_LEAST_SHARE = 0.02  # of a row's energy that the spare cells must still hold, or fitting it adds too much noise


class UnpartedRows:
    def __init__(self, waveform: Waveform) -> None:
        codes, chips = waveform.codes, waveform.chips
        self._parted = np.flatnonzero(codes.offered)
        self._spare = np.setdiff1d(np.flatnonzero(~codes.offered), codes.direct)
        self._unparted = np.flatnonzero(~codes.offered[: len(chips)])
        self._cells = (
            codes.correlators @ chips[self._unparted].T.astype(np.float32) / waveform.code_length
        )  # [cell, row]

    def cancel(self, values: Samples, floor: Floor) -> None:
        """Change `values`, [frame, block, code, null], and the floor, in place."""
        parted, spare = self._parted, self._spare
        if not (len(spare) and self._cells.size):
            return
        for cells, level, snr, profile, usable in zip(
            values, floor.level, floor.snr, floor.profile, floor.usable, strict=True
        ):
            noise = level[usable][:, spare].mean(axis=1, keepdims=True) * profile[usable]
            whitened = (cells[usable][:, spare] / np.sqrt(noise)[:, None]).swapaxes(0, 1)
            if noise.size and (rows := self._busy_rows(whitened.reshape(len(spare), -1).copy().view(np.float32))):
                fit = np.linalg.pinv(self._cells[spare][:, rows])
                weights, echoes = self._cells[:, rows] @ fit, fit @ cells[:, spare]
                cells -= self._cells[:, rows] @ echoes
                cells[:, self._unparted[rows]] = echoes / np.linalg.norm(fit, axis=1, keepdims=True)
                level[:, parted] *= 1 + np.sum(weights[parted] ** 2, axis=1)
                snr[:] = np.mean(np.abs(cells) ** 2 / profile[:, None], axis=2) / level

    def _busy_rows(self, whitened: Floats) -> list[int]:
        """`whitened` is [spare cell, I or Q of each value]."""
        count, rows = whitened.shape[1] // 2, list[int]()
        signatures, left = self._cells[self._spare], float(np.vdot(whitened, whitened)) / count
        for others in reversed(range(len(whitened))):
            sizes = np.sum(signatures**2, axis=0)
            energies = np.sum((signatures.T @ whitened) ** 2, axis=1) / (count * np.maximum(sizes, 1e-9))
            energy = energies[row := int(np.argmax(energies * (sizes > _LEAST_SHARE)))]
            left -= energy
            # Phase noise lifts all the spare cells alike, so a row must stand out from the rest of them too.
            usual = max(1.0, left / others) if others else 1.0
            if sizes[row] <= _LEAST_SHARE or energy < usual * (1 + _DEVIATIONS / np.sqrt(count)):
                break
            rows.append(row)
            signatures -= np.outer(signatures[:, row], signatures[:, row] @ signatures / sizes[row])
        return rows
