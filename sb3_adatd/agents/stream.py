"""Listen in on the transitions that training collects."""

import collections
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.encoding import Encoder, flat_memory
from sb3_adatd.agents.environments import peel, require_raw
from sb3_adatd.agents.pools import LockstepPool
from sb3_adatd.agents.view import Batch, Normalize, ages_of, as_batch
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.transitions import Transitions, cut_at, episode_bounds, rows_between

_STEPS_TO_ENCODE_AT_ONCE = 64
_Seen = tuple[Batch, np.ndarray | None]


class _Step(NamedTuple):
    """:param last_states: by environment, the true last state of each episode that a time limit cut here"""

    began: np.ndarray
    rewards: np.ndarray
    dones: np.ndarray
    values: Any
    reward_scale: float
    last_states: dict[int, np.ndarray]
    scores: list[tuple[float, float]]


class TrainingStream:
    """
    The latest ``n_steps`` transitions of a model that is learning. Nothing here acts on its environment.

    ``record`` runs at every step of training, so it leaves all that it can for later, when it is done in bulk.
    """

    def __init__(self, model: BaseAlgorithm, n_steps: int) -> None:
        if not hasattr(model, "collect_rollouts"):
            raise InputError(f"{type(model).__name__} shows no transitions to callbacks. Use source='rollouts'.")
        self._model = model
        self._env = cast(VecEnv, model.get_env())
        raw_env, self._view = peel(self._env)
        require_raw(raw_env)
        self._raw_space = raw_env.observation_space
        self.traits = LockstepPool(raw_env, owned=False).traits
        self._normalizer = model.get_vec_normalize_env()
        self._length = max(n_steps // model.n_envs, 2)
        self._shown, self._lstm = model._last_obs, getattr(model, "_last_lstm_states", None)
        self._began = np.full(model.n_envs, model.num_timesteps == 0)
        self._open_window()

    def follows(self, model: BaseAlgorithm) -> bool:
        """Whether a new call of ``learn`` goes on from the last step that was heard."""
        return model is self._model and model._last_obs is self._shown

    def __len__(self) -> int:
        return len(self._steps)

    def _open_window(self) -> None:
        self.encoder = Encoder.of(self._model.policy, self._raw_space, self._view)
        self._steps: collections.deque[_Step] = collections.deque(maxlen=self._length)
        self._states: collections.deque[np.ndarray] = collections.deque(maxlen=self._length + 1)
        self._waiting = [self._current()]

    def _current(self) -> _Seen:
        memory = None if self._lstm is None else flat_memory(self._lstm.pi) * ~self._began[:, None]
        shown = {key: x.copy() for key, x in as_batch(self._shown).items()}  # a VecEnv may reuse its buffer
        return self._view.from_policy(shown), memory

    def _encode(self, seen: list[_Seen]) -> np.ndarray:
        frames = {key: np.concatenate([one[key] for one, _ in seen]) for key in seen[0][0]}
        memories = [memory for _, memory in seen if memory is not None]
        return self.encoder(frames, ages_of(frames), np.concatenate(memories) if memories else None)

    def _catch_up(self) -> None:
        if self._waiting:
            self._states.extend(self._encode(self._waiting).reshape(len(self._waiting), len(self._began), -1))
            self._waiting = []

    def record(self, variables: dict[str, Any]) -> None:
        """:param variables: the local variables of ``collect_rollouts``"""
        rewards, dones, scale = variables["rewards"], np.array(variables["dones"], dtype=bool), 1.0
        if self._normalizer is not None:
            self._view = peel(self._env)[1]  # its statistics move with every step
            rewards, scale = self._normalizer.get_original_reward(), self._view.first(Normalize).reward_scale
        # The rewards are copied because on-policy algorithms go on to add a bootstrap term to them in place.
        self._steps.append(step := _Step(self._began, rewards.copy(), dones, variables.get("values"), scale, {}, []))
        self._shown, self._lstm, self._began = variables["new_obs"], variables.get("lstm_states"), dones
        for slot in dones.nonzero()[0].tolist():
            info = variables["infos"][slot]
            if info.get("TimeLimit.truncated"):
                step.last_states[slot] = self._last_state(info, slot)
            if "episode" in info:
                step.scores.append((info["episode"]["r"], info["episode"]["l"]))
        self._waiting.append(self._current())
        if len(self._waiting) >= _STEPS_TO_ENCODE_AT_ONCE or self.encoder.networks:  # images are not kept
            self._catch_up()

    def _last_state(self, info: dict[str, Any], slot: int) -> np.ndarray:
        if "terminal_observation" not in info:
            raise InputError("The VecEnv truncated an episode without giving its terminal_observation.")
        shown = {key: x[None] for key, x in as_batch(info["terminal_observation"]).items()}
        memory = None if self._lstm is None else flat_memory(self._lstm.pi)[slot : slot + 1]
        return self._encode([(self._view.from_policy(shown), memory)])[0]

    def take(self) -> tuple[Experience, Encoder]:
        """The window as it stands, and the encoder of its states."""
        self._catch_up()
        steps: Any = _Step._make(zip(*self._steps, strict=True))
        states, encoder = np.array(self._states), self.encoder
        length, dones = len(self._steps), np.array(steps.dones)
        reached, cut = states[1:].copy(), np.zeros_like(dones)
        for t, step in enumerate(self._steps):
            for slot, state in step.last_states.items():
                reached[t, slot], cut[t, slot] = state, True
        data = Transitions(*map(_by_environment, (states[:-1], steps.rewards, reached, dones & ~cut, cut)))
        data = cut_at(data, np.arange(length, len(data) + 1, length))
        starts, stops = episode_bounds(data)
        from_start = _by_environment(steps.began)[starts]

        scores = np.array([score for step in self._steps for score in step.scores], dtype=float).reshape(-1, 2)
        if not self.traits.monitored:
            whole = from_start & _by_environment(dones)[stops - 1]
            scores = np.column_stack([np.add.reduceat(data.rewards, starts), stops - starts])[whole]
        by_time = np.argsort(starts % length, kind="stable")
        rows, values = rows_between(starts[by_time], stops[by_time]), None
        if steps.values[0] is not None:
            own = torch.cat(steps.values).cpu().numpy().reshape(length, -1)
            values = _by_environment(own * np.array(steps.reward_scale)[:, None])[rows]
        if encoder.networks:  # the next window gets the policy's newer features, which these states do not share
            self._open_window()
        return Experience(data[rows], from_start[by_time], scores, 0, len(data), agent_values=values), encoder


def _by_environment(steps: Any) -> np.ndarray:
    joined = np.array(steps).swapaxes(0, 1)
    return joined.reshape(-1, *joined.shape[2:])
