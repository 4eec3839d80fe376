"""The one path that every evaluation takes: rollouts, critic, metrics, result."""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from sb3_adatd._jit import load_compiler
from sb3_adatd._processes import can_fork
from sb3_adatd.agents import audit
from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.agents.bystander import as_bystander
from sb3_adatd.agents.encoding import MAX_NUMBERS, Encoder
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.named import describe, make_critic
from sb3_adatd.errors import InputError, check_count, check_number
from sb3_adatd.experience import Experience
from sb3_adatd.reports.progress import progress
from sb3_adatd.results.evaluation import Evaluation, as_evaluation, package_versions
from sb3_adatd.rollouts.budget import Budget
from sb3_adatd.rollouts.collecting import Rollouts
from sb3_adatd.scoring.crossfit import cross_fit, final_critic
from sb3_adatd.scoring.metrics import measure
from sb3_adatd.scoring.record import Record
from sb3_adatd.simulators.layers import Traits
from sb3_adatd.simulators.opening import open_environments
from sb3_adatd.simulators.ways import Wishes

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
) -> Evaluation:
    """
    Roll a frozen policy out, fit a critic with AdaTD(λ), and score it on episodes that it has not seen.

    :param model: an SB3 model, or what ``load_agent`` returns
    :param env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` takes a loaded
        agent's environment, or copies of the one that the model trains in
    :param critic: ``"auto"``, ``"tile"``, ``"rbf"``, ``"mlp"``, a dict such as ``{"kind": "tile", "lam": 0.7}``,
        or a critic object, which is copied
    :param n_steps: the budget of environment steps, for fitting and scoring together
    :param gamma: the discount; ``None`` takes the model's
    :param deterministic: ``None`` takes the policy that the agent's own critic describes
    :param seed: ``None`` draws one, which the result records
    :param progress_bar: show one on standard error
    :param n_envs: the most environments to make and run at once; by default 64, or 8 for images and subprocesses
    :param subprocesses: run each of them in its own process, which pays where a step is slow
    """
    plan = Plan(critic, n_steps, gamma, deterministic, seed, n_envs, subprocesses)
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
    refit: bool = True

    def __post_init__(self) -> None:
        check_count("n_steps", self.n_steps, _MIN_STEPS)
        if self.gamma is not None:
            check_number("gamma", self.gamma, 0, 1)
        if self.deterministic not in (None, True, False):
            raise InputError(f"deterministic must be True, False or None, not {self.deterministic!r}.")
        if self.n_envs is not None:
            check_count("n_envs", self.n_envs)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        self.used_seed = secrets.randbelow(2**31) if self.seed is None else int(self.seed)
        self._fault: str | None = None
        make_critic(self.critic, 0.0, self.used_seed)

    def check_size(self, encoder: Encoder) -> None:
        if self.n_steps > encoder.most_steps:
            raise InputError(
                f"n_steps × observation size is {self.n_steps:,} × {encoder.width:,}, past the limit of "
                f"{MAX_NUMBERS:,} numbers to keep in memory. Use at most {encoder.most_steps:,} steps."
            )

    def rehearse(self, agent: Agent, env: Any) -> None:
        """Open the environments and take a few steps, so that a mistake in the set-up shows now."""
        wishes = Wishes(min(self.n_envs or 2, 2), self.subprocesses and can_fork(), n_steps=0)
        with as_bystander(agent.policy, self.used_seed), open_environments(agent, env, wishes) as (way, view):
            self.check_size(encoder := Encoder.of(agent.policy, way.pool.observation_space, view))
            Rollouts(agent, way.pool, encoder, True, self.used_seed).collect(Budget(2, None))

    def run(self, agent: Agent, env: Any, on_progress: Callable[[float], None] | None = None) -> Record:
        began = time.perf_counter()
        return self.analyse(agent, self.collect(agent, env, on_progress), began)

    def collect(self, agent: Agent, env: Any, on_progress: Callable[[float], None] | None = None) -> Collected:
        began, seed = time.perf_counter(), self.used_seed
        deterministic, notes = audit.choose_deterministic(agent, self.deterministic)
        wishes = Wishes(self.n_envs, self.subprocesses, self.n_steps, self._fault)
        with as_bystander(agent.policy, seed), open_environments(agent, env, wishes) as (way, view):
            pool = way.pool
            self.check_size(encoder := Encoder.of(agent.policy, pool.observation_space, view))
            rollouts = Rollouts(agent, pool, encoder, deterministic, seed)
            way.begin(seed)
            experience = rollouts.collect(Budget(self.n_steps, pool.traits.time_limit), on_progress)
            fault = way.recheck(list(rollouts.used), self.n_steps)
            if way.has_free_resets and not fault:
                experience.resets = rollouts.extra_starts(time.perf_counter() - began)
        if fault:
            self._fault = fault
            return self.collect(agent, env, on_progress)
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
            fit = cross_fit(critic, experience.transitions)
            kept = final_critic(critic, fit, self.refit)
            found = measure(experience, fit, no_audit)
        settings = {
            "name": agent.name,
            "algo": agent.algo,
            "num_timesteps": agent.num_timesteps,
            "env": env.label,
            "env_details": env.details,
            "gamma": gamma,
            **how,
            "critic": describe(self.critic),
            "n_steps": int(self.n_steps),
            "seed": self.used_seed,
            "statistics": agent.statistics_file,
        }
        warnings = [*agent.warnings, *_below_training(agent, found.metrics), *notes, *found.warnings]
        metrics = found.metrics | {"seconds": time.perf_counter() - began}
        return Record(metrics, found.omitted, warnings, settings, package_versions(), found.samples, (encoder, kept))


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
