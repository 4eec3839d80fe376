"""
Controlled experiments on an environment, which need no agent.

Seeded episodes are run again with the same actions, to see whether they repeat, and with other actions, to see whether
actions have an effect. If an episode does not repeat, more replays find the cause: a random generator that the seed
does not reach, or state left by earlier episodes. ``experiments_checks.py`` turns the results into findings.
"""

import contextlib
import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_adatd.agents.preprocessing import PLAIN, Preprocessing, parts_of
from sb3_adatd.envs.seeding import reseed_copies
from sb3_adatd.isolation import preserve_state
from sb3_adatd.isolation.references import held_by
from sb3_adatd.isolation.worker import heartbeat
from sb3_adatd.rollouts.baselines import SimplePolicy, constant_actions
from sb3_adatd.rollouts.budget import derive_seed
from sb3_adatd.rollouts.opening import OpenEnvs, runs_with_envs
from sb3_adatd.rollouts.pools import EnvPool
from sb3_adatd.rollouts.recording import ObservationReader

#: Returns False once an experiment must stop. It is called before every step.
KeepGoing = Callable[[], bool]

#: The budget of ``run_experiments``, with each reset counted as a step. A healthy environment needs about 1,000.
MAX_STEPS = 20_000
_RECORDED_STEPS = 400
_ACTION_TEST_STEPS = 5000
_MAX_EPISODE_LENGTH = 2000

#: With only two start states, an unseeded episode repeats half of the time. 16 episodes make that negligible.
_MIN_RECORDED_EPISODES = 16
_MAX_RECORDED_EPISODES = 64
#: The step budget is split over at least this many episodes. The remaining episodes get ``_SHORT_EPISODE`` steps.
_MIN_LONG_EPISODES = 3
_SHORT_EPISODE = 4

#: A generator is blamed if one of this many states changes the episode in ``_REQUIRED_CHANGES`` replays in a row.
_MAX_GENERATOR_STATES = 12
_REQUIRED_CHANGES = 5
_MIN_REPLAY_STEPS = 10
_CONSECUTIVE_REPLAYS = 24
_FULL_REPLAYS = 4
#: Von Neumann's ratio of squared successive differences to the variance is 2 ± 0.4 for 24 independent draws.
_MAX_DRIFT_RATIO = 0.7
#: These engines solve contacts in another order if their world outlives a reset, which changes the numbers slightly.
_STATEFUL_ENGINES = ("Box2D", "pybullet")

#: Most environments respond to an action at once, so the first comparison is short.
_FIRST_COMPARISON_STEPS = 8
_MIN_COMPARED_STEPS = 20
_MAX_COMPARED_SEEDS = 2000
#: Constant actions are moved just inside the bounds, because a cast to ``int`` still passes the bounds themselves.
_INSIDE_BOUNDS = 0.98

#: A larger array in an observation is compared by its sum and a checksum.
_MAX_COMPARED_VALUES = 1024
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-9
_ACTION_BATCH_SIZE = 128


@dataclass(frozen=True)
class Difference:
    """
    The first value that differs between two episodes with the same seed and actions.

    :param step: 0 for the reset
    :param column: the index of the value in a row of a trace
    :param name: for example ``observation[2]``
    :param values: the value in each episode, or ``None`` for a large array or an error
    :param began_as_rounding: earlier steps already differed by a rounding error
    """

    seed: int
    step: int
    column: int
    name: str
    values: tuple[float, float] | None
    began_as_rounding: bool


@dataclass
class ActionEffect:
    """
    The result of running the same seeds with different actions.

    :param is_continuous: the action space is a ``Box``
    :param has_effect: different actions gave different observations, rewards or episode ends
    :param has_effect_at_bounds: an action exactly on a bound of the ``Box`` did
    :param n_steps: the number of compared steps at which the two actions differed
    :param has_errors: the environment raised an error in some of the episodes
    :param tried_constants: every constant action was compared too
    :param covers_episodes: a comparison reached the end of an episode, where a delayed effect would show
    """

    is_continuous: bool
    has_effect: bool = False
    has_effect_at_bounds: bool = False
    n_steps: int = 0
    n_seeds: int = 0
    has_errors: bool = False
    tried_constants: bool = False
    covers_episodes: bool = False

    @property
    def is_conclusive(self) -> bool:
        """Whether an effect was found, or enough was compared to conclude that there is none."""
        return self.has_effect or (
            self.n_steps >= _MIN_COMPARED_STEPS and self.tried_constants and self.covers_episodes
        )


@dataclass
class Experiments:
    """
    The results of the experiments, as plain data.

    :param skip_reason: why the experiments could not be run, as part of a sentence
    :param n_replayed: the number of episodes that were run again, without those that failed at once
    :param difference: the first difference between an episode and its replay
    :param is_explained: the search for the cause of ``difference`` was completed
    :param uses_global_rng: episodes depend on the global generators of ``random``, NumPy or torch
    :param uses_own_rng: episodes depend on a generator that the environment holds and ``reset`` does not seed
    :param has_other_noise: episodes differ at random even with all those generators in the same state
    :param leak: a difference that earlier episodes caused
    :param start_advances: the start state changes with every reset, even if no step is taken
    :param has_physics_engine: the environment holds an engine whose state no ``reset`` may clear
    :param has_hidden_generators: the environment could not be inspected, so its generators could not be set
    :param constant_seed: the seed that every ``reset`` gives to ``np_random``, whatever its argument
    """

    skip_reason: str | None = None
    n_replayed: int = 0
    difference: Difference | None = None
    is_explained: bool = False
    uses_global_rng: bool = False
    uses_own_rng: bool = False
    has_other_noise: bool = False
    leak: Difference | None = None
    start_advances: bool = False
    has_physics_engine: bool = False
    has_hidden_generators: bool = False
    constant_seed: int | None = None
    action_effect: ActionEffect | None = None

    @property
    def is_repeatable(self) -> bool:
        """Whether an episode repeats once all generators are in the same state."""
        return self.difference is None or (self.is_explained and not (self.has_other_noise or self.leak))


@runs_with_envs
def run_experiments(
    envs: OpenEnvs, *, seed: int | None = None, consent: bool = False, keep_going: KeepGoing | None = None
) -> Experiments:
    """
    Test whether seeded episodes repeat and whether actions have an effect, in at most ``MAX_STEPS`` steps.

    The experiments send random and extreme actions and seeded resets, so run them after collecting episodes. An error
    in the environment is not raised: it becomes the reason why the experiments were skipped.

    :param envs: the open environments, of which the first is used
    :param seed: by default, the seed of the evaluation
    :param consent: the user allows such actions on their own environment object, which may be real hardware.
        ``baselines=True`` in the config allows them too
    :param keep_going: returns False to stop early. Checks without enough evidence are then skipped
    """
    pool = envs.pool
    if envs.is_users and not (consent or envs.config.baselines):
        return Experiments("it would send random actions to your own environment; pass `baselines=True`")
    if envs.config.resets is not None:
        return Experiments("it needs seeded resets, and `resets` fixes the start states")
    if pool.env_info.seeds_slowly:
        return Experiments("it needs many seeded resets, and each one loads the game again")
    keep_going = keep_going or (lambda: True)
    try:
        experimenter = Experimenter(pool, envs.seed if seed is None else seed, MAX_STEPS, not envs.agent.is_foreign)
        with experimenter.restoring_global_generators():
            experimenter.record(_RECORDED_STEPS, keep_going)
            experimenter.replay(keep_going, keep_going)
            experimenter.vary_actions(_ACTION_TEST_STEPS, _MAX_EPISODE_LENGTH, keep_going)
    except Exception as error:
        return Experiments(f"the experiments failed with {type(error).__name__}: {error}")
    return experimenter.results


@dataclass(frozen=True)
class _Trace:
    """
    One seeded episode, or its beginning.

    :param rows: one row for the reset and one per step: 0, the observation, the reward and the two flags. After an
        error, the last row is 1 followed by NaN
    :param has_ended: the environment ended the episode
    """

    seed: int
    actions: list[np.ndarray]
    rows: np.ndarray
    has_ended: bool

    @property
    def has_error(self) -> bool:
        return bool(self.rows[-1, 0])


class _OutOfBudgetError(Exception):
    """The search for a cause could not be completed."""


class Experimenter:
    """
    Runs the experiments on the first environment of a pool. Call ``record``, ``replay`` and ``vary_actions`` in order.

    The environment is not copied and none of its attributes is replaced, but its random generators are reseeded.

    :param max_steps: the limit on all steps and resets together
    :param like_sb3: see ``SimplePolicy``
    :ivar results: what has been found so far
    """

    def __init__(self, pool: EnvPool, seed: int, max_steps: float = math.inf, like_sb3: bool = True) -> None:
        self.results = Experiments()
        if pool.env_info.has_lives:
            self.results.skip_reason = "reset continues with the next life of a game; check it without EpisodicLifeEnv"
        self._pool = pool
        self._seed = seed
        self._like_sb3 = like_sb3
        self._steps_left = max_steps
        # A VecEnv steps all its environments, so the others take the same actions and are ignored.
        self._indices = list(range(pool.size)) if pool.lockstep else [0]
        self._reader = ObservationReader(pool.observation_space, Preprocessing())
        self._columns = _column_names(pool.observation_space)
        self._may_seed_globals = not preserve_state.another_thread_trains()
        self._recorded: list[_Trace] = []
        self._keep_going: KeepGoing = lambda: True

    @contextlib.contextmanager
    def restoring_global_generators(self) -> Iterator[None]:
        """Restore the global generators on exit, in each process that holds one of the environments."""
        states = self._pool.run(_get_global_states, self._indices)
        try:
            yield
        finally:
            if self._may_seed_globals:
                self._pool.run(_set_global_states, self._indices, states)

    def record(self, n_steps: int, keep_going: KeepGoing) -> None:
        """
        Record seeded episodes of random actions. Call it early: state that is never reset is intact only at first.

        :param n_steps: the approximate total number of steps
        """
        if self.results.skip_reason:
            return
        self._keep_going = keep_going
        remaining = n_steps
        seedings = []
        for number in range(_MAX_RECORDED_EPISODES):
            if (remaining <= 0 and number >= _MIN_RECORDED_EPISODES) or (number and not self._can_continue()):
                break
            seed = derive_seed(self._seed, 0, number)
            length = max(min(remaining, n_steps // _MIN_LONG_EPISODES), _SHORT_EPISODE)
            actions = random_actions(self._pool.action_space, seed, length, self._like_sb3)
            self._recorded.append(self._run_episode(seed, actions))
            remaining -= len(self._recorded[-1].actions)
            seedings += self._pool.run(_get_seeding, self._indices)[:1]

        self.results.has_hidden_generators = not seedings
        # A constant seed shows as a new generator with the same seed at each reset. An environment that never seeds
        # ``np_random`` also shows one seed, but keeps its generator.
        pairs = list(itertools.pairwise(seedings))
        if pairs and all(first[0] == second[0] and first[1] != second[1] for first, second in pairs):
            self.results.constant_seed = seedings[0][0]

    def replay(self, keep_going: KeepGoing, keep_explaining: KeepGoing, max_episodes: int | None = None) -> None:
        """
        Run the recorded episodes again with the global generators in another state, and explain the first difference.

        :param keep_explaining: replaces ``keep_going`` during the search for the cause of a difference
        """
        results = self.results
        self._keep_going = keep_going
        # The first episode is replayed twice, or state that alternates with the resets could match in every pair.
        for original in [*self._recorded[:1], *self._recorded[:max_episodes]]:
            if results.difference or (results.n_replayed and not self._can_continue()):
                return
            replayed = self._run_episode(original.seed, original.actions, global_offset=1)
            results.n_replayed += not original.rows[:2, 0].any()
            if difference := self._first_difference(original, replayed):
                results.difference = difference
                if results.has_hidden_generators and not self._pool.env_info.has_workers:
                    results.skip_reason = "this VecEnv ignores its seed, which SB3 allows, so episodes do not repeat"
                    return
                self._keep_going = keep_explaining
                with contextlib.suppress(_OutOfBudgetError):
                    self._explain(original, difference)

    def vary_actions(self, n_steps: int, max_length: int, keep_going: KeepGoing) -> None:
        """
        Run the same seeds with different actions until two episodes differ. It needs episodes that repeat.

        Whole episodes are compared, because an action may matter only at the first step, or show only at the last.

        :param n_steps: no new seed is started after this many steps
        :param max_length: episodes are cut after this many steps
        """
        if not (self.results.n_replayed and self.results.is_repeatable):
            return
        self._keep_going = keep_going
        space = self._pool.action_space
        effect = self.results.action_effect = ActionEffect(is_continuous=isinstance(space, spaces.Box))
        inside, on_bounds = _constants(space, self._like_sb3)

        def run(seed: int, actions: Iterable[np.ndarray]) -> _Trace:
            nonlocal n_steps
            if self.results.uses_own_rng:
                self._pool.run(partial(_seed_own_generators, seed=seed), self._indices)
            trace = self._run_episode(seed, actions)
            n_steps -= len(trace.actions)
            effect.has_errors |= trace.has_error
            return trace

        for number in range(_MAX_COMPARED_SEEDS):
            if (number > 1 and n_steps <= 0) or not self._can_continue():
                return
            seed = derive_seed(self._seed, 1, number)
            length = max_length if number else _FIRST_COMPARISON_STEPS
            reference = run(seed, random_actions(space, seed, length, self._like_sb3))
            effect.n_seeds += 1
            constants = [itertools.repeat(action, length) for action in inside] if number == 1 else []
            for actions in [random_actions(space, seed + 1, length, self._like_sb3), *constants]:
                if not self._can_continue():
                    return
                other = run(seed, actions)
                if _differ_at_all(reference, other):
                    effect.has_effect = True
                    return
                n_different = sum((a != b).any() for a, b in zip(reference.actions, other.actions, strict=False))
                effect.n_steps += int(n_different)
                effect.covers_episodes |= bool(n_different and reference.has_ended and other.has_ended)
            if number == 1 and self._can_continue():
                effect.tried_constants = True
                extremes = (run(seed, itertools.repeat(action, length)) for action in on_bounds if self._can_continue())
                effect.has_effect_at_bounds = any(_differ_at_all(reference, other) for other in extremes)

    def _explain(self, original: _Trace, difference: Difference) -> None:
        results = self.results
        results.has_physics_engine = any(self._pool.run(_has_stateful_engine, self._indices))
        n_steps = max(2 * difference.step, _MIN_REPLAY_STEPS) if difference.step else 0
        results.uses_global_rng = self._depends_on_generators(original, n_steps, "global_offset")
        results.uses_own_rng = self._depends_on_generators(original, n_steps, "own_offset")

        # The original ran with its own generators in an unknown state, so it is no reference if they matter.
        reference = self._controlled_replay(original) if results.uses_own_rng else original
        remaining = self._first_difference(reference, self._controlled_replay(original))
        if remaining is None and not (results.uses_global_rng or results.uses_own_rng):
            remaining = difference
        if remaining is not None:
            values = [self._replayed_value(original, remaining) for _ in range(_CONSECUTIVE_REPLAYS + 1)][1:]
            if self._is_carried_over(original, remaining, np.array(values)):
                results.leak = remaining
                results.start_advances = remaining.step == 0 and len(set(values)) > 1
            else:
                results.has_other_noise = True
        results.is_explained = True

    def _depends_on_generators(self, original: _Trace, n_steps: int, offset_name: str) -> bool:
        """
        Test whether the episode changes with one kind of generator, and returns whenever that kind is set back.

        A physics engine may differ now and then by itself, or in a cycle of resets. So a change counts only if the
        same generator state causes it several times, with unequal numbers of episodes in between.

        :param offset_name: the argument of ``_controlled_replay`` that sets this kind of generator
        """

        def unchanged_replays(n_replays: int) -> list[_Trace]:
            # One more is run first and dropped, so that a leak from the previous episode makes no difference.
            return [self._controlled_replay(original, n_steps) for _ in range(n_replays + 1)][1:]

        (reference,) = unchanged_replays(1)
        offset, n_changes = 1, 0
        while offset <= _MAX_GENERATOR_STATES and n_changes < _REQUIRED_CHANGES:
            varied = self._controlled_replay(original, n_steps, **{offset_name: offset})
            if any(self._first_difference(reference, trace) for trace in unchanged_replays(1 + n_changes % 3)):
                return False
            offset, n_changes = (
                (offset, n_changes + 1) if self._first_difference(reference, varied) else (offset + 1, 0)
            )
        return n_changes == _REQUIRED_CHANGES

    def _is_carried_over(self, original: _Trace, difference: Difference, values: np.ndarray) -> bool:
        """
        Tell a leak from noise. Noise gives independent draws, whereas carried-over state settles, drifts or cycles.

        :param values: the value that differed, in consecutive replays
        """
        values = values[~np.isnan(values)]
        if len(set(values)) > 1:
            drifts = np.mean(np.diff(values) ** 2) < _MAX_DRIFT_RATIO * np.var(values)
            periods = range(2, len(values) // 3 + 1)
            return bool(drifts or any((values[period:] == values[:-period]).all() for period in periods))
        # A rare random event would leave all values equal too, but it would show again somewhere in a whole episode.
        reference = self._controlled_replay(original)
        others = [self._first_difference(reference, self._controlled_replay(original)) for _ in range(_FULL_REPLAYS)]
        return all(other is None or other.step <= difference.step for other in others)

    def _replayed_value(self, original: _Trace, difference: Difference) -> float:
        rows = self._controlled_replay(original, difference.step).rows
        return rows[difference.step, difference.column] if len(rows) > difference.step else np.nan

    def _controlled_replay(
        self, original: _Trace, n_steps: int | None = None, global_offset: int = 0, own_offset: int = 0
    ) -> _Trace:
        """Replay an episode with every reachable generator in a state that the offsets determine."""
        self._pool.run(partial(_seed_own_generators, seed=original.seed + own_offset), self._indices)
        trace = self._run_episode(original.seed, original.actions[:n_steps], global_offset)
        if not self._can_continue():
            raise _OutOfBudgetError
        return trace

    def _can_continue(self) -> bool:
        # An episode takes a reset and one step before it asks again.
        return self._steps_left >= 2 * len(self._indices) and self._keep_going()

    def _run_episode(self, seed: int, actions: Iterable[np.ndarray], global_offset: int = 0) -> _Trace:
        """Run until the episode ends, the environment raises an error, or the actions or the budget run out."""
        pool, indices = self._pool, self._indices
        if self._may_seed_globals:
            pool.run(partial(_seed_global_generators, seed=seed + global_offset), indices)
        rows: list[np.ndarray] = []
        taken: list[np.ndarray] = []
        has_ended = False
        try:
            heartbeat()
            self._steps_left -= len(indices)
            pool.start_afresh()
            rows.append(self._row(pool.reset(indices, [{"seed": seed} for _ in indices])[0], 0.0, False, False))
            for action in actions:
                if has_ended or (taken and not self._can_continue()):
                    break
                heartbeat()
                self._steps_left -= len(indices)
                taken.append(action)
                batch = legal_actions(pool, indices, action, self._like_sb3)
                taken[-1] = batch[0].copy()
                observation, reward, terminated, truncated, _ = pool.step(indices, batch)[0]
                rows.append(self._row(observation, reward, terminated, truncated))
                has_ended = bool(terminated or truncated)
        except Exception:
            rows.append(np.append(1.0, np.full(len(self._columns) - 1, np.nan)))
        return _Trace(seed, taken, np.array(rows), has_ended)

    def _row(self, observation: Any, reward: Any, terminated: Any, truncated: Any) -> np.ndarray:
        parts = [
            x if x.size <= _MAX_COMPARED_VALUES else (x.sum(dtype=float), zlib.crc32(x.tobytes()))
            for x in self._reader.batch([observation]).values()
        ]
        return np.concatenate([0.0, *parts, reward, terminated, truncated], axis=None, dtype=float)

    def _first_difference(self, first: _Trace, second: _Trace) -> Difference | None:
        n_rows = min(len(first.rows), len(second.rows))
        a, b = first.rows[:n_rows], second.rows[:n_rows]
        is_close = np.isclose(a, b, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True)
        if is_close.all():
            return None
        step, column = map(int, np.argwhere(~is_close)[0])
        name, is_value = self._columns[column]
        values = (float(a[step, column]), float(b[step, column])) if is_value else None
        return Difference(first.seed, step, column, name, values, began_as_rounding=bool((a[:step] != b[:step]).any()))


def random_actions(space: spaces.Space, seed: int, n_actions: int, like_sb3: bool = True) -> Iterator[np.ndarray]:
    """Generate uniformly random actions without using the space's generator."""
    policy = SimplePolicy(space, None, seed, like_sb3)
    batches = (policy.predict(range(_ACTION_BATCH_SIZE))[0] for _ in itertools.count())
    return itertools.islice(itertools.chain.from_iterable(batches), n_actions)


def legal_actions(pool: EnvPool, indices: list[int], action: np.ndarray, like_sb3: bool = True) -> np.ndarray:
    """Return a copy of an action for each environment, or the next legal action where a mask forbids that one."""
    if not pool.env_info.has_masks or isinstance(pool.action_space, spaces.Box):
        return np.array([action] * len(indices))
    return nearest_legal(pool.action_space, action, np.stack(pool.masks(indices)), like_sb3)


def nearest_legal(space: spaces.Space, action: Any, masks: np.ndarray, like_sb3: bool = True) -> np.ndarray:
    """For each row of the masks, return the action if it is allowed, and otherwise the next allowed action."""
    return SimplePolicy(space, np.asarray(action), 0, like_sb3).predict(masks, action_masks=masks)[0]


def _constants(space: spaces.Space, like_sb3: bool) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return constant actions inside the space, and those on the bounds of a ``Box``, which random actions miss."""
    actions = constant_actions(space, like_sb3)
    if not isinstance(space, spaces.Box) or actions[0].dtype.kind != "f":
        return actions, []
    middle = (np.min(actions, axis=0) + np.max(actions, axis=0)) / 2
    return [middle + _INSIDE_BOUNDS * (action - middle) for action in actions], actions


def _differ_at_all(first: _Trace, second: _Trace) -> bool:
    """Any difference is an effect, however small. So is an error in only one of the episodes."""
    n_rows = min(len(first.rows), len(second.rows))
    return not np.array_equal(first.rows[:n_rows], second.rows[:n_rows], equal_nan=True)


def _column_names(space: spaces.Space) -> list[tuple[str, bool]]:
    """Name each column of a trace, and say whether it holds one of the environment's own values."""
    columns = [("whether an error occurred", False)]
    for key, part in parts_of(space).items():
        if math.prod(part.shape) <= _MAX_COMPARED_VALUES:
            columns += [(entry_name(key, part.shape, index), True) for index in range(math.prod(part.shape))]
        else:
            columns += [(entry_name(key), False)] * 2
    return columns + [(name, True) for name in ("the reward", "terminated", "truncated")]


def entry_name(key: str, shape: tuple[int, ...] = (), index: int = 0) -> str:
    """
    Name one value of an observation, for example ``observation[2]`` or ``position[0, 1]``.

    :param key: the key in a ``Dict`` observation, or ``PLAIN``
    :param shape: the shape of the array. Omit it to name the whole array
    :param index: the position in the flattened array
    """
    name = "observation" if key == PLAIN else str(key)
    if not shape or (key != PLAIN and math.prod(shape) == 1):
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(index, shape)))}]"


# The functions below run in the process that holds the environment.


def _get_global_states(env: gym.Env) -> Any:
    return preserve_state.global_generator_states()


def _set_global_states(env: gym.Env, states: Any) -> None:
    preserve_state.set_global_generator_states(states)


def _seed_global_generators(env: gym.Env, seed: int) -> None:
    preserve_state.seed_global_generators(seed)


def _seed_own_generators(env: gym.Env, seed: int) -> None:
    for value in held_by(env):
        if isinstance(value, gym.Space):
            _ = value.np_random  # a space creates its generator on first use
    reseed_copies([env], seed, with_code=True)


def _get_seeding(env: gym.Env) -> tuple[int | None, int]:
    """Return the seed and the identity of ``np_random``. Gymnasium's properties would create a missing generator."""
    seed = getattr(env.unwrapped, "_np_random_seed", None)  # -1 if the generator was assigned
    return None if seed == -1 else seed, id(getattr(env.unwrapped, "_np_random", None))


def _has_stateful_engine(env: gym.Env) -> bool:
    return any(str(getattr(type(value), "__module__", "")).startswith(_STATEFUL_ENGINES) for value in held_by(env))
