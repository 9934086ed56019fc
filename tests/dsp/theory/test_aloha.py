import numpy as np
import pytest

from dsp.theory.aloha import read_slots


def test_one_address_takes_the_textbooks_time():
    left = np.arange(7, 601)
    assert read_slots(600, 594, 1) == pytest.approx(np.sum((1 - 1 / left) ** (1 - left)))
    assert read_slots(1, 1, 1) == read_slots(1, 1, 3000) == 1


@pytest.mark.parametrize(("tags", "wanted", "addresses"), [(2, 2, 2), (10, 10, 180), (60, 60, 15), (600, 594, 180)])
def test_the_chain_agrees_with_drawing_the_addresses(tags, wanted, addresses):
    rng, slots = np.random.default_rng(1), np.zeros(1000)
    for trial in range(len(slots)):
        left = tags
        while left > tags - wanted:
            drawn = rng.integers(addresses, size=rng.binomial(left, min(1, addresses / left)))
            left -= np.count_nonzero(np.bincount(drawn) == 1)
            slots[trial] += 1
    assert read_slots(tags, wanted, addresses) == pytest.approx(slots.mean(), abs=4 * slots.std() / len(slots) ** 0.5)
