import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_adatd import InputError, Transitions
from sb3_adatd.transitions import completed_returns, distinct_states, episode_bounds, split_episodes
from tests.toys import random_transitions

data_sets = st.builds(random_transitions, n=st.integers(4, 80), seed=st.integers(0, 999), end_rate=st.floats(0, 0.4))


@given(data_sets, st.integers(2, 4))
def test_splitting_keeps_episodes_whole_and_loses_nothing(data, n_folds):
    closed, folds = split_episodes(data, n_folds)
    assert set(folds) == set(range(n_folds))
    assert np.array_equal(closed.rewards, data.rewards)
    assert np.array_equal(closed.terminated, data.terminated)
    for start, stop in zip(*episode_bounds(closed), strict=True):
        assert len(set(folds[start:stop])) == 1
        assert closed.terminated[stop - 1] or closed.truncated[stop - 1]
    if len(episode_bounds(data)[0]) >= n_folds:
        assert np.array_equal(episode_bounds(closed), episode_bounds(data))


@given(data_sets)
def test_distinct_states_hold_every_observation(data):
    states, following = distinct_states(data)
    assert np.array_equal(states[: len(data)], data.obs)
    assert np.array_equal(states[following], data.next_obs)


def test_only_a_cut_return_is_completed():
    data = Transitions(np.zeros(4), [1, 2, 3, 4], np.zeros(4), [0, 1, 0, 0], [0, 1, 0, 1])
    assert completed_returns(data, 0.5, 8.0).tolist() == [2, 2, 7, 8]


@pytest.mark.parametrize(("rewards", "cause"), [([1, np.nan], "NaN or infinite values in rewards"), ([1], "shape")])
def test_bad_arrays_are_refused(rewards, cause):
    with pytest.raises(InputError, match=cause):
        Transitions(np.zeros(2), rewards, np.zeros(2), [0, 0], [0, 0])
