from functools import partial

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from sb3_adatd import PolicyEvaluator, evaluate
from tests.toys import Countdown, Masked

quickly = partial(evaluate, n_steps=300, seed=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize(("algo", "kind"), [(PPO, Countdown), (MaskablePPO, Masked)])
def test_a_compiled_policy_gives_the_numbers_of_the_plain_one(algo, kind, is_copied):
    model = algo("MlpPolicy", kind(), seed=0)
    plain = quickly(model, None if is_copied else kind())
    model.policy = torch.compile(model.policy, backend="eager")
    compiled = quickly(model, None if is_copied else kind())
    assert not compiled.deterministic
    assert compiled.metrics["agent_bias"] == plain.metrics["agent_bias"]


@pytest.mark.parametrize("norm", [torch.nn.utils.spectral_norm, torch.nn.utils.parametrizations.spectral_norm])
def test_a_spectral_norm_is_evaluated_and_not_advanced(norm):
    def train(callback):
        model = PPO("MlpPolicy", Countdown(), n_steps=32, batch_size=32, seed=0)
        norm(model.policy.mlp_extractor.value_net[0])
        return model.learn(64, callback)

    model = train(callback := PolicyEvaluator(n_steps=200, eval_freq=40))
    expected = train(None).policy.state_dict()
    assert all(torch.equal(x, expected[name]) for name, x in model.policy.state_dict().items())
    model.policy.eval()
    own = model.policy.predict_values(torch.tensor([[3.0]])).item()
    assert callback.last_evaluation.agent_predict([[3]]) == pytest.approx(own, abs=1e-5)


def test_bfloat16_values_are_read():
    model = PPO("MlpPolicy", Countdown(), seed=0)
    plain = quickly(model, Countdown()).metrics["agent_value"]
    model.policy.value_net.register_forward_hook(lambda module, inputs, output: output.bfloat16())
    np.testing.assert_allclose(quickly(model, Countdown()).metrics["agent_value"], plain, rtol=0.2, atol=0.02)
