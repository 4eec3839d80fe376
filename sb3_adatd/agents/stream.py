"""Listen in on the transitions that training collects."""

import collections
from typing import Any, cast

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.encoding import Encoder, flat_memory
from sb3_adatd.agents.environments import peel, require_raw
from sb3_adatd.agents.pools import LockstepPool
from sb3_adatd.agents.view import Normalize, ages_of, as_batch
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.transitions import Transitions, cut_at, episode_bounds, rows_between


class TrainingStream:
    """The latest ``n_steps`` transitions of a model that is learning. Nothing here acts on its environment."""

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
        self._log: collections.deque[tuple[Any, ...]] = collections.deque(maxlen=max(n_steps // model.n_envs, 2))
        self._shown = model._last_obs
        self._began = np.full(model.n_envs, model.num_timesteps == 0)
        self._whole = self._began.copy()  # whether we saw each episode from its start
        self._sums = np.zeros((model.n_envs, 2))
        self._freeze_encoder()

    def follows(self, model: BaseAlgorithm) -> bool:
        """Whether a new call of ``learn`` goes on from the last step that was heard."""
        return model is self._model and model._last_obs is self._shown

    def _freeze_encoder(self) -> None:
        self.encoder = Encoder.of(self._model.policy, self._raw_space, self._view)
        self._lstm = getattr(self._model, "_last_lstm_states", None)
        self._states = self._encode(self._shown, self._memory(self._began))

    def _memory(self, cleared: np.ndarray) -> np.ndarray | None:
        return None if self._lstm is None else flat_memory(self._lstm.pi) * ~cleared[:, None]

    def _encode(self, shown: Any, memory: np.ndarray | None) -> np.ndarray:
        frames = self._view.from_policy(as_batch(shown))
        n = len(next(iter(frames.values())))
        return self.encoder(frames, ages_of(frames) if self.encoder.networks else np.empty(n), memory)

    def record(self, step: dict[str, Any]) -> None:
        """:param step: the local variables of ``collect_rollouts``"""
        rewards, dones, values = step["rewards"], np.array(step["dones"], dtype=bool), step.get("values")
        scale = 1.0
        if self._normalizer is not None:
            self._view = peel(self._env)[1]  # its statistics move with every step
            rewards, scale = self._normalizer.get_original_reward(), self._view.first(Normalize).reward_scale
        self._shown, self._lstm = step["new_obs"], step.get("lstm_states")
        reached = states = self._encode(self._shown, self._memory(dones))
        self._sums[:, 0] += rewards
        self._sums[:, 1] += 1
        cut, scores = dones, []
        if dones.any():
            reached, cut = states.copy(), dones.copy()
            for slot in np.flatnonzero(dones).tolist():
                info = step["infos"][slot]
                cut[slot] = bool(info.get("TimeLimit.truncated"))
                if cut[slot]:
                    reached[slot] = self._last_state(info, slot)
                if "episode" in info:
                    scores.append((info["episode"]["r"], info["episode"]["l"]))
                elif self._whole[slot] and not self.traits.monitored:
                    scores.append(tuple(self._sums[slot]))
            self._sums[dones], self._whole[dones] = 0, True
        # The rewards are copied because on-policy algorithms go on to add a bootstrap term to them in place.
        entry = self._states, np.array(rewards, dtype=float), reached, dones, cut, self._began
        self._log.append((*entry, None if values is None else scale * values.cpu().numpy().ravel(), scores))
        self._states, self._began = states, dones

    def _last_state(self, info: dict[str, Any], slot: int) -> np.ndarray:
        if "terminal_observation" not in info:
            raise InputError("The VecEnv truncated an episode without giving its terminal_observation.")
        memory = None if self._lstm is None else flat_memory(self._lstm.pi)[slot : slot + 1]
        return self._encode({key: x[None] for key, x in as_batch(info["terminal_observation"]).items()}, memory)[0]

    def __len__(self) -> int:
        return len(self._log)

    def take(self) -> tuple[Experience, Encoder]:
        """The window as it stands, and the encoder of its states."""
        *columns, values, scores = zip(*self._log, strict=True)
        length, encoder = len(self._log), self.encoder
        obs, rewards, reached, dones, cut, began = (_by_environment(column) for column in columns)
        data = Transitions(obs, rewards, reached, dones & ~cut, cut)
        data = cut_at(data, np.arange(length, len(data) + 1, length))
        starts, stops = episode_bounds(data)
        by_time = np.argsort(starts % length, kind="stable")
        rows = rows_between(starts[by_time], stops[by_time])
        if encoder.networks:  # the next window gets the policy's newer features, which these states do not share
            self._log.clear()
            self._freeze_encoder()
        experience = Experience(
            data[rows],
            from_start=began[starts[by_time]],
            scores=np.array([score for step in scores for score in step], dtype=float).reshape(-1, 2),
            n_cut=0,
            n_steps=len(data),
            agent_values=None if values[0] is None else _by_environment(values)[rows].astype(float),
        )
        return experience, encoder


def _by_environment(steps: tuple[np.ndarray, ...]) -> np.ndarray:
    joined = np.array(steps).swapaxes(0, 1)
    return joined.reshape(-1, *joined.shape[2:])
