"""Use a policy that is being trained, and leave nothing changed that its training would notice."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch
from stable_baselines3.common.distributions import Distribution
from threadpoolctl import threadpool_limits

# Threads gain nothing on so few parameters, and on a busy machine their waiting for each other costs tenfold.
_SMALL_POLICY = 1_000_000


def is_small(policy: torch.nn.Module) -> bool:
    return sum(parameter.numel() for parameter in policy.parameters()) < _SMALL_POLICY


def few_threads(policy: torch.nn.Module) -> contextlib.AbstractContextManager[object]:
    """
    Hold torch and BLAS to one thread for the while, if the policy is small.

    ``torch.set_num_threads`` could not be undone: it also switches MKL's dynamic threading off for good.
    """
    torch.get_num_threads()  # torch settles on its number at first use, and must not settle on ours
    return threadpool_limits(1) if is_small(policy) else contextlib.nullcontext()


@contextlib.contextmanager
def as_bystander(policy: torch.nn.Module, seed: int) -> Iterator[None]:
    """Seed the global generators and put the policy in evaluation mode; then restore all that acting changes."""
    modes = [(module, module.training) for module in policy.modules()]
    distributions: list[tuple[object, dict[str, object]]] = [
        (value, dict(vars(value)))
        for module, _ in modes
        for value in vars(module).values()
        if isinstance(value, Distribution)
    ]
    if not any(True for _ in policy.parameters()):  # another library's, which may keep a random key here
        distributions.append((policy, dict(vars(policy))))
    python_state, numpy_state = random.getstate(), np.random.get_state()
    # A predict method of the user's own may explore with the generator of training's action space.
    explorer = getattr(getattr(policy, "action_space", None), "np_random", np.random.default_rng()).bit_generator
    explorer_state = explorer.state
    device = next(policy.parameters(), torch.empty(0)).device
    on_cpu = device.type == "cpu"
    try:
        with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type if not on_cpu else "cuda"):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            explorer.state = type(explorer)(seed).state
            torch.default_generator.manual_seed(seed % 2**63)
            if not on_cpu:
                accelerator = torch.get_device_module(device)
                accelerator.set_rng_state(torch.Generator(device).manual_seed(seed % 2**63).get_state(), device)
            policy.eval()
            with few_threads(policy):
                yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        explorer.state = explorer_state
        for module, training in modes:
            module.training = training
        for distribution, state in distributions:
            vars(distribution).clear()
            vars(distribution).update(state)
