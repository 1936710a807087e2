import numpy as np
import pytest

from p365_core.geometry.arrays import subsample, subsample_groups


@pytest.mark.parametrize(("count", "expected"), [(0, []), (2, [0, 1]), (10, [0, 3, 6, 9])])
def test_a_subsample_is_even_and_keeps_both_ends(count, expected):
    assert subsample(count, 4).tolist() == expected


def test_each_group_is_limited_alone():
    assert subsample_groups(np.array([7, 2, 7, 7, 7, 2, 7, 7]), 3).tolist() == [1, 5, 0, 3, 6]
    assert subsample_groups(np.zeros(0, int), 3).tolist() == []
