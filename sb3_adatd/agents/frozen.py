"""Copies of networks that training will not change."""

import copy
from typing import Any

import torch

from sb3_adatd.errors import InputError


def frozen_copy(network: torch.nn.Module, on_cpu: bool = False) -> Any:
    """In evaluation mode, without gradients, an optimizer, or the distribution of its last action."""
    # deepcopy takes what it finds here in place of a copy. It refuses tensors that were computed with a gradient.
    replacements: dict[int, Any] = {}
    for module in network.modules():
        attributes = [*vars(module).values(), *module.parameters(recurse=False), *module.buffers(recurse=False)]
        for value in attributes:
            if isinstance(value, torch.Tensor):
                replacements[id(value)] = _detached(value, on_cpu)
            elif isinstance(value, torch.optim.Optimizer):
                replacements[id(value)] = None
        if (distribution := getattr(module, "action_dist", None)) is not None:
            for value in vars(distribution).values():
                if isinstance(value, torch.Tensor):
                    replacements.setdefault(id(value), _detached(value, on_cpu))
                elif isinstance(value, torch.distributions.Distribution) or _holds_distributions(value):
                    replacements[id(value)] = None
    try:
        return copy.deepcopy(network, replacements).eval()
    except Exception as error:
        raise InputError(f"The policy's {type(network).__name__} cannot be copied: {error}") from error


def _detached(tensor: torch.Tensor, on_cpu: bool) -> torch.Tensor:
    data = (tensor.detach().cpu() if on_cpu else tensor.detach()).clone()
    return torch.nn.Parameter(data, requires_grad=False) if isinstance(tensor, torch.nn.Parameter) else data


def _holds_distributions(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(one, torch.distributions.Distribution) for one in value)
