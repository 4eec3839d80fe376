"""``load_agent``: a saved policy, with the environment and the normalisation that belong to it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_adatd.agents.agent import Agent, LoadedAgent, agent_from, shows_normalisation
from sb3_adatd.agents.view import Normalize, Stack, View
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.loading import paths, statistics
from sb3_adatd.loading.saved_model import ON_POLICY, SavedModel
from sb3_adatd.loading.zoo import ZooRun
from sb3_adatd.simulators.registry import Recipe, check_id, import_modules


def load_agent(
    path: str | os.PathLike[str],
    env: Any = None,
    *,
    algo: str | type | None = None,
    vecnormalize: str | os.PathLike[str] | VecNormalize | None = None,
    trust: bool = False,
    env_kwargs: Mapping[str, Any] | None = None,
    imports: Sequence[str] = (),
    frame_stack: int | None = None,
    device: str = "cpu",
) -> LoadedAgent:
    """
    Load a saved agent for ``evaluate``. No code from the files is run, unless ``trust`` says so.

    :param path: a zip with or without its suffix, or an RL Zoo run folder
    :param env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. An id keeps the arguments
        and wrappers of an RL Zoo run; the other forms are taken as they are
    :param algo: the algorithm that you expect. It is read from the file, and a mismatch is an error
    :param vecnormalize: the normalisation statistics, where they are not found beside the model
    :param trust: allow classes and wrappers that are not on the allow-list
    :param env_kwargs: arguments for the environment, on top of those of an RL Zoo run
    :param imports: modules that register environments
    :param frame_stack: the ``n_stack`` of ``VecFrameStack``, for an agent that RL Zoo did not train
    :param device: where the policy runs
    """
    imports = [imports] if isinstance(imports, str) else list(imports)
    import_modules(imports)
    saved = SavedModel(paths.model_file(Path(path).expanduser()), trust)
    name, policy, attributes = saved.algo(algo), saved.policy(device), saved.attributes()
    folder = paths.zoo_settings_folder(saved.path.parent)
    zoo = ZooRun(folder, trust) if folder else None
    agent = agent_from(name, policy, attributes, name=str(saved.path), training_return=saved.training_return())

    normalize = _statistics(agent, saved.path, attributes, zoo, vecnormalize, env, trust)
    if frame_stack is not None:
        check_count("frame_stack", frame_stack)
    depth = frame_stack or (zoo and zoo.frame_stack())
    agent.view = View([*([normalize] if normalize else []), *([Stack(depth, {})] if depth else [])])
    env = _environment(env, dict(env_kwargs or {}), imports, zoo, trust)
    return LoadedAgent(name, policy, agent.gamma, agent.num_timesteps, env, agent.name, agent)


def _statistics(
    agent: Agent, model: Path, attributes: dict[str, Any], zoo: ZooRun | None, given: Any, env: Any, trust: bool
) -> Normalize | None:
    if given is not None:
        return (
            Normalize.of(given) if isinstance(given, VecNormalize) else statistics.read_statistics(Path(given), trust)
        )
    wrapper = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
    if wrapper and not (normalize := Normalize.of(wrapper)).is_blank:
        return normalize
    off_policy = agent.algo not in ON_POLICY
    needed = shows_normalisation(attributes, agent.policy.observation_space, off_policy) or bool(zoo and zoo.normalized)
    if own := paths.own_statistics(model):
        return statistics.read_statistics(own, trust)

    in_series = paths.siblings_have_statistics(model)
    path = zoo.folder / "vecnormalize.pkl" if zoo and needed else paths.folder_statistics(model)
    if path and path.is_file() and not in_series and (needed or off_policy):
        normalize = statistics.read_statistics(path, trust)
        exact, near = statistics.last_step_agreement(normalize, attributes) if off_policy else (False, False)
        if not (needed or near):
            agent.warnings.append(
                f"{path.name} lies beside the model but does not fit its last observation, so it was not used. "
                "If it does belong, pass it as --vecnormalize."
            )
            return None
        is_final = zoo is not None and model.stem == zoo.folder.name
        is_alone = zoo is None and sum(1 for _ in model.parent.glob("*.zip")) <= 1
        if not (exact or is_final or is_alone):
            agent.warnings.append(
                f"{model.name} has no normalisation statistics of its own, so those in {path.name} were used. "
                "If they were saved at another time, the policy acts somewhat differently than it did then."
            )
        return normalize
    if needed or in_series:
        raise InputError(
            f"{model} was trained with VecNormalize, but its statistics (such as vecnormalize.pkl) are missing. "
            "Without them the policy would act on the wrong numbers. Pass --vecnormalize FILE "
            "(vecnormalize= in Python)."
        )
    return None


def _environment(env: Any, kwargs: dict[str, Any], imports: list[str], zoo: ZooRun | None, trust: bool) -> Any:
    if env is not None and not isinstance(env, str):
        if kwargs:
            raise InputError("env_kwargs go with an environment id. Give them to your own environment yourself.")
        return env
    if zoo is None:
        if env is None and kwargs:
            raise InputError("Environment arguments need an environment. Pass --env ID (env= in Python).")
        return None if env is None else _checked(Recipe(env, kwargs, imports=imports), [])

    if trust:
        imports = [*imports, *zoo.packages]
        import_modules(imports)
    env_id = env or zoo.env_id()
    recipe = Recipe(env_id, zoo.env_kwargs() | kwargs, zoo.wrappers(), imports)
    return _checked(recipe, zoo.packages)


def _checked(recipe: Recipe, packages: list[str]) -> Recipe:
    try:
        check_id(recipe.env_id)
    except InputError as error:
        if packages and recipe.env_id not in gym.registry:
            raise InputError(f"{error} Training imported: {', '.join(packages)}.") from error
        raise
    return recipe
