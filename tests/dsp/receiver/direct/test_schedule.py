"""How often the preambles are measured."""

import numpy as np
import pytest

from dsp.receiver.direct.noise import MEMORY_PREAMBLES, DirectNoise
from dsp.receiver.direct.schedule import Schedule


class LoopNoiseOnly(DirectNoise):
    def __init__(self):
        self.count, self.in_doubt, self.loop_noise, self.level, self._means = 0, False, 1.0, 1.0, {}

    def learn(self, loop_noise, level):
        self.count = min(self.count + 1, MEMORY_PREAMBLES)
        self.loop_noise, self.level = self._mean("noise", loop_noise), self._mean("level", level)


def measured_frames(noises, levels=1.0, running=False):
    noise, frames = LoopNoiseOnly(), []
    schedule, scatter = Schedule(noise), 10 ** (np.random.default_rng(1).normal(0, 0.05, len(noises)))
    frame, seen = 0, list(np.broadcast(noises * scatter, levels))
    while frame < len(seen):
        if schedule.due(*seen[frame], running):
            noise.learn(*seen[frame])
            frames.append(frame)
        frame += schedule.step(running)
    return np.array(frames)


@pytest.mark.parametrize("signal_share", [0, 0.5, 1])
def test_a_steady_link_is_seldom_measured_though_it_fades(signal_share):
    levels = 1 + 0.8 * np.sin(np.arange(5000) / 2)
    frames = measured_frames(1 - signal_share + signal_share * levels, levels)
    assert frames[:8].tolist() == list(range(8))
    assert 4 <= np.count_nonzero(frames > 500) <= 5


@pytest.mark.parametrize(("change", "running"), [(3, False), (1 / 3, False), (1.5, True)])
def test_a_change_is_measured_soon_and_a_burst_is_not(change, running):
    noises = np.ones(3000)
    noises[998:1001], noises[2000:] = 1e4, change
    frames = measured_frames(noises, running=running)
    in_a_row = frames[1:][np.diff(frames) == 1]
    assert 2000 < in_a_row[in_a_row > 100][0] < 2080
