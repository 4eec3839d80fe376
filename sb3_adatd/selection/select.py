"""``select_best``: choose the best of several agents within one budget of steps, and evaluate it on new episodes."""

import dataclasses
import gc
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.agent import Agent, LoadedAgent, as_agent
from sb3_adatd.agents.loading import load_agent
from sb3_adatd.agents.paths import AgentFiles, model_file, named_models, own_statistics
from sb3_adatd.comparison.conditions import check_monitor_orders, monitor_order, why_no_sum
from sb3_adatd.config import EvalConfig, resolve_seed
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.episodes import Trajectory
from sb3_adatd.errors import InputError, UnknownKeyError
from sb3_adatd.evaluation import build_evaluation, collect_extras, compute_metrics, diagnose_evaluation
from sb3_adatd.isolation.worker import close_spare_workers
from sb3_adatd.metrics.criteria import Criterion, Requirement, expected_info_keys
from sb3_adatd.metrics.dependence import correlated_groups
from sb3_adatd.metrics.episode_scores import score_episodes
from sb3_adatd.metrics.fit import fit_critic
from sb3_adatd.metrics.samples import Scores
from sb3_adatd.reporting.blocks import Report
from sb3_adatd.reporting.reportable import Reportable
from sb3_adatd.reporting.terminal import stages
from sb3_adatd.reporting.text import counted
from sb3_adatd.result import Evaluation
from sb3_adatd.rollouts.budget import OVERRUN, Budget, EpisodeBudget, StepBudget, derive_seed
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.rollouts.collect import collect_episodes
from sb3_adatd.rollouts.opening import OpenEnvs, open_envs
from sb3_adatd.selection.halving import Batch, BatchRequest, Candidate, SuccessiveHalving
from sb3_adatd.selection.report import selection_report

_DEFAULT_STEPS_PER_AGENT, _MIN_DEFAULT_STEPS = 20_000, 100_000
#: Loading leaves weights in reference cycles, and Python's garbage collector counts objects and not their bytes.
_BYTES_BETWEEN_COLLECTIONS = 32 * 2**20
_NOT_PART_OF_SELECTION = "selection measures only the episodes; evaluate the chosen agent for the rest"


class Selection(Reportable):
    """
    The result of ``select_best``. ``print`` it for a report.

    :ivar name: the chosen agent's key, or its path within the folder. ``None`` if no agent could be chosen
    :ivar evaluation: its ``Evaluation`` on episodes that had no part in the choice, or ``None``
    :ivar rows: a dict for each agent, the chosen one first, with its ``name`` and ``verdict``, and with ``n``,
        ``mean``, ``low`` and ``high`` from the selection rounds. An agent that was ``"left out"`` also has a ``reason``
    :ivar n_steps: the environment steps that were taken
    :ivar files: the exact bytes of the model and statistics that were evaluated, if the chosen agent came from a file
    """

    def __init__(
        self,
        halving: SuccessiveHalving,
        winner: Candidate | None,
        evaluation: Evaluation | None,
        files: AgentFiles | None,
        seed: int,
    ) -> None:
        self.name = None if winner is None else winner.name
        self.evaluation = evaluation
        self.rows = halving.rows(winner)
        self.n_steps = halving.n_steps_used
        self.files = files
        self._report = selection_report(halving, winner, self.rows, evaluation, seed)

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each agent that was left out."""
        return {row["name"]: row["reason"] for row in self.rows if "reason" in row}

    def build_report(self) -> Report:
        """Describe the choice and the rounds. The chosen agent's own report follows when verbose, and in HTML."""
        return self._report

    def __repr__(self) -> str:
        return str(self)


def select_best(
    agents: Mapping[Any, Any] | str | os.PathLike[str],
    env: Any = None,
    *,
    n_steps: int | None = None,
    by: str = "mean_reward",
    require: Iterable[str] = (),
    seed: int | None = None,
    deterministic: bool | None = None,
    independent: bool = False,
    n_envs: int | None = None,
    subprocesses: bool = False,
    gamma: float | None = None,
    finite_horizon: bool = False,
    info_keywords: Sequence[str] = (),
    episode_metrics: Mapping[str, Callable[[Trajectory], Any]] | None = None,
    progress_bar: bool = True,
) -> Selection:
    """
    Choose the best agent by successive halving, and evaluate it on new episodes.

    The result has the agent's ``name`` and its ``evaluation``, which are ``None`` if no agent could be chosen. Its
    ``rows`` give each agent's ``verdict``. ``print`` it, or call its ``save_report(path)``. An agent that raises an
    exception or does not finish an episode is left out, with a warning.

    :param agents: a folder of checkpoints or an RL Zoo run; or by name, a path or anything that ``evaluate`` takes
    :param env: as for ``evaluate``
    :param n_steps: the maximum number of environment steps, for all the agents and the final evaluation together.
        ``None`` means 20,000 per agent, and at least 100,000
    :param by: the metric to choose by, as for ``compare``
    :param require: limits on the true mean, such as ``"sum/cost<=40"``. Only an agent that is shown to meet them all
        can be chosen
    :param seed: ``None`` draws a seed. Each round derives its own seed from it, which is the same for all agents
    :param deterministic: as for ``evaluate``. Pass the value that you will use when the agent is deployed
    :param independent: as for ``evaluate``
    :param n_envs: as for ``evaluate``
    :param subprocesses: as for ``evaluate``
    :param gamma: the discount factor of ``"value"``. ``None`` uses the models'
    :param finite_horizon: as for ``evaluate``
    :param info_keywords: as for ``evaluate``. The keys in ``by`` and ``require`` need not be named again
    :param episode_metrics: as for ``evaluate``
    :param progress_bar: show progress on standard error
    """
    arguments = dict(locals())
    criterion = Criterion.parse(by)
    if not isinstance(require, Iterable):
        raise InputError(f"require must be a list of limits, such as ['sum/cost<=40'], not {require!r}.")
    requirements = [Requirement.parse(text) for text in ([require] if isinstance(require, str) else require)]
    if isinstance(agents, str | os.PathLike):
        agents = named_models([Path(agents).expanduser()])
    if not isinstance(agents, Mapping) or not agents:
        raise InputError(f"agents must be a folder of models, or a dict of agents by name, not {agents!r:.80}.")
    named = {str(name): agent for name, agent in agents.items()}
    if len(named) < len(agents):
        raise InputError("Two keys of agents read the same as text. Give each a different name.")

    selection = run_selection(named, env, criterion, requirements, arguments, progress_bar)
    for name, reason in selection.left_out.items():
        warnings.warn(f"{name} was left out of the selection. {reason}", stacklevel=2)
    return selection


def run_selection(
    agents: Mapping[str, Any],
    env: Any,
    by: Criterion,
    requirements: Sequence[Requirement],
    arguments: Mapping[str, Any],
    progress_bar: bool,
    loading: Mapping[str, Any] | None = None,
) -> Selection:
    """
    Run the rounds and the final evaluation. The caller tells the user about ``Selection.left_out``.

    :param agents: by name, a path or anything that ``evaluate`` takes
    :param arguments: the arguments that ``select_best`` shares with ``evaluate``
    :param loading: the keyword arguments of ``load_agent``. By default a path is loaded for ``env``
    """
    if by.is_critic_error:
        raise InputError(f"{by.key} measures a critic, and not a policy. To rank by it, use compare.")
    keys = list(dict.fromkeys([by.key, *(requirement.key for requirement in requirements)]))
    config = EvalConfig.from_arguments(arguments)
    n_steps = config.n_steps or max(_MIN_DEFAULT_STEPS, _DEFAULT_STEPS_PER_AGENT * len(agents))
    try:
        with stages(n_steps, progress_bar) as (begin_stage, on_progress):
            runner = _Runner(agents, env, loading, config, keys, on_progress)
            halving = SuccessiveHalving(list(agents), by, requirements, n_steps, runner.run)
            begin_stage(f"Trying {counted(len(agents), 'agent')}")
            halving.run_first_episodes()
            n_rounds = halving.rounds_left
            while not halving.is_over:
                candidates = halving.next_candidates()
                begin_stage(f"Round {n_rounds - halving.rounds_left + 1} of {n_rounds}: {len(candidates)} remaining")
                halving.run_round(candidates)
                runner.check_keys_reported()
            _check_any_ran(halving)
            runner.check_keys_reported()

            while (winner := halving.winner()) and (request := halving.final_request(winner)):
                begin_stage(f"Evaluating {winner.name} on new episodes")
                if halving.confirm(winner, runner.run(request, is_final=True)):
                    return Selection(halving, winner, runner.evaluation, runner.files, runner.seed)
            _check_any_ran(halving)
            return Selection(halving, None, None, None, runner.seed)
    finally:
        close_spare_workers()


def _check_any_ran(halving: SuccessiveHalving) -> None:
    """If every agent was left out, raise the error of the first."""
    if halving.ranked:
        return
    first = halving.candidates[0]
    assert first.error is not None
    if len(halving.candidates) == 1 or not isinstance(first.error, InputError):
        raise first.error
    raise InputError(f"No agent could be evaluated. {first.name}: {first.reason}") from first.error


class _Runner:
    """
    Runs the batches of a selection. A file is loaded for each batch, so that only one model is in memory at a time.

    :param keys: the metrics that the selection needs
    :param on_progress: receives the total number of steps so far
    :ivar evaluation: the result of the last final evaluation
    :ivar files: the bytes of the agent that was loaded last, if it came from a file
    """

    def __init__(
        self,
        agents: Mapping[str, Any],
        env: Any,
        loading: Mapping[str, Any] | None,
        config: EvalConfig,
        keys: Sequence[str],
        on_progress: Callable[[float], None],
    ) -> None:
        for kind, _, name in (key.partition("/") for key in keys):
            if kind == "episode" and name not in config.episode_metrics:
                raise InputError(
                    f"episode/{name} needs a function named {name!r} in episode_metrics, which only Python can pass."
                )
        last_values = [key.removeprefix("info/") for key in keys if key.startswith("info/")]
        self.seed = resolve_seed(config.seed)
        self.evaluation: Evaluation | None = None
        self.files: AgentFiles | None = None
        self._agents = agents
        self._env = env
        self._loading = loading
        self._keys = keys
        self._info_keys = expected_info_keys(keys, config.info_keywords)
        self._config = dataclasses.replace(
            config,
            critic="fast" if "value" in keys else None,
            info_keywords=tuple(dict.fromkeys([*config.info_keywords, *last_values])),
            baselines=False,
        )
        self._on_progress = on_progress
        self._n_steps_before = self._n_batch_steps = self._bytes_loaded = 0
        self._checksums: dict[str, str] = {}
        self._first: tuple[str, EnvIdentity, float | None] | None = None
        self._monitor_orders: dict[str | None, str] = {}
        self._reported: set[str] = set()

    def run(self, request: BatchRequest, is_final: bool = False) -> Batch:
        """
        Run one batch. An exception of the agent or the environment becomes the batch's ``error``.

        :param is_final: also build the ``evaluation`` that the user gets
        """
        self._n_steps_before += self._n_batch_steps
        self._n_batch_steps = 0
        try:
            buffer, scores, gamma = self._evaluate(request, is_final)
        except UnknownKeyError:  # the user's mistake, and not this agent's
            raise
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # the frames would keep the agent in memory
            return Batch(n_steps=self._n_batch_steps, error=error)
        self._check_comparable(request.name, buffer, gamma)
        batch = Batch(
            n_steps=buffer.n_steps,
            lengths=buffer.lengths,
            longest_unfinished=int(buffer.unfinished_lengths.max(initial=0)),
            time_limit=buffer.env_info.time_limit,
            paired=buffer.paired,
        )
        if not buffer.episodes:
            return batch
        self._reported.update(scores.measures)
        samples = {}
        for key in self._keys:
            if key not in scores.measures and key not in scores.omitted:
                # None of these few episodes had a success, or the event that is summed.
                zeros = np.zeros(len(buffer.episodes))
                samples[key] = dataclasses.replace(
                    scores.measures["mean_reward"], values=zeros, is_rate=key == "success_rate"
                )
            elif (sample := scores.measures.get(key)) is None or sample.n_missing:
                return dataclasses.replace(batch, error=InputError(f"It has no {key}: {scores.omitted[key]}."))
            else:
                samples[key] = sample
        return dataclasses.replace(batch, samples=samples)

    def check_keys_reported(self) -> None:
        """Raise an error if no episode of any agent has reported a metric that is needed."""
        for key in self._keys:
            if self._reported and key not in self._reported:
                is_sum = key.startswith("sum/")
                reason = why_no_sum(key.removeprefix("sum/"), self._reported) if is_sum else "no episode reported it"
                raise UnknownKeyError(f"There is no {key}: {reason}.")

    def _evaluate(self, request: BatchRequest, is_final: bool) -> tuple[EpisodeBuffer, Scores, float | None]:
        """Return the episodes, their metrics, and the discount factor if a critic was fitted."""
        start_time = time.perf_counter()
        agent = self._load(request.name)
        config = dataclasses.replace(self._config, n_eval_episodes=request.n_episodes)
        with open_envs(agent, self._env, config, seed=derive_seed(self.seed, request.seed_index)) as envs:
            buffer = self._collect(envs, request, is_final)
            if not is_final and config.critic is None:
                groups = correlated_groups(buffer.origins, buffer.numbers, buffer.rewards)
                return buffer, score_episodes(buffer, groups, config.info_keywords, list(config.episode_metrics)), None
            extras = collect_extras(envs, buffer)
            fit = fit_critic(agent, buffer, config, refit=is_final)
            scores = compute_metrics(buffer, fit, extras.baselines, config)
            if is_final:
                diagnosis = diagnose_evaluation(agent, config, buffer, fit, extras, envs)
                # The usual reasons, and the verdict without baselines, name arguments that only ``evaluate`` has.
                diagnosis.skipped = dict.fromkeys(diagnosis.skipped, _NOT_PART_OF_SELECTION)
                if diagnosis.verdict and diagnosis.verdict.evidence["status"] == "unknown":
                    diagnosis.verdict = None
                scores.omit(["baseline/random", *([] if config.critic else fit.scores.omitted)], _NOT_PART_OF_SELECTION)
                self.evaluation = build_evaluation(agent, config, buffer, fit, extras, scores, diagnosis, start_time)
        return buffer, scores, fit.gamma if config.critic else None

    def _collect(self, envs: OpenEnvs, request: BatchRequest, is_final: bool) -> EpisodeBuffer:
        max_steps = request.max_steps
        if not envs.env_info.time_limit:  # within a time limit, an episode is sure to end and is waited for
            max_steps = min(int(OVERRUN * request.n_steps) + request.patience, max_steps)
        budget: Budget = StepBudget(
            request.n_steps, min_episodes=1, max_episodes=request.n_episodes, max_steps=max_steps
        )
        if is_final:
            budget = EpisodeBudget(request.n_episodes, max_steps=request.max_steps)

        def on_progress(fraction_done: float) -> None:
            self._n_batch_steps = round(fraction_done * request.n_steps) + 1  # this is called before each step
            self._on_progress(self._n_steps_before + self._n_batch_steps)

        buffer = collect_episodes(envs, budget, required_keys=self._info_keys, on_progress=on_progress)
        self._n_batch_steps = buffer.n_steps
        return buffer

    def _load(self, name: str) -> Agent:
        self.files = None
        if self._bytes_loaded > _BYTES_BETWEEN_COLLECTIONS:
            gc.collect()
            self._bytes_loaded = 0
        given = self._agents[name]
        if isinstance(given, str | os.PathLike):
            given = load_agent(given, **(self._loading or self._default_loading(Path(given).expanduser())))
            self._bytes_loaded += sum(weight.numel() * weight.element_size() for weight in given.policy.parameters())
        if isinstance(given, LoadedAgent) and (files := given.files) is not None:
            checksum = files.checksum
            if self._checksums.setdefault(name, checksum) != checksum:
                raise InputError("Its file changed during the selection. Select from a copy, or after training ends.")
            self.files = files
        return as_agent(given)

    def _default_loading(self, path: Path) -> dict[str, Any]:
        # A checkpoint uses its own statistics, even in a VecNormalize that holds those from the end of training.
        statistics = own_statistics(model_file(path)) if isinstance(self._env, VecEnv) else []
        return {"env": self._env, "vecnormalize": statistics[0] if len(statistics) == 1 else None}

    def _check_comparable(self, name: str, buffer: EpisodeBuffer, gamma: float | None) -> None:
        identity = buffer.env_info.identity
        self._first = self._first or (name, identity, gamma)
        first_name, first_identity, first_gamma = self._first
        if not identity.is_same(first_identity):
            raise InputError(
                f"Agents of different environments cannot be compared: {first_name} runs on {first_identity}, and "
                f"{name} on {identity}. Give the agents of one environment, or name one with `env`."
            )
        self._monitor_orders[monitor_order(buffer.findings)] = name
        if {"mean_reward", "mean_ep_length"} & set(self._keys):
            check_monitor_orders(self._monitor_orders)
        if gamma != first_gamma:
            raise InputError(
                f"Values at different discounts (gamma = {first_gamma:g}, {gamma:g}) cannot be compared. "
                "Give one discount with `gamma`."
            )
