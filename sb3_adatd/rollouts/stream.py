"""A window on the latest transitions that training has collected."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.agent import as_agent
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.view import peel
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.rollouts.recorder import Block, Recorder
from sb3_adatd.simulators.matching import with_normalisers
from sb3_adatd.simulators.normalisers import statistics_of
from sb3_adatd.simulators.sources import traits_of_vec_env
from sb3_adatd.simulators.workers import on_members
from sb3_adatd.transitions import Transitions, cut_at, episode_bounds, rows_between


class TrainingStream:
    """The latest ``n_steps`` transitions of a model that is learning. Nothing here acts on its environment."""

    def __init__(self, model: BaseAlgorithm, n_steps: int, info_keys: Sequence[str] = ()) -> None:
        if not hasattr(model, "collect_rollouts"):
            raise InputError(f"{type(model).__name__} shows no transitions to callbacks. Use source='rollouts'.")
        self._model = model
        self._env = cast(VecEnv, model.get_env())
        self._raw_space, self.traits = peel(self._env)[0].observation_space, traits_of_vec_env(self._env)
        self._length = max(n_steps // model.n_envs, 2)
        is_scaled = any(one.name == "return_rms" for member in on_members(self._env, statistics_of) for one in member)
        self._recorder = Recorder(model, self._add_block, info_keys, is_scaled)
        # The return and the length so far of each episode under way, which are unknown if it began unheard.
        self._so_far = np.full((model.n_envs, 2), 0.0 if model.num_timesteps == 0 else np.nan)
        self.record = self._recorder.record
        self._open_window()

    def follows(self, model: BaseAlgorithm) -> bool:
        """Whether a new call of ``learn`` goes on from the last step that was heard."""
        return model is self._model and model._last_obs is self._recorder.shown

    @property
    def is_empty(self) -> bool:
        return not (self._recorder.n_steps or self._blocks)

    def _open_window(self) -> None:
        self.encoder = Encoder.of(self._model.policy, self._raw_space, self._recorder.view)
        self._blocks: collections.deque[Block] = collections.deque()
        self._n_in_blocks = 0

    def _add_block(self) -> None:
        self._blocks.append(block := self._recorder.take_block(self.encoder))
        if not self.traits.monitored:
            self._add_up(block)
        self._n_in_blocks += len(block.dones)
        while self._n_in_blocks - len(self._blocks[0].dones) >= self._length:
            self._n_in_blocks -= len(self._blocks.popleft().dones)

    def _add_up(self, block: Block) -> None:
        steps = np.stack([block.rewards, np.ones_like(block.rewards)], axis=-1)
        totals = np.cumsum(steps, axis=0)
        before = -self._so_far
        for t, slot in zip(*np.nonzero(block.dones), strict=True):
            block.scores[t, slot], before[slot] = totals[t, slot] - before[slot], totals[t, slot]
        self._so_far = totals[-1] - before

    def take(self) -> tuple[Experience, Encoder]:
        """The window as it stands, and the encoder of its states."""
        if self._recorder.n_steps:
            self._add_block()
        length, encoder = min(self._n_in_blocks, self._length), self.encoder
        columns = zip(*self._blocks, strict=True)
        window = Block._make(None if parts[0] is None else np.concatenate(parts)[-length:] for parts in columns)
        fields = window.states, window.rewards, window.reached, window.dones & ~window.cut, window.cut
        data = Transitions(*map(_by_environment, fields))
        data = cut_at(data, np.arange(length, len(data) + 1, length))
        starts, stops = episode_bounds(data)
        from_start = _by_environment(window.began)[starts]

        finished = ~np.isnan(window.scores[..., 1])
        scores, endings = window.scores[finished], window.endings[finished].tolist()
        by_time = np.argsort(starts % length, kind="stable")
        rows = rows_between(starts[by_time], stops[by_time])
        values = None if window.values is None else _by_environment(window.values)[rows]
        if encoder.networks:  # the next window gets the policy's newer features, which these states do not share
            self._open_window()
        experience = Experience(
            data[rows], from_start[by_time], scores, np.arange(len(scores)), endings, 0, len(data), agent_values=values
        )
        trained = on_members(self._env, statistics_of) or [[]]
        agent = as_agent(self._model, is_learning=True)
        view = with_normalisers(agent.view, agent, trained, trained[0], experience.warnings)
        return experience, dataclasses.replace(encoder, view=view)


def _by_environment(steps: np.ndarray) -> np.ndarray:
    return steps.swapaxes(0, 1).reshape(-1, *steps.shape[2:])
