import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.torch_layers import FlattenExtractor

from sb3_adatd import evaluate
from sb3_adatd.agents.numpy_networks import NumpyNetworks
from tests.toys import Countdown

OBSERVATIONS = np.random.default_rng(0).normal(size=(9, 2, 3))


def policy_of(algo, **options):
    env = Countdown(observation_space=spaces.Box(-9, 9, (2, 3), np.float64), action_space=spaces.Discrete(3))
    policy = algo("MlpPolicy", env, policy_kwargs=options, seed=0, device="cpu").policy
    for parameter in policy.parameters():  # SB3 starts the biases at zero
        torch.nn.init.normal_(parameter, std=0.3)
    return policy


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"net_arch": []},
        {"net_arch": {"pi": [5], "vf": [4, 7]}, "activation_fn": torch.nn.ReLU, "share_features_extractor": False},
    ],
)
@torch.no_grad()
def test_an_actor_critic_gives_sb3s_probabilities_and_values(options):
    policy, obs = policy_of(PPO, **options), torch.as_tensor(OBSERVATIONS)
    networks = NumpyNetworks.of(policy)
    logits, values = networks.outputs(OBSERVATIONS), networks.values(OBSERVATIONS)
    expected = policy.get_distribution(obs).distribution.probs
    np.testing.assert_allclose(torch.softmax(torch.as_tensor(logits), 1), expected, atol=1e-5)
    np.testing.assert_allclose(values, policy.predict_values(obs).ravel(), atol=1e-5)


@torch.no_grad()
def test_a_dqn_gives_the_q_of_its_online_network():
    policy = policy_of(DQN)
    q = NumpyNetworks.of(policy).outputs(OBSERVATIONS)
    np.testing.assert_allclose(q, policy.q_net(torch.as_tensor(OBSERVATIONS)), atol=1e-5)


class Blind(FlattenExtractor):
    def forward(self, observations):
        return 0 * super().forward(observations)


def hooked(policy):
    policy.value_net.register_forward_hook(lambda module, inputs, output: output + 100)


def patched(policy):
    policy.value_net.forward = lambda x: torch.full((len(x), 1), 100.0)


def other_extractor(policy):
    policy.features_extractor = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh())


def more_than_flattened(policy):
    policy.features_extractor.flatten = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Tanh())


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"features_extractor_class": Blind}, None),
        ({"activation_fn": torch.nn.ELU}, None),
        ({}, hooked),
        ({}, patched),
        ({}, other_extractor),
        ({}, more_than_flattened),
    ],
)
def test_a_network_that_the_user_has_changed_is_run_as_it_is(options, change):
    model = PPO("MlpPolicy", Countdown(length=1), policy_kwargs=options, seed=0)
    if change:
        change(model.policy)
    own_value = model.policy(torch.ones(1, 1))[1].item()
    assert evaluate(model, n_steps=40).metrics["agent_bias"] == pytest.approx(own_value - 1, abs=1e-4)


class AlwaysLeft(CategoricalDistribution):
    def proba_distribution(self, action_logits):
        return super().proba_distribution(action_logits + torch.tensor([50.0, 0.0]))


@pytest.mark.parametrize("shared", [True, False])
def test_a_distribution_of_the_users_own_chooses_the_actions(shared):
    model = PPO("MlpPolicy", "CartPole-v1", policy_kwargs={"share_features_extractor": shared}, seed=0)
    model.policy.action_dist = AlwaysLeft(2)
    assert evaluate(model, n_steps=500, seed=0).metrics["mean_reward"] < 11  # random actions last about 22 steps


def test_a_policy_on_another_device_is_not_copied():
    assert NumpyNetworks.of(policy_of(PPO).to("meta")) is None


def test_continuous_actions_are_sb3s_to_the_last_digit_and_sample_with_its_spread():
    model = PPO("MlpPolicy", "Pendulum-v1", policy_kwargs={"log_std_init": -2}, seed=0)
    episode = evaluate(model, n_eval_episodes=1, deterministic=True, critic=None).trajectories["best"]
    assert np.array_equal(episode.actions, [model.predict(obs, deterministic=True)[0] for obs in episode.observations])
    episode = evaluate(model, n_eval_episodes=1, critic=None, seed=0).trajectories["best"]
    noise = episode.actions - model.predict(episode.observations, deterministic=True)[0]
    assert noise.std() == pytest.approx(np.exp(-2), rel=0.2)
