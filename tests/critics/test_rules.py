import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.preprocessing import FunctionTransformer

from sb3_adatd import ALRR, TD, AdaTD, LinearCritic, MLPCritic, Transitions
from tests.reference import linear, run_rule
from tests.toys import random_transitions

FEATURES = {"dense": None, "sparse": FunctionTransformer(sparse.csr_matrix)}
RULES = [
    AdaTD(0.8, 0.0, 0.01),
    AdaTD(0.8, 0.9, 1.0),
    AdaTD(2.0, 0.5, 0.01, radius=0.4),
    TD(0.05),
    TD(0.2, radius=0.2),
]


def in_calls(critic, data, cuts):
    bounds = itertools.pairwise(sorted({0, *cuts, len(data)}))
    return np.concatenate([critic.partial_fit(data[a:b]).td_errors_ for a, b in bounds])


def assert_matches_reference(data, features, rule, lam, batch_size, cuts):
    critic = LinearCritic(FEATURES[features], rule=rule, gamma=0.95, lam=lam, batch_size=batch_size)
    errors = in_calls(critic, data, cuts)
    theta, expected, step = run_rule(linear, 0 * data.obs[0], data, 0.95, lam, **vars(rule), batch_size=batch_size)
    np.testing.assert_allclose(critic.coef_, theta, rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(critic.predict(data.obs), data.obs @ theta, rtol=0, atol=1e-8)
    assert len(data) < batch_size or critic.step_size_ == pytest.approx(step, rel=1e-8)
    return theta


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("lam", [0, 0.7, 1])
@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize(("batch_size", "cuts"), [(1, []), (1, [1, 77, 200]), (7, [3, 4, 150])])
def test_partial_fit_is_the_papers_rule(features, lam, rule, batch_size, cuts):
    data = random_transitions()
    theta = assert_matches_reference(data, features, rule, lam, batch_size, cuts)
    if rule.radius:
        unprojected = run_rule(
            linear, 0 * theta, data, 0.95, lam, **vars(rule) | {"radius": None}, batch_size=batch_size
        )
        assert np.linalg.norm(unprojected[0]) > rule.radius, "the projection never acted"


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_sparse_features_that_fall_idle_and_return_keep_their_exact_weights(rule):
    data = random_transitions(n=4000, width=1500, active=2, end_rate=0.001)
    assert_matches_reference(data, "sparse", rule, 0.7, 1, [1234])


@given(
    seed=st.integers(0, 1000),
    features=st.sampled_from(list(FEATURES)),
    rule=st.builds(AdaTD, st.floats(0.01, 3), st.floats(0, 0.95), st.floats(1e-4, 1), st.none() | st.floats(0.05, 3)),
    lam=st.floats(0, 1),
    batch_size=st.integers(1, 20),
    cuts=st.lists(st.integers(0, 120), max_size=4),
)
def test_any_settings_agree_with_the_reference(seed, features, rule, lam, batch_size, cuts):
    assert_matches_reference(random_transitions(120, 40, seed=seed), features, rule, lam, batch_size, cuts)


def network(theta, state):
    """A 12-5-4-1 network through autograd, so that the reference keeps one trace for each parameter."""
    flat = torch.tensor(theta, requires_grad=True)
    x, used = torch.tensor(state), 0
    for n_in, n_out in [(12, 5), (5, 4), (4, 1)]:
        weights, biases = flat[used : used + (n_in + 1) * n_out].split([n_in * n_out, n_out])
        x, used = x @ weights.view(n_in, n_out) + biases, used + (n_in + 1) * n_out
        x = x.relu() if n_out > 1 else x
    x.sum().backward()
    return x.item(), flat.grad.numpy()


@pytest.mark.parametrize("rule", [AdaTD(0.3, 0.5, 0.01), AdaTD(0.5, 0.2, 0.01, radius=3.0), TD(0.005)], ids=repr)
@pytest.mark.parametrize(("lam", "batch_size"), [(0, 1), (0.7, 1), (0.7, 16), (1, 5)])
def test_the_mlp_agrees_with_one_trace_for_each_parameter(rule, lam, batch_size):
    data = random_transitions(100)
    first = MLPCritic((5, 4), rule=rule, batch_size=10, dtype="float64").partial_fit(data[:1]).coef_
    critic = MLPCritic((5, 4), rule=rule, gamma=0.95, lam=lam, batch_size=batch_size, dtype="float64")
    errors = in_calls(critic, data, [7, 40])
    theta, expected, _ = run_rule(network, first, data, 0.95, lam, **vars(rule), batch_size=batch_size)
    assert np.abs(theta - first)[:60].max() > 1e-5, "the first layer never moved"
    np.testing.assert_allclose(critic.coef_, theta, rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("features", FEATURES)
def test_alrr_lowers_eta_when_the_weights_stop_drifting(features):
    rewards = np.random.default_rng(0).normal(5, 0.3, 400)
    data = Transitions(np.ones((400, 1)), rewards, np.ones((400, 1)), np.ones(400), np.zeros(400))
    critic = LinearCritic(FEATURES[features], rule=ALRR(0.5, sigma=0.05, xi=2, window=10))
    in_calls(critic, data, [33, 200])

    theta, anchor, eta, records = 0.0, 0.0, 0.5, []
    for reward in rewards:
        theta += eta * (reward - theta)
        records.append(abs(theta - anchor))
        if len(records) >= 10 and abs(np.polyfit(range(10), records[-10:], 1)[0]) <= 0.05 * np.sqrt(eta) / 10:
            eta, anchor, records = eta / 2, theta, []
    assert eta < 0.1
    assert critic.step_size_ == eta
    assert critic.coef_[0] == pytest.approx(theta, abs=1e-8)
