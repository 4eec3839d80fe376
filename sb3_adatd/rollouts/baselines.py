"""Baselines: episodes of random actions and of the best constant action, to compare an agent's reward with."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_adatd.agents.agent import Agent, NoPolicy
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.preprocessing import Preprocessing
from sb3_adatd.errors import InputError
from sb3_adatd.isolation.worker import heartbeat
from sb3_adatd.rollouts.budget import GivenResets, Starts, StepBudget, derive_seed
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.rollouts.collect import Collector
from sb3_adatd.rollouts.opening import OpenEnvs, runs_with_envs
from sb3_adatd.rollouts.pools import EnvPool

#: Random actions get about this many steps. Choosing the constant action gets half as many, and so does scoring it.
BASELINE_STEPS = 2000
#: A baseline that is compared with the agent runs 10 episodes, or as few as 5 if 10 do not fit in ``BASELINE_STEPS``.
_MIN_EPISODES, _PREFERRED_EPISODES = 5, 10
_MAX_CONSTANT_ACTIONS = 8
#: Old environments used the largest float32 to mean "no bound".
_UNBOUNDED = 1e30


@dataclass(frozen=True, kw_only=True)
class Baselines:
    """
    The episodes of the baselines, or the reason why there are none.

    :param constant: the episodes on which the best constant action was scored
    :param trials: for each constant action that was tried, the episodes on which the best was chosen. For continuous
        actions, the first is the action nearest to zero
    :param why_none: part of a sentence
    :param has_failed: the environment raised an error during the baselines
    """

    random: EpisodeBuffer | None = None
    constant: EpisodeBuffer | None = None
    constant_action: np.ndarray | None = None
    trials: list[EpisodeBuffer] = field(default_factory=list)
    why_none: str | None = None
    has_failed: bool = False

    @property
    def n_steps(self) -> int:
        """The number of environment steps that the baselines took."""
        return sum(buffer.n_steps for buffer in (self.random, self.constant, *self.trials) if buffer is not None)


def why_no_baselines(envs: OpenEnvs, is_safe: bool) -> str | None:
    """
    Return why the config excludes the baselines, or ``None`` if they should run.

    :param is_safe: the environment is known not to be real hardware
    """
    config = envs.config
    if config.baselines is not None:
        return None if config.baselines else "they were switched off; pass `baselines=True`"
    if not config.diagnose:
        reason = "the diagnosis is switched off"
    elif config.n_eval_episodes is not None:
        reason = "`n_eval_episodes` or `resets` fixes the episodes"
    elif not is_safe:
        reason = "a custom environment receives random actions only on request"
    elif envs.shows_episodes:
        reason = "their episodes would appear in the environment's log or window"
    else:
        return None
    return f"{reason}; pass `baselines=True`"


def run_baselines(envs: OpenEnvs, buffer: EpisodeBuffer | None = None, **options: Any) -> Baselines:
    """
    Run the baselines of an evaluation. An error of the environment is returned as ``Baselines.why_none``.

    :param buffer: the agent's episodes, which determine the defaults
    :param options: fields of ``BaselineRunner``
    """
    defaults = {"n_steps": min(BASELINE_STEPS, envs.config.n_steps or BASELINE_STEPS)}
    if buffer is not None:
        defaults["max_steps"] = max(2 * buffer.n_steps, BaselineRunner.max_steps)
        defaults["episode_length"] = int(buffer.lengths.max(initial=0))
        defaults["uses_step_rewards"] = buffer.uses_step_rewards
    return _run_baselines(envs, defaults | options)


@runs_with_envs
def _run_baselines(envs: OpenEnvs, options: dict[str, Any]) -> Baselines:
    agent = envs.agent
    runner = BaselineRunner(
        envs.pool, envs.starts, envs.seed, uses_masks=agent.needs_masks, like_sb3=not agent.is_foreign, **options
    )
    try:
        return runner.run()
    except Exception as error:  # an environment may reject an action that the agent never takes
        return Baselines(why_none=f"random or constant actions raised {type(error).__name__}: {error}", has_failed=True)


@dataclass
class BaselineRunner:
    """
    Runs the baselines on a pool. It needs no agent, and does not catch the environment's errors.

    :param starts: how the pool is reset. Each stage gets its own seeds, or its own part of the user's ``resets``
    :param n_steps: the approximate number of steps for random actions. The constant actions get as many again
    :param max_steps: the hard limit for each stage, however long its episodes are
    :param episode_length: the length of a long episode, if the environment has no known time limit
    :param uses_masks: ask for action masks, even if the environment does not appear to have any
    :param uses_step_rewards: see ``EpisodeBuffer``
    :param like_sb3: see ``SimplePolicy``
    :param interrupt: see ``Budget``
    :param on_step: called before each step
    """

    pool: EnvPool
    starts: Starts
    seed: int
    n_steps: int = BASELINE_STEPS
    max_steps: int = 10 * BASELINE_STEPS
    episode_length: int = 0
    uses_masks: bool = False
    uses_step_rewards: bool = False
    like_sb3: bool = True
    interrupt: Callable[[], bool] | None = None
    on_step: Callable[[], None] = heartbeat

    def run(self) -> Baselines:
        """Run random actions, and then the constant actions."""
        return self.add_constant(Baselines(random=self.run_random()))

    def run_random(self) -> EpisodeBuffer:
        """Run uniformly random actions."""
        return self.collect(None, self._starts(1), self.n_steps, self._min_episodes, max(self.n_steps // 5, 300))

    def add_constant(self, baselines: Baselines) -> Baselines:
        """Choose the best constant action on some episodes, and score it on others, so that its score is unbiased."""
        actions = constant_actions(self.pool.action_space, self.like_sb3)
        trials: list[EpisodeBuffer] = []
        for action in actions:
            if sum(trial.n_steps for trial in trials) >= self.max_steps or (self.interrupt and self.interrupt()):
                break
            n_steps = self.n_steps // (2 * len(actions))
            trials.append(self.collect(action, self._starts(2), n_steps, 1, max_episodes=20))
        rewards = {k: trial.mean_reward for k, trial in enumerate(trials) if trial.has_mean_reward}
        starts = self._starts(3)
        if not rewards or (isinstance(starts, GivenResets) and not starts.resets):
            return dataclasses.replace(baselines, trials=trials)
        best = actions[max(rewards, key=rewards.__getitem__)]
        constant = self.collect(best, starts, self.n_steps // 2, self._min_episodes, max(self.n_steps // 10, 100))
        return dataclasses.replace(baselines, trials=trials, constant=constant, constant_action=best)

    def collect(
        self, action: np.ndarray | None, starts: Starts, n_steps: int, min_episodes: int, max_episodes: int
    ) -> EpisodeBuffer:
        """
        Collect about ``n_steps`` steps of one baseline.

        :param action: the constant action, or ``None`` for random actions
        """
        pool = self.pool
        if isinstance(starts, GivenResets):
            min_episodes = max_episodes = len(starts.resets)
        longest = pool.env_info.time_limit or max(self.episode_length, self.n_steps // 2)
        n_rounds = -(-min_episodes // pool.size) * pool.size if pool.lockstep else min_episodes
        encoder = Encoder.of(NoPolicy(), pool.observation_space, Preprocessing()).without_critic()
        max_steps = min(2 * n_steps + n_rounds * longest, self.max_steps, encoder.max_steps)
        budget = StepBudget(max(n_steps, 1), min_episodes, max_episodes, max_steps=max_steps, interrupt=self.interrupt)
        policy = SimplePolicy(pool.action_space, action, self.seed, self.like_sb3)
        no_policy: Any = NoPolicy()
        uses_masks = self.uses_masks or pool.env_info.has_masks
        agent = Agent("a baseline", no_policy, None, 0, predict=policy.predict, is_foreign=True, takes_masks=uses_masks)
        collector = Collector(agent, pool, encoder, starts, deterministic=True, seed=self.seed)
        collector.run(budget, lambda fraction_done: self.on_step())
        return collector.to_buffer(self.uses_step_rewards).without_details()

    @property
    def _min_episodes(self) -> int:
        length = self.episode_length or self.pool.env_info.time_limit or 1
        return min(max(BASELINE_STEPS // length, _MIN_EPISODES), _PREFERRED_EPISODES)

    def _starts(self, stage: int) -> Starts:
        """Return the starts for random actions (1), for trying the constant actions (2), or for the best one (3)."""
        if not isinstance(self.starts, GivenResets):
            return self.starts.with_seed(derive_seed(self.seed, stage))
        resets = self.starts.resets
        others = [reset for number, reset in enumerate(resets) if number % 4]
        return GivenResets({1: resets, 2: resets[::4], 3: others}[stage])


class SimplePolicy:
    """
    A constant or uniformly random policy, for every action space that SB3 supports. It respects action masks.

    :param constant: ``None`` means random actions. If a mask forbids the constant, the next legal action is taken
    :param like_sb3: send actions as an SB3 policy does, which ignores the space's ``start`` and sends floats for
        ``MultiBinary`` and for an integer ``Box``. Otherwise every action is an element of the space
    """

    def __init__(self, space: spaces.Space, constant: np.ndarray | None, seed: int, like_sb3: bool = True) -> None:
        self._space = space
        self._constant = constant
        self._rng = np.random.default_rng(seed)
        self._dtype = _action_dtype(space, like_sb3)
        self._choices = None if isinstance(space, spaces.Box) else _choices(space, like_sb3)

    def predict(self, observations: Any, *, action_masks: np.ndarray | None = None, **_: Any) -> tuple[Any, None]:
        """Return one action for each observation, like SB3's ``predict``."""
        n = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        if action_masks is not None and self._choices is not None:
            actions = self._legal_actions(action_masks.reshape(n, -1).astype(bool), *self._choices)
        elif self._constant is not None:
            actions = np.repeat(self._constant[None], n, axis=0)
        elif self._choices is not None:
            firsts, counts = self._choices
            actions = firsts + counts * self._rng.random((n, len(counts))) // 1
        else:
            actions = self._random_box_actions(n)
        return actions.reshape(n, *self._space.shape or ()).astype(self._dtype), None

    def _random_box_actions(self, n: int) -> np.ndarray:
        low, high = _finite_bounds(self._space)
        if self._dtype.kind != "f":
            return self._rng.integers(low.astype(int), high.astype(int), (n, *low.shape), endpoint=True)
        return low + (high - low) * self._rng.random((n, *low.shape))

    def _legal_actions(self, masks: np.ndarray, firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Choose within masks in sb3-contrib's layout, which concatenates the choices of each action dimension."""
        columns = []
        for dimension, allowed in enumerate(np.split(masks, np.cumsum(counts)[:-1], axis=1)):
            first, count = firsts[dimension], counts[dimension]
            if self._constant is None:
                ranks = self._rng.random(allowed.shape)
            else:
                ranks = (np.arange(count) + first - self._constant.flat[dimension]) % count
            columns.append(first + np.where(allowed, ranks, np.inf).argmin(axis=1))
        return np.column_stack(columns)


def constant_actions(space: spaces.Space, like_sb3: bool = True) -> list[np.ndarray]:
    """Return the constant actions to try: a few discrete actions, or zero, the middle and the bounds of a ``Box``."""
    if isinstance(space, spaces.Box):
        low, high = _finite_bounds(space)
        candidates = [np.clip(0, low, high), (low + high) / 2, low, high]
    else:
        firsts, counts = _choices(space, like_sb3)
        shares = np.linspace(0, 1, min(counts.max(), _MAX_CONSTANT_ACTIONS))
        candidates = [firsts + np.round(share * (counts - 1)) for share in shares]
    dtype = _action_dtype(space, like_sb3)
    actions = [np.asarray(candidate).reshape(space.shape or ()).astype(dtype) for candidate in candidates]
    return list({action.tobytes(): action for action in actions}.values())


def _action_dtype(space: spaces.Space, like_sb3: bool) -> np.dtype:
    if not like_sb3:
        return np.dtype(space.dtype)
    if isinstance(space, spaces.Box):  # SB3 clips float32 actions to the bounds, which may promote the dtype
        return np.result_type(np.float32, space.low.dtype)
    return np.dtype(np.float32 if isinstance(space, spaces.MultiBinary) else np.int64)


def _finite_bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of a ``Box``. A missing bound is replaced by the range of a new policy's actions."""
    low, high = space.low.astype(float), space.high.astype(float)
    low = np.where(low > -_UNBOUNDED, low, np.minimum(high - 2, -1))
    return low, np.where(high < _UNBOUNDED, high, np.maximum(low + 2, 1))


def _choices(space: spaces.Space, like_sb3: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the first value and the number of values of each dimension of a discrete action."""
    if isinstance(space, spaces.MultiBinary):
        size = int(np.prod(space.shape))
        return np.zeros(size, dtype=int), np.full(size, 2)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        raise InputError(f"SB3 does not support {type(space).__name__} action spaces.")
    counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).astype(int)
    return np.zeros_like(counts) if like_sb3 else np.ravel(space.start).astype(int), counts
