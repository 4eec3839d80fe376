"""``collect_episodes``: roll out a frozen policy, and store the steps in an ``EpisodeBuffer``."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sb3_adatd.agents.acting import Actor, Choice, ForeignActor
from sb3_adatd.agents.agent import Agent, choose_deterministic, learns_by_sampling
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.preprocessing import PLAIN, Batch
from sb3_adatd.config import EpisodeMetrics
from sb3_adatd.envs.layers import check_reset_signature
from sb3_adatd.envs.normalizers import RAW_TOTAL
from sb3_adatd.errors import InputError
from sb3_adatd.isolation.worker import heartbeat
from sb3_adatd.rollouts.budget import Budget, Counts, GivenResets, SeedEach, Starts, StepBudget
from sb3_adatd.rollouts.buffer import AgentValues, EpisodeBuffer, EpisodeOrigins, following_values
from sb3_adatd.rollouts.monitor_order import choose_totals
from sb3_adatd.rollouts.opening import OnProgress, OpenEnvs, check_memory, runs_with_envs
from sb3_adatd.rollouts.pools import EnvPool
from sb3_adatd.rollouts.recording import (
    EpisodeRecorder,
    FinishedEpisode,
    Info,
    ObservationReader,
    StepChunk,
    Totals,
    as_numbers,
    check_spelling,
    copy_info,
)
from sb3_adatd.rollouts.source import MANY_COPIES
from sb3_adatd.transitions import Transitions, episode_bounds

#: Receives the rewards, numbers and origins of the finished episodes, and returns how many episodes are needed in all.
StoppingRule = Callable[[np.ndarray, np.ndarray, EpisodeOrigins | None], int]

#: The step loop stores its steps at least this often.
_MAX_CHUNK_STEPS = 256
#: Raw observations are sampled at this interval, which is prime so that it does not match an episode length.
_SAMPLE_INTERVAL = 17
_MAX_SAMPLES, _MAX_SAMPLE_BYTES = 256, 2**21
#: Extra start states for each episode. There are fewer for a custom environment, whose reset may be slow.
_EXTRA_STARTS_BUILTIN, _EXTRA_STARTS_CUSTOM, _MAX_EXTRA_STARTS = 10, 4, 4096
#: Episodes with the opposite ``deterministic`` get this share of the evaluation's steps, and are limited in number.
_OPPOSITE_SHARE, _MAX_OPPOSITE_EPISODES = 0.2, 60


def collect_episodes(
    envs: OpenEnvs,
    budget: Budget,
    *,
    seed: int | None = None,
    deterministic: bool | None = None,
    details: bool = True,
    required_keys: Sequence[str] = (),
    stopping_rule: StoppingRule | None = None,
    on_progress: OnProgress = heartbeat,
) -> EpisodeBuffer:
    """
    Roll out the agent's policy. It can be called several times on the same environments.

    :param seed: ``None`` means the evaluation's seed. Another seed gives other episodes, if the environment allows it
    :param deterministic: ``None`` means the config's value, or else the agent's default
    :param details: also collect what only a result needs: trajectories, the user's metrics and extra start states
    :param required_keys: keys of ``info`` that must be summed. A misspelled key raises an error at the first step
    :param stopping_rule: chooses the number of episodes within a ``StepBudget``. It is asked only when no episode is
        running, so that short episodes are not favored
    """
    deterministic, notes = choose_deterministic(
        envs.agent, envs.config.deterministic if deterministic is None else deterministic
    )
    if isinstance(budget, StepBudget):
        check_memory(envs.encoder, budget.n_steps)
    buffer = _collect(envs, budget, seed, deterministic, details, required_keys, stopping_rule, on_progress=on_progress)
    findings = [*envs.findings, *notes, *buffer.findings]
    return dataclasses.replace(buffer, findings=findings) if details else buffer.without_details()


def collect_opposite(envs: OpenEnvs, buffer: EpisodeBuffer) -> tuple[EpisodeBuffer | None, str]:
    """
    Collect a few episodes with the opposite ``deterministic`` to that of ``buffer``, for the diagnosis.

    :return: the episodes, or ``None`` and the reason
    """
    needed = "it needs a few episodes with both deterministic and stochastic actions"
    if not envs.config.diagnose:
        return None, "the diagnosis is switched off"
    if not learns_by_sampling(envs.agent):
        return None, f"{envs.agent.algo} does not learn by sampling its actions"
    if envs.config.n_eval_episodes is not None:
        return None, f"{needed}; remove `n_eval_episodes` and `resets`"
    if envs.shows_episodes:
        return None, f"{needed}, which would appear in the environment's log or window"
    max_steps = int(_OPPOSITE_SHARE * buffer.n_steps)
    fits_an_episode = _OPPOSITE_SHARE * len(buffer.episodes) >= 1 or buffer.n_unfinished > 0
    if not fits_an_episode or max_steps < (buffer.origins.n_envs if buffer.origins else 1):
        return None, f"{needed}; increase `n_steps`"
    budget = StepBudget.within(max_steps, max_episodes=_MAX_OPPOSITE_EPISODES)
    return collect_episodes(envs, budget, deterministic=not buffer.deterministic, details=False), ""


@runs_with_envs
def _collect(
    envs: OpenEnvs,
    budget: Budget,
    seed: int | None,
    deterministic: bool,
    details: bool,
    required_keys: Sequence[str],
    stopping_rule: StoppingRule | None,
    on_progress: OnProgress,
) -> EpisodeBuffer:
    config = envs.config
    collector = Collector(
        envs.agent,
        envs.pool,
        envs.encoder,
        envs.starts if seed is None else envs.starts.with_seed(seed),
        deterministic=deterministic,
        seed=envs.seed if seed is None else seed,
        info_keys=config.info_keywords,
        episode_metrics=config.episode_metrics if details else None,
        required_keys=required_keys,
    )
    if stopping_rule is None:
        collector.run(budget, on_progress)
    else:
        assert isinstance(budget, StepBudget)
        n_finished = -1
        while n_finished < collector.counts.n_finished and not collector.counts.n_running:
            n_finished, finished = collector.counts.n_finished, collector.finished
            uses_step_rewards = choose_totals(envs.agent, envs.env_info, list(finished.values()))[0]
            rewards = [(entry.summed if uses_step_rewards else entry.monitored).reward for entry in finished.values()]
            n_needed = stopping_rule(np.array(rewards), np.array(list(finished), dtype=int), collector.origins)
            collector.run(dataclasses.replace(budget, max_episodes=n_needed), on_progress)

    uses_step_rewards, about_monitor = choose_totals(envs.agent, envs.env_info, list(collector.finished.values()))
    buffer = collector.to_buffer(uses_step_rewards)
    extra_starts = None
    if details and config.critic is not None and envs.strategy.name == MANY_COPIES:
        extra_starts = collector.extra_starts()
    findings = [*about_monitor, *buffer.findings]
    return dataclasses.replace(buffer, strategy=envs.strategy, extra_starts=extra_starts, findings=findings)


class Collector:
    """
    The step loop. Episodes are numbered, and assigned to a ``VecEnv``'s sub-environments as by ``evaluate_policy``.

    An episode is what the outermost ``Monitor`` counts as one, so it may span several lives.

    :param info_keys: keys of the last ``info`` that the user asked for
    :param required_keys: see ``collect_episodes``
    """

    def __init__(
        self,
        agent: Agent,
        pool: EnvPool,
        encoder: Encoder,
        starts: Starts,
        *,
        deterministic: bool,
        seed: int,
        info_keys: Sequence[str] = (),
        episode_metrics: EpisodeMetrics | None = None,
        required_keys: Sequence[str] = (),
    ) -> None:
        self.counts = Counts(pool.env_info.time_limit, encoder.max_steps)
        self._agent = agent
        self._pool = pool
        self._encoder = encoder
        self._starts = starts
        self._deterministic = deterministic
        self._seed = seed
        rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(3)[2])
        self._actor = (ForeignActor if agent.is_foreign else Actor)(agent, deterministic, pool.size, rng)
        self._acts_on_states = self._actor.takes_features and PLAIN in encoder.networks
        self._keep_objects = bool(episode_metrics)
        self._reader = ObservationReader(pool.observation_space, encoder.preprocessing)
        self._recorder = EpisodeRecorder(self._reader, pool.size, info_keys, episode_metrics or {})
        self._summed_keys = {*info_keys, *required_keys}
        self._keys_to_check = required_keys
        self._columns: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._samples: list[Batch] = []

        # One entry for each environment. An age counts the steps of the current life, a length those of the episode.
        self._numbers = np.full(pool.size, -1)  # -1 if the environment is idle
        self._frames = self._reader.blank_frames(pool.size)
        self._states = np.zeros((pool.size, encoder.width), encoder.dtype)
        self._ages = np.zeros(pool.size, dtype=int)
        self._lengths = np.zeros(pool.size, dtype=int)
        self._totals = np.zeros(pool.size)
        self._raw_totals = np.zeros(pool.size)

        self._next_numbers = list(reversed(range(pool.n_sub_envs)))  # the last sub-environments get any extra episodes
        self._n_pool_steps = 0
        self._origins: dict[int, tuple[int, int]] = {}
        self._used_indices: dict[int, None] = {}
        pool.start_afresh()

    @property
    def finished(self) -> dict[int, FinishedEpisode]:
        """The finished episodes that the budget asked for, by number."""
        finished = self._recorder.finished
        return {number: finished[number] for number in sorted(finished) if number < self.counts.n_started}

    @property
    def origins(self) -> EpisodeOrigins | None:
        """Where and when each episode started, if a ``VecEnv`` runs in lockstep."""
        if not (self._pool.lockstep and self.counts.n_started):
            return None
        indices, times = np.array([self._origins.get(number, (0, 0)) for number in range(self.counts.n_started)]).T
        return EpisodeOrigins(indices, times, self._pool.size, self._pool.env_info.is_opaque)

    def run(self, budget: Budget, on_progress: OnProgress = heartbeat) -> None:
        """
        Collect episodes until the budget ends. A second call continues, and its budget includes the first call's steps.

        :param on_progress: called before each step
        """
        counts = self.counts
        while True:
            self._request_episodes(budget)
            self._start_episodes()
            indices = np.flatnonzero(self._numbers >= 0)
            if not counts.n_running or budget.is_exhausted(counts, len(indices), int(self._lengths[indices].max())):
                return
            if self._take_steps(indices, budget, on_progress):
                return
            if counts.steps > 2 * counts.capacity:
                raise InputError(
                    f"The episodes took over {2 * counts.capacity:,} steps, too many to keep in memory. Ask for fewer."
                )

    def to_buffer(self, uses_step_rewards: bool = False) -> EpisodeBuffer:
        """Sort the steps by episode and return them. The collector gives up its own copy, to save memory."""
        all_numbers = np.concatenate(self._columns["numbers"])
        order = np.argsort(all_numbers, kind="stable")[: np.sum(all_numbers < self.counts.n_started)]
        steps = {name: np.concatenate(self._columns.pop(name))[order] for name in list(self._columns)}

        terminated = steps["terminated"]
        is_last = np.diff(steps["numbers"], append=-1) != 0
        truncated = (steps["truncated"] | is_last) & ~terminated
        transitions = Transitions(steps["states"], steps["rewards"], steps["next_states"], terminated, truncated)
        starts, stops = episode_bounds(transitions)
        segment_numbers = steps["numbers"][starts]
        from_start = np.diff(segment_numbers, prepend=-1) != 0

        numbers = list(self.finished)
        episodes = [self._recorder.episode(number, self._starts, uses_step_rewards) for number in numbers]
        rewards = {number: episode.reward for number, episode in zip(numbers, episodes, strict=True)}
        info_sums = self._recorder.info_sums(numbers, self._summed_keys)
        return EpisodeBuffer(
            transitions=transitions,
            actions=steps["actions"],
            agent=self._agent_values(steps, stops) if "values" in steps else None,
            from_start=from_start,
            finished=(terminated | steps["truncated"])[stops - 1],
            segment_numbers=segment_numbers,
            episodes=episodes,
            numbers=np.array(numbers, dtype=int),
            n_unfinished=int(from_start.sum()) - len(episodes),
            n_steps=self.counts.steps,
            info_sums=info_sums,
            boolean_keys=self._recorder.boolean_keys(info_sums),
            trajectories=self._recorder.trajectories(rewards),
            sample_frames={key: np.concatenate([batch[key] for batch in self._samples]) for key in self._frames},
            origins=self.origins,
            encoder=self._encoder,
            env_info=self._pool.env_info,
            observation_space=self._pool.observation_space,
            action_space=self._pool.action_space,
            deterministic=self._deterministic,
            n_envs=len(self._used_indices),
            seed=self._seed,
            paired=isinstance(self._starts, SeedEach | GivenResets) and all(episode.reset for episode in episodes),
            uses_step_rewards=uses_step_rewards,
            findings=self._recorder.findings(numbers),
        )

    def extra_starts(self) -> np.ndarray | None:
        """
        Reset the environments for more start states. The critic's values of them narrow the interval on ``value``.

        :return: ``None`` if such states would not be a fair sample, or would be slow to get
        """
        pool, env_info = self._pool, self._pool.env_info
        if not isinstance(self._starts, SeedEach) or pool.n_sub_envs > 1 or env_info.has_lives or env_info.seeds_slowly:
            return None
        per_episode = _EXTRA_STARTS_BUILTIN if env_info.is_builtin else _EXTRA_STARTS_CUSTOM
        n_states = min(per_episode * self.counts.n_finished, _MAX_EXTRA_STARTS)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed).spawn(2)[1])
        used, states = list(self._used_indices), []
        for first in range(0, n_states, len(used)):
            indices = used[: n_states - first]
            arguments = [{"seed": int(rng.integers(2**31))} if first == 0 else {} for _ in indices]
            frames = self._reader.first_frames(self._reader.batch(pool.reset(indices, arguments)))
            states.append(self._encoder(frames, np.zeros(len(indices), dtype=int), None))
            heartbeat()
        return np.concatenate(states) if states else None

    def _request_episodes(self, budget: Budget) -> None:
        """Ask the budget for more episodes, and count them as started."""
        pool, counts = self._pool, self.counts
        while True:
            is_needed = (self._numbers >= 0) & (self._numbers < counts.n_started)
            counts.running_steps = int(self._lengths[is_needed].sum())
            n_free = pool.size * min(pool.n_sub_envs, 2) - counts.n_running  # each sub-environment may have one queued
            n_new = budget.episodes_to_start(counts, n_free)
            if pool.lockstep and not counts.n_started:  # all sub-environments will be stepped anyway
                n_new = int(min(pool.size, budget.episode_limit))
            for number in range(counts.n_started, counts.n_started + n_new):
                if number in self._recorder.finished:  # in lockstep, an episode can finish before it is requested
                    counts.n_finished += 1
                else:
                    counts.n_running += 1
            if not (n_new and pool.lockstep):
                return

    def _start_episodes(self) -> None:
        """Reset the idle environments. In lockstep none can stay idle, so an episode may start unrequested."""
        pool = self._pool
        indices, numbers = [], []
        for index in np.flatnonzero(self._numbers < 0).tolist():
            sub_env = index % pool.n_sub_envs
            number = self._next_numbers[sub_env]
            if number < self.counts.n_started or pool.lockstep:
                self._next_numbers[sub_env] += pool.n_sub_envs
                self._origins[number] = index, self._n_pool_steps
                self._used_indices[index] = None
                indices.append(index)
                numbers.append(number)
        if not indices:
            return
        arguments = [self._starts.arguments(number, index) for number, index in zip(numbers, indices, strict=True)]
        try:
            observations = self._reader.batch(pool.reset(indices, arguments))
        except TypeError:
            if pool.resets_itself:  # a VecEnv resets its sub-environments without this check
                pool.run(check_reset_signature, indices)
            raise
        self._recorder.start(numbers, observations)
        self._numbers[indices] = numbers
        self._lengths[indices] = 0
        self._totals[indices] = 0
        self._start_lives(np.array(indices), observations)

    def _start_lives(self, indices: np.ndarray, observations: Batch) -> None:
        frames = self._reader.first_frames(observations)
        for key, x in frames.items():
            self._frames[key][indices] = x
        self._ages[indices] = 0
        self._raw_totals[indices] = 0
        self._actor.begin(indices)
        self._states[indices] = self._encoder(frames, self._ages[indices], None)

    def _take_steps(self, indices: np.ndarray, budget: Budget, on_progress: OnProgress) -> bool:
        """
        Step the running environments until an episode or a life ends.

        With one environment this loop takes most of an evaluation's time, so all other work is done after it.

        :return: whether the budget is exhausted
        """
        index_list, counts = indices.tolist(), self.counts
        frames = {key: x[indices] for key, x in self._frames.items()}
        states, ages = self._states[indices], self._ages[indices]
        oldest = int(self._lengths[indices].max())
        is_stacked = self._encoder.preprocessing.depth > 1
        steps = []
        while True:
            on_progress(budget.fraction_done(counts))
            choice = self._act(frames, states, indices, ages, self._masks(index_list))
            results = self._pool.step(index_list, choice.actions.copy())
            observations, rewards, terminated, truncated, infos = zip(*results, strict=True)
            if self._keys_to_check:
                check_spelling(self._keys_to_check, infos[0] or {})
                self._keys_to_check = ()
            copied_infos = [copy_info(info, self._keep_objects) if info else None for info in infos]
            steps.append((frames, states, choice, self._raw_rewards(indices, rewards, infos), copied_infos))
            reached = self._reader.batch(observations)
            if is_stacked:
                frames = {key: np.concatenate([frames[key][:, 1:], x[:, None]], axis=1) for key, x in reached.items()}
            else:
                frames = {key: x[:, None] for key, x in reached.items()}
            ages = ages + 1
            states = self._encoder(frames, ages, self._actor.memory(indices))
            counts.steps += len(index_list)
            has_ended = any(terminated) or any(truncated)
            is_exhausted = not has_ended and budget.is_exhausted(counts, len(index_list), oldest + len(steps))
            if has_ended or is_exhausted or len(steps) == _MAX_CHUNK_STEPS:
                break

        for key, x in frames.items():
            self._frames[key][indices] = x
        self._states[indices] = states
        self._ages[indices] = ages
        is_terminated = as_numbers(terminated, bool)
        is_truncated = as_numbers(truncated, bool) & ~is_terminated
        self._store_steps(indices, steps, is_terminated, is_truncated, is_exhausted)
        if has_ended:
            self._end_episodes(indices, is_terminated, is_truncated, reached, infos)
        return is_exhausted

    def _masks(self, indices: list[int]) -> np.ndarray | None:
        if not self._actor.needs_masks:
            return None
        try:
            return np.stack(self._pool.masks(indices))
        except AttributeError as error:
            if self._pool.env_info.has_masks:
                raise
            raise InputError(
                f"{self._agent.algo} needs action masks, but {self._pool.env_info.identity.env} has no action_masks "
                "method. Wrap it in sb3_contrib's ActionMasker, as in training."
            ) from error

    def _act(
        self, frames: Batch, states: np.ndarray, indices: np.ndarray, ages: np.ndarray, masks: np.ndarray | None
    ) -> Choice:
        if self._acts_on_states:
            return self._actor.act_on_features(states)
        return self._actor.act(self._encoder.preprocessing.for_policy(frames, ages), indices, ages, masks)

    def _raw_rewards(self, indices: np.ndarray, rewards: Sequence[Any], infos: Sequence[Info]) -> np.ndarray:
        """Return the rewards as they were before any ``NormalizeReward``."""
        if RAW_TOTAL not in infos[0]:
            return as_numbers(rewards, float)
        before = self._raw_totals[indices]
        self._raw_totals[indices] = [info[RAW_TOTAL] for info in infos]
        return self._raw_totals[indices] - before

    def _store_steps(
        self, indices: np.ndarray, steps: list[Any], terminated: np.ndarray, truncated: np.ndarray, is_exhausted: bool
    ) -> None:
        """Append a chunk of steps to the columns. Only the last step of a chunk can end an episode."""
        frames, states, choices, step_rewards, step_infos = zip(*steps, strict=True)
        width, rewards = len(indices), np.concatenate(step_rewards)
        if not np.isfinite(rewards).all():
            raise InputError("The environment returned a NaN or infinite reward.")
        all_states = np.concatenate([*states, self._states[indices]])
        flags = np.zeros((2, len(rewards)), dtype=bool)
        flags[:, -width:] = terminated, truncated
        chunk = {
            "numbers": np.concatenate([self._numbers[indices]] * len(steps)),
            "states": all_states[:-width],
            "actions": np.concatenate([choice.actions for choice in choices]),
            "rewards": rewards,
            "next_states": all_states[width:],
            "terminated": flags[0],
            "truncated": flags[1],
        }
        if (values := self._actor.values_of(choices)) is not None:
            chunk["values"], chunk["last_values"] = values, np.full(len(rewards), np.nan)
            stopped = np.arange(width) if is_exhausted else np.flatnonzero(truncated)
            if stopped.size:
                chunk["last_values"][stopped - width] = self._current_values(indices[stopped])
        if choices[0].log_probs is not None:
            chunk["entropy_bonus"] = -self._agent.entropy_coef * np.concatenate([c.log_probs for c in choices])
        for name, column in chunk.items():
            self._columns[name].append(column)

        infos = [info for row in step_infos for info in row]
        observations = {key: np.concatenate([stack[key][:, -1] for stack in frames]) for key in self._frames}
        self._recorder.add_steps(indices.tolist(), StepChunk(width, chunk["actions"], rewards, infos), observations)
        for sample in frames[-self._n_pool_steps % _SAMPLE_INTERVAL :: _SAMPLE_INTERVAL]:
            n_bytes = len(self._samples) * sum(x.nbytes for x in sample.values())
            if len(self._samples) < _MAX_SAMPLES and n_bytes < _MAX_SAMPLE_BYTES:
                self._samples.append(sample)
        self._n_pool_steps += len(steps)
        self._lengths[indices] += len(steps)
        self._totals[indices] += rewards.reshape(-1, width).sum(axis=0)

    def _current_values(self, indices: np.ndarray) -> np.ndarray:
        """Return the agent's values of the current states, at which these episodes were truncated."""
        frames = {key: x[indices] for key, x in self._frames.items()}
        choice = self._act(frames, self._states[indices], indices, self._ages[indices], None)
        values = self._actor.values_of([choice])
        assert values is not None
        return values if choice.log_probs is None else values - self._agent.entropy_coef * choice.log_probs

    def _end_episodes(
        self, indices: np.ndarray, terminated: np.ndarray, truncated: np.ndarray, reached: Batch, infos: Sequence[Info]
    ) -> None:
        counts, is_monitored = self.counts, self._pool.env_info.monitored
        lost_a_life = []
        for k in np.flatnonzero(terminated | truncated).tolist():
            index = int(indices[k])
            monitor = infos[k].get("episode") if is_monitored else None
            if is_monitored and monitor is None:
                lost_a_life.append(index)
                continue
            number, totals = int(self._numbers[index]), Totals(float(self._totals[index]), int(self._lengths[index]))
            observation = self._reader.one_for_user(reached, k)
            self._recorder.finish(index, number, totals, monitor, bool(terminated[k]), infos[k], observation)
            self._numbers[index] = -1
            counts.longest_finished = max(counts.longest_finished, totals.length)
            if number < counts.n_started:
                counts.n_finished += 1
                counts.n_running -= 1
        self._recorder.limit_memory(counts.n_started)
        if lost_a_life:
            self._start_lives(np.array(lost_a_life), self._reader.batch(self._pool.resume(lost_a_life)))

    def _agent_values(self, steps: dict[str, np.ndarray], stops: np.ndarray) -> AgentValues:
        """Convert the agent's values to raw reward units."""
        scale = self._encoder.preprocessing.reward_scale
        values = scale * steps["values"].astype(float)
        bonus = scale * steps["entropy_bonus"].astype(float) if "entropy_bonus" in steps else None
        next_values = following_values(values if bonus is None else values + bonus, stops)
        next_values[stops - 1] = scale * steps["last_values"][stops - 1]
        return AgentValues(values, next_values, bonus)
