import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, OneHotEncoder, StandardScaler

from sb3_adatd import ALRR, TD, AdaTD, DivergenceError, InputError, LinearCritic, MLPCritic, Transitions
from sb3_adatd.critics.named import make_critic
from tests.toys import random_transitions, transitions_of

GAMMA = 0.9
STATES = np.arange(5.0)[:, None]
CRITICS = [
    *(make_critic(kind, GAMMA, 0) for kind in ("auto", "fast", "trees", "tile", "rbf", "mlp")),
    *(LinearCritic(OneHotEncoder(), rule=rule, gamma=GAMMA) for rule in (TD(0.05), ALRR(0.05), AdaTD(3.0))),
    MLPCritic(rule=TD(0.01), gamma=GAMMA),
]
each_critic = pytest.mark.parametrize("critic", CRITICS, ids=lambda critic: "".join(repr(critic).split())[:60])


def ring(n_episodes, time_limit, scale=1.0, reward=(0, 0, 0, 0, 1)):
    """Five states in a ring, cut by a time limit. By default only leaving the last one pays."""
    rows = []
    for start in range(n_episodes):
        for t in range(time_limit):
            s = (start + t) % 5
            rows.append(([float(s)], scale * reward[s], [float((s + 1) % 5)], False, t == time_limit - 1))
    return transitions_of(rows)


RING_VALUES = GAMMA ** (4 - STATES[:, 0]) / (1 - GAMMA**5)


@each_critic
@pytest.mark.parametrize("time_limit", [3, 50])
def test_it_converges_to_the_closed_form_whatever_the_time_limit(critic, time_limit):
    fitted = clone(critic).fit(ring(3000 // time_limit, time_limit))
    np.testing.assert_allclose(fitted.predict(STATES), RING_VALUES, rtol=0.01)


@each_critic
def test_nothing_follows_a_termination(critic):
    line = transitions_of([([float(s)], 1.0, [float((s + 1) % 5)], s == 4, False) for s in range(5)] * 500)
    expected = (1 - GAMMA ** (5 - STATES[:, 0])) / (1 - GAMMA)
    np.testing.assert_allclose(clone(critic).fit(line).predict(STATES), expected, rtol=0.02)


@each_critic
def test_fit_starts_afresh_and_repeats_itself(critic):
    data, fresh = ring(20, 10), clone(critic)
    first = fresh.fit(data).predict(STATES)
    fresh.fit(ring(20, 10, scale=-7))
    assert np.array_equal(fresh.fit(data).predict(STATES), first)
    assert first.shape == (5,)
    assert fresh.td_errors_.shape == (len(data),)


@each_critic
@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_reward_gives_a_constant_value(critic, level):
    fitted = clone(critic).fit(ring(20, 10, reward=[level] * 5))
    np.testing.assert_allclose(fitted.predict(STATES), level / (1 - GAMMA), atol=1e-6)


def test_partial_fit_finds_its_own_step_size():
    critic = LinearCritic("tile", gamma=GAMMA)
    for _ in range(10):
        critic.partial_fit(ring(20, 50, scale=1e4))
    np.testing.assert_allclose(critic.predict(STATES), 1e4 * RING_VALUES, rtol=0.02)


def test_data_that_takes_several_blocks_is_all_learned_from():
    fitted = LinearCritic("tile", gamma=GAMMA, batch_size=8).fit(ring(1, 70_000))
    np.testing.assert_allclose(fitted.predict(STATES), RING_VALUES, rtol=0.01)


@pytest.mark.parametrize("kind", ["auto", "fast", "trees", "tile", "rbf", "mlp"])
@pytest.mark.parametrize(("reward_scale", "obs_scale"), [(1e-3, 1), (1e3, 1), (1, 1e4)])
def test_units_do_not_change_the_fit(kind, reward_scale, obs_scale):
    data = random_transitions(600, width=3)
    scale = np.array([obs_scale, 1, 1])
    scaled = Transitions(
        data.obs * scale, data.rewards * reward_scale, data.next_obs * scale, data.terminated, data.truncated
    )
    critic = make_critic({"kind": kind} | ({"n_passes": 4} if kind == "mlp" else {}), GAMMA, 0)
    usual = clone(critic).fit(data).predict(data.obs)
    np.testing.assert_allclose(critic.fit(scaled).predict(scaled.obs) / reward_scale, usual, rtol=0.01, atol=0.01)


def test_the_level_is_found_when_gamma_is_near_one():
    """A costly start and then nothing: the mean reward suggests a value of −1000, but it is −10."""
    rows = [([min(t, 10.0)], -1.0 * (t < 10), [min(t + 1, 10.0)], False, t == 99) for t in range(100)]
    fitted = make_critic("auto", 0.9999, 0).fit(transitions_of(rows * 60))
    np.testing.assert_allclose(fitted.predict(np.array([[0.0], [10.0]])), [-10, 0], atol=0.5)


def test_the_automatic_critic_does_not_learn_noise():
    data = random_transitions(6000, width=4, active=4)
    assert make_critic("auto", GAMMA, 0).fit(data).predict(data.obs).std() < 0.4


def test_a_fitted_transformer_is_kept_and_the_users_object_is_not_changed():
    data, scaler = random_transitions(), StandardScaler().fit(np.arange(24).reshape(2, 12))
    assert np.array_equal(LinearCritic(scaler).fit(data).features_.mean_, scaler.mean_)
    pipeline = make_pipeline(StandardScaler(), Normalizer())
    assert hasattr(LinearCritic(pipeline).fit(data).features_[0], "mean_")
    assert not hasattr(pipeline[0], "mean_")


@pytest.mark.parametrize("critic", [LinearCritic(rule=TD(50.0)), MLPCritic(rule=TD(50.0), batch_size=4)])
def test_divergence_is_reported(critic):
    with pytest.raises(DivergenceError, match="diverged"):
        critic.fit(random_transitions())


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: AdaTD(eta=0), "eta"),
        (lambda: AdaTD(beta=1), "beta"),
        (lambda: AdaTD(delta=0), "delta"),
        (lambda: TD(float("nan")), "eta"),
        (lambda: ALRR(1, xi=1), "xi"),
        (lambda: LinearCritic(gamma=1.1).fit(ring(1, 5)), "gamma"),
        (lambda: LinearCritic(lam=-0.1).partial_fit(ring(1, 5)), "lam"),
        (lambda: LinearCritic().fit(ring(1, 5)[:0]), "at least one row"),
        (lambda: LinearCritic().fit(ring(1, 5)).predict(np.ones((2, 3))), "1 numbers each"),
        (lambda: MLPCritic(rule=ALRR(1)).fit(ring(1, 5)), "linear critics"),
        (lambda: make_critic({"kind": "tile", "rule": "td"}, GAMMA, 0), "needs a numeric step size"),
        (lambda: make_critic({"rule": "alrr", "eta": "auto"}, GAMMA, 0), "needs a numeric step size"),
        (lambda: make_critic({"kind": "mlp", "rule": "alrr", "eta": 1}, GAMMA, 0), "linear critics"),
        (lambda: make_critic({"rule": "td", "eta": 1, "beta": 0.5}, GAMMA, 0), "no parameter 'beta'"),
        (lambda: make_critic({"rule": "adam"}, GAMMA, 0), "adatd, td, alrr"),
        (lambda: make_critic({"kind": "rbf", "features": Normalizer()}, GAMMA, 0), "not both"),
        (lambda: make_critic({"features": Normalizer}, GAMMA, 0), "scikit-learn transformer"),
        (lambda: make_critic({"features": "module:name"}, GAMMA, 0), "scikit-learn transformer"),
        (lambda: make_critic({"kind": "linear"}, GAMMA, 0), "needs `features`"),
        (lambda: make_critic("forest", GAMMA, 0), "forest"),
        (lambda: make_critic({"kind": "tile", "lamda": 1}, GAMMA, 0), "lamda"),
        (lambda: make_critic({"kind": "tile", "n_tilings": 0}, GAMMA, 0), "n_tilings"),
    ],
)
def test_a_bad_setting_is_named(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()


def test_an_unfitted_critic_does_not_predict():
    with pytest.raises(NotFittedError):
        LinearCritic().predict(STATES)


def test_a_dict_from_yaml_sets_the_rule():
    critic = make_critic({"kind": "tile", "lam": 0.7, "eta": "3e-1"}, GAMMA, 0)
    assert (critic.lam, critic.rule) == (0.7, AdaTD(0.3))
    assert make_critic({"kind": "mlp", "rule": "td", "eta": "1e-2"}, GAMMA, 0).rule == TD(0.01)
    assert make_critic({"kind": "rbf", "rule": "alrr", "eta": 1, "window": 5}, GAMMA, 0).rule == ALRR(1, window=5)


def test_a_dict_can_hold_the_users_features():
    features = OneHotEncoder()
    fitted = make_critic({"features": features}, GAMMA, 0).fit(ring(60, 50))
    np.testing.assert_allclose(fitted.predict(STATES), RING_VALUES, rtol=0.01)
    assert not hasattr(features, "categories_")


def test_the_users_linear_features_extrapolate():
    x = np.linspace(-1, 1, 200)[:, None]
    data = Transitions(x, 3 * x[:, 0], x, np.ones(200), np.zeros(200))
    assert LinearCritic().fit(data).predict([[10.0]]) == pytest.approx(30, rel=0.01)


def shifts(n_episodes, seed):
    """Each shift of 20 steps has its own noisy load, which scales a cost that rises through the shift."""
    rng = np.random.default_rng(seed)
    hours = np.arange(41) % 20
    loads = rng.lognormal(0, 0.2, (n_episodes, 3, 2)).repeat(20, axis=1)[:, :41]
    loads *= rng.lognormal(0, 0.02, loads.shape)
    states = np.concatenate([np.tile(np.eye(20)[hours], (n_episodes, 1, 1)), loads], axis=2)
    rewards = (-loads.prod(axis=2) * hours / 10)[:, :40].ravel()
    ends = np.tile(np.arange(40) == 39, n_episodes)
    return Transitions(states[:, :40].reshape(-1, 22), rewards, states[:, 1:].reshape(-1, 22), 0 * ends, ends)


@pytest.mark.parametrize("kind", ["auto", "fast", "tile", "rbf", "mlp"])
@pytest.mark.parametrize("n_episodes", [1, 3])
def test_few_episodes_do_not_give_wild_values_in_new_ones(kind, n_episodes):
    new = shifts(10, 99)
    for seed in range(3):
        critic = make_critic(kind, 0.99, seed).fit(shifts(n_episodes, seed))
        errors = new.rewards + 0.99 * critic.predict(new.next_obs) - critic.predict(new.obs)
        assert np.sqrt(np.mean(errors**2)) < 3 * new.rewards.std()  # a constant scores one standard deviation
