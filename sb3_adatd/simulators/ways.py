"""Choose how to run the environments: many copies where that is known or shown to be right, else as they are."""

import contextlib
import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_adatd._processes import can_fork
from sb3_adatd.agents.agent import Agent
from sb3_adatd.simulators import normalisers, proof
from sb3_adatd.simulators.normalisers import Statistics
from sb3_adatd.simulators.pools import LocalPool, LockstepPool, MakeEnv, Pool, WorkerPool
from sb3_adatd.simulators.sources import Source, cannot_copy
from sb3_adatd.simulators.state import GENERATOR, Surroundings
from sb3_adatd.simulators.workers import on_members

_N_ENVS, _N_HEAVY_ENVS, _N_ACTIONS = 64, 8, 5
_MOST_BYTES = 400 * 2**20
_STEPS_PER_TRIAL_STEP, _LONGEST_TRIAL, _STEPS_PER_RECHECK = 100, 200, 250
_SHARED = "two of them share state outside the environment object"


@dataclass
class Wishes:
    """
    :param n_steps: the budget, of which the proof takes a small part; 0 asks only whether copies would do harm
    :param fault: what an earlier collection showed to be wrong with many copies
    """

    n_envs: int | None = None
    subprocesses: bool = False
    n_steps: int = 50_000
    fault: str | None = None


@dataclass
class Way:
    """
    :param name: ``"many copies"``, ``"one copy each"`` or ``"as given"``
    :param is_paired: a seed fixes each episode, so two agents meet the same luck
    :param proved: what the examination of each member found
    """

    pool: Pool
    name: str
    reason: str
    is_paired: bool = False
    proved: list[Any] = field(default_factory=list)
    trial: proof.Trial | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def has_free_resets(self) -> bool:
        """Whether a reset that begins no episode changes none of those that follow."""
        return self.name == "many copies" or self.is_paired

    def begin(self, seed: int) -> None:
        self.pool.seed_processes(seed)
        self._outside = self.pool.run(_outside_marks, [0]) if self.proved else None

    def recheck(self, used: Sequence[int], n_steps: int) -> str | None:
        """The policy may have reached what the trials did not, so the copies are examined again."""
        if not self.proved:
            return None
        self.is_paired &= self.pool.run(_outside_marks, [0]) == self._outside
        slots = list(used)[: max(n_steps // _STEPS_PER_RECHECK, 2)]
        before = [self.proved[slot % self.pool.n_members] for slot in slots]
        after = self.pool.run(proof.fingerprint, slots, [self.trial] * len(slots), [one.by_generator for one in before])
        return proof.carried_over(set().union(*map(proof.differences, [one.marks for one in before], after)))


class Chooser:
    """
    :param trained: for each training environment, the statistics of its Gymnasium normalisers
    :param stack: it is left to close what is opened here
    """

    def __init__(
        self,
        source: Source,
        wishes: Wishes,
        trained: list[list[Statistics]],
        agent: Agent,
        stack: contextlib.ExitStack,
    ) -> None:
        self._source, self._wishes, self._is_learning, self._stack = source, wishes, agent.is_learning, stack
        self._trained, self._traits = trained or [[]], source.traits
        self._makers: list[MakeEnv] = [
            functools.partial(_frozen, make, self._trained[k % len(self._trained)])
            for k, make in enumerate(source.makers)
        ]
        self._surroundings: list[Surroundings] = []
        self._agent = agent

    @functools.cached_property
    def _trial(self) -> proof.Trial:
        """The policy's answers to observations drawn from its space."""
        policy: Any = self._agent.policy
        space = copy.deepcopy(policy.observation_space)
        space.seed(0)
        actions = [policy.predict(space.sample(), deterministic=True)[0] for _ in range(_N_ACTIONS)]
        return proof.Trial(self._traits.monitored, [action[()] for action in map(np.asarray, actions)])

    def choose(self, has_images: bool) -> Way:
        source, wishes, is_known = self._source, self._wishes, self._traits.is_known
        if not self._makers:
            return self._slow_way(source.why_not_more, is_known, is_known)
        # Sending a step to a worker takes longer than a step of Gymnasium's own tasks does, but for those that draw.
        like_training = source.has_workers and can_fork() and (has_images or not is_known)
        if self._agent.is_foreign and not is_known and wishes.n_envs != 1:
            return self._slow_way("the agent has only predict")
        if wishes.fault:
            self._makers = self._distinct() if wishes.fault.endswith(GENERATOR) else self._makers
            return self._slow_way(wishes.fault, in_workers=like_training)
        if wishes.n_envs == 1:
            self._makers = self._distinct() if is_known else self._makers
            return self._slow_way("n_envs is 1", is_known, is_known)
        in_workers = wishes.subprocesses or like_training
        most = wishes.n_envs or (_N_HEAVY_ENVS if has_images or in_workers else _N_ENVS)
        most = wishes.n_envs or max(most, len(self._makers) * like_training)
        if is_known:
            makers = self._makers if has_images else self._distinct()  # each copy of a game loads its ROM
            pool = self._open(makers, self._size(makers, most, source.size), in_workers, self._stack)
            # During training, time matters more than pairing does.
            pool.takes_seeds, pool.seeds_once = True, self._is_learning and self._traits.seeds_slowly
            reason = "it is one of Gymnasium's own, whose episodes a seed determines"
            return Way(pool, "many copies", reason, not pool.seeds_once)
        return self._prove(most, in_workers)

    def _prove(self, most: int, in_workers: bool) -> Way:
        makers, finding, findings = self._makers, proof.Finding(None), []
        with contextlib.ExitStack() as trial:
            try:
                # Whoever asks for processes may have a simulator that must not run twice in this one.
                makers = makers if self._wishes.subprocesses else self._distinct()
                n = len(makers)
                pool = self._open(makers, max(self._size(makers, most, self._source.size), 2), in_workers, trial)
                if self._interferes(pool):
                    finding = proof.Finding(_SHARED)
                elif self._wishes.n_steps:
                    length = min(self._wishes.n_steps // _STEPS_PER_TRIAL_STEP // n, _LONGEST_TRIAL)
                    findings = pool.run(proof.examine, range(n), [self._trial] * n, [length] * n)
                    finding = max(findings, key=lambda one: (not one.takes_seeds, bool(one.fault), one.uses_globals))
            except Exception as error:  # if it was not the trial's own doing, it will come again
                finding = proof.Finding(f"a trial failed ({error!r})")
            if not finding.fault:
                pool.size = min(pool.size, self._size(makers, most, finding.size))
                pool.takes_seeds = True
                self._stack.push(trial.pop_all())
                reason = "short trials showed that nothing passes from one episode to the next"
                return Way(pool, "many copies", reason, not finding.uses_globals, findings, self._trial)

        if finding.fault == _SHARED and self._is_learning and self._source.is_training:
            raise cannot_copy(f"{_SHARED}, so evaluating would disturb training")
        if finding.fault == _SHARED or (finding.repeats and all(one.marks == finding.marks for one in findings)):
            self._makers = self._makers[:1]  # more would get in each other's way, or repeat each other
        way = self._slow_way(finding.fault, finding.takes_seeds, in_workers=in_workers)
        if finding.fault == _SHARED and self._is_learning:
            way.warnings.append(f"Of the evaluation environments, {_SHARED}. Make sure that training's does not.")
        return way

    def _slow_way(
        self, reason: str, takes_seeds: bool = False, is_paired: bool = False, in_workers: bool = False
    ) -> Way:
        """Each environment plays its episodes one after another, as under ``evaluate_policy``."""
        own = self._source.own
        if own is None or (self._makers and self._source.is_training and reason != _SHARED):
            name = "one copy each"
            for surroundings in self._surroundings if self._source.is_training else ():
                surroundings.restore_numbers()
                self._stack.callback(surroundings.restore_numbers)
            in_workers = self._wishes.subprocesses or (in_workers and len(self._makers) > 1)
            pool = self._open(self._makers, len(self._makers), in_workers, self._stack)
        else:
            name, pool = "as given", self._stack.enter_context(contextlib.closing(self._as_given(own)))
        pool.takes_seeds = takes_seeds and not pool.lockstep
        return Way(pool, name, reason, is_paired and not pool.lockstep)

    def _as_given(self, own: list[gym.Env] | VecEnv) -> Pool:
        n = own.num_envs if isinstance(own, VecEnv) else len(own)
        self._stack.callback(_thaw, own)
        on_members(own, _freeze, [self._trained[k % len(self._trained)] for k in range(n)])
        if type(own) is SubprocVecEnv:
            return WorkerPool(self._traits, own, n)
        if isinstance(own, VecEnv) and type(own) is not DummyVecEnv:
            return LockstepPool(self._traits, own)
        envs = own.envs if isinstance(own, DummyVecEnv) else own
        self._guard(envs[0])
        return LocalPool(self._traits, envs)

    def _open(self, makers: list[MakeEnv], size: int, in_workers: bool, stack: contextlib.ExitStack) -> Pool:
        if in_workers:
            pool: Pool = WorkerPool.start(self._traits, makers, size)
        else:
            pool = LocalPool(self._traits, makers=makers, size=size)
            pool.run(self._guard, [0])
        return stack.enter_context(contextlib.closing(pool))

    def _guard(self, env: gym.Env) -> None:
        if self._is_learning and not self._surroundings:
            self._surroundings.append(Surroundings(env))
            self._stack.callback(self._surroundings[0].restore_generators)

    def _size(self, makers: list[MakeEnv], most: int, each: float) -> int:
        """As many of each member, and one at least."""
        affordable = most if self._wishes.n_envs else min(most, int(_MOST_BYTES / max(each, 1)))
        return max(affordable // len(makers), 1) * len(makers)

    def _distinct(self) -> list[MakeEnv]:
        """One maker, if all make the same environment."""
        if len(self._makers) == 1:
            return self._makers
        marks = []
        for make in self._makers:
            with contextlib.closing(make()) as env:
                self._guard(env)
                try:
                    marks.append(proof.fingerprint(env, self._trial))
                except Exception:  # such as an agent that does not fit, which is reported later
                    return self._makers
            if marks[-1] != marks[0]:
                return self._makers
        return self._makers[:1]

    def _interferes(self, pool: Pool) -> bool:
        """Whether what one copy sees changes when, and only when, another acts in the middle of its episode."""

        def trial(with_other: bool) -> proof.Marks | None:
            pool.run(proof.begin, [0], [self._trial], [False])
            with contextlib.suppress(*[Exception] * with_other):  # the other may end the episode that they share
                if with_other:
                    pool.run(proof.begin, [1], [self._trial], [True])
                    pool.run(proof.go_on, [1], [self._trial])
                return pool.run(proof.go_on, [0], [self._trial])[0]
            return None

        alone = trial(False)
        # An irregular pattern, which neither chance nor a cycle of tasks is likely to follow.
        return all((trial(with_other) != alone) == with_other for with_other in map(bool, (1, 0, 0, 1, 1, 0, 1, 0, 0)))


def _outside_marks(env: gym.Env) -> proof.Marks:
    return Surroundings(env).marks()


def _frozen(make: MakeEnv, trained: list[Statistics]) -> gym.Env:
    return normalisers.freeze(make(), trained)


def _freeze(env: gym.Env, trained: list[Statistics]) -> None:
    normalisers.freeze(env, trained)


def _thaw(members: list[gym.Env] | VecEnv) -> None:
    with contextlib.suppress(RuntimeError):  # a dead worker has been reported already
        on_members(members, normalisers.thaw)
