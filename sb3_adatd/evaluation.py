"""``evaluate``: open the environments, collect episodes, fit the critic, compute the metrics, and diagnose."""

import functools
import hashlib
import math
import pickle
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.config import DEFAULT_STEPS, EvalConfig
from sb3_adatd.critics.named import check_critic, describe
from sb3_adatd.diagnostics.checks import Diagnosis, diagnose
from sb3_adatd.diagnostics.experiments import run_experiments
from sb3_adatd.diagnostics.formatting import format_action
from sb3_adatd.diagnostics.inputs import CheckInputs
from sb3_adatd.episodes import Trajectory, as_plain
from sb3_adatd.findings import Finding, caution
from sb3_adatd.isolation.preserve_state import another_thread_trains
from sb3_adatd.isolation.worker import close_spare_workers, heartbeat
from sb3_adatd.metrics.critic_metrics import attribute_to_problems
from sb3_adatd.metrics.dependence import correlated_groups, repeated_starts
from sb3_adatd.metrics.episode_scores import score_episodes
from sb3_adatd.metrics.fit import CriticFit, fit_critic
from sb3_adatd.metrics.intervals import episodes_wanted
from sb3_adatd.metrics.samples import Sample, Samples, Scores
from sb3_adatd.reporting.terminal import progress
from sb3_adatd.result import Evaluation, package_versions
from sb3_adatd.rollouts.baselines import Baselines, run_baselines, why_no_baselines
from sb3_adatd.rollouts.budget import Budget, EpisodeBudget, StepBudget
from sb3_adatd.rollouts.buffer import EpisodeBuffer, EpisodeOrigins
from sb3_adatd.rollouts.collect import StoppingRule, collect_episodes, collect_opposite
from sb3_adatd.rollouts.opening import OnProgress, OpenEnvs, open_envs
from sb3_adatd.rollouts.video import Video, record_video
from sb3_adatd.runs import Run


@dataclass(frozen=True)
class Extras:
    """
    The rollouts of an evaluation other than its scored episodes.

    :param opposite: a few episodes with the opposite ``deterministic``
    """

    baselines: Baselines = field(default_factory=Baselines)
    opposite: EpisodeBuffer | None = None
    why_no_opposite: str = ""
    video: Video = field(default_factory=Video)


def evaluate(
    model: Any,
    env: Any = None,
    *,
    critic: Any = "auto",
    n_steps: int | None = None,
    gamma: float | None = None,
    deterministic: bool | None = None,
    seed: int | None = None,
    progress_bar: bool = False,
    n_envs: int | None = None,
    subprocesses: bool = False,
    n_eval_episodes: int | None = None,
    info_keywords: Sequence[str] = (),
    independent: bool = False,
    finite_horizon: bool = False,
    diagnose: bool = True,
    resets: Iterable[dict[str, Any]] | None = None,
    episode_metrics: Mapping[str, Callable[[Trajectory], Any]] | None = None,
    video: bool = False,
    precision: float | None = None,
    baselines: bool | None = None,
    keep_transitions: bool = False,
) -> Evaluation:
    """
    Roll out a frozen policy, fit a critic with AdaTD(λ), and measure the critic's errors on held-out episodes.

    :param model: an SB3 model, the result of ``load_agent``, or any object with SB3's ``predict`` method
    :param env: an id, a ``gym.Env``, a ``VecEnv``, or a function that creates one. ``None`` uses a loaded agent's
        environment, or a copy of the model's training environment
    :param critic: ``"auto"``, ``"fast"``, ``"tile"``, ``"trees"``, ``"rbf"``, ``"mlp"``, a dict such as
        ``{"kind": "tile", "rule": "td", "eta": 0.1}``, or a critic object, which is copied. ``None`` measures only the
        rewards
    :param n_steps: the approximate number of environment steps, for fitting and scoring together. ``None`` means
        50,000, or more if that is needed to finish the episodes
    :param gamma: the discount factor. ``None`` uses the model's
    :param deterministic: whether to use deterministic actions. ``None`` chooses the policy that the agent's own critic
        describes: stochastic for PPO, A2C and SAC, and deterministic for DQN and TD3
    :param seed: ``None`` draws a seed, which the result records
    :param progress_bar: show a progress bar on standard error
    :param n_envs: the maximum number of parallel copies of a built-in or ``independent`` environment. The default is
        64, or 8 for images and subprocesses. With 1, no further copies are made
    :param subprocesses: run each copy in its own process, which helps if a step is slow
    :param n_eval_episodes: run exactly this many episodes, however many steps they take
    :param info_keywords: keys of each episode's last ``info``, whose means are reported as ``info/<key>``
    :param independent: declare that an episode depends only on its seed. A custom environment then runs in many
        copies, which is faster, and its episodes can be paired and replayed
    :param finite_horizon: treat a time limit as a terminal state, instead of bootstrapping after it
    :param diagnose: check for common mistakes, which takes up to 20% more steps
    :param resets: one dict of ``reset``'s arguments for each episode, such as ``{"seed": 3}``
    :param episode_metrics: functions of a ``Trajectory`` by name, whose means are reported as ``episode/<name>``
    :param video: record one episode: the worst, if it can be replayed
    :param precision: run episodes until the 95% interval on ``mean_reward`` is within ± this, or ``n_steps`` is reached
    :param baselines: also run random and constant actions, for a few thousand steps. ``None`` does so only in a
        built-in environment, because a custom one may be real hardware, and not if ``n_eval_episodes`` or ``resets``
        is given or ``diagnose`` is false
    :param keep_transitions: keep the critic's training data as ``result.transitions``
    """
    config = EvalConfig.from_arguments(locals())
    check_critic(config.critic)
    try:
        with progress("Evaluating", 1, progress_bar) as on_progress:
            return run_evaluation(as_agent(model), env, config, on_progress)
    finally:
        close_spare_workers()


def run_evaluation(
    agent: Agent,
    env: Any,
    config: EvalConfig,
    on_progress: OnProgress = heartbeat,
    *,
    refit: bool = True,
    required_keys: Sequence[str] = (),
) -> Evaluation:
    """
    Run one whole evaluation. A tool that needs other steps calls the same functions itself.

    :param refit: see ``fit_critic``
    :param required_keys: see ``collect_episodes``
    """
    start_time = time.perf_counter()
    with open_envs(agent, env, config) as envs:
        budget, stopping_rule = choose_budget(config)
        buffer = collect_episodes(
            envs, budget, stopping_rule=stopping_rule, required_keys=required_keys, on_progress=on_progress
        )
        extras = collect_extras(envs, buffer)
        fit = fit_critic(agent, buffer, config, refit=refit)
        scores = compute_metrics(buffer, fit, extras.baselines, config)
        diagnosis = diagnose_evaluation(agent, config, buffer, fit, extras, envs)
    return build_evaluation(agent, config, buffer, fit, extras, scores, diagnosis, start_time)


def choose_budget(config: EvalConfig) -> tuple[Budget, StoppingRule | None]:
    """Return the budget that the user's arguments ask for, and the stopping rule of ``precision``."""
    if config.n_eval_episodes is not None:
        return EpisodeBudget(config.n_eval_episodes, patience=config.n_steps or 0), None
    budget = StepBudget(config.n_steps or DEFAULT_STEPS, patient=config.n_steps is None)
    return budget, None if config.precision is None else functools.partial(_episodes_for_precision, config.precision)


def collect_extras(envs: OpenEnvs, buffer: EpisodeBuffer) -> Extras:
    """Collect what the config asks for besides the scored episodes. It comes last, so that it cannot change them."""
    opposite, why_no_opposite = collect_opposite(envs, buffer)
    video = record_video(envs, buffer) if envs.config.video else Video()
    reason = why_no_baselines(envs, is_safe=envs.env_info.is_builtin)
    baselines = Baselines(why_none=reason) if reason else run_baselines(envs, buffer)
    return Extras(baselines, opposite, why_no_opposite, video)


def diagnose_evaluation(
    agent: Agent, config: EvalConfig, buffer: EpisodeBuffer, fit: CriticFit, extras: Extras, envs: OpenEnvs
) -> Diagnosis:
    """Run the checks for common mistakes."""
    if not config.diagnose:
        return Diagnosis.all_skipped("the diagnosis is switched off; remove `diagnose=False`")
    inputs = CheckInputs(
        buffer,
        agent,
        fit.gamma,
        fit,
        extras.baselines,
        extras.opposite,
        extras.why_no_opposite,
        finite_horizon=config.finite_horizon,
        seed=buffer.seed,
    )
    return diagnose(inputs, run_experiments=lambda: run_experiments(envs))


def compute_metrics(buffer: EpisodeBuffer, fit: CriticFit, baselines: Baselines, config: EvalConfig) -> Scores:
    """Compute the metrics of the episodes and of the baselines, and add those of the critic."""
    groups = correlated_groups(buffer.origins, buffer.numbers, buffer.rewards)
    scores = score_episodes(buffer, groups, config.info_keywords, list(config.episode_metrics), config.precision)
    if buffer.strategy is not None and not buffer.env_info.is_builtin:  # a built-in one has no other start states
        scores.findings += repeated_starts(buffer.episodes)
    for key, baseline in {"baseline/random": baselines.random, "baseline/constant": baselines.constant}.items():
        if baseline is not None and baseline.has_mean_reward:
            scores.put(key, baseline.mean_reward)
            scores.put(f"{key}_length", baseline.lengths.mean())
        elif baselines.random is not None or baselines.has_failed:
            scores.omit([key], baselines.why_none or "too few of its episodes finished")
    return scores | fit.scores


def build_evaluation(
    agent: Agent,
    config: EvalConfig,
    buffer: EpisodeBuffer,
    fit: CriticFit,
    extras: Extras,
    scores: Scores,
    diagnosis: Diagnosis,
    start_time: float,
) -> Evaluation:
    """
    Assemble the result from the outputs of the other steps.

    :param start_time: the value of ``time.perf_counter()`` when the evaluation started
    """
    video, constant_action = extras.video, extras.baselines.constant_action
    findings = [
        *diagnosis.findings,
        *agent.findings,
        *_below_training_caution(agent, scores.metrics),
        *_other_threads_caution(buffer.seed),
        *buffer.findings,
        *_precision_caution(config, scores.metrics),
        *attribute_to_problems(diagnosis.findings, scores.findings),
        *filter(None, [video.finding]),
    ]
    return Evaluation(
        metrics=scores.metrics | {"seconds": time.perf_counter() - start_time},
        omitted=scores.omitted,
        findings=findings,
        episodes=buffer.episodes,
        trajectories=fit.trajectories,
        video=video.gif,
        versions=package_versions(),
        skipped_checks=diagnosis.skipped,
        checks_run=tuple(diagnosis.checks_run),
        verdict=diagnosis.verdict,
        learning_curve=fit.learning_curve,
        transitions=buffer.transitions if config.keep_transitions else None,
        identity=buffer.env_info.identity,
        run=_describe_run(agent, config, buffer, fit.gamma),
        samples=Samples(scores.measures, buffer.numbers, scores.figures),
        predictor=fit.predictor,
        filmed=video.shows,
        constant_action=None if constant_action is None else format_action(constant_action),
    )


def _episodes_for_precision(
    precision: float, rewards: np.ndarray, numbers: np.ndarray, origins: EpisodeOrigins | None
) -> int:
    """Correlated episodes, such as those of the agents of one game, count as one independent episode."""
    groups = correlated_groups(origins, numbers, rewards)
    if groups is None:
        return episodes_wanted(rewards, precision)
    independent = Sample(rewards, groups[numbers]).independent()
    return math.ceil(episodes_wanted(independent, precision) * len(rewards) / len(independent))


def _describe_run(agent: Agent, config: EvalConfig, buffer: EpisodeBuffer, gamma: float) -> Run:
    strategy = buffer.strategy
    return Run(
        name=agent.name,
        algo=agent.algo,
        num_timesteps=agent.num_timesteps,
        weights=agent.checksum(),
        statistics=agent.statistics_file,
        gamma=gamma,
        deterministic=buffer.deterministic,
        source="training" if strategy is None else "rollouts",
        way=None if strategy is None else strategy.name,
        way_reason=None if strategy is None else strategy.reason,
        copy_proof="unproved" if strategy and strategy.copies_custom_env else None,
        n_envs=buffer.n_envs,
        paired=buffer.paired,
        resets=None if config.resets is None else _checksum(config.resets),
        finite_horizon=config.finite_horizon,
        critic="none" if config.critic is None else describe(config.critic),
        n_steps=config.n_steps or DEFAULT_STEPS,
        n_eval_episodes=config.n_eval_episodes,
        precision=config.precision,
        seed=buffer.seed,
    )


def _checksum(value: object) -> str:
    """Return a checksum of the content that does not depend on the order of a dict's keys."""
    if isinstance(value, dict):
        content = repr(sorted((str(key), _checksum(item)) for key, item in value.items())).encode()
    elif isinstance(value, list | tuple):
        content = repr([_checksum(item) for item in value]).encode()
    else:
        try:
            content = pickle.dumps(value, 4)
        except Exception:
            content = repr(as_plain(value)).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _below_training_caution(agent: Agent, metrics: dict[str, float]) -> list[Finding]:
    """A model file does not record the training wrappers, but a policy tends to fail if one is missing."""
    rewards = agent.training_rewards
    if agent.name is None or rewards is None or not len(rewards) or "mean_reward" not in metrics:
        return []
    lowest, mean = rewards.min(), rewards.mean()
    if metrics["mean_reward"] >= lowest - (mean - lowest) - 0.1 * abs(mean):
        return []
    message = f"The mean reward is far below that of the agent's last training episodes ({mean:.4g})."
    cure = "Check that the environment, its wrappers and the normalization are the same as in training."
    return [caution("below-training", message, cure, training_reward=mean)]


def _other_threads_caution(seed: int) -> list[Finding]:
    if not another_thread_trains():
        return []
    message = (
        "Another thread is training in this process, so the global random generators were neither seeded nor "
        f"restored. Seed {seed} may not reproduce these numbers."
    )
    return [caution("other-threads", message, "For reproducible results, run each trial in its own process.")]


def _precision_caution(config: EvalConfig, metrics: dict[str, float]) -> list[Finding]:
    if config.precision is None:
        return []
    reached = None
    if "mean_reward_low" in metrics:
        mean = metrics["mean_reward"]
        reached = max(mean - metrics["mean_reward_low"], metrics["mean_reward_high"] - mean)
        if reached <= config.precision:
            return []
    message = f"The step budget ran out before mean_reward reached the precision of ±{config.precision:g}."
    cure = "Increase `n_steps`."
    if reached is not None:
        message += f" Its precision is ±{reached:.3g}."
        needed = metrics["n_steps"] * (reached / config.precision) ** 2
        cure = f"Increase `n_steps` to about {math.ceil(1.25 * needed / 1000) * 1000:,}."
    return [caution("precision-not-reached", message, cure, asked=config.precision, reached=reached)]
