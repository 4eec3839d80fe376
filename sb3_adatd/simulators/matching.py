"""Whether an environment gives what the policy takes, and the view that lies between them."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.view import Normalize, Stack, Transpose, View, parts_of
from sb3_adatd.errors import InputError

_UNBOUNDED = 1e30  # old environments wrote "no bound" as the largest float32


def merge_views(own: View, given: View) -> View:
    """The agent's own wrappers win. Those of a given ``VecEnv`` stand in where it lacks some."""
    if all(own.first(type(step)) for step in given.steps):
        return own
    mine = own.first(Normalize)
    return View([mine if mine and isinstance(step, Normalize) else step for step in given.steps])


def fit_view(
    view: View, agent: Agent, observation_space: spaces.Space, action_space: spaces.Space, check_bounds: bool = True
) -> View:
    """Add the transposition that SB3 adds by itself, and require that the policy then fits the environment."""
    raw, wanted = parts_of(observation_space), parts_of(agent.policy.observation_space)
    steps = list(view.steps)
    for position, step in enumerate(steps):
        if isinstance(step, Stack) and not step.channels_first:  # left to the space, as VecFrameStack does
            first = {key: is_image_space(p) and is_image_space_channels_first(p) for key, p in raw.items()}
            steps[position] = Stack(step.n, first)
    view = View(steps)

    shapes = _shown_shapes(view, raw)
    images = [key for key, part in raw.items() if is_image_space(part) and key in wanted]
    turned = [key for key in images if shapes.get(key) != wanted[key].shape]
    if turned and not view.first(Transpose):
        view = View([*steps, Transpose(turned)])
        shapes = _shown_shapes(view, raw)

    same_bounds = check_bounds and view.depth == 1
    fits = shapes == {key: part.shape for key, part in wanted.items()} and all(
        _alike(wanted[key], part, same_bounds and key not in images) for key, part in raw.items()
    )
    if not fits:
        stacked = f" with {view.depth} frames stacked" if view.depth > 1 else ""
        raise InputError(
            f"The observation spaces do not match: the agent takes {agent.policy.observation_space}, but the "
            f"environment gives {observation_space}{stacked}. Use the environment that it was trained on, "
            "with the same arguments, wrappers and frame stack (--frame-stack N)."
        )
    own = agent.policy.action_space
    if own.shape != action_space.shape or not _alike(own, action_space, True):
        raise InputError(
            f"The action spaces do not match: the agent acts in {own}, but the environment takes {action_space}. "
            "Use the environment that it was trained on, with the same arguments and wrappers."
        )
    return view


def _shown_shapes(view: View, raw: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    if any(part.shape is None for part in raw.values()):
        return {}
    frames = {key: np.zeros((1, view.depth, *part.shape)) for key, part in raw.items()}
    try:
        return {key: x.shape[1:] for key, x in view.for_policy(frames, np.zeros(1, dtype=int)).items()}
    except (ValueError, KeyError):  # statistics or a stack that belong to another space
        return {}


def _alike(own: Any, other: Any, check_bounds: bool) -> bool:
    if not (isinstance(own, spaces.Box) and isinstance(other, spaces.Box)):
        return type(own) is type(other) and all(
            np.array_equal(getattr(own, name, 0), getattr(other, name, 0)) for name in ("n", "nvec", "start")
        )
    if not check_bounds:
        return True
    ours, theirs = (np.array([space.low, space.high], dtype=float) for space in (own, other))
    bounded = (np.abs(ours) < _UNBOUNDED) & (np.abs(theirs) < _UNBOUNDED)
    return bool(np.allclose(ours[bounded], theirs[bounded], rtol=1e-4))
