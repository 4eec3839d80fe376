"""On a clock of the test's own, in which a timestep of training takes a millisecond."""

import numpy as np
import pytest

from sb3_adatd.callback.schedule import Schedule, Span, WithinShare
from sb3_adatd.callback.timing import Timing


class Run:
    def __init__(self, seconds_per_step, share=0.1, may_shorten=True, seconds_to_start=0.0, length=100, **span):
        self.seconds_for_any = span.pop("seconds_for_any", 0.0)
        self.length, self.span = length, span
        self.seconds_per_step, self.share, self.may_shorten = seconds_per_step, share, may_shorten
        self.now, self.timesteps, self.points = 0.0, 0, {}
        self.timing = Timing(lambda: self.now)
        with self.timing.charged():
            self.now += seconds_to_start

    @property
    def overhead(self):
        return self.now / (self.timesteps / 1000) - 1

    def learn(self, more, stop_at=None):
        start = self.timesteps
        span = Span(start=start, total=start + more, n_steps=10_000, may_shorten=self.may_shorten, **self.span)
        schedule = WithinShare(span, self.timing, self.share) if self.share else Schedule(span, self.timing)
        end = stop_at or span.total
        while self.timesteps < end:
            self.timesteps += 1000
            self.now += 1
            self.timing.tick()
            if self.timesteps == end or schedule.is_due(self.timesteps):
                steps = schedule.steps_for(
                    self.timesteps, self.timesteps == end, lambda: self.seconds_per_step, self.length
                )
                n_steps = max(steps.usual, min(steps.most, 10 * self.length))
                self.points[self.timesteps] = n_steps
                seconds = self.seconds_for_any + n_steps * self.seconds_per_step
                with self.timing.charged():
                    self.now += seconds
                self.timing.note_evaluation(seconds, n_steps)
        self.timing.end_learn(self.timesteps - start)
        self.findings = schedule.findings()
        return self


@pytest.mark.parametrize("seconds_per_step", [1e-5, 1.5e-4, 3e-4, 1e-3, 4e-3])
def test_it_keeps_to_its_share_with_an_early_and_a_final_point_and_says_so(seconds_per_step):
    run = Run(seconds_per_step).learn(200_000)
    assert run.overhead <= 0.1
    assert (min(run.points), max(run.points)) == (8000, 200_000)
    assert len(run.points) >= (10 if seconds_per_step <= 1e-3 else 5)
    assert len(run.findings) == (seconds_per_step > 5e-4)
    assert run.findings or list(run.points.values())[1:] == [2000] * 9 + [10_000]
    assert not run.findings or run.overhead > 0.06


def test_a_simulator_that_is_as_slow_as_training_gets_all_its_points():
    run = Run(1e-3).learn(80_000)
    assert list(run.points) == list(range(8000, 80_001, 8000))
    assert run.overhead <= 0.1


@pytest.mark.parametrize(
    ("options", "n_steps"), [({"length": 500, "time_limit": 500}, 5000), ({"picks_best_model": True}, 10_000)]
)
def test_points_are_larger_where_an_interval_or_the_best_model_needs_it(options, n_steps):
    assert Run(1e-5, **options).learn(100_000).points[50_000] == n_steps


def test_the_episodes_for_an_interval_are_played_only_while_they_cost_little():
    run = Run(8e-5, length=500, time_limit=500).learn(100_000)
    assert len(run.points) == 10
    assert run.overhead <= 0.04
    assert not run.findings


def test_what_any_evaluation_costs_does_not_shorten_the_final_one():
    run = Run(3e-5, seconds_to_start=0.5, seconds_for_any=0.12).learn(20_000)
    assert max(list(run.points.values())[1:-1]) < 1000
    assert run.points[20_000] == 10_000


def test_steps_that_the_user_chose_are_kept_and_no_share_ignores_the_clock():
    assert Run(4e-3, may_shorten=False).learn(200_000).points == {8000: 10_000, 200_000: 10_000}
    assert Run(4e-3, share=None).learn(150_000).points == dict.fromkeys(range(15_000, 150_001, 15_000), 10_000)


@pytest.mark.parametrize("share", [0.1, None])
def test_a_total_that_will_never_be_reached_gets_early_points_and_bounded_gaps(share):
    run = Run(2e-4, share).learn(10**10, stop_at=3_000_000)
    assert min(run.points) == 8000
    assert np.diff(list(run.points)).max() <= 250_000
    assert run.overhead <= 0.1


def test_a_short_run_of_cheap_steps_gets_a_curve_though_starting_took_its_share():
    assert len(Run(1e-4, seconds_to_start=2.0).learn(20_000).points) >= 5


@pytest.mark.parametrize("share", [0.1, None])
def test_short_calls_of_learn_share_one_budget_and_each_ends_with_a_point(share):
    run = Run(8e-5, share)
    for _ in range(200):
        run.learn(1000)
    assert list(run.points) == list(range(1000, 200_001, 1000))
    assert run.overhead <= 0.1


def test_points_that_come_a_few_steps_late_do_not_cost_the_curve_its_last_one():
    schedule = Schedule(Span(start=0, total=100_000, n_steps=10_000, may_shorten=False), Timing())
    points = [timesteps for timesteps in range(0, 100_000, 30) if schedule.is_due(timesteps)]
    assert points == list(range(10_020, 100_000, 10_020))
