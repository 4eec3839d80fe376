"""The random MDP's exact answers, and the paper's theory against them."""

import functools

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from sb3_adatd import AdaTD, InputError, LinearCritic, Transitions, safe_radius
from sb3_adatd.envs import Navigation, RandomMDP
from tests.toys import transitions_of

GAMMA = 0.9
MDP = RandomMDP(episode_length=None)
POLICY = np.random.default_rng(1).dirichlet(np.ones(4), 50)
EXACT, PHI = MDP.solve(POLICY, GAMMA), MDP.aggregation_features(10)


@functools.cache
def chain(seed, n=64_000):
    state, rows = MDP.reset(seed=seed)[0], []
    thresholds = POLICY.cumsum(axis=1)[:, :-1]
    for draw in np.random.default_rng([seed, 1]).random(n):
        following, reward, terminated, truncated, _ = MDP.step(thresholds[state].searchsorted(draw))
        rows.append((state, reward, following, terminated, truncated))
        state = following
    return transitions_of(rows)


def featured(data, phi=PHI):
    return Transitions(phi[data.obs], data.rewards, phi[data.next_obs], data.terminated, data.truncated)


@pytest.mark.parametrize("make", [RandomMDP, Navigation])
@pytest.mark.filterwarnings("ignore:.*observation space m..imum value is -?infinity")
def test_they_are_gymnasium_environments_with_a_time_limit(make):
    env = make(episode_length=3)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    assert [env.step(1)[2:4] for _ in range(3)] == [(False, False), (False, False), (False, True)]


def test_navigation_pays_minus_the_distance_to_the_landmark():
    env = Navigation()
    env.reset(seed=0)
    obs, reward, *_ = env.step(2)
    assert reward == pytest.approx(-np.linalg.norm(obs[4:6]), rel=1e-5)


def test_the_exact_answers_agree_with_the_sampled_chain():
    data = chain(0)
    shares = np.bincount(data.obs) / len(data)
    np.testing.assert_allclose(shares, EXACT.stationary, atol=0.002)
    assert EXACT.omega(PHI) == pytest.approx((shares @ PHI).min(), abs=0.004)

    def mean_errors(values):
        return np.bincount(data.obs, data.rewards + GAMMA * values[data.next_obs] - values[data.obs]) / np.bincount(
            data.obs
        )

    guess = np.linspace(3, 6, 50)
    assert np.abs(mean_errors(EXACT.values)).max() < 0.03
    assert EXACT.bellman_error(guess) == pytest.approx(np.sqrt(shares @ mean_errors(guess) ** 2), rel=0.02)
    np.testing.assert_allclose(EXACT.fixed_point(np.eye(50), 0.4), EXACT.values)


@pytest.mark.parametrize("lam", [0, 0.7])
def test_adatd_nears_the_fixed_point_at_least_as_fast_as_one_over_root_k(lam):
    marks, target = [4000, 16_000, 64_000], EXACT.fixed_point(PHI, lam)
    distances = np.zeros(3)
    for seed in range(4):
        critic, data = LinearCritic(rule=AdaTD(2.0, 0.5, 1.0), gamma=GAMMA, lam=lam), featured(chain(seed))
        for k, (start, stop) in enumerate(zip([0, *marks], marks, strict=False)):
            pieces = range(start, stop, (stop - start) // 40)
            squares = [np.sum((critic.partial_fit(data[a : a + pieces.step]).coef_ - target) ** 2) for a in pieces]
            distances[k] += np.mean(squares[-10:]) / 4
    assert np.polyfit(np.log(marks), np.log(distances), 1)[0] < -0.45
    assert distances[-1] < 1e-3 * target @ target


@pytest.mark.parametrize("lam", [0, 0.5, 1])
def test_the_safe_radius_holds_the_fixed_point(lam):
    radius = safe_radius(MDP.rewards.max(), EXACT.omega(PHI), GAMMA, lam)
    assert np.linalg.norm(EXACT.fixed_point(PHI, lam)) <= radius
    assert safe_radius(1, 0.25, 0.75, 0) == pytest.approx(2 / (0.5 * 0.25 * 0.5))


def test_every_iterate_stays_within_the_radius():
    critic, data = LinearCritic(rule=AdaTD(50.0, radius=5.0), gamma=GAMMA), featured(chain(0)[:300])
    assert max(np.linalg.norm(critic.partial_fit(data[k : k + 1]).coef_) for k in range(300)) == pytest.approx(
        5, abs=1e-12
    )


@pytest.mark.parametrize("phi", [PHI, np.random.default_rng(0).normal(0.3, 1, (50, 10))], ids=["groups", "dense"])
def test_the_error_of_the_fixed_point_obeys_the_bound_in_lambda(phi):
    weights = np.sqrt(EXACT.stationary)
    best = EXACT.value_error(phi @ np.linalg.lstsq(phi * weights[:, None], EXACT.values * weights, rcond=None)[0])
    for lam in (0, 0.3, 0.7, 1):
        alpha = GAMMA * (1 - lam) / (1 - GAMMA * lam)
        error = EXACT.value_error(phi @ EXACT.fixed_point(phi, lam))
        assert best - 1e-9 <= error <= best / np.sqrt(1 - alpha**2) + 1e-9


@pytest.mark.parametrize("dense", [False, True])
def test_v_grows_linearly_for_sparse_and_dense_features_alike(dense):
    phi = np.random.default_rng(0).random((50, 10)) if dense else PHI
    data = featured(chain(0), phi / np.linalg.norm(phi, axis=1, keepdims=True))
    critic = LinearCritic(rule=AdaTD(2.0, 0.5, 1.0), gamma=GAMMA, lam=0)
    early, late = ((2.0 / critic.partial_fit(part).step_size_) ** 2 - 1 for part in (data[:32_000], data[32_000:]))
    assert np.log2(late / early) == pytest.approx(1, abs=0.1)


def test_a_policy_that_is_no_distribution_is_refused():
    with pytest.raises(InputError, match="sum to 1"):
        MDP.solve(np.ones((50, 4)))
