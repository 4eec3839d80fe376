"""Listen in on the transitions that training collects."""

import collections
import itertools
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.encoding import Encoder, flat_memory
from sb3_adatd.agents.environments import peel, require_raw
from sb3_adatd.agents.pools import traits_of_vec_env, was_cut
from sb3_adatd.agents.view import Batch, Normalize, View, ages_of, as_batch
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.transitions import Transitions, cut_at, episode_bounds, rows_between

_TRANSITIONS_PER_BLOCK = 256
#: What the policy was shown, the view that it was shown through, and its LSTM state.
_Seen = tuple[Batch, View, np.ndarray | None]


class _Block(NamedTuple):
    """
    Consecutive steps, as arrays of the shape (steps, environments, ...).

    :param began: an episode began with this step
    :param reached: the next state, which where a time limit cut the episode is its true last one
    :param scores: the return and the length that a ``Monitor`` reported here, or NaN
    :param values: the agent's own, in raw reward units, if training asks for them
    """

    began: np.ndarray
    states: np.ndarray
    rewards: np.ndarray
    reached: np.ndarray
    dones: np.ndarray
    cut: np.ndarray
    scores: np.ndarray
    values: np.ndarray | None


class TrainingStream:
    """
    The latest ``n_steps`` transitions of a model that is learning. Nothing here acts on its environment.

    ``record`` runs at every step of training, so it only takes copies, and these are packed into blocks in bulk.
    A window of small objects would also set off Python's collector, whose full pass walks all of torch.
    """

    def __init__(self, model: BaseAlgorithm, n_steps: int) -> None:
        if not hasattr(model, "collect_rollouts"):
            raise InputError(f"{type(model).__name__} shows no transitions to callbacks. Use source='rollouts'.")
        self._model = model
        self._env = cast(VecEnv, model.get_env())
        raw_env, self._view = peel(self._env)
        require_raw(raw_env)
        self._raw_space = raw_env.observation_space
        self.traits = traits_of_vec_env(raw_env)
        self._normalizer = model.get_vec_normalize_env()
        self._length = max(n_steps // model.n_envs, 2)
        self._block_length = max(_TRANSITIONS_PER_BLOCK // model.n_envs, 1)
        self._shown, self._lstm = model._last_obs, getattr(model, "_last_lstm_states", None)
        self._began = np.full(model.n_envs, model.num_timesteps == 0)  # as of the end of the last block
        self._steps: list[tuple[np.ndarray, np.ndarray, torch.Tensor | None, float, _Seen]] = []
        self._last_seen: dict[tuple[int, int], _Seen] = {}  # by step and environment, like the scores
        self._scores: dict[tuple[int, int], tuple[float, float]] = {}
        self._open_window()

    def follows(self, model: BaseAlgorithm) -> bool:
        """Whether a new call of ``learn`` goes on from the last step that was heard."""
        return model is self._model and model._last_obs is self._shown

    @property
    def is_empty(self) -> bool:
        return not (self._steps or self._blocks)

    def _open_window(self) -> None:
        self.encoder = Encoder.of(self._model.policy, self._raw_space, self._view)
        self._blocks: collections.deque[_Block] = collections.deque()
        self._n_packed = 0
        self._state = self._encode([self._current(self._began)])

    def _current(self, began: np.ndarray) -> _Seen:
        memory = None if self._lstm is None else flat_memory(self._lstm.pi) * ~began[:, None]
        shown = {key: x.copy() for key, x in as_batch(self._shown).items()}  # a VecEnv may reuse its buffer
        return shown, self._view, memory

    def _encode(self, seen: list[_Seen]) -> np.ndarray:
        runs = [list(run) for _, run in itertools.groupby(seen, key=lambda one: id(one[1]))]
        frames = _joined([run[0][1].from_policy(_joined([shown for shown, _, _ in run])) for run in runs])
        memories = [memory for _, _, memory in seen if memory is not None]
        return self.encoder(frames, ages_of(frames), np.concatenate(memories) if memories else None)

    def record(self, variables: dict[str, Any]) -> None:
        """:param variables: the local variables of ``collect_rollouts``"""
        rewards, dones, scale = variables["rewards"], np.array(variables["dones"], dtype=bool), 1.0
        if self._normalizer is not None:
            self._view = peel(self._env)[1]  # its statistics move with every step
            rewards, scale = self._normalizer.get_original_reward(), self._view.first(Normalize).reward_scale
        self._shown, self._lstm = variables["new_obs"], variables.get("lstm_states")
        for slot in dones.nonzero()[0].tolist():
            self._record_ending(variables["infos"][slot], slot)
        # The rewards are copied because on-policy algorithms go on to add a bootstrap term to them in place.
        self._steps.append((rewards.copy(), dones, variables.get("values"), scale, self._current(dones)))
        if len(self._steps) >= self._block_length:
            self._pack()

    def _record_ending(self, info: dict[str, Any], slot: int) -> None:
        where = len(self._steps), slot
        if was_cut(info):
            shown = {key: x[None].copy() for key, x in as_batch(info["terminal_observation"]).items()}
            memory = None if self._lstm is None else flat_memory(self._lstm.pi)[slot : slot + 1]
            self._last_seen[where] = shown, self._view, memory
        if "episode" in info:
            self._scores[where] = info["episode"]["r"], info["episode"]["l"]

    def _pack(self) -> None:
        """Make a block of the steps that wait, and drop the blocks that have left the window."""
        reward_rows, done_rows, own_values, scales, seen = zip(*self._steps, strict=True)
        dones = np.array(done_rows)
        following = self._encode(list(seen)).reshape(*dones.shape, -1)
        reached, cut, scores = following.copy(), np.zeros_like(dones), np.full((*dones.shape, 2), np.nan)
        if self._last_seen:
            where = tuple(zip(*self._last_seen, strict=True))
            reached[where], cut[where] = self._encode(list(self._last_seen.values())), True
        for step_and_slot, score in self._scores.items():
            scores[step_and_slot] = score
        values = None
        if own_values[0] is not None:
            values = torch.cat(own_values).cpu().numpy().reshape(dones.shape) * np.array(scales)[:, None]
        began, states = np.concatenate([[self._began], dones[:-1]]), np.concatenate([[self._state], following[:-1]])
        self._blocks.append(_Block(began, states, np.array(reward_rows), reached, dones, cut, scores, values))
        self._began, self._state = dones[-1], following[-1]
        self._steps, self._last_seen, self._scores = [], {}, {}

        self._n_packed += len(dones)
        while self._n_packed - len(self._blocks[0].dones) >= self._length:
            self._n_packed -= len(self._blocks.popleft().dones)

    def take(self) -> tuple[Experience, Encoder]:
        """The window as it stands, and the encoder of its states."""
        if self._steps:
            self._pack()
        length, encoder = min(self._n_packed, self._length), self.encoder
        columns = zip(*self._blocks, strict=True)
        window = _Block._make(None if parts[0] is None else np.concatenate(parts)[-length:] for parts in columns)
        fields = window.states, window.rewards, window.reached, window.dones & ~window.cut, window.cut
        data = Transitions(*map(_by_environment, fields))
        data = cut_at(data, np.arange(length, len(data) + 1, length))
        starts, stops = episode_bounds(data)
        from_start = _by_environment(window.began)[starts]

        scores = window.scores[~np.isnan(window.scores[..., 1])]
        if not self.traits.monitored:
            whole = from_start & _by_environment(window.dones)[stops - 1]
            scores = np.column_stack([np.add.reduceat(data.rewards, starts), stops - starts])[whole]
        by_time = np.argsort(starts % length, kind="stable")
        rows = rows_between(starts[by_time], stops[by_time])
        values = None if window.values is None else _by_environment(window.values)[rows]
        if encoder.networks:  # the next window gets the policy's newer features, which these states do not share
            self._open_window()
        return Experience(data[rows], from_start[by_time], scores, 0, len(data), agent_values=values), encoder


def _joined(batches: list[Batch]) -> Batch:
    return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}


def _by_environment(steps: np.ndarray) -> np.ndarray:
    return steps.swapaxes(0, 1).reshape(-1, *steps.shape[2:])
