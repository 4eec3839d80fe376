import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from sb3_adatd import evaluate
from sb3_adatd.metrics.intervals import difference_interval, interval, lower_bound, upper_bound, with_control_variate
from sb3_adatd.metrics.samples import Sample
from tests.toys import Controller


def test_a_symmetric_sample_gets_students_interval():
    x = np.arange(12.0)
    assert interval(x) == pytest.approx(stats.t.interval(0.95, 11, x.mean(), stats.sem(x)))


def test_a_skewed_mean_is_covered():
    samples = -np.random.default_rng(0).exponential(size=(1000, 20))
    assert np.mean([low <= -1 <= high for low, high in map(interval, samples)]) >= 0.91


@pytest.mark.parametrize(
    ("critic", "most_width"),
    [(lambda s: s, 0.5), (lambda s: 40 - 3 * s, 1.02), (lambda s: np.cos(9 * s) + 7, 1.02)],
)
def test_a_control_variate_is_unbiased_however_poor_and_helps_when_good(critic, most_width):
    rng, estimates, hits, widths = np.random.default_rng(0), [], [], []
    for _ in range(500):
        starts, resets = rng.normal(size=50), rng.normal(size=500)
        returns = starts + rng.normal(0, 0.2, 50)
        adjusted, extra = with_control_variate(
            returns, critic(starts), np.arange(50) % 2, np.tile(critic(resets), (2, 1))
        )
        low, high = interval(adjusted, extra)
        estimates.append(adjusted.mean())
        hits.append(low <= 0 <= high)
        widths.append((high - low) / np.ptp(interval(returns)))
    assert abs(np.mean(estimates)) < 3 * stats.sem(estimates)
    assert np.mean(hits) >= 0.92
    assert np.mean(widths) < most_width


def test_resets_unlike_the_episodes_starts_are_not_used():
    starts = np.random.default_rng(0).normal(size=50)
    adjusted, _ = with_control_variate(starts, starts, np.arange(50) % 2, np.tile(starts + 5, (2, 1)))
    assert np.array_equal(adjusted, starts)


@pytest.mark.parametrize(("n", "least_useful"), [(10, 0.65), (50, 0.85), (300, 0.93)])
@pytest.mark.parametrize("failures", [0.01, 0.05, 0.15])
def test_the_lower_bound_allows_for_failures_that_were_not_seen(n, least_useful, failures):
    rng = np.random.default_rng(0)
    samples = np.where(rng.random((300, n)) < failures, 100, rng.normal(3000, 50, (300, n)))
    bounds = np.array([lower_bound(Sample(one)) for one in samples]) / (3000 - 2900 * failures)
    assert np.mean(bounds <= 1) >= 0.92
    assert np.median(bounds) >= least_useful


@pytest.mark.parametrize("is_rate", [False, True])
@pytest.mark.parametrize("n", [10, 150, 400])
def test_the_lower_bound_on_zeros_and_ones_is_the_exact_binomial_one(n, is_rate):
    sample = Sample(1.0 * (np.arange(n) % 5 > 0), is_rate=is_rate)
    assert lower_bound(sample) == pytest.approx(stats.beta.ppf(0.05, 0.8 * n, 0.2 * n + 1))


def test_the_upper_bound_on_a_rate_is_the_exact_binomial_one():
    expected = stats.binomtest(45, 50, alternative="less").proportion_ci()[1]
    assert upper_bound(Sample(1.0 * (np.arange(50) < 45), is_rate=True)) == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [0.05, 1e-3, 1e-5])
@pytest.mark.parametrize("n", [1, 20, 5000])
def test_the_lower_bound_on_equal_rewards_has_a_closed_form(n, alpha):
    assert lower_bound(Sample(np.full(n, 500.0)), alpha) == pytest.approx(500 * alpha ** (1 / n))


def dirichlet_cdf(values, threshold):
    """The exact probability that a uniform point of the simplex weights the values below a threshold (Varsi, 1973)."""
    below, above = values[values < threshold] - threshold, values[values >= threshold] - threshold
    volumes = np.append(1.0, np.zeros(len(above)))
    for low in below:
        for k, high in enumerate(above, 1):
            volumes[k] = (high * volumes[k] - low * volumes[k - 1]) / (high - low)
    return volumes[-1]


@pytest.mark.parametrize("n", [10, 50, 300])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(500, 1, n),
        lambda rng, n: rng.exponential(1, n),
        lambda rng, n: rng.lognormal(0, 3, n),
        lambda rng, n: np.append(rng.random(n - 1) / 1000, 100),
        lambda rng, n: np.append(rng.normal(100, 0.1, n - 2), [1, 1000]),
    ],
    ids=["tight", "skewed", "heavy", "one success", "two outliers"],
)
def test_the_lower_bound_is_gaffkes_at_every_level(draw, n):
    values = draw(np.random.default_rng(0), n)
    for alpha in (0.05, 1e-3, 1e-5):
        assert 0.85 * alpha <= dirichlet_cdf(np.append(values, 0), lower_bound(Sample(values), alpha)) <= 1.001 * alpha


def test_unpaired_differences_get_welchs_interval():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    expected = stats.ttest_ind(3 * x[:5], y, equal_var=False).confidence_interval()
    assert difference_interval(3 * x[:5], y, 0.05) == pytest.approx(expected)


class Listed(gym.Env):
    """One step, with the reward and the success flag that the episode's options give."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.options = options
        return 0, {}

    def step(self, action):
        return 0, self.options["reward"], True, False, {"is_success": self.options["flag"]}


def evaluate_listed(rewards, flag=True):
    resets = [{"options": {"reward": float(reward), "flag": flag}} for reward in rewards]
    return evaluate(Controller(lambda obs: 0), Listed(), resets=resets, critic=None, diagnose=False)


@pytest.mark.parametrize(
    ("flag", "rate"), [(True, 1), (1.0, 1), (np.array([0]), 0), (0.2, None), (-1, None), (2, None)]
)
def test_a_success_is_true_or_false(flag, rate):
    assert evaluate_listed([1, 2], flag).metrics.get("success_rate") == rate


@pytest.mark.parametrize(
    ("rewards", "doubt"),
    [
        (np.linspace(90, 110, 100), None),
        (-np.linspace(90, 110, 100), None),
        (np.linspace(90, 110, 12), "at least 60 episodes"),
        (np.append(np.linspace(90, 110, 48), [5, 5]), "far below the rest"),
    ],
)
def test_a_suspect_interval_gets_one_line_and_an_ordinary_one_none(rewards, doubt):
    found = evaluate_listed(rewards)
    doubts = [finding for finding in found.findings if finding.code == "narrow-interval"]
    assert [doubt in str(finding) for finding in doubts] == [True] * bool(doubt)
    assert ("mean_reward_at_least" in found.omitted) == (rewards[0] < 0)
