"""A frozen copy of the agent's own critic as a function of the state, in plain layers that a result can store."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

#: What its layers may be, with the settings of each.
LAYERS: dict[str, tuple[str, ...]] = {
    "Linear": ("in_features", "out_features"),
    "LeakyReLU": ("negative_slope",),
    "Hardtanh": ("min_val", "max_val"),
    "ELU": ("alpha",),
    "GELU": ("approximate",),
    **dict.fromkeys(("ReLU", "Tanh", "SiLU", "SELU", "Mish", "Sigmoid", "Identity"), ()),
}
_ROWS_AT_ONCE = 4096


@dataclass
class OwnCritic:
    """
    The agent's critic as a feature of the fitted one, so neither its units nor its level matter.

    :param heads: each gives V, or Q for every action, or with an ``actor`` Q of its action; the lowest counts
    :param n_actions: how many actions a head's outputs cover, each with one or more quantiles
    :param takes_mean: the mean of the heads counts, and not the lowest
    """

    saved_attributes = ("heads", "actor", "n_actions", "takes_mean")

    heads: list[nn.Module]
    actor: nn.Module | None = None
    n_actions: int = 1
    takes_mean: bool = False

    @classmethod
    def of(cls, policy: Any) -> "OwnCritic | None":
        """``None`` for an agent that has none, or whose networks are not plain."""
        try:
            if hasattr(policy, "value_net"):
                return cls([_plain(policy.mlp_extractor.value_net, policy.value_net)])
            for name in ("q_net", "quantile_net"):
                if hasattr(policy, name):
                    return cls([_plain(getattr(getattr(policy, name), name))], None, int(policy.action_space.n))
            actor = policy.actor
            acting = _plain(actor.latent_pi, actor.mu, nn.Tanh()) if hasattr(actor, "latent_pi") else _plain(actor.mu)
            heads = [_plain(network) for network in policy.critic.q_networks[:2]]
            return cls(heads, acting, takes_mean=hasattr(policy.critic, "n_quantiles"))
        except (AttributeError, TypeError):
            return None

    @torch.no_grad()
    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """:param inputs: what the policy's feature extractor would give"""
        values = []
        for x in torch.as_tensor(inputs, dtype=torch.float32).split(_ROWS_AT_ONCE):
            x = x if self.actor is None else torch.cat([x, self.actor(x)], dim=1)
            outputs = [head(x).view(len(x), -1, self.n_actions).mean(dim=1).amax(dim=1) for head in self.heads]
            values.append(torch.stack(outputs).mean(dim=0) if self.takes_mean else torch.stack(outputs).amin(dim=0))
        return torch.cat(values).numpy()


def _plain(*modules: nn.Module) -> nn.Module:
    layers = []
    for layer in (one for module in modules for one in module.modules() if type(one) is not nn.Sequential):
        name = type(layer).__name__
        if name not in LAYERS or type(layer) is not getattr(nn, name):
            raise TypeError(f"{name} is not a plain layer")
        layers.append(rebuilt(name, {key: getattr(layer, key) for key in LAYERS[name]}, weights_of(layer)))
    return nn.Sequential(*layers).requires_grad_(False)


def weights_of(layer: nn.Module) -> dict[str, torch.Tensor]:
    """Copies of those that it computes with. Under a spectral norm its ``state_dict`` holds others."""
    weights = {name: getattr(layer, name, None) for name in ("weight", "bias")}
    return {name: x.detach().cpu().float().clone() for name, x in weights.items() if x is not None}


def rebuilt(name: str, settings: dict[str, Any], weights: dict[str, torch.Tensor]) -> nn.Module:
    """A layer with no hooks. On the meta device, nothing is drawn from the global generator."""
    if name in ("Conv2d", "Linear"):
        settings = settings | {"bias": "bias" in weights, "device": "meta"}
    layer = getattr(nn, name)(**settings)
    layer.load_state_dict(weights, assign=True)
    return layer
