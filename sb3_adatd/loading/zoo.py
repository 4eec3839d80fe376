"""Read how RL Zoo built an agent's environment, from ``config.yml`` and ``args.yml``."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from sb3_adatd.errors import InputError, check_count
from sb3_adatd.loading.unpickling import UntrustedError, import_class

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
#: The names that a config may use, and the class that each means today.
_WRAPPERS = {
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


@dataclass(frozen=True)
class _Tagged:
    """A Python object that a YAML file asks for, left unbuilt."""

    name: str


class _Loader(yaml.SafeLoader):
    """Safe YAML, plus the two harmless tags that RL Zoo writes."""


def _items(loader: Any, node: Any) -> list[Any]:
    return loader.construct_sequence(node, deep=True)


_PYTHON = "tag:yaml.org,2002:python/"
_Loader.add_constructor(f"{_PYTHON}tuple", lambda loader, node: tuple(_items(loader, node)))
_Loader.add_constructor(
    f"{_PYTHON}object/apply:collections.OrderedDict", lambda loader, node: dict(*_items(loader, node))
)
_Loader.add_multi_constructor(_PYTHON, lambda loader, suffix, node: _Tagged(suffix.rpartition(":")[2]))


class ZooRun:
    """The settings folder of one RL Zoo run."""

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
            raise InputError(f"{path} cannot be read as YAML: {error}") from error
        if isinstance(content, _Tagged):
            raise UntrustedError(content.name, str(path))
        if not isinstance(content, dict) or not content:
            raise InputError(f"{path} is empty, or does not hold RL Zoo's settings.")
        return content

    @property
    def normalized(self) -> bool:
        return bool(self._config.get("normalize"))

    @property
    def packages(self) -> list[str]:
        """The modules that training imported to register environments."""
        return [str(name) for name in self._args.get("gym_packages") or []]

    @property
    def trained_on(self) -> str:
        env_id = self._args.get("env")
        return env_id if isinstance(env_id, str) else self.folder.name

    def env_id(self) -> str:
        env_id = self.trained_on
        if ":" in env_id and not self._trust:
            raise UntrustedError(f"the module {env_id.split(':')[0]}", str(self.folder / "args.yml"))
        return env_id

    def env_kwargs(self) -> dict[str, Any]:
        kwargs = self._config.get("env_kwargs") or self._args.get("env_kwargs") or {}
        self._require_plain(kwargs, "env_kwargs")
        return {key: value for key, value in kwargs.items() if (key, value) != ("render_mode", "human")}

    def wrappers(self) -> list[tuple[Callable[..., Any], dict[str, Any]]]:
        found = []
        for name, kwargs in self._entries("env_wrapper"):
            if not isinstance(name, str):
                found.append((name, kwargs))
            elif name in _WRAPPERS:
                # A Monitor's arguments would name a file to write.
                found.append((import_class(_WRAPPERS[name]), {} if name.endswith(".Monitor") else kwargs))
            elif self._trust:
                found.append((import_class(name), kwargs))
            else:
                raise UntrustedError(f"the wrapper {name}", str(self.folder / "config.yml"))
        return found

    def frame_stack(self) -> int | None:
        depths = [self._config["frame_stack"]] if self._config.get("frame_stack") is not None else []
        for name, kwargs in self._entries("vec_env_wrapper"):
            if name in _VEC_FRAME_STACK and not depths and kwargs.keys() == {"n_stack"}:
                depths.append(kwargs["n_stack"])
            elif name not in _VEC_MONITOR:
                raise InputError(
                    f"{self.folder / 'config.yml'} names the vec_env_wrapper {name}, which cannot be rebuilt. "
                    "Load the model and its VecEnv yourself, and call evaluate(model, venv)."
                )
        for depth in depths:
            check_count(f"frame_stack in {self.folder / 'config.yml'}", depth)
        return depths[0] if depths else None

    def _entries(self, key: str) -> list[tuple[Any, dict[str, Any]]]:
        """A list of names, each alone or as the one key of a mapping to its arguments."""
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
            raise InputError(f"{key} in {self.folder} must map names to values, not be {kwargs!r}.")


def _tags_in(value: Any) -> list[str]:
    if isinstance(value, _Tagged):
        return [value.name]
    items = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list | tuple) else []
    return [name for item in items for name in _tags_in(item)]
