"""Roll a frozen policy out on a pool of environments."""

import copy
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sb3_adatd.agents.acting import Actor, ForeignActor
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.view import PLAIN, Batch, parts_of
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.rollouts.budget import Budget
from sb3_adatd.simulators.normalisers import RAW_TOTAL
from sb3_adatd.simulators.pools import Pool
from sb3_adatd.transitions import Transitions, episode_bounds

_RESETS_PER_EPISODE, _MAX_RESETS = 10, 4096
_MIN_RESET_SECONDS, _RESET_SHARE = 1.0, 0.25


class Rollouts:
    """
    One collection of episodes. Episode k starts from the same seed whatever the agent, and belongs to the member
    k % n_members, so that each member of a ``VecEnv`` gives as many as under ``evaluate_policy``.

    An episode is what the outermost ``Monitor`` takes for one, and so may span several lives.

    :param info_keys: what to keep of each episode's last ``info``
    :ivar used: the slots that have been run
    """

    def __init__(
        self, agent: Agent, pool: Pool, encoder: Encoder, deterministic: bool, seed: int, info_keys: Sequence[str] = ()
    ) -> None:
        self._agent, self._pool, self._encoder, self._view = agent, pool, encoder, encoder.view
        self._starts, self._spare_starts, for_actor = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        kind = ForeignActor if agent.is_foreign else Actor
        self._actor, self._info_keys = kind(agent, deterministic, pool.size, for_actor), info_keys
        if self._actor.needs_masks and not pool.traits.has_masks:
            raise InputError(
                f"{agent.algo} needs action masks, but {pool.traits.label} has no action_masks method. "
                "Wrap it in sb3_contrib's ActionMasker, as in training."
            )
        self._parts = parts_of(pool.observation_space)
        self._frames = self._blank_frames(pool.size)
        self._states = np.zeros((pool.size, encoder.width), encoder.dtype)
        self._ages, self._lengths = np.zeros((2, pool.size), dtype=int)  # of each life, and of each episode
        self._raw_totals = np.zeros(pool.size)
        self._episodes = np.full(pool.size, -1)  # the episode under way in each slot
        self._next = list(range(pool.n_members))  # the next episode of each member
        self._n_wanted = 0
        self._seeds: list[int] = []
        self._endings: dict[int, tuple[Any, dict[str, Any]]] = {}
        self._log: list[list[np.ndarray | None]] = []
        self.used: dict[int, None] = {}

    def collect(self, budget: Budget, on_progress: Callable[[float], None] | None = None) -> Experience:
        """:param on_progress: is told the share that is done"""
        pool, changed, most_steps = self._pool, True, self._encoder.most_steps
        while True:
            if changed or pool.lockstep:
                self._begin_episodes(budget)
                slots = np.flatnonzero(self._episodes >= 0)
            cost = pool.size if pool.lockstep else len(slots)
            if budget.finished == self._n_wanted or budget.exhausted(cost, int(self._lengths[slots].max())):
                return self._experience(budget.spent)
            changed = self._step(slots)
            budget.spent += cost
            if budget.spent > 2 * most_steps:
                raise InputError(f"The episodes took over {2 * most_steps:,} steps, too many to keep. Ask for fewer.")
            if on_progress:
                on_progress(budget.share_done)

    def extra_starts(self, rollout_seconds: float) -> np.ndarray | None:
        """More start states, from resets alone. Some simulators reset slowly, so the time is bounded."""
        if self._pool.n_members > 1 or self._pool.traits.has_lives:  # they would be no fair sample, or cost many steps
            return None
        deadline = time.perf_counter() + max(_MIN_RESET_SECONDS, _RESET_SHARE * rollout_seconds)
        wanted, used = min(_RESETS_PER_EPISODE * self._n_wanted, _MAX_RESETS), list(self.used)
        states, taken = [], 0
        while taken < wanted and time.perf_counter() < deadline:
            observations: list[Any] = []
            while len(observations) < min(64, wanted - taken) and (not observations or time.perf_counter() < deadline):
                index = taken + len(observations)
                seed = int(self._spare_starts.integers(2**31)) if index < len(used) else None
                # Some environments hand out one array again and again.
                observations.append(self._batch(self._pool.reset([used[index % len(used)]], [seed])))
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
        """Settle how many episodes are wanted, and begin those whose member has a free slot."""
        pool, n_members = self._pool, self._pool.n_members
        while True:
            budget.finished = len(self._endings)
            if pool.lockstep:
                budget.finished = sum(number < self._n_wanted for number in self._endings)
            ages = np.zeros(self._n_wanted - budget.finished, dtype=int)
            under_way = self._lengths[(self._episodes >= 0) & (self._episodes < self._n_wanted)]
            ages[: len(under_way)] = under_way
            room = budget.room(ages, pool.size * min(n_members, 2) - len(ages))  # a member may have one waiting
            if pool.lockstep and not self._n_wanted:  # they will all be stepped anyway
                room = min(pool.size, getattr(budget, "n_episodes", pool.size))
            self._n_wanted += room
            if not (room and pool.lockstep):
                break

        chosen = []
        for slot in np.flatnonzero(self._episodes < 0).tolist():
            # In lockstep none can wait, so it plays an episode that may yet be wanted.
            if (number := self._next[slot % n_members]) < self._n_wanted or pool.lockstep:
                self._episodes[slot], self._next[slot % n_members] = number, number + n_members
                chosen.append(slot)
        if chosen:
            self._seeds += [int(self._starts.integers(2**31)) for _ in range(len(self._seeds), max(self._next))]
            self._lengths[chosen] = 0
            self.used |= dict.fromkeys(chosen)
            self._begin_lives(chosen, pool.reset(chosen, [self._seeds[number] for number in self._episodes[chosen]]))

    def _begin_lives(self, chosen: list[int], observations: list[Any]) -> None:
        slots = np.array(chosen)
        for key, x in self._batch(observations).items():
            self._frames[key][slots] = 0
            self._frames[key][slots, -1] = x
        self._ages[slots] = self._raw_totals[slots] = 0
        self._actor.begin(slots)
        self._states[slots] = self._encoder({key: x[slots] for key, x in self._frames.items()}, self._ages[slots], None)

    def _step(self, slots: np.ndarray) -> bool:
        """Take one step in these slots. Return whether any episode or life ended."""
        listed, ages = slots.tolist(), self._ages[slots]
        frames = {key: x[slots] for key, x in self._frames.items()}
        if self._actor.takes_features and PLAIN in self._encoder.networks:
            choice = self._actor.act_on_features(self._states[slots])
        else:
            masks = np.stack(self._pool.masks(listed)) if self._actor.needs_masks else None
            choice = self._actor.act(self._view.for_policy(frames, ages), slots, ages, masks)
        observations, rewards, terminated, truncated, infos = zip(*self._pool.step(listed, choice.actions), strict=True)

        for key, x in self._batch(observations).items():
            if self._view.depth > 1:
                frames[key][:, :-1] = frames[key][:, 1:]
            frames[key][:, -1] = x
            self._frames[key][slots] = frames[key]
        self._ages[slots] = ages = ages + 1
        self._lengths[slots] += 1
        states = self._encoder(frames, ages, self._actor.memory(slots))
        reward, ended, cut = _numbers(rewards, float), _numbers(terminated, bool), _numbers(truncated, bool)
        if RAW_TOTAL in infos[0]:
            totals = np.array([info[RAW_TOTAL] for info in infos])
            reward, self._raw_totals[slots] = totals - self._raw_totals[slots], totals
        if not np.isfinite(reward).all():
            raise InputError("The environment gave a NaN or infinite reward.")
        self._log.append(
            [self._episodes[slots], self._states[slots], reward, states, ended, cut, choice.values, choice.log_probs]
        )
        self._states[slots] = states

        done, going_on = np.flatnonzero(ended | cut).tolist(), []
        for k in done:
            record = infos[k].get("episode") if self._pool.traits.monitored else None
            if self._pool.traits.monitored and record is None:
                going_on.append(listed[k])
                continue
            kept = {key: copy.copy(infos[k][key]) for key in self._info_keys if key in infos[k]}
            self._endings[int(self._episodes[listed[k]])] = record and (float(record["r"]), float(record["l"])), kept
            self._episodes[listed[k]] = -1
        if going_on:
            self._begin_lives(going_on, self._pool.resume(going_on))
        return bool(done)

    def _experience(self, n_steps: int) -> Experience:
        columns = [list(column) for column in zip(*self._log, strict=True)]
        self._log = []
        episodes = np.concatenate(columns.pop(0))
        order = np.argsort(episodes, kind="stable")[: np.sum(episodes < self._n_wanted)]
        arrays: list[Any] = []
        while columns:  # one at a time, so that each column's pieces are freed before the next is joined
            column = columns.pop(0)
            arrays.append(None if column[0] is None else np.concatenate(column)[order])
        obs, rewards, next_obs, terminated, truncated, values, log_probs = arrays

        numbers, firsts, lengths = np.unique(episodes[order], return_index=True, return_counts=True)
        truncated[firsts + lengths - 1] = ~terminated[firsts + lengths - 1]
        data = Transitions(obs, rewards, next_obs, terminated, truncated)
        finished = np.isin(numbers, list(self._endings))
        endings = [self._endings[number] for number in numbers[finished].tolist()]
        scores = np.column_stack([np.add.reduceat(rewards, firsts), lengths])[finished]
        if self._pool.traits.monitored:
            scores = np.reshape([record for record, _ in endings], (-1, 2))

        scale = self._view.reward_scale
        return Experience(
            data,
            from_start=np.isin(episode_bounds(data)[0], firsts),
            scores=scores,
            numbers=numbers[finished],
            endings=[kept for _, kept in endings],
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
