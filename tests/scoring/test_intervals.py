import numpy as np
import pytest
from scipy import stats

from sb3_adatd.scoring.intervals import interval, with_control_variate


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
