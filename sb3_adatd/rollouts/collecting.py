"""Roll a frozen policy out on a pool of environments."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sb3_adatd.agents.acting import Actor
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.view import PLAIN, Batch, Normalize, parts_of
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.rollouts.budget import Budget
from sb3_adatd.simulators.pools import Pool
from sb3_adatd.transitions import Transitions

_RESETS_PER_EPISODE, _MAX_RESETS = 10, 4096
_MIN_RESET_SECONDS, _RESET_SHARE = 1.0, 0.25


class Rollouts:
    """
    One collection of episodes. Episode k starts from the same seed whatever the agent, so that two
    agents can be compared episode by episode.
    """

    def __init__(self, agent: Agent, pool: Pool, encoder: Encoder, deterministic: bool, seed: int) -> None:
        self._agent, self._pool, self._encoder, self._view = agent, pool, encoder, encoder.view
        self._starts, self._spare_starts, for_actor = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        self._actor = Actor(agent, deterministic, pool.size, for_actor)
        if self._actor.needs_masks and not pool.traits.has_masks:
            raise InputError(
                f"{agent.algo} needs action masks, but {pool.traits.label} has no action_masks method. "
                "Wrap it in sb3_contrib's ActionMasker, as in training."
            )
        self._parts = parts_of(pool.observation_space)
        self._frames = self._blank_frames(pool.size)
        self._states = np.zeros((pool.size, encoder.width), encoder.dtype)
        self._ages = np.zeros(pool.size, dtype=int)
        self._episodes = np.full(pool.size, -1)  # the episode under way in each slot
        self._n_begun = self._n_used = 0
        self._log: list[list[np.ndarray | None]] = []
        self._monitor_scores: list[tuple[int, float, float]] = []

    def collect(self, n_steps: int, on_progress: Callable[[int], None] | None = None) -> Experience:
        """Spend about ``n_steps`` steps."""
        pool = self._pool
        budget = Budget(n_steps, pool.traits.time_limit)
        slots = np.empty(0, dtype=int)
        changed = True
        while True:
            if changed or pool.lockstep:
                self._begin_episodes(budget)
                slots = np.flatnonzero(self._episodes >= 0)
            cost = pool.size if pool.lockstep else len(slots)
            if not len(slots) or budget.exhausted(cost):
                return self._experience(budget.spent)
            changed = bool(finished := self._step(slots))
            budget.spent += cost
            budget.finished += finished
            if on_progress:
                on_progress(budget.spent)

    def extra_starts(self, rollout_seconds: float) -> np.ndarray | None:
        """More start states, from resets alone. Some simulators reset slowly, so the time is bounded."""
        if self._pool.lockstep:
            return None
        deadline = time.perf_counter() + max(_MIN_RESET_SECONDS, _RESET_SHARE * rollout_seconds)
        wanted, used = min(_RESETS_PER_EPISODE * self._n_begun, _MAX_RESETS), self._n_used
        states, taken = [], 0
        while taken < wanted and time.perf_counter() < deadline:
            observations: list[Any] = []
            while len(observations) < min(64, wanted - taken) and (not observations or time.perf_counter() < deadline):
                index = taken + len(observations)
                seed = int(self._spare_starts.integers(2**31)) if index < used else None
                # Some environments hand out one array again and again.
                observations.append(self._batch(self._pool.reset([index % used], [seed])))
            frames = self._blank_frames(len(observations))
            for key, stack in frames.items():
                stack[:, -1] = np.concatenate([one[key] for one in observations])
            states.append(self._encoder(frames, np.zeros(len(observations), dtype=int), None))
            taken += len(observations)
        return np.concatenate(states) if states else None

    def _blank_frames(self, n: int) -> Batch:
        return {key: np.zeros((n, self._view.depth, *part.shape), part.dtype) for key, part in self._parts.items()}

    def _batch(self, observations: Sequence[Any]) -> Batch:
        batch = {}
        for key, part in self._parts.items():
            try:
                x = np.array(observations if key == PLAIN else [one[key] for one in observations])
                batch[key] = x.reshape(len(observations), *part.shape)
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"The environment gave an observation outside its own space: {error}") from error
            if x.dtype.kind == "f" and not np.isfinite(x).all():
                raise InputError("The environment gave a NaN or infinite observation.")
        return batch

    def _begin_episodes(self, budget: Budget) -> None:
        running = self._episodes >= 0
        free = [slot for slot in np.flatnonzero(~running).tolist() if self._pool.can_reset(slot)]
        room = budget.room(self._ages[running], len(free))
        if self._pool.lockstep and (budget.spent == 0):
            room = len(free)  # they will all be stepped anyway
        if not (chosen := free[:room]):
            return
        seeds = [int(self._starts.integers(2**31)) for _ in chosen]
        slots = np.array(chosen)
        for key, x in self._batch(self._pool.reset(chosen, seeds)).items():
            self._frames[key][slots] = 0
            self._frames[key][slots, -1] = x
        self._ages[slots] = 0
        self._episodes[slots] = self._n_begun + np.arange(len(slots))
        self._n_begun += len(slots)
        self._n_used = max(self._n_used, chosen[-1] + 1)
        self._actor.begin(slots)
        self._states[slots] = self._encoder({key: x[slots] for key, x in self._frames.items()}, self._ages[slots], None)

    def _step(self, slots: np.ndarray) -> int:
        """Take one step in these slots. Return how many episodes it finished."""
        listed, ages = slots.tolist(), self._ages[slots]
        frames = {key: x[slots] for key, x in self._frames.items()}
        masks = np.stack(self._pool.masks(listed)) if self._actor.needs_masks else None
        choice = self._actor.act(self._view.for_policy(frames, ages), slots, ages, masks)
        observations, rewards, terminated, truncated, infos = zip(*self._pool.step(listed, choice.actions), strict=True)

        for key, x in self._batch(observations).items():
            if self._view.depth > 1:
                frames[key][:, :-1] = frames[key][:, 1:]
            frames[key][:, -1] = x
            self._frames[key][slots] = frames[key]
        self._ages[slots] = ages = ages + 1
        states = self._encoder(frames, ages, self._actor.memory(slots))
        reward, ended, cut = _numbers(rewards, float), _numbers(terminated, bool), _numbers(truncated, bool)
        if not np.isfinite(reward).all():
            raise InputError("The environment gave a NaN or infinite reward.")
        self._log.append(
            [self._episodes[slots], self._states[slots], reward, states, ended, cut, choice.values, choice.log_probs]
        )
        self._states[slots] = states

        done = np.flatnonzero(ended | cut)
        if self._pool.traits.monitored:
            records = [(self._episodes[slots[i]], infos[i]["episode"]) for i in done if "episode" in infos[i]]
            self._monitor_scores += [(episode, record["r"], record["l"]) for episode, record in records]
        self._episodes[slots[done]] = -1
        return len(done)

    def _experience(self, n_steps: int) -> Experience:
        columns = [list(column) for column in zip(*self._log, strict=True)]
        self._log = []
        episodes = np.concatenate(columns.pop(0))
        order = np.argsort(episodes, kind="stable")
        arrays: list[Any] = []
        while columns:  # one at a time, so that each column's pieces are freed before the next is joined
            column = columns.pop(0)
            arrays.append(None if column[0] is None else np.concatenate(column)[order])
        obs, rewards, next_obs, terminated, truncated, values, log_probs = arrays

        lengths = np.bincount(episodes)
        last = np.cumsum(lengths) - 1
        finished = (terminated | truncated)[last]
        truncated[last] = ~terminated[last]
        scores = np.column_stack([np.bincount(episodes[order], rewards), lengths])[finished]
        if self._pool.traits.monitored:
            scores = np.array(sorted(self._monitor_scores), dtype=float).reshape(-1, 3)[:, 1:]

        normalize = self._view.first(Normalize)
        scale = normalize.reward_scale if normalize else 1.0
        return Experience(
            Transitions(obs, rewards, next_obs, terminated, truncated),
            from_start=np.ones(len(lengths), dtype=bool),
            scores=scores,
            n_cut=int((~finished).sum()),
            n_steps=n_steps,
            agent_values=None if values is None else scale * values.astype(float),
            entropy_bonus=None if log_probs is None else -scale * self._agent.entropy_coef * log_probs.astype(float),
        )


def _numbers(values: Sequence[Any], dtype: type) -> np.ndarray:
    """One number per environment, also where some gave theirs as an array of one."""
    try:
        return np.array(values, dtype=dtype).reshape(len(values))
    except ValueError:
        return np.array([np.asarray(value).item() for value in values], dtype=dtype)
