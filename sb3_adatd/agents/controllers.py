"""Load a hand-written controller that the command names as ``module:name``."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.agents.named_wrappers import named_by_user
from sb3_adatd.envs.functions import FunctionRecipe, names_function
from sb3_adatd.envs.registry import Recipe, import_module, import_modules
from sb3_adatd.errors import InputError

_FORM = (
    "A controller is an object with SB3's predict(observations, state, episode_start, deterministic), or a class or a "
    "function that gives one when it is called with no arguments."
)


def load_controller(
    name: str, env: str | None, env_kwargs: Mapping[str, Any], imports: Sequence[str], wrappers: Sequence[Any]
) -> Agent:
    """The other arguments are those of ``load_agent``."""
    import_modules(imports)
    agent = as_agent(_controller(name))
    agent.wrappers = named_by_user(wrappers)
    if env is not None:
        recipe = FunctionRecipe if names_function(env) else Recipe
        agent.env = recipe(env, dict(env_kwargs), agent.wrappers, imports)
        agent.is_live = False
    return agent


def _controller(name: str) -> Any:
    module, _, attribute = name.rpartition(":")
    try:
        found: Any = functools.reduce(getattr, attribute.split("."), import_module(module))
    except AttributeError as error:
        raise InputError(f"{name} is no file, and the module {module} has no {attribute}.") from error
    if isinstance(found, type) or (callable(found) and not hasattr(found, "predict")):
        try:
            inspect.signature(found).bind()
        except TypeError as error:
            raise InputError(f"{name} cannot be called: {error}. {_FORM}") from error
        found = found()
    if not callable(getattr(found, "predict", None)):
        raise InputError(f"{name} gives a {type(found).__name__}, which has no predict. {_FORM}")
    return found
