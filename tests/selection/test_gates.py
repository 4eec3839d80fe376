import dataclasses
import re

import gymnasium as gym
import numpy as np
import pytest

from sb3_adatd import InputError, evaluate
from sb3_adatd.findings import caution, note, problem
from sb3_adatd.metrics.criteria import Criterion, Requirement
from sb3_adatd.metrics.samples import Sample
from sb3_adatd.selection import gates
from sb3_adatd.selection.gates import Status, check_requirement
from tests.comparison.scored import scored, with_gravity
from tests.toys import Controller

MISSING = ("n_unfinished", "n_missing")
LUCK = np.random.default_rng(0).normal(size=40)


def sometimes(rng, shape, usual, failure, noise):
    return np.where(rng.random(shape) < 0.02, failure, usual) + rng.normal(0, noise, shape)


@pytest.mark.parametrize("n", [12, 50, 400])
@pytest.mark.parametrize(
    ("limit", "draw"),
    [
        ("success_rate>=0.9", lambda rng, shape: 1.0 * (rng.random(shape) < 0.9)),
        ("success_rate>=0.98", lambda rng, shape: sometimes(rng, shape, 1, 0, 0)),
        ("mean_reward>=0", lambda rng, shape: rng.normal(0, 3, shape)),
        ("mean_reward>=-10", lambda rng, shape: -rng.exponential(10, shape)),
        ("mean_reward>=98", lambda rng, shape: sometimes(rng, shape, 100, 0, 3)),
        ("mean_reward>=-102", lambda rng, shape: sometimes(rng, shape, -100, -200, 3)),
        ("sum/cost<=40.8", lambda rng, shape: sometimes(rng, shape, 40, 80, 1)),
    ],
)
def test_an_agent_exactly_at_the_threshold_passes_at_most_once_in_twenty(limit, draw, n):
    requirement = Requirement.parse(limit)
    samples = [Sample(x, is_rate="success" in limit) for x in draw(np.random.default_rng(0), (300, n))]
    statuses = [check_requirement(requirement, sample) for sample in samples]
    assert statuses.count(Status.PASSED) <= 15


def make_worse(rng, sample, sign):
    """Move some values to the bad side, and turn some episodes into unfinished, failed or missing ones."""
    values = sample.values.copy()
    changed = rng.random(len(values)) < rng.choice([0.05, 0.5])
    if sample.is_rate:
        values[changed] = float(sign < 0)
    else:
        values[changed] -= sign * rng.exponential(rng.choice([0.01, 1, 100]), changed.sum())
    lost = {name: int(rng.integers(3) * (rng.random() < 0.15)) for name in MISSING}
    values = np.sort(sign * values)[sum(lost.values()) :] * sign  # the worst episodes are the ones that go missing
    return dataclasses.replace(sample, values=values, **{name: getattr(sample, name) + n for name, n in lost.items()})


@pytest.mark.parametrize("sign", [1, -1], ids=[">=", "<="])
@pytest.mark.parametrize("is_rate", [False, True])
def test_worse_episodes_never_turn_a_failed_gate_into_a_pass(sign, is_rate):
    rng = np.random.default_rng(0)
    outcomes = []
    for _ in range(300):
        n = rng.choice([12, 40, 200])
        values = 1.0 * (rng.random(n) < rng.random()) if is_rate else rng.normal(rng.normal(0, 3), 1, n) ** 3
        counts = {name: int(rng.random() < 0.05) for name in MISSING}
        sample = Sample(values, is_rate=is_rate, **counts)
        threshold = values.mean() - sign * values.std() * rng.exponential(0.5)
        requirement = Requirement("info/x", ">=" if sign > 0 else "<=", threshold)
        outcomes.append(
            [check_requirement(requirement, x) is Status.PASSED for x in (sample, make_worse(rng, sample, sign))]
        )
    assert [False, True] not in outcomes
    assert min(outcomes.count(pair) for pair in ([True, True], [True, False], [False, False])) > 10


def test_worse_episodes_never_turn_a_failed_no_worse_than_into_a_pass():
    rng = np.random.default_rng(0)
    reference, outcomes = scored(LUCK[:14]), []
    for _ in range(150):
        values = LUCK[:14] + rng.normal(-0.2, 0.3, 14)
        worse = values - (rng.random(14) < 0.2) * rng.exponential(rng.choice([0.1, 100]), 14)
        results = scored(values), scored(worse, missing={rng.choice(MISSING): int(rng.random() < 0.2)})
        outcomes.append([gates.no_worse_than(x, reference, "old", Criterion("mean_reward")).is_passed for x in results])
    assert [False, True] not in outcomes
    assert outcomes.count([False, False]) > 10 < outcomes.count([True, True])


@pytest.mark.parametrize("count", MISSING)
def test_one_missing_episode_fails_every_gate_on_the_metric(count):
    complete, incomplete = scored(100 + LUCK), scored(100 + LUCK, missing={count: 1})
    gate = gates.require(incomplete, Requirement.parse("mean_reward>=1"))
    assert gate.status is Status.TOO_FEW_EPISODES and "1 of 41 episodes" in gate.reason
    for pair in ((incomplete, complete), (complete, incomplete)):
        assert not gates.no_worse_than(*pair, "old", Criterion("mean_reward")).is_passed


@pytest.mark.parametrize("limit", ["sum/kw<=0.1", "sum/kw<=1000", "sum/kw>=-0.1"])
def test_values_of_zero_need_150_episodes_and_the_gate_says_what_would_overturn_it(limit):
    def gate(values):
        return gates.require(scored(np.ones(len(values)), {"sum/kw": values}), Requirement.parse(limit))

    assert "150" in gate(np.zeros(149)).reason and not gate(np.zeros(149)).is_passed
    assert not gate(np.append(np.zeros(148), 1e-6)).is_passed
    passed = gate(np.zeros(150))
    overturning = Requirement.parse(limit).threshold / (1 - 0.05 ** (1 / 150))
    stated = float(re.search(r"(\S+) would change", passed.reason)[1].replace(",", ""))
    assert passed.is_passed and stated == pytest.approx(overturning, rel=1e-3)


class Days(gym.Env):
    """One step, with the reward of a day. The day is drawn at random, or is the next one, or follows from seed 0."""

    observation_space = gym.spaces.Box(0, 1000, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, n_days=1000, order="random"):
        self.rewards = 100 + 5 * np.sin(np.arange(n_days) / 60) + np.random.default_rng(0).normal(size=n_days)
        self.order, self.day = order, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=0 if self.order == "fixed" else seed)
        self.day = self.day + 1 if self.order == "in turn" else self.np_random.integers(len(self.rewards))
        return np.float32([self.day]), {}

    def step(self, action):
        info = {"crash": False, "kw": 0.0}
        return np.float32([self.day]), float(self.rewards[self.day]), True, False, info


def on(env, **options):
    options = options if "resets" in options else {"n_eval_episodes": 80} | options
    return evaluate(Controller(lambda obs: 0), env, critic=None, diagnose=False, seed=0, **options)


@pytest.mark.parametrize(
    ("env", "options", "words"),
    [
        (Days(), {}, None),
        (Days(order="in turn"), {}, "time series"),
        (Days(order="fixed"), {}, "count as 1 independent"),
        (Days(n_days=5), {}, "count as 5 independent"),
        (Days(n_days=5), {"independent": True}, None),
        (Days(n_days=16), {"independent": True}, None),
        (Days(), {"resets": [{"seed": 1}, {"seed": 2}] * 40}, "count as 2 independent"),
    ],
)
def test_repeats_and_sequences_are_not_independent_evidence(env, options, words):
    gate = gates.require(on(env, **options), Requirement.parse("mean_reward>=50"))
    assert gate.is_passed == (words is None)
    assert words is None or words in gate.reason


def test_a_boolean_at_every_step_is_a_count_with_no_known_maximum():
    env = gym.wrappers.TimeLimit(Days(), 5)
    env.unwrapped.step = lambda action: (np.float32([0]), 0.0, False, False, {"crash": False})
    assert not gates.require(on(env), Requirement.parse("sum/crash<=0.1")).is_passed


def test_an_ordinary_last_episode_is_finished_although_the_steps_have_run_out():
    env = Days()
    env.step = lambda action: (np.float32([0]), 1.0, env.np_random.random() < 1 / 50, False, {})
    results = [evaluate(Controller(lambda obs: 0), env, critic=None, n_steps=400, seed=seed) for seed in range(40)]
    assert all(result.samples.measures["mean_reward"].is_complete for result in results)


def test_only_a_boolean_is_a_rate():
    result = on(Days(), info_keywords=["crash", "kw"])
    passed = {
        key: gates.require(result, Requirement.parse(f"{key}<=0.1")).is_passed
        for key in result.samples.measures
        if "/" in key
    }
    assert passed == {"info/crash": True, "sum/crash": True, "info/kw": False, "sum/kw": False}


def test_the_gate_gives_the_bound_that_the_report_gives():
    result = on(Days())
    bound = result.metrics["mean_reward_at_least"]
    for threshold, is_passed in ((bound - 1e-6, True), (bound + 1e-6, False)):
        assert gates.require(result, Requirement("mean_reward", ">=", threshold)).is_passed == is_passed


@pytest.mark.parametrize(
    ("limit", "n", "status", "words"),
    [
        ("mean_reward>=80", 40, Status.PASSED, "if no episode can be below 0"),
        ("mean_reward<=120", 40, Status.PASSED, "could go unnoticed"),
        ("mean_reward>=150", 40, Status.FAILED, "clearly too low"),
        ("mean_reward<50", 40, Status.FAILED, "clearly too high"),
        ("mean_reward>=99", 40, Status.TOO_FEW_EPISODES, "Run more episodes"),
        ("mean_reward>=10", 5, Status.TOO_FEW_EPISODES, "needs 10"),
    ],
)
def test_a_clear_failure_is_told_from_too_few_episodes(limit, n, status, words):
    gate = gates.require(scored(100 + LUCK[:n]), Requirement.parse(limit))
    assert (gate.status, words in gate.reason) == (status, True)


def test_team_mates_are_one_episode_of_evidence():
    limit = Requirement.parse("success_rate>=0.9")
    assert check_requirement(limit, Sample(np.ones(40), is_rate=True)) is Status.PASSED
    assert check_requirement(limit, Sample(np.ones(40), np.arange(40) // 4, is_rate=True)) is Status.TOO_FEW_EPISODES


@pytest.mark.parametrize(
    ("lead", "n", "by", "status"),
    [
        (5, 40, "mean_reward", Status.PASSED),
        (0, 40, "mean_reward", Status.PASSED),
        (-5, 40, "mean_reward", Status.FAILED),
        (5, 40, "min:mean_reward", Status.FAILED),
        (5, 5, "mean_reward", Status.TOO_FEW_EPISODES),
        (-5, 5, "mean_reward", Status.TOO_FEW_EPISODES),
    ],
)
def test_no_worse_than_needs_a_verdict_of_compare(lead, n, by, status):
    assert gates.no_worse_than(scored(LUCK[:n] + lead), scored(LUCK[:n]), "old", Criterion.parse(by)).status is status


def test_what_cannot_be_judged_is_an_error_and_no_failed_gate():
    with pytest.raises(InputError, match="did you mean 'cost'"):
        gates.require(scored(LUCK, {"sum/cost": LUCK}), Requirement.parse("sum/costs<=3"))
    with pytest.raises(InputError, match="different environments"):
        gates.no_worse_than(scored(LUCK), scored(LUCK, identity=with_gravity(2)), "old", Criterion("mean_reward"))


@pytest.mark.parametrize(("n", "cost", "is_passed"), [(20, 0, False), (20, 1, False), (150, 0, True)])
def test_costs_of_zero_on_both_sides_need_150_episodes(n, cost, is_passed):
    agent, reference = (scored(np.ones(n), {"sum/cost": np.append(np.zeros(n - 1), x)}) for x in (cost, 0))
    assert gates.no_worse_than(agent, reference, "old", Criterion.parse("min:sum/cost")).is_passed == is_passed


def test_a_few_catastrophes_do_not_hide_in_the_noise():
    agent = scored(100 + np.append(LUCK[:38], [-5000, -5000]), seed=1)
    gate = gates.no_worse_than(agent, scored(100 + LUCK), "old", Criterion("mean_reward"))
    assert not gate.is_passed and "large loss" in gate.reason


def diagnosed(*findings, checks_run=("a", "b"), **metrics):
    result = scored(LUCK, findings=findings)
    return gates.no_problem(dataclasses.replace(result, checks_run=checks_run, metrics=result.metrics | metrics))


def test_only_a_problem_fails_a_complete_diagnosis():
    gate = diagnosed(caution("few-episodes", "Few."))
    assert gate.is_passed and "2 checks ran" in gate.reason
    gate = diagnosed(problem("constant-action", "Left.", "Train."))
    assert not gate.is_passed and "constant-action" in gate.reason


def test_a_diagnosis_that_crashed_or_had_no_data_fails():
    assert not diagnosed(note("no-diagnosis", "It raised.")).is_passed
    assert not diagnosed(checks_run=()).is_passed
    assert not diagnosed(n_steps=20, n_episodes=20).is_passed
    assert not diagnosed(n_steps=200, n_episodes=1).is_passed
    assert diagnosed(n_steps=3000, n_episodes=3).is_passed
