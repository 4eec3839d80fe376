"""Each mistake gets its own code, and what only looks like one does not."""

import itertools
import json
import os
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.utils import set_random_seed

from scripts.broken_tasks import broken
from scripts.broken_tasks.broken import MISTAKES, SOUND
from scripts.broken_tasks.sound import Ledge, Puck, Tank
from tests.env_check.checking import OWN_CODES, found, own_findings, problems, quick_check

OWN = [name for name, mistake in MISTAKES.items() if mistake.code in OWN_CODES - {"never-ends"}]
SHARED = ["the time limit says `terminated`", "the real end says `truncated`", "observations up to 50,000"]


@pytest.mark.parametrize("name", OWN)
def test_a_mistake_gets_its_own_code_and_no_other(name):
    code, make = MISTAKES[name]
    assert own_findings(quick_check(make(), n_steps=1200)) == {code: "problem"}


@pytest.mark.parametrize(
    "name", [*SHARED, "a fall costs less than walking on", "staying is rewarded more than arriving"]
)
def test_the_checks_of_an_evaluation_run_too(name):
    code, make = MISTAKES[name]
    assert found(quick_check(make, n_steps=4000), code).severity == "problem"


@pytest.mark.parametrize("name", SOUND)
def test_a_correct_env_has_no_problem(name):
    check = quick_check(SOUND[name], n_steps=3000)
    assert problems(check) == []
    assert not OWN_CODES & {*check.skipped_checks, *(one.code for one in check.findings)}


def test_what_depends_on_the_algorithm_or_on_chance_is_a_caution():
    class Unpaid(Tank):
        def reward(self):
            return 0.0

    for make, code in ((broken.Revolutions, "actions-unscaled"), (Unpaid, "no-reward-signal")):
        check = quick_check(make, n_steps=2400)
        assert found(check, code).severity == "caution"
        assert problems(check) == []


# The interface


def test_all_that_check_env_says_is_kept():
    class Both(broken.DoublePrecision, broken.Revolutions):
        pass

    with pytest.warns(UserWarning) as warned, pytest.raises(AssertionError) as raised:
        check_env(Both())
    finding = found(quick_check(Both()), "breaks-interface")
    assert str(raised.value) in finding.message
    assert finding.evidence["warnings"] == [str(one.message) for one in warned]


def test_numpys_scalars_are_a_caution_and_hide_no_other_error():
    class Scalars(Tank):
        def step(self, action):
            observation, reward, terminated, truncated, _ = super().step(action)
            return observation, np.float32(reward), np.bool_(terminated), truncated, self.info

    for Scalars.info, severity in (({}, "caution"), ([], "problem")):
        finding = found(quick_check(Scalars), "breaks-interface")
        assert finding.severity == severity
        assert "must be a float" in finding.message


def test_a_box_that_is_left_only_later_is_a_caution():
    env = Puck()
    env.observation_space = spaces.Box(-3, 3, (2,), np.float32)
    finding = found(quick_check(env), "breaks-interface")
    assert finding.severity == "caution"
    assert "observation[0] reached" in finding.message


@pytest.mark.parametrize(
    ("space", "value"),
    [
        (spaces.Box(0, 13, (1,), np.float32), lambda cell: np.array([cell + 0.1])),
        (spaces.Box(0, 13, (1,), np.float32), lambda cell: np.array([cell])),
        (spaces.Box(0, 13, (1,), np.uint8), lambda cell: np.array([cell], float)),
        (spaces.MultiBinary(13), lambda cell: np.eye(13)[cell]),
        (spaces.Discrete(13), float),
        (spaces.Dict(cell=spaces.Box(0, 13, (1,), np.int32)), lambda cell: {"cell": np.array([cell], np.int64)}),
    ],
)
def test_a_dtype_that_sb3_casts_without_loss_is_a_caution(space, value):
    def make():
        env = Ledge()
        return gym.wrappers.TransformObservation(env, lambda _: value(env.cell), space)

    with pytest.raises(AssertionError):
        check_env(make())
    policy = "MultiInputPolicy" if isinstance(space, spaces.Dict) else "MlpPolicy"
    PPO(policy, make(), n_steps=16, batch_size=16, n_epochs=1).learn(16)
    assert own_findings(quick_check(make)) == {"breaks-interface": "caution"}


def test_a_dtype_that_overflows_is_a_problem():
    env = gym.wrappers.TransformObservation(
        Tank(), lambda x: (x * 9000).astype(int), spaces.Box(0, 255, (1,), np.uint8)
    )
    assert own_findings(quick_check(env)) == {"breaks-interface": "problem"}


class OldReset(Tank):
    def reset(self):
        return super().reset()[0]


class VectorReward(Tank):
    def reward(self):
        return np.ones(2)


def with_space(name, space):
    env = Tank()
    setattr(env, name, space) if space is not None else delattr(env, name)
    return env


@pytest.mark.parametrize(
    "make",
    [
        OldReset,
        VectorReward,
        partial(with_space, "observation_space", None),
        partial(with_space, "observation_space", spaces.Box(0, 1, (3,))),
        partial(with_space, "observation_space", spaces.Text(5)),
        partial(with_space, "action_space", spaces.Dict({"pump": spaces.Discrete(2)})),
    ],
)
def test_an_env_that_cannot_run_lists_the_skipped_checks(make):
    check = quick_check(make)
    assert own_findings(check) == {"breaks-interface": "problem"}
    assert {"actions-ignored", "not-finite", "seed-ignored", "hidden-state"} <= check.skipped_checks.keys()
    assert "breaks-interface" in str(check)


# Failures


def repeat(env, evidence):
    env.reset(seed=evidence["seed"])
    return [env.step(np.array(action, evidence["action_dtype"])) for action in evidence["actions"]]


class Overflows(Tank):
    def reward(self):
        return float(np.linspace(0, 1, 10).take(int(10 * self.level)))  # the line that raises


def test_a_crash_comes_with_its_line_and_the_way_to_repeat_it():
    check = quick_check(gym.wrappers.TimeLimit(Overflows(), 80))
    finding = found(check, "step-raises")
    assert "test_mistakes.py, in reward" in finding.message
    assert "# the line that raises" in finding.message
    assert finding.evidence["repeats"] is True
    with pytest.raises(IndexError):
        repeat(Overflows(), json.loads(json.dumps(finding.evidence)))
    repeat(Overflows(), finding.evidence | {"actions": finding.evidence["actions"][:-1]})


def test_a_nan_comes_with_its_line_and_the_way_to_repeat_it():
    finding = found(quick_check(broken.DividesByLevel), "not-finite")
    assert "np.float64(self.level)" in finding.message
    with np.errstate(all="ignore"):
        rewards = [step[1] for step in repeat(broken.DividesByLevel(), finding.evidence)]
    assert np.isfinite(rewards).tolist() == [True] * (len(rewards) - 1) + [False]


def test_a_rare_bad_start_is_found_though_episodes_are_long():
    class RareNan(Tank):
        def first_level(self):
            return np.nan if self.np_random.random() < 0.05 else 0.5

    evidence = found(quick_check(RareNan(limit=2000), n_steps=4000), "not-finite").evidence
    assert np.isnan(RareNan().reset(seed=evidence["seed"])[0])


def test_a_number_that_float32_cannot_hold_is_not_finite():
    class Explodes(Tank):
        def reward(self):
            return -(10.0**self.t)

    assert len(found(quick_check(Explodes), "not-finite").evidence["actions"]) == 39


def test_a_crash_that_depends_on_the_global_generators_says_to_seed_them():
    class Unlucky(Tank):
        def leak(self):
            return 0.01 / int(np.random.rand() > 0.05)

    check = quick_check(Unlucky)
    finding = found(check, "step-raises")
    assert f"set_random_seed({finding.evidence['global_seed']})" in finding.message
    set_random_seed(finding.evidence["global_seed"])
    with pytest.raises(ZeroDivisionError):
        repeat(Unlucky(), finding.evidence)


def test_a_crash_in_the_second_episode_is_traced_to_the_first():
    class ReadsOn(Tank):
        row = 0

        def leak(self):
            self.row += 1
            return ([0.01] * 80)[self.row - 1]

    check = quick_check(ReadsOn, n_steps=4000)
    assert own_findings(check) == {"step-raises": "problem", "reset-leaks": "problem"}
    assert "earlier episodes" in found(check, "step-raises").message


@pytest.mark.parametrize(
    ("is_legal", "needs_masks"),
    [
        (lambda env, action: env.t < 3 or action != 0, True),
        (lambda env, action: False, False),
        (lambda env, action: env.t < 3, False),
    ],
    ids=["one action fails", "every action fails", "every action fails at step 3"],
)
def test_masks_are_suggested_only_if_another_action_works(is_legal, needs_masks):
    class Strict(Ledge):
        def move(self, action):
            assert is_legal(self, action)
            return super().move(action)

    assert ("MaskablePPO" in found(quick_check(Strict), "step-raises").cure) is needs_masks


def test_a_reset_that_raises_is_a_finding():
    class NoFile(Tank):
        def first_level(self):
            return float(open("levels.txt").read())

    check = quick_check(NoFile)
    assert own_findings(check) == {"step-raises": "problem"}
    assert "reset() raised FileNotFoundError" in found(check, "step-raises").message


def test_the_other_checks_go_on_after_a_crash():
    class SomeStartsCrash(broken.Millilitres):
        def flow(self, action):
            assert self.t > 1 or self.level > 0.35
            return 0.0

    codes = {one.code for one in problems(quick_check(SomeStartsCrash, n_steps=2000))}
    assert codes == {"step-raises", "actions-ignored", "observations-unscaled"}


def test_a_crash_is_not_taken_for_the_end_of_an_episode():
    check = quick_check(broken.PastTheData, n_steps=2000)
    assert [one.code for one in problems(check)] == ["step-raises"]
    assert check.metrics["n_episodes"] == 0
    assert "baseline/random" not in check.metrics


# Seeds and resets


def test_it_says_whether_seeding_the_global_generators_removes_the_difference():
    class Both(broken.GlobalRandom, broken.OwnGenerator):
        pass

    for make, is_cured in ((broken.GlobalNumPy, True), (broken.OwnGenerator, False), (Both, False)):
        finding = found(quick_check(make), "seed-ignored")
        assert finding.evidence["is_cured_by_global_seeds"] is is_cured
        assert ("Seeding them removes" in finding.message) is is_cured


def test_a_constant_seed_is_a_caution():
    class Always42(Tank):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=42)

    assert own_findings(quick_check(Always42)) == {"seed-ignored": "caution"}


class SamplesItsSpace(Tank):
    def first_level(self):
        return float(self.observation_space.sample()[0])


class CountsAndDraws(Tank):
    n_steps = 0

    def leak(self):
        self.n_steps += 1
        return os.urandom(1)[0] / 25_500


class SeedsOnlyOnce(Tank):
    rng = None

    def first_level(self):
        self.rng = self.rng or np.random.default_rng(1)
        return self.rng.uniform(0.2, 0.8)


@pytest.mark.parametrize("make", [SamplesItsSpace, CountsAndDraws, SeedsOnlyOnce])
def test_chance_is_not_taken_for_a_leak(make):
    assert own_findings(quick_check(make)) == {"seed-ignored": "problem"}


class HourOfDay(Tank):
    hour = 0

    def reward(self):
        self.hour = (self.hour + 1) % 23
        return super().reward() + np.sin(2 * np.pi * self.hour / 23)


class LastError(Tank):
    error = 0.0

    def reward(self):
        before, self.error = self.error, abs(self.level - 0.5)
        return before - self.error


class AfterArriving(Ledge):
    """Arriving changes the step reward of all later episodes."""

    def step(self, action):
        step = super().step(action)
        self.step_reward = -0.3 if self.cell >= self.width else self.step_reward
        return step


def in_its_class():
    class Log(Tank):
        levels = []  # noqa: RUF012

        def reward(self):
            self.levels.append(self.level)
            return super().reward() - len(self.levels) / 1000

    return Log()


@pytest.mark.parametrize("make", [HourOfDay, LastError, AfterArriving, in_its_class])
def test_a_leak_is_not_taken_for_chance(make):
    assert own_findings(quick_check(make)) == {"reset-leaks": "problem"}


def test_a_leak_is_found_beside_an_unseeded_generator():
    class Both(broken.GlobalRandom, LastError):
        pass

    assert own_findings(quick_check(Both)) == {"reset-leaks": "problem", "seed-ignored": "problem"}


def test_going_through_levels_in_turn_is_only_a_caution():
    class InTurn(Tank):
        n_resets = 0

        def first_level(self):
            self.n_resets += 1
            return 0.2 + 0.1 * (self.n_resets % 7)

    assert own_findings(quick_check(InTurn)) == {"reset-leaks": "caution"}


def test_a_physics_engines_memory_is_no_problem():
    pytest.importorskip("Box2D")
    assert problems(quick_check("BipedalWalkerHardcore-v3", n_steps=300)) == []


class CyclesWithResets(Puck):
    """As a physics engine does that hands out its slots in turn."""

    def __init__(self, cycle):
        super().__init__()
        self.cycle = itertools.cycle(cycle)

    def first_state(self):
        return super().first_state() + np.array([0, next(self.cycle)])


@pytest.mark.parametrize("cycle", [(0, 0.1), (0, 0.1, 0.2), (0, 0, 0.1), (0, 0.1, 0.1, 0.2)])
def test_state_that_cycles_with_the_resets_is_not_blamed_on_a_generator(cycle):
    assert list(own_findings(quick_check(CyclesWithResets(cycle)))) == ["reset-leaks"]


class KeepsStatistics(Tank):
    n_steps = 0

    def step(self, action):
        self.n_steps += 1
        return *super().step(action)[:4], {"n_steps": self.n_steps}


class SeedsNumPy(broken.GlobalNumPy):
    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.seed(seed)
        return super().reset(seed=seed)


class OneBuffer(Puck):
    def observe(self):
        self.buffer = getattr(self, "buffer", np.zeros(2, np.float32))
        self.buffer[:] = self.state
        return self.buffer


def normalized():
    return gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(Tank()))


# Actions


class OnlyTheFirstCounts(Tank):
    """And it shows only in the last reward."""

    def flow(self, action):
        self.bet = float(action[0]) if self.t == 1 else self.bet
        return 0.0

    def reward(self):
        return self.bet * (self.t == self.limit)


class NeedsASteadyPush(Tank):
    push = 0.0

    def flow(self, action):
        self.push = (self.t > 1) * self.push * 0.9 + 0.1 * float(action[0])
        return float(abs(self.push) > 0.9)


class OneUsefulAction(Ledge):
    def __init__(self):
        super().__init__()
        self.action_space = spaces.Discrete(30)

    def move(self, action):
        return int(action == 11)


class ChangesItsAction(Tank):
    def flow(self, action):
        action *= 0.5
        return float(action[0])


@pytest.mark.parametrize(
    "make",
    [
        *(KeepsStatistics, SeedsNumPy, OneBuffer, normalized),
        *(OnlyTheFirstCounts, NeedsASteadyPush, OneUsefulAction, ChangesItsAction),
    ],
)
def test_what_only_looks_like_a_mistake_is_not_accused(make):
    check = quick_check(make, n_steps=2000)
    assert own_findings(check) == {}
    assert not OWN_CODES & check.skipped_checks.keys()


def test_an_episode_too_long_to_compare_is_skipped_and_not_accused():
    check = quick_check(gym.wrappers.TimeLimit(OnlyTheFirstCounts(limit=3000), 3000))
    assert own_findings(check) == {}
    assert "increase `n_steps`" in check.skipped_checks["actions-ignored"]


@pytest.mark.parametrize("noisy", [broken.GlobalNumPy, broken.OwnGenerator])
def test_unseeded_noise_does_not_hide_ignored_actions(noisy):
    class Both(broken.WholeLitres, noisy):
        pass

    assert own_findings(quick_check(Both)) == {"seed-ignored": "problem", "actions-ignored": "problem"}


# Ends


@pytest.fixture
def short_wait(monkeypatch):
    monkeypatch.setattr("sb3_adatd.env_check.stages._MAX_WAIT_STEPS", 3000)
    monkeypatch.setattr("sb3_adatd.env_check.findings.ENDLESS_STEPS", 3000)


@pytest.mark.slow
def test_no_end_is_a_problem():
    assert own_findings(quick_check(Tank(limit=np.inf))) == {"never-ends": "problem"}


def test_a_long_episode_is_waited_for(short_wait):
    assert own_findings(quick_check(Tank(limit=2500))) == {}
    assert own_findings(quick_check(Tank(limit=3500))) == {"never-ends": "problem"}
    assert own_findings(quick_check(gym.wrappers.TimeLimit(Tank(limit=np.inf), 10**6))) == {}


def test_an_end_that_only_random_actions_miss_is_a_caution(short_wait):
    class EndsAtSpeed(Puck):
        def step(self, action):
            observation, reward, *_ = super().step(action)
            return observation, reward, bool(abs(observation[1]) > 3.5), False, {}

    assert own_findings(quick_check(EndsAtSpeed)) == {"never-ends": "caution"}


class Fountain(Ledge):
    """The left end gives ``tip`` at every step, and the time limit is not tested there."""

    def __init__(self, tip):
        super().__init__()
        self.tip = tip

    def step(self, action):
        if self.cell + self.move(action) > 0:
            return super().step(action)
        self.cell = 0
        return self.observe(), self.tip, False, False, {}


@pytest.mark.parametrize(
    ("tip", "expected"), [(1.0, {"never-ends": "problem"}), (0.001, {"never-ends": "caution"}), (-1.0, {})]
)
def test_an_endless_constant_action_is_judged_by_its_reward(short_wait, tip, expected):
    check = quick_check(Fountain(tip), n_steps=2000)
    assert own_findings(check) == expected
    assert "TimeLimit(env" in str(check)


def test_a_constant_action_with_a_long_episode_is_waited_for(short_wait):
    class Limited(Fountain):
        def step(self, action):
            self.n_steps = (self.t > 0) * getattr(self, "n_steps", 0) + 1
            observation, reward, terminated, truncated, info = super().step(action)
            return observation, reward, terminated, truncated or self.n_steps >= 2500, info

    check = quick_check(Limited(1.0), n_steps=2000)
    assert "never-ends" not in own_findings(check)
    assert "TimeLimit(env" not in str(check)


def test_a_series_that_every_episode_replays_is_reported():
    class Prices(Puck):
        series = np.random.default_rng(0).normal(size=51)

        def observe(self):
            return np.float32([self.series[self.t], self.state[0]])

    assert found(quick_check(Prices, n_steps=6000), "replayed-data")
