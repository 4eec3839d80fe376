"""
Rebuild the environment in which a saved agent was trained.

A model's zip records neither its environment nor its wrappers. They come from the user, or from the ``config.yml`` and
``args.yml`` of an RL Zoo run.
"""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import yaml
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents import paths
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.preprocessing import PLAIN, Normalize
from sb3_adatd.agents.saved_model import same_algo
from sb3_adatd.agents.unpickling import UntrustedError, import_class
from sb3_adatd.envs.factory import (
    USE_FUNCTION_ADVICE,
    IdFactory,
    WrapperConfig,
    ZeroContactForces,
    apply_wrappers,
    check_id,
    import_modules,
    replacement_id,
)
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.findings import Finding, caution

_TIME_FEATURE = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
_ZOO_WRAPPERS = (
    *("YAMLCompatResizeObservation", "TruncatedOnSuccessWrapper", "ActionNoiseWrapper", "ActionSmoothingWrapper"),
    *("DelayedRewardWrapper", "HistoryWrapper", "HistoryWrapperObsDict", "FrameSkip", "MaskVelocityWrapper"),
)
_GYMNASIUM_WRAPPERS = {
    "common": ("TimeLimit", "RecordEpisodeStatistics"),
    "time_limit": ("TimeLimit",),
    "transform_action": ("ClipAction", "RescaleAction"),
    "transform_reward": ("ClipReward",),
    "stateful_action": ("StickyAction",),
    "stateful_observation": ("TimeAwareObservation", "FrameStackObservation", "MaxAndSkipObservation"),
    "transform_observation": (
        *("FlattenObservation", "FilterObservation", "GrayscaleObservation"),
        *("ResizeObservation", "ReshapeObservation", "RescaleObservation"),
    ),
}
#: The wrapper names that a config may use without ``trust``, and the current name of each class.
_KNOWN_WRAPPERS = {
    **{name: name for name in ("stable_baselines3.common.atari_wrappers.AtariWrapper",)},
    **{name: name for name in ("minigrid.wrappers.FlatObsWrapper", "minigrid.wrappers.ImgObsWrapper")},
    "stable_baselines3.common.monitor.Monitor": "stable_baselines3.common.monitor.Monitor",
    **{
        f"{module}.TimeFeatureWrapper": _TIME_FEATURE
        for module in (
            *("sb3_contrib.common.wrappers", "sb3_contrib.common.wrappers.time_feature"),
            *("rl_zoo3.wrappers", "utils.wrappers"),
        )
    },
    **{
        f"{package}.wrappers.{name}": f"rl_zoo3.wrappers.{name}"
        for package in ("rl_zoo3", "utils")
        for name in _ZOO_WRAPPERS
    },
    **{
        f"{package}.wrappers.{path}{name}": f"gymnasium.wrappers.{name}"
        for package in ("gym", "gymnasium")
        for module, names in _GYMNASIUM_WRAPPERS.items()
        for name in names
        for path in ("", f"{module}.")
    },
}
_VEC_ENV = "stable_baselines3.common.vec_env"
_VEC_MONITOR = (f"{_VEC_ENV}.VecMonitor", f"{_VEC_ENV}.vec_monitor.VecMonitor")
_VEC_FRAME_STACK = (f"{_VEC_ENV}.VecFrameStack", f"{_VEC_ENV}.vec_frame_stack.VecFrameStack")
#: RL Zoo draws a 32-bit seed if none is given. People choose small seeds, so only a large seed identifies a run.
_MIN_IDENTIFYING_SEED = 20_000

#: The observation columns that hold contact forces, whether or not the observation starts with the x and y position.
_FORCE_COLUMNS = {"Ant-v4": slice(29, 111), "Humanoid-v4": slice(296, 376), "HumanoidStandup-v4": slice(296, 376)}
#: The number of columns that the position and wrappers such as ``TimeFeatureWrapper`` may add.
_MAX_EXTRA_COLUMNS = 8


def rebuild_env(
    agent: Agent, last_obs: Any, env: Any, kwargs: dict[str, Any], imports: list[str], zoo: "ZooRun | None"
) -> Any:
    """
    Combine the user's environment with the agent's wrappers and with the settings of its RL Zoo run.

    :param last_obs: the last observation that the model saved
    :param env: an id, an environment, a function that makes one, or ``None``
    :param kwargs: the user's arguments for an id
    :param imports: the modules that register environments
    :return: an environment, a function that makes one, or ``None`` if no environment is known
    """
    if env is not None and not isinstance(env, str):
        if kwargs:
            raise InputError("`env_kwargs` need an id or 'module:function'. Pass them to your environment directly.")
        if agent.wrappers and isinstance(env, VecEnv):
            raise InputError("wrappers cannot be put inside a VecEnv. Wrap its environments yourself.")
        if agent.wrappers and callable(env):
            return lambda: apply_wrappers(env(), agent.wrappers)
        return apply_wrappers(env, agent.wrappers)
    if zoo is not None:
        factory = zoo.factory(env, kwargs, agent.wrappers, imports)
    elif env is not None:
        factory = IdFactory(env, kwargs, agent.wrappers, imports)
    elif kwargs:
        raise InputError("Environment arguments need an environment. Pass `env`.")
    else:
        return None

    _match_contact_forces(factory, agent, last_obs, zoo.trained_on if zoo else "")
    try:
        check_id(factory.env_id)
    except InputError as error:
        if zoo and zoo.packages and factory.env_id not in gym.registry:
            raise InputError(f"{error} Training imported: {', '.join(zoo.packages)}.") from error
        raise
    return factory


def parse_wrappers(wrappers: Any) -> list[WrapperConfig]:
    """
    Convert the user's wrappers to pairs of a class and its arguments.

    :param wrappers: each is a class or its name, alone or with a dict of arguments. A known wrapper needs no module
    """
    found = []
    for entry in [wrappers] if isinstance(wrappers, str) or callable(wrappers) else wrappers:
        entry = next(iter(entry.items())) if isinstance(entry, Mapping) and len(entry) == 1 else entry
        wrapper, kwargs = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, {})
        if isinstance(wrapper, str):
            short = {name.rpartition(".")[2]: name for name in _KNOWN_WRAPPERS.values()}
            if "." not in (name := short.get(wrapper, wrapper.replace(":", "."))):
                raise InputError(f"Give the wrapper {wrapper!r} with its module, as in gymnasium.wrappers.ClipAction.")
            wrapper = import_class(_KNOWN_WRAPPERS.get(name, name), is_trusted=name not in _KNOWN_WRAPPERS)
        if not (callable(wrapper) and isinstance(kwargs, Mapping)):
            raise InputError(f"A wrapper must be a class, its name, or a pair of one and its arguments, not {entry!r}.")
        found.append((wrapper, dict(kwargs)))
    return found


def find_zoo_run(
    model: Path, algo: str, settings: dict[str, Any], trust: bool, findings: list[Finding]
) -> "ZooRun | None":
    """
    Return the RL Zoo run that trained a model, if its settings are next to the model. Other runs are ignored.

    :param settings: the model's numeric attributes
    :param findings: receives a caution if settings were found but not applied
    """
    folders = paths.settings_folders(model.parent)
    named = [folder for folder in folders if folder.name == paths.stem(model) and folder != model.parent]
    runs = []
    for folder in named or folders:
        try:
            runs.append(ZooRun(folder, trust))
        except InputError:
            if named or (_has_zoo_name(model) and re.search(r"-v\d+$", folder.name)):
                raise
    own = [run for run in runs if run.trained(model, algo, settings)]
    if len(own) == 1:
        return own[0]
    if runs:
        message = (
            f"The RL Zoo settings in {', '.join(str(run.folder) for run in runs)} were not applied, because nothing "
            f"shows that they belong to {model.name}."
        )
        findings.append(caution("zoo-settings-not-used", message))
    return None


class ZooRun:
    """
    The settings of one RL Zoo run.

    :param folder: the folder that holds ``config.yml``
    :param trust: allow the settings to name any module, wrapper or Python object
    """

    def __init__(self, folder: Path, trust: bool) -> None:
        self.folder, self._trust = folder, trust
        self._config, self._args = self._load("config.yml"), self._load("args.yml")
        if not (folder / "config.yml").is_file():
            raise InputError(f"{folder} lacks RL Zoo's config.yml, which says how the environment was wrapped.")

    def _load(self, name: str) -> dict[str, Any]:
        path = self.folder / name
        if not path.is_file():
            return {}
        try:
            content = yaml.load(path.read_bytes(), _Loader)  # from bytes, PyYAML honours a byte-order mark
            if self._trust and any(_tags_in(content.get(key)) for key in ("env_kwargs", "env_wrapper")):
                content = yaml.unsafe_load(path.read_bytes())
        except (yaml.YAMLError, OSError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"{path} cannot be read as YAML{_stray_characters(path)}: {error}") from error
        if isinstance(content, _Tagged):
            raise UntrustedError(content.name, str(path))
        if not isinstance(content, dict) or not content:
            raise InputError(f"{path} is empty, or does not contain RL Zoo's settings.")
        return content

    def is_final(self, model: Path) -> bool:
        """Return whether a model has the name that RL Zoo gives the final model, in a run folder or on the Hub."""
        if self.folder == model.parent:
            return paths.stem(model) == f"{self._args.get('algo')}-{self.trained_on.replace('/', '-')}"
        return paths.stem(model) == self.folder.name

    def trained(self, model: Path, algo: str, settings: dict[str, Any]) -> bool:
        """Return whether this run trained a model, judged by its name, algorithm and numeric settings."""
        if not same_algo(str(self._args.get("algo") or algo), algo):
            return False
        if self.is_final(model):
            return True
        numbers = {key: self._config.get(key) for key in ("gamma", "n_steps", "gae_lambda", "tau", "buffer_size")}
        agree = {
            key: value == settings[key]
            for key, value in (numbers | {"seed": self._args.get("seed")}).items()
            if key in settings and type(value) in (int, float)
        }
        is_in_place = self.folder != model.parent and self.trained_on.replace("/", "-").endswith(self.folder.name)
        # A renamed model is recognized by the seed that RL Zoo drew for it.
        has_its_seed = "seed" in agree and settings["seed"] >= _MIN_IDENTIFYING_SEED
        return all(agree.values()) and (has_its_seed or (is_in_place and _has_zoo_name(model)))

    @property
    def normalized(self) -> bool:
        """Whether training used ``VecNormalize``."""
        return bool(self._config.get("normalize"))

    @property
    def packages(self) -> list[str]:
        """The modules that training imported to register environments."""
        return [str(name) for name in self._args.get("gym_packages") or []]

    @property
    def trained_on(self) -> str:
        """The environment id of training."""
        env_id = self._args.get("env")
        return env_id if isinstance(env_id, str) else self.folder.name

    def factory(
        self, env_id: str | None, kwargs: dict[str, Any], wrappers: list[WrapperConfig], imports: list[str]
    ) -> IdFactory:
        """
        Combine the run's id, arguments and wrappers with the user's, which take precedence.

        :param env_id: the user's id. If it is ``None`` and the run's id is retired, the successor is used
        """
        if self._trust:
            imports = [*imports, *self.packages]
            import_modules(imports)
        own = self._wrappers()
        added = [(wrapper, arguments) for wrapper, arguments in wrappers if wrapper not in dict(own)]
        factory = IdFactory(env_id or self._env_id(), self._env_kwargs() | kwargs, [*own, *added], imports)
        if env_id is None and (later := replacement_id(factory.env_id)):
            message = f"{factory.env_id} is retired, so its successor {later} was used. Returns may differ."
            factory.findings = [caution("retired-id", message, retired=factory.env_id, used=later)]
            factory.env_id = later
        return factory

    def _env_id(self) -> str:
        env_id = self.trained_on
        if ":" in env_id and not self._trust:
            raise UntrustedError(f"the module {env_id.split(':')[0]}", str(self.folder / "args.yml"))
        return env_id

    def _env_kwargs(self) -> dict[str, Any]:
        kwargs = self._config.get("env_kwargs") or self._args.get("env_kwargs") or {}
        self._require_plain(kwargs, "env_kwargs")
        return {key: value for key, value in kwargs.items() if (key, value) != ("render_mode", "human")}

    def _wrappers(self) -> list[WrapperConfig]:
        found = []
        for name, kwargs in self._entries("env_wrapper"):
            if not isinstance(name, str):
                found.append((name, kwargs))
            elif name in _KNOWN_WRAPPERS:
                # A Monitor's arguments would name a file to write.
                found.append((import_class(_KNOWN_WRAPPERS[name]), {} if name.endswith(".Monitor") else kwargs))
            elif self._trust:
                found.append((import_class(name, is_trusted=True), kwargs))
            else:
                raise UntrustedError(
                    f"the wrapper {name}", str(self.folder / "config.yml"), f"Or {USE_FUNCTION_ADVICE}."
                )
        return found

    def frame_stack(self, is_env_given: bool) -> int | None:
        """
        Return the number of stacked frames, or ``None`` if the run stacked none.

        :param is_env_given: the user builds the environment, including any ``VecEnv`` wrapper that is unknown here
        """
        depths = [self._config["frame_stack"]] if self._config.get("frame_stack") is not None else []
        for name, kwargs in self._entries("vec_env_wrapper"):
            if name in _VEC_FRAME_STACK and not depths and kwargs.keys() == {"n_stack"}:
                depths.append(kwargs["n_stack"])
            elif name not in _VEC_MONITOR and not is_env_given:
                raise InputError(
                    f"{self.folder / 'config.yml'} names the vec_env_wrapper {name}, which cannot be rebuilt. "
                    f"To apply it, {USE_FUNCTION_ADVICE}."
                )
        for depth in depths:
            check_count(f"frame_stack in {self.folder / 'config.yml'}", depth)
        return depths[0] if depths else None

    def _entries(self, key: str) -> list[tuple[Any, dict[str, Any]]]:
        """Read a list of wrappers. Each is a name, or a mapping from one name to its arguments."""
        value = self._config.get(key) or []
        entries = []
        for entry in value if isinstance(value, list) else [value]:
            if isinstance(entry, dict) and len(entry) != 1:
                raise InputError(f"{key} in {self.folder / 'config.yml'} is malformed near {entry}.")
            name, kwargs = next(iter(entry.items())) if isinstance(entry, dict) else (entry, {})
            self._require_plain(kwargs or {}, key)
            entries.append((name.name if isinstance(name, _Tagged) else name, kwargs or {}))
        return entries

    def _require_plain(self, kwargs: Any, key: str) -> None:
        if tags := _tags_in(kwargs):
            raise UntrustedError(tags[0], f"{key} in {self.folder}")
        if not isinstance(kwargs, dict):
            raise InputError(f"{key} in {self.folder} must be a mapping from names to values, not {kwargs!r}.")


@dataclass(frozen=True)
class _Tagged:
    """The name of a Python object that a YAML file asks for. The object is not built."""

    name: str


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that also reads the two harmless Python tags that RL Zoo writes."""


def _items(loader: Any, node: Any) -> list[Any]:
    return loader.construct_sequence(node, deep=True)


_PYTHON = "tag:yaml.org,2002:python/"
_Loader.add_constructor(f"{_PYTHON}tuple", lambda loader, node: tuple(_items(loader, node)))
_Loader.add_constructor(
    f"{_PYTHON}object/apply:collections.OrderedDict", lambda loader, node: dict(*_items(loader, node))
)
_Loader.add_multi_constructor(_PYTHON, lambda loader, suffix, node: _Tagged(suffix.rpartition(":")[2]))


def _stray_characters(path: Path) -> str:
    """Describe characters that an editor or a paste left in a YAML file. PyYAML's message does not name them."""
    marks = {
        rb"^\s*```": "a Markdown fence. Delete it",
        rb"^ *\t": "a tab in its indent. Use spaces",
        rb"\xc2\xa0": "a no-break space. Use a plain one",
    }
    with contextlib.suppress(OSError):
        for number, line in enumerate(path.read_bytes().splitlines(), 1):
            if mark := next((mark for pattern, mark in marks.items() if re.search(pattern, line)), None):
                return f", because line {number} has {mark}"
    return ""


def _has_zoo_name(model: Path) -> bool:
    return bool(re.fullmatch(r"best_model|rl_model_\d+_steps", paths.stem(model)))


def _tags_in(value: Any) -> list[str]:
    if isinstance(value, _Tagged):
        return [value.name]
    items = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list | tuple) else []
    return [name for item in items for name in _tags_in(item)]


def _match_contact_forces(factory: IdFactory, agent: Agent, last_obs: Any, trained_on: str) -> None:
    """
    Change the factory of a MuJoCo environment so that the agent observes contact forces as it did in training.

    Versions 2 and 3 of Ant and the humanoids ran on mujoco-py, which from 2.0 on reported every force as zero. In
    version 4, Ant omits the forces, and the humanoids have real forces in an observation of the same shape as before.
    """
    columns = _FORCE_COLUMNS.get(factory.env_id)
    if columns is None or "use_contact_forces" in factory.kwargs:
        return
    width = (agent.policy.observation_space.shape or (0,))[0] // agent.preprocessing.depth
    has_columns = 0 <= width - columns.stop <= _MAX_EXTRA_COLUMNS
    saw_forces = _saw_forces(agent, last_obs, columns) if has_columns else None
    if factory.env_id == "Ant-v4":
        if saw_forces:
            factory.kwargs["use_contact_forces"] = True
        elif has_columns:
            _zero_forces(factory, "use_contact_forces=True in `env_kwargs`")
    elif saw_forces is False or (saw_forces is None and re.search(r"-v[23]$", trained_on)):
        _zero_forces(factory, "an environment of your own in Python", overwrite=True)


def _saw_forces(agent: Agent, last_obs: Any, columns: slice) -> bool | None:
    """Return ``None`` if the files do not tell. Zeros in the last observation do not: the robot may be in the air."""
    normalize = agent.preprocessing.first(Normalize)
    if normalize and PLAIN in normalize.std and not normalize.is_blank:
        return bool(normalize.std[PLAIN][columns].max() > 1e-2)
    return True if isinstance(last_obs, np.ndarray) and last_obs[..., columns].any() else None


def _zero_forces(factory: IdFactory, alternative: str, **options: bool) -> None:
    factory.wrappers = [(ZeroContactForces, options), *factory.wrappers]
    message = "The contact forces in the observations were set to zero, as they were under mujoco-py."
    fix = f"If the agent was trained with real contact forces, pass {alternative}."
    factory.findings = [*factory.findings, caution("zero-contact-forces", message, fix)]
