"""
The one path that every evaluation takes: rollouts, critic, metrics, result. It records these settings.

:var name: the model's file, if it came from one
:var algo: the algorithm
:var num_timesteps: how long the agent had trained
:var weights: a checksum of its weights, by which ``compare`` knows an agent that was evaluated twice
:var env: the environment's id, or its class
:var env_details: its arguments, wrappers and time limit
:var env_attributes: for an environment with no id, its plain attributes that are named like its arguments
:var statistics: the file that the ``VecNormalize`` statistics came from, if any
:var gamma: the discount
:var deterministic: whether the policy acted without sampling
:var source: ``"rollouts"`` or ``"training"``
:var way: how the environment was run: ``"many copies"``, ``"one copy each"`` or ``"as given"``
:var way_reason: why
:var n_envs: how many environments ran
:var paired: whether the seed determined each episode, so that two agents evaluated with it met the same luck
:var critic: the critic that was fitted
:var n_steps: the budget of steps
:var n_eval_episodes: the number of episodes that was asked for, if one was
:var seed: the seed
"""

import dataclasses
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sb3_adatd._jit import load_compiler
from sb3_adatd._processes import can_fork
from sb3_adatd.agents import audit
from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.agents.bystander import as_bystander
from sb3_adatd.agents.encoding import MAX_NUMBERS, Encoder
from sb3_adatd.critics.auto import AutoCritic
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.named import describe, make_critic
from sb3_adatd.errors import InputError, check_count, check_number
from sb3_adatd.experience import SUCCESS, Experience
from sb3_adatd.reports.progress import progress
from sb3_adatd.results.evaluation import Evaluation, as_evaluation, package_versions
from sb3_adatd.rollouts.budget import Budget, Quota, Sprint
from sb3_adatd.rollouts.collecting import Rollouts
from sb3_adatd.scoring.crossfit import cross_fit, final_critic
from sb3_adatd.scoring.metrics import measure
from sb3_adatd.scoring.record import Record
from sb3_adatd.simulators.layers import Traits
from sb3_adatd.simulators.opening import open_environments
from sb3_adatd.simulators.ways import Wishes
from sb3_adatd.transitions import Transitions, distinct_states

_MIN_STEPS = 10


def evaluate(
    model: Any,
    env: Any = None,
    *,
    critic: Any = "auto",
    n_steps: int = 50_000,
    gamma: float | None = None,
    deterministic: bool | None = None,
    seed: int | None = None,
    progress_bar: bool = False,
    n_envs: int | None = None,
    subprocesses: bool = False,
    n_eval_episodes: int | None = None,
    info_keywords: Sequence[str] = (),
) -> Evaluation:
    """
    Roll a frozen policy out, fit a critic with AdaTD(λ), and score it on episodes that it has not seen.

    :param model: an SB3 model, what ``load_agent`` returns, or any object with SB3's ``predict``
    :param env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` takes a loaded
        agent's environment, or copies of the one that the model trains in
    :param critic: ``"auto"``, ``"fast"``, ``"tile"``, ``"trees"``, ``"rbf"``, ``"mlp"``, a dict such as
        ``{"kind": "tile", "lam": 0.7}``, or a critic object, which is copied
    :param n_steps: about how many environment steps to take, for fitting and scoring together
    :param gamma: the discount; ``None`` takes the model's
    :param deterministic: ``None`` takes the policy that the agent's own critic describes
    :param seed: ``None`` draws one, which the result records
    :param progress_bar: show one on standard error
    :param n_envs: the most environments to make and run at once; by default 64, or 8 for images and subprocesses.
        With 1 the environment is never multiplied
    :param subprocesses: run each of them in its own process, which pays where a step is slow
    :param n_eval_episodes: exactly so many finished episodes, however many steps they take
    :param info_keywords: keys of each episode's last ``info``, whose means are reported as ``info/<key>``
    """
    plan = Plan(critic, n_steps, gamma, deterministic, seed, n_envs, subprocesses, n_eval_episodes, info_keywords)
    agent = as_agent(model)
    with progress("Evaluating", 1, progress_bar) as on_progress:
        return as_evaluation(plan.run(agent, env, on_progress))


class Collected(NamedTuple):
    """:param how: the settings that say where the experience came from"""

    experience: Experience
    encoder: Encoder
    traits: Traits
    how: dict[str, Any]


@dataclass
class Plan:
    """
    The settings of an evaluation, checked as soon as they are given.

    :param refit: also fit a critic on all the data, which improves ``predict`` and changes no metric
    """

    critic: Any
    n_steps: int
    gamma: float | None
    deterministic: bool | None
    seed: int | None
    n_envs: int | None = None
    subprocesses: bool = False
    n_eval_episodes: int | None = None
    info_keywords: Sequence[str] = ()
    refit: bool = True

    def __post_init__(self) -> None:
        check_count("n_steps", self.n_steps, _MIN_STEPS)
        if self.gamma is not None:
            check_number("gamma", self.gamma, 0, 1)
        if self.deterministic not in (None, True, False):
            raise InputError(f"deterministic must be True, False or None, not {self.deterministic!r}.")
        if self.n_envs is not None:
            check_count("n_envs", self.n_envs)
        if self.n_eval_episodes is not None:
            check_count("n_eval_episodes", self.n_eval_episodes)
        keys = [self.info_keywords] if isinstance(self.info_keywords, str) else self.info_keywords
        if not (isinstance(keys, list | tuple | set) and all(isinstance(key, str) for key in keys)):
            raise InputError(f"info_keywords must be a list of keys, not {self.info_keywords!r}.")
        self.info_keywords = tuple(keys)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        self.used_seed = secrets.randbelow(2**31) if self.seed is None else int(self.seed)
        self._fault: str | None = None
        make_critic(self.critic, 0.0, self.used_seed)

    def check_size(self, encoder: Encoder) -> None:
        if self.n_eval_episodes is None and self.n_steps > encoder.most_steps:
            raise InputError(
                f"n_steps × observation size is {self.n_steps:,} × {encoder.width:,}, past the limit of "
                f"{MAX_NUMBERS:,} numbers to keep in memory. Use at most {encoder.most_steps:,} steps."
            )

    def rehearse(self, agent: Agent, env: Any, n_steps: int = 2) -> tuple[float, Traits]:
        """Take a few steps, so that a mistake in the set-up shows now. Return the seconds for each, and where."""
        most = self.n_envs if n_steps > 2 else min(self.n_envs or 2, 2)
        wishes = Wishes(most, self.subprocesses and can_fork(), n_steps=0)
        with as_bystander(agent.policy, self.used_seed), open_environments(agent, env, wishes) as (way, view):
            self.check_size(encoder := Encoder.of(agent.policy, way.pool.observation_space, view))
            rollouts, began = Rollouts(agent, way.pool, encoder, True, self.used_seed), time.perf_counter()
            spent = rollouts.collect(Sprint(n_steps, None)).n_steps
            return (time.perf_counter() - began) / max(spent, 1), way.pool.traits

    def warm_up(self) -> None:
        """Pay now for what only a first evaluation would."""
        load_compiler()

    def run(self, agent: Agent, env: Any, on_progress: Callable[[float], None] | None = None) -> Record:
        began = time.perf_counter()
        return self.analyse(agent, self.collect(agent, env, on_progress), began)

    def collect(self, agent: Agent, env: Any, on_progress: Callable[[float], None] | None = None) -> Collected:
        began, seed = time.perf_counter(), self.used_seed
        deterministic, notes = audit.choose_deterministic(agent, self.deterministic)
        wishes = Wishes(self.n_envs, self.subprocesses, self.n_steps, self._fault)
        with as_bystander(agent.policy, seed), open_environments(agent, env, wishes) as (way, view):
            pool = way.pool
            self.check_size(encoder := Encoder.of(agent.policy, pool.observation_space, view, not agent.is_foreign))
            rollouts = Rollouts(agent, pool, encoder, deterministic, seed, (SUCCESS, *self.info_keywords))
            budget = Budget(self.n_steps, pool.traits.time_limit)
            if self.n_eval_episodes:
                budget = Quota(self.n_steps, pool.traits.time_limit, n_episodes=self.n_eval_episodes)
            way.begin(seed)
            experience = rollouts.collect(budget, on_progress)
            fault = way.recheck(list(rollouts.used), self.n_steps)
            if way.has_free_resets and not fault:
                experience.resets = rollouts.extra_starts(time.perf_counter() - began)
        if fault:
            self._fault = fault
            return self.collect(agent, env, on_progress)
        experience.in_turn = not way.has_free_resets
        experience.warnings += [*way.warnings, *notes]
        how = {"source": "rollouts", "deterministic": deterministic, "way": way.name, "way_reason": way.reason}
        return Collected(
            experience, encoder, pool.traits, how | {"n_envs": len(rollouts.used), "paired": way.is_paired}
        )

    def analyse(self, agent: Agent, collected: Collected, began: float) -> Record:
        """:param began: when the evaluation began, by ``time.perf_counter``"""
        experience, encoder, env, how = collected
        gamma, notes = audit.choose_gamma(agent, self.gamma)
        if isinstance(self.critic, Critic) and self.critic.gamma not in (gamma, 0.99):
            notes.append(f"The critic's own γ = {self.critic.gamma:g} was set aside. Pass gamma= to change γ.")
        no_audit = audit.why_no_audit(agent, gamma, how["deterministic"], encoder.view)
        if no_audit is None and experience.agent_values is None:
            no_audit = "training does not ask this agent's critic about the steps that it takes"
        if no_audit is None:
            notes += audit.clipping_warnings(encoder.view, experience.transitions.rewards)

        load_compiler()
        with as_bystander(agent.policy, self.used_seed):  # a user's features may draw from the global generators
            critic = make_critic(self.critic, gamma, self.used_seed)
            data = experience.transitions
            if isinstance(critic, AutoCritic):
                encoder = encoder.with_own_critic(agent.policy, data.obs)
                critic.has_own_value, critic.is_table = encoder.own_critic is not None, data.obs.dtype.kind in "biu"
            fit = cross_fit(critic, _extended(data, encoder))
            kept = final_critic(critic, fit, self.refit)
            fit.data = dataclasses.replace(fit.data, obs=data.obs, next_obs=data.next_obs)
            if experience.resets is not None:
                experience = dataclasses.replace(experience, resets=encoder.extend(experience.resets))
            found = measure(experience, fit, no_audit, self.info_keywords)
        settings = {
            "name": agent.name,
            "algo": agent.algo,
            "num_timesteps": agent.num_timesteps,
            "weights": agent.checksum(),
            "env": env.label,
            "env_details": env.details,
            "env_attributes": env.attributes,
            "gamma": gamma,
            **how,
            "critic": describe(self.critic),
            "n_steps": int(self.n_steps),
            "n_eval_episodes": self.n_eval_episodes and int(self.n_eval_episodes),
            "seed": self.used_seed,
            "statistics": agent.statistics_file,
        }
        warnings = [*agent.warnings, *_below_training(agent, found.metrics), *notes, *found.warnings]
        metrics = found.metrics | {"seconds": time.perf_counter() - began}
        return Record(metrics, found.omitted, warnings, settings, package_versions(), found.samples, (encoder, kept))


def _extended(data: Transitions, encoder: Encoder) -> Transitions:
    if encoder.own_critic is None:
        return data
    states, following = distinct_states(data)
    states = encoder.extend(states)
    return dataclasses.replace(data, obs=states[: len(data)], next_obs=states[following])


def _below_training(agent: Agent, metrics: dict[str, float]) -> list[str]:
    """A file cannot show every wrapper that training had, but a policy that lacks one tends to fail."""
    if agent.training_return is None or "mean_reward" not in metrics:
        return []
    lowest, mean = agent.training_return
    if metrics["mean_reward"] >= lowest - (mean - lowest) - 0.1 * abs(mean):
        return []
    return [
        f"The mean reward is far below the {mean:.4g} of the agent's last training episodes. Check that the "
        "environment, its wrappers and the normalisation are those of training."
    ]
