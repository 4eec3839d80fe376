"""Compute a frozen policy's actions for any subset of environments, and the values of its own critic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from sb3_adatd.agents.agent import Agent, Family, is_plain_categorical, overrides
from sb3_adatd.agents.encoding import as_numpy, as_tensors, flat_memory
from sb3_adatd.agents.numpy_networks import NumpyNetworks, has_standard_cnn
from sb3_adatd.agents.preprocessing import PLAIN, Batch
from sb3_adatd.errors import InputError

_BATCH_SIZE = 256


class Choice(NamedTuple):
    """
    The actions for one step, with the agent's own values and log-probabilities if its critic needs or gives them.

    :param to_value: instead of ``values``, the observations from which ``Actor.values_of`` computes the values later
    """

    actions: np.ndarray
    values: np.ndarray | None = None
    log_probs: np.ndarray | None = None
    to_value: np.ndarray | None = None


class Actor:
    """
    Chooses actions for ``n_envs`` environments, each with its own LSTM state and gSDE noise.

    :ivar takes_features: the critic's states are the policy's own CNN features, so ``act_on_features`` can be used
    """

    takes_features = False
    _numpy_networks: NumpyNetworks | None = None

    def __init__(self, agent: Agent, deterministic: bool, n_envs: int, rng: np.random.Generator) -> None:
        self._agent, self._deterministic, self._rng = agent, deterministic, rng
        self._policy: Any = agent.policy
        self._family, self._device = agent.family, agent.policy.device
        self.needs_masks = agent.needs_masks
        self._has_custom_predict = overrides(self._policy, "_predict")
        self._plain_categorical = is_plain_categorical(self._policy)
        is_builtin = self._family is not Family.NO_CRITIC and not overrides(self._policy, "forward", "_predict")
        self._numpy_networks = NumpyNetworks.of(self._policy) if is_builtin else None
        self.takes_features = is_builtin and has_standard_cnn(self._policy)

        shape = getattr(self._policy, "lstm_hidden_state_shape", None)
        # h and c of the actor, then of the critic.
        self._lstm = shape and torch.zeros(4, shape[0], n_envs, shape[2], device=self._device)

        self._noise_owner: Any = getattr(self._policy, "actor", self._policy)
        noisy = isinstance(getattr(self._noise_owner, "action_dist", None), StateDependentNoiseDistribution)
        self._noise = None
        if noisy and not deterministic:
            self._noise_std = self._noise_owner.action_dist.get_std(self._noise_owner.log_std).detach()
            self._noise = torch.zeros(n_envs, *self._noise_std.shape, device=self._device)
            self._phase = np.zeros(n_envs, dtype=int)

    def begin(self, indices: np.ndarray) -> None:
        """Reset the LSTM state and the noise of the environments that start a new episode."""
        if self._lstm is not None:
            self._lstm[:, :, indices] = 0
        if self._noise is not None:
            # In training an episode begins anywhere between two resamplings.
            self._phase[indices] = self._rng.integers(self._agent.noise_period or 1, size=len(indices))

    def memory(self, indices: np.ndarray) -> np.ndarray | None:
        """Return the actor's flat LSTM state, which is part of the critic's state, or ``None``."""
        return None if self._lstm is None else flat_memory(tuple(self._lstm[:2, :, indices]))

    def act(self, observations: Batch, indices: np.ndarray, ages: np.ndarray, masks: np.ndarray | None) -> Choice:
        """
        Choose an action for each of some environments.

        :param observations: their preprocessed observations
        :param ages: the number of steps that each episode has taken
        :param masks: the valid actions, for a policy that takes masks
        """
        if self._numpy_networks is None:
            return self._act_in_torch(observations, indices, ages, masks)
        outputs, std = self._numpy_networks.outputs(observations[PLAIN]), self._numpy_networks.std
        if self._family is Family.ACTION_VALUE:
            return self._choose_by_q(outputs)
        actions = self._from_logits(outputs) if std is None else self._from_means(outputs, std)
        return Choice(actions, to_value=observations[PLAIN])

    def values_of(self, choices: Sequence[Choice]) -> np.ndarray | None:
        """Return the agent's own values for consecutive steps. One batch is much faster than one call per step."""
        if self._numpy_networks is not None and choices[0].to_value is not None:
            return self._numpy_networks.values(np.concatenate([choice.to_value for choice in choices]))
        return None if choices[0].values is None else np.concatenate([choice.values for choice in choices])

    @torch.no_grad()
    def act_on_features(self, features: np.ndarray) -> Choice:
        """Choose actions from CNN features that the encoder has already computed."""
        x = torch.as_tensor(features, dtype=torch.float32, device=self._device)
        if self._family is Family.ACTION_VALUE:
            return self._choose_by_q(as_numpy(self._policy.q_net.q_net(x)))
        return self._choose_by_heads(x)

    @torch.no_grad()
    def _act_in_torch(
        self, observations: Batch, indices: np.ndarray, ages: np.ndarray, masks: np.ndarray | None
    ) -> Choice:
        if self._noise is not None:
            self._use_noise(self._noise, indices, ages)
        if self._family is Family.NO_CRITIC:
            return self._act_through_predict(observations, indices, ages, masks)
        obs = as_tensors(observations, self._device)
        if self._family is Family.STATE_VALUE:
            choice = self._act_on_state_values(obs, indices, masks)
        elif self._family is Family.ACTION_VALUE:
            choice = self._act_on_action_values(obs)
        else:
            choice = self._act_with_critics(obs)

        space = self._policy.action_space
        actions = choice.actions.reshape(len(indices), *space.shape)
        if isinstance(space, spaces.Box):
            _check_outputs(actions)
            squashed = self._policy.squash_output
            actions = self._policy.unscale_action(actions) if squashed else actions.clip(space.low, space.high)
        return Choice(actions, choice.values, choice.log_probs)

    def _use_noise(self, noise: torch.Tensor, indices: np.ndarray, ages: np.ndarray) -> None:
        due = ages == 0
        if period := self._agent.noise_period:
            due |= (ages + self._phase[indices]) % period == 0
        if due.any():
            noise[indices[due]] = torch.randn_like(noise[indices[due]]) * self._noise_std
        self._noise_owner.action_dist.exploration_matrices = noise[indices]
        self._noise_owner.action_dist.exploration_mat = noise[indices[0]]

    def _act_on_state_values(self, obs: Any, indices: np.ndarray, masks: np.ndarray | None) -> Choice:
        policy = self._policy
        if self._plain_categorical and policy.share_features_extractor:
            return self._choose_by_heads(policy.extract_features(obs))
        if self._lstm is not None:
            from sb3_contrib.common.recurrent.type_aliases import RNNStates

            h, c, critic_h, critic_c = self._lstm[:, :, indices].contiguous()
            starts = torch.zeros(len(indices), device=self._device)
            states = RNNStates((h, c), (critic_h, critic_c))
            actions, values, _, states = policy(obs, states, starts, deterministic=self._deterministic)
            self._lstm[:, :, indices] = torch.stack([*states.pi, *states.vf])
        else:
            options = {"action_masks": masks} if self.needs_masks else {}
            actions, values, _ = policy(obs, deterministic=self._deterministic, **options)
        return Choice(as_numpy(actions), as_numpy(values).ravel())

    def _choose_by_heads(self, features: torch.Tensor) -> Choice:
        """Sample from the logits in NumPy. Building torch's Categorical takes longer than a small network."""
        policy = self._policy
        for_actor, for_critic = policy.mlp_extractor(features)
        actions = self._from_logits(as_numpy(policy.action_net(for_actor)))
        return Choice(actions, as_numpy(policy.value_net(for_critic)).ravel())

    def _from_logits(self, logits: np.ndarray) -> np.ndarray:
        _check_outputs(logits)
        if not self._deterministic:
            logits = logits + self._rng.gumbel(size=logits.shape)
        return logits.argmax(axis=1)

    def _from_means(self, means: np.ndarray, std: np.ndarray) -> np.ndarray:
        _check_outputs(means)
        if not self._deterministic:
            means = means + std * self._rng.standard_normal(means.shape, dtype=np.float32)
        space = self._policy.action_space
        return np.minimum(np.maximum(means.reshape(len(means), *space.shape), space.low), space.high)

    def _act_on_action_values(self, obs: Any) -> Choice:
        policy = self._policy
        q = as_numpy(_action_values(policy, obs))
        return self._choose_by_q(q, as_numpy(policy._predict(obs, True)).ravel() if self._has_custom_predict else None)

    def _choose_by_q(self, q: np.ndarray, own_actions: np.ndarray | None = None) -> Choice:
        _check_outputs(q)
        actions = q.argmax(axis=1) if own_actions is None else own_actions
        if not self._deterministic:  # one draw per environment, whereas DQN.predict makes one draw for all
            explore = self._rng.random(len(q)) < self._agent.exploration_rate
            actions = np.where(explore, self._rng.integers(q.shape[1], size=len(q)), actions)
        return Choice(actions, q[np.arange(len(q)), actions])

    def _act_with_critics(self, obs: Any) -> Choice:
        log_probs = None
        if self._family is Family.SOFT and not self._deterministic and not self._has_custom_predict:
            actions, log_probs = self._policy.actor.action_log_prob(obs)
        else:
            actions = self._policy._predict(obs, self._deterministic)
        values = _critic_value(self._policy, obs, actions)
        return Choice(as_numpy(actions), as_numpy(values), None if log_probs is None else as_numpy(log_probs))

    def _act_through_predict(
        self, observations: Batch, indices: np.ndarray, ages: np.ndarray, masks: np.ndarray | None
    ) -> Choice:
        options: dict[str, Any] = {"action_masks": masks} if self.needs_masks else {}
        if self._lstm is not None:
            options.update(state=tuple(as_numpy(self._lstm[:2, :, indices])), episode_start=ages == 0)
        predict = self._agent.predict or self._policy.predict
        actions, state = predict(observations.get(PLAIN, observations), deterministic=self._deterministic, **options)
        if self._lstm is not None:
            self._lstm[:2, :, indices] = torch.as_tensor(np.stack(state), device=self._device)
        _check_outputs(np.asarray(actions))
        return Choice(np.asarray(actions))


class ForeignActor(Actor):
    """Calls ``predict`` as ``evaluate_policy`` does: on all environments in a fixed order, with the last state."""

    def __init__(self, agent: Agent, deterministic: bool, n_envs: int, rng: np.random.Generator) -> None:
        self._predict: Any = agent.predict
        self._deterministic, self._n_envs, self._lstm, self._noise = deterministic, n_envs, None, None
        self._observations: Batch = {}
        self._state = None
        self.needs_masks = agent.needs_masks

    def act(self, observations: Batch, indices: np.ndarray, ages: np.ndarray, masks: np.ndarray | None) -> Choice:
        """Choose actions as ``Actor.act`` does. The other environments repeat their last observation."""
        self._observations = self._observations or {
            key: np.repeat(x[:1], self._n_envs, axis=0) for key, x in observations.items()
        }
        for key, x in observations.items():
            self._observations[key][indices] = x
        starts, options = np.ones(self._n_envs, dtype=bool), {}
        starts[indices] = ages == 0
        if masks is not None:
            options["action_masks"] = np.ones((self._n_envs, *masks.shape[1:]), dtype=bool)
            options["action_masks"][indices] = masks
        batch = {key: x.copy() for key, x in self._observations.items()}
        answer = self._predict(
            batch.get(PLAIN, batch),
            state=self._state,
            episode_start=starts,
            deterministic=self._deterministic,
            **options,
        )
        if not (isinstance(answer, tuple | list) and len(answer) == 2 and np.shape(answer[0])[:1] == (self._n_envs,)):
            raise InputError("predict must return (actions, state), with one action for each observation of its batch.")
        actions, self._state = np.asarray(answer[0])[indices], answer[1]
        _check_outputs(actions)
        return Choice(actions)


@dataclass(frozen=True)
class AgentCritic:
    """
    A policy's own critic as a function of the observation.

    :param policy: a frozen copy of the policy
    """

    policy: Any
    family: Family

    @torch.no_grad()
    def __call__(self, batch: Batch) -> np.ndarray:
        """Return the value of each preprocessed observation, in the agent's normalized reward units."""
        n = len(next(iter(batch.values())))
        values = [np.empty(0)]
        for start in range(0, n, _BATCH_SIZE):
            rows = {key: x[start : start + _BATCH_SIZE] for key, x in batch.items()}
            observations = as_tensors(rows, self.policy.device)
            values.append(as_numpy(self._values(observations, min(n - start, _BATCH_SIZE))).ravel())
        return np.concatenate(values)

    def _values(self, observations: Any, n: int) -> torch.Tensor:
        policy = self.policy
        if self.family is Family.ACTION_VALUE:
            return _action_values(policy, observations).amax(dim=1)
        if self.family is not Family.STATE_VALUE:
            return _critic_value(policy, observations, policy._predict(observations, True))
        if shape := getattr(policy, "lstm_hidden_state_shape", None):
            blank = torch.zeros(shape[0], n, shape[2], device=policy.device)
            return policy.predict_values(observations, (blank, blank), torch.ones(n, device=policy.device))
        return policy.predict_values(observations)


def _action_values(policy: Any, observations: Any) -> torch.Tensor:
    """Return the Q-value of each action, for DQN or QR-DQN."""
    if hasattr(policy, "quantile_net"):
        return policy.quantile_net(observations).mean(dim=1)
    return policy.q_net(observations)


def _critic_value(policy: Any, observations: Any, actions: torch.Tensor) -> torch.Tensor:
    """TQC trains its actor on the mean of all quantiles. The others bootstrap from their lowest critic."""
    q = policy.critic(observations, actions)
    if isinstance(q, torch.Tensor):
        return q.mean(dim=(1, 2))
    return torch.cat(q, dim=1).amin(dim=1)


def _check_outputs(outputs: np.ndarray) -> None:
    if math.isnan(outputs.item(outputs.argmax())):  # argmax is the fastest way to find a NaN
        raise InputError("The policy's network returned NaN. Its training has probably diverged.")
