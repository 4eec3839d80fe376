"""On a clock of the test's own, in which a timestep of training takes a millisecond."""

import warnings

import pytest

from sb3_adatd.training.schedule import Schedule


def run(seconds_per_step, share=0.1, may_shorten=True, total=200_000):
    now, points = [0.0], {}
    schedule = Schedule(0, total, share, 10_000, may_shorten, lambda: now[0])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for timesteps in range(1000, total + 1, 1000):
            now[0] += 1
            if schedule.is_due(timesteps) or timesteps == total:
                points[timesteps] = schedule.steps_for(timesteps, lambda: seconds_per_step)
                with schedule.charged(points[timesteps]):
                    now[0] += points[timesteps] * seconds_per_step
    return points, now[0] / (total / 1000) - 1, len(said)


@pytest.mark.parametrize("seconds_per_step", [1e-5, 1.5e-4, 3e-4, 1e-3, 4e-3])
def test_it_keeps_to_its_share_with_an_early_and_a_final_point_and_says_so_once(seconds_per_step):
    points, overhead, n_said = run(seconds_per_step)
    assert overhead <= 0.1
    assert (min(points), max(points)) == (20_000, 200_000)
    assert n_said == (seconds_per_step > 2e-4)
    assert n_said or list(points.values()) == [10_000] * 10
    assert not n_said or overhead > 0.06


def test_steps_that_the_user_chose_are_kept_and_no_share_ignores_the_clock():
    assert run(4e-3, may_shorten=False)[0] == {20_000: 10_000, 200_000: 10_000}
    assert run(4e-3, share=None)[0] == dict.fromkeys(range(20_000, 200_001, 20_000), 10_000)
