"""Every named critic, on states that repeat, do not vary, say the same twice, or come in very different units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.kernel_approximation import Nystroem

from sb3_adatd import LinearCritic, Transitions
from sb3_adatd.critics.named import KINDS, make_critic

GAMMA = 0.5


def chain(states, n_rows=600):
    """Each episode walks through the states in order, and each step pays 1."""
    n = len(states)
    k = np.tile(np.arange(n), n_rows // n)
    data = Transitions(states[k], np.ones(len(k)), states[(k + 1) % n], k == n - 1, np.zeros(len(k), bool))
    return data, (1 - GAMMA ** np.arange(n, 0, -1)) / (1 - GAMMA)


@st.composite
def awkward_states(draw):
    """Distinct states, and the unit of each column."""
    n = draw(st.sampled_from([1, 2, 3, 5, 8]))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    columns = draw(st.sampled_from([np.eye(n), np.arange(n)[:, None], np.column_stack([np.arange(n), rng.random(n)])]))
    constant = np.full((n, draw(st.integers(0, 2))), draw(st.sampled_from([0, 0.1, -300])))
    columns = np.hstack([columns, constant, np.tile(columns[:, :1], draw(st.integers(0, 2)))])
    units = 10.0 ** rng.integers(-8, 9, columns.shape[1]) if draw(st.booleans()) else np.ones(columns.shape[1])
    return (columns * units).astype(draw(st.sampled_from(["float32", "float64"]))), units


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=25)
@given(awkward_states())
def test_the_answer_is_right_in_any_batch_and_moves_little_with_its_input(kind, drawn):
    states, units = drawn
    data, truth = chain(states)
    critic = make_critic(kind, GAMMA, 0).fit(data)
    together = critic.predict(states)
    np.testing.assert_allclose(together, truth, atol=0.1 if kind == "mlp" else 0.05)  # a network only comes near

    alone = np.concatenate([critic.predict(state[None]) for state in states])
    among_others = critic.predict(np.concatenate([3 * data.obs, states]))[-len(states) :]
    np.testing.assert_allclose([alone, among_others], [together] * 2, atol=1e-5)

    spans = np.ptp(states.astype(float), axis=0)
    for sign in (1, -1):
        moved = states + sign * 1e-5 * np.where(spans > 0, spans, np.minimum(units, 1))
        np.testing.assert_allclose(critic.predict(moved.astype(states.dtype)), together, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_states_that_differ_only_by_rounding_are_one_state(kind):
    data, truth = chain(np.float32([[1, 7], [2, 7], [3, 7]]))
    rng = np.random.default_rng(0)

    def jittered(x):
        return np.where(rng.random(x.shape) < 0.5, x, np.nextafter(x, np.float32(9)))

    noisy = Transitions(jittered(data.obs), data.rewards, jittered(data.next_obs), data.terminated, data.truncated)
    np.testing.assert_allclose(make_critic(kind, GAMMA, 0).fit(noisy).predict(noisy.obs[:30]), np.tile(truth, 10), 0.05)


def test_a_state_that_is_met_rarely_is_still_a_centre():
    common, rare = chain(np.float32([[0]]), 5000)[0], chain(np.float32([[1], [0]]), 4)[0]
    data = Transitions(*(np.concatenate(pair) for pair in zip(vars(common).values(), vars(rare).values(), strict=True)))
    assert LinearCritic("rbf", gamma=GAMMA).fit(data).predict([[0], [1]]) == pytest.approx([1, 1.5], abs=0.05)


def test_a_users_own_nystroem_is_sound_on_repeated_states():
    states = np.eye(8, dtype=np.float32)
    data, truth = chain(states)
    critic = LinearCritic(Nystroem(gamma=0.5, n_components=300, random_state=0), gamma=GAMMA).fit(data)
    np.testing.assert_allclose([critic.predict(state[None])[0] for state in states], truth, atol=0.02)
