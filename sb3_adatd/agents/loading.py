"""Load a saved agent, with its normalization statistics and its environment, or a user's controller."""

import enum
import functools
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_adatd.agents import paths
from sb3_adatd.agents.agent import Agent, LoadedAgent, agent_from, as_agent, shows_normalization
from sb3_adatd.agents.preprocessing import Normalize, Preprocessing, Stack, as_batch
from sb3_adatd.agents.saved_model import ON_POLICY, SavedModel
from sb3_adatd.agents.training_env import ZooRun, find_zoo_run, parse_wrappers, rebuild_env
from sb3_adatd.agents.unpickling import unpickle
from sb3_adatd.envs.factory import FunctionFactory, IdFactory, import_module, import_modules, names_function
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.files import read_file
from sb3_adatd.findings import caution

#: Two normalized observations count as equal if their absolute differences sum to less than this (float32 rounding).
_TOLERANCE = 1e-4
_CONTROLLER_FORM = (
    "A controller is an object with SB3's predict(observations, state, episode_start, deterministic), or a class or "
    "function that returns such an object when it is called with no arguments."
)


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
    wrappers: Sequence[Any] = (),
) -> LoadedAgent:
    """
    Load a saved agent for ``evaluate``. No code from the files is run unless ``trust=True``.

    :param path: a zip with or without its suffix, or an RL Zoo run folder
    :param env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one, which may be named as
        ``"module:function"``. An id keeps the arguments and wrappers of an RL Zoo run; the other forms are used
        unchanged
    :param algo: the algorithm that you expect. It is read from the file, and a mismatch is an error
    :param vecnormalize: the ``VecNormalize`` statistics, if they are not found next to the model
    :param trust: allow classes and wrappers that are not on the allow-list
    :param env_kwargs: arguments for an id, which override those of an RL Zoo run, or for ``"module:function"``
    :param imports: modules that register environments
    :param frame_stack: the ``n_stack`` of ``VecFrameStack``, for an agent that RL Zoo did not train
    :param device: the torch device for the policy. ``"auto"`` uses a GPU if there is one, as in SB3
    :param wrappers: the Gymnasium wrappers of training, innermost first, which a zip does not record. Each is a
        class or its name, alone or in a pair with a dict of its arguments. ``"Monitor"`` in the list marks where
        episode rewards are counted
    """
    imports = [imports] if isinstance(imports, str) else list(imports)
    import_modules(imports)
    saved = SavedModel(paths.model_file(Path(path).expanduser()), trust)
    name, policy, attributes = saved.algo(algo), saved.policy(device), saved.attributes()
    agent = agent_from(name, policy, attributes, name=str(saved.path))
    agent.training_rewards, agent.training_lengths = saved.training_episodes()
    agent.wrappers = parse_wrappers(wrappers)
    zoo = find_zoo_run(saved.path, name, saved.numeric_settings, trust, agent.findings)
    if frame_stack is not None:
        check_count("frame_stack", frame_stack)
    env_kwargs = dict(env_kwargs or {})
    if isinstance(env, str) and names_function(env):
        env = FunctionFactory(env, env_kwargs, agent.wrappers, imports)

    if (note := saved.note) is not None:
        agent.preprocessing, agent.normalizers = note.preprocessing, note.normalizers
    if note is not None and vecnormalize is None:
        statistics = _copy_of_embedded_statistics(saved.path, note.preprocessing)
    else:
        statistics = _choose_statistics(agent, saved, attributes, zoo, vecnormalize, env, trust)
        agent.statistics_file = str(statistics.path) if statistics and statistics.path else None
        is_env_given = env is not None and not isinstance(env, str)
        depth = frame_stack or (zoo and zoo.frame_stack(is_env_given)) or agent.preprocessing.depth
        agent.preprocessing = Preprocessing([statistics.normalize] if statistics else [])
        if depth > 1:
            agent.preprocessing.steps.append(Stack(depth, {}))

    if not isinstance(env, FunctionFactory):
        env = rebuild_env(agent, attributes["_last_obs"], env, env_kwargs, imports, zoo)
    files = paths.AgentFiles(saved.path, saved.content, statistics.content if statistics else None)
    return LoadedAgent(name, policy, agent.gamma, agent.num_timesteps, env, agent.name, agent, files)


def load_controller(
    name: str, env: str | None, env_kwargs: Mapping[str, Any], imports: Sequence[str], wrappers: Sequence[Any]
) -> Agent:
    """
    Load a controller that the user wrote. The other arguments are as for :func:`load_agent`.

    :param name: ``"module:name"`` of an object with SB3's ``predict``, or of a class or function that returns one
    """
    import_modules(imports)
    module, _, attribute = name.rpartition(":")
    try:
        controller: Any = functools.reduce(getattr, attribute.split("."), import_module(module))
    except AttributeError as error:
        raise InputError(f"{name} is not a file, and the module {module} has no {attribute}.") from error
    if isinstance(controller, type) or (callable(controller) and not hasattr(controller, "predict")):
        try:
            inspect.signature(controller).bind()
        except TypeError as error:
            raise InputError(f"{name} cannot be called: {error}. {_CONTROLLER_FORM}") from error
        controller = controller()
    if not callable(getattr(controller, "predict", None)):
        raise InputError(f"{name} gives a {type(controller).__name__}, which has no predict. {_CONTROLLER_FORM}")

    agent = as_agent(controller)
    agent.wrappers = parse_wrappers(wrappers)
    if env is not None:
        factory = FunctionFactory if names_function(env) else IdFactory
        agent.env = factory(env, dict(env_kwargs), agent.wrappers, imports)
        agent.is_live = False
    return agent


class _Statistics(NamedTuple):
    """
    The statistics of a ``VecNormalize``, and the file that they came from, if any.

    :param last_raw_obs: the last observation that the wrapper received before it was saved
    """

    normalize: Normalize
    path: Path | None = None
    content: bytes | None = None
    last_raw_obs: Any = None


class _Fit(enum.IntEnum):
    """How well statistics explain the last observation of a model. ``CLOSE`` fits statistics from another timestep."""

    CONTRADICTS = 0
    UNKNOWN = 1
    CLOSE = 2
    EXACT = 3


class _MissingStatisticsError(InputError):
    """A model needs statistics, and no file is known to hold them."""


def _choose_statistics(
    agent: Agent, saved: SavedModel, attributes: dict[str, Any], zoo: ZooRun | None, given: Any, env: Any, trust: bool
) -> _Statistics | None:
    """Use the statistics that the user gave, then those in the user's ``VecEnv``, then a file next to the model."""
    if isinstance(given, VecNormalize):
        return _Statistics(Normalize.of(given))
    if given is not None:
        return _read_statistics(Path(given).expanduser(), trust)
    wrapper = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
    if wrapper and not (normalize := Normalize.of(wrapper)).is_blank:
        return _Statistics(normalize)
    try:
        return _find_statistics(agent, saved, attributes, zoo, trust)
    except _MissingStatisticsError:
        if not isinstance(env, FunctionFactory):
            raise
    agent.needs_statistics = True  # the function may load them itself, which is checked when it is called
    return None


def _find_statistics(
    agent: Agent, saved: SavedModel, attributes: dict[str, Any], zoo: ZooRun | None, trust: bool
) -> _Statistics | None:
    """
    Find the statistics file that belongs to a model, and add any doubt about it to the agent's findings.

    A file belongs to a model if it is named after that model alone, if it reproduces the model's last observation
    exactly, or if :func:`_check_unclaimed` accepts it. A model that was trained without ``VecNormalize`` gets no file.
    """
    model, off_policy = saved.path, agent.algo not in ON_POLICY
    needed = shows_normalization(attributes, agent.policy.observation_space, off_policy) or bool(zoo and zoo.normalized)
    zoo_file = zoo and zoo.folder / "vecnormalize.pkl"
    files = own = paths.own_statistics(model)
    if not own and paths.series_has_statistics(model) and not saved.lacks_vecnormalize:
        needed = True
    elif not own and needed and zoo_file and zoo_file.is_file():
        files = [zoo_file]
    elif not own and (needed or off_policy):  # an off-policy model does not always show that it was normalized
        files = paths.unclaimed_statistics(model)

    if not files:
        if needed:
            raise _missing_statistics(model)
        return None

    candidates = [_read_statistics(file, trust) for file in files]
    fits = [_compare_with_last_obs(statistics, attributes, off_policy) for statistics in candidates]
    names = _short_list([file.name for file in files])
    required_fit = _Fit.UNKNOWN if own else _Fit.CLOSE
    if not needed and (saved.lacks_vecnormalize or max(fits) < required_fit):
        message = f"The statistics in {names} were not used, because they do not fit the model's last observation."
        fix = "If the model was trained with them, pass `vecnormalize=FILE`."
        agent.findings.append(caution("statistics-not-used", message, fix, file=str(files[0])))
        return None
    if len({statistics.content for statistics in candidates}) > 1:
        raise InputError(
            f"Several files could contain the statistics of {model}: {names}. Name one with `vecnormalize=FILE`."
        )
    if not (own or fits[0] is _Fit.EXACT):
        _check_unclaimed(agent, model, files[0], zoo)
    return candidates[0]


def _check_unclaimed(agent: Agent, model: Path, statistics: Path, zoo: ZooRun | None) -> None:
    """
    Accept a statistics file that is not named after a model only if it can come from no other training run.

    The file must have a general name, such as ``vecnormalize.pkl``, and every other model in the folder that could
    need it must come from the same run. RL Zoo keeps one run in each folder.
    """
    competitors = {} if zoo else paths.competing_models(model)
    other_runs = [other.name for other, is_same_run in competitors.items() if not is_same_run]
    if other_runs or not paths.has_general_name(statistics, model):
        others = f" or to {_short_list(other_runs)}" if other_runs else " or to another agent"
        raise _MissingStatisticsError(
            f"{statistics.name} could belong to {model}{others}, so it was not used. Name the VecNormalize statistics "
            f"of this model with `vecnormalize=FILE`, or rename them to {paths.statistics_path(model).name}."
        )
    if competitors or (zoo and not zoo.is_final(model)):
        message = (
            f"{model.name} has no normalization statistics of its own, so those in {statistics.name} were used. "
            "If they were saved at another timestep, the policy acts slightly differently than it did in training."
        )
        agent.findings.append(caution("borrowed-statistics", message, file=str(statistics)))


def _missing_statistics(model: Path) -> InputError:
    names = [file.name for file in paths.all_statistics(model.parent)]
    candidates = f" The names of these files do not match the model: {_short_list(names)}." if names else ""
    return _MissingStatisticsError(
        f"{model} was trained with VecNormalize, but its statistics (such as vecnormalize.pkl) are missing. "
        f"Without them the policy would receive the wrong observations.{candidates} Pass `vecnormalize=FILE`."
    )


def _short_list(names: list[str], limit: int = 5) -> str:
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def _read_statistics(path: Path, trust: bool) -> _Statistics:
    content = read_file(path, "a file that VecNormalize.save wrote")
    wrapper = unpickle(content, str(path), trust)
    try:
        normalize = Normalize.of(wrapper)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not contain VecNormalize's statistics.") from error
    normalize.std = as_batch(normalize.std)
    numbers: list[Any] = [*normalize.mean.values(), *normalize.std.values(), normalize.reward_scale]
    if not all(np.isfinite(x).all() for x in numbers):
        raise InputError(f"The statistics in {path} contain NaN or infinite values.")
    return _Statistics(normalize, path, content, getattr(wrapper, "old_obs", None))


def _copy_of_embedded_statistics(model: Path, preprocessing: Preprocessing) -> _Statistics | None:
    """Return the file next to a best model, which SB3 needs, if it holds the same statistics as the model's zip."""
    for path in paths.own_statistics(model):
        try:
            statistics = _read_statistics(path, trust=False)
        except InputError:
            continue
        if any(statistics.normalize.equals(step) for step in preprocessing.all(Normalize)):
            return statistics
    return None


def _compare_with_last_obs(statistics: _Statistics, attributes: dict[str, Any], off_policy: bool) -> _Fit:
    """
    Test whether statistics turn the last raw observation of training into the observation that the policy saw.

    An off-policy model keeps both observations. An on-policy model keeps only the normalized one, and the statistics
    file has the matching raw observation only if both files were saved at the same step.
    """
    normalize, raw = statistics.normalize, attributes["_last_original_obs"] if off_policy else statistics.last_raw_obs
    if raw is None or attributes["_last_obs"] is None:
        return _Fit.UNKNOWN
    raw, seen = as_batch(raw), as_batch(attributes["_last_obs"])
    try:
        # If frames are stacked after normalizing, the newest frame is last.
        newest = {key: seen[key][..., -x.shape[-1] :].astype(float) for key, x in raw.items()}
        error = sum(np.abs(normalize.apply(key, x) - newest[key]).sum() for key, x in raw.items())
        error_without = sum(np.abs(x - newest[key]).sum() for key, x in raw.items())
    except (ValueError, KeyError, IndexError, TypeError):
        return _Fit.UNKNOWN
    if error < _TOLERANCE:  # any file that normalizes only rewards fits an off-policy model that did the same
        return _Fit.EXACT if normalize.mean or not off_policy else _Fit.CLOSE
    if off_policy and error < error_without / 2:
        return _Fit.CLOSE
    return _Fit.CONTRADICTS if off_policy and error > 2 * error_without else _Fit.UNKNOWN
