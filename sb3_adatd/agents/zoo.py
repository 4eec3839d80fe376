"""Read how RL Zoo built an agent's environment, from ``config.yml`` and ``args.yml``."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from sb3_adatd.agents import paths
from sb3_adatd.agents.named_wrappers import KNOWN
from sb3_adatd.agents.saved_model import same_algo
from sb3_adatd.agents.unpickling import UntrustedError, import_class
from sb3_adatd.envs.registry import OWN_FUNCTION
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.findings import Finding, caution

_RARE_SEED = 20_000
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


def run_of(model: Path, algo: str, settings: dict[str, Any], trust: bool, findings: list[Finding]) -> "ZooRun | None":
    """
    The run that trained a model, if its settings lie there. Those of other runs are left alone.

    :param settings: the model's own plain numbers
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
            f"The RL Zoo settings in {', '.join(str(run.folder) for run in runs)} were not applied, since nothing "
            f"shows that they are those of {model.name}."
        )
        findings.append(caution("zoo-settings-not-used", message))
    return None


def _stray_characters(path: Path) -> str:
    """PyYAML's own message does not name what an editor or a paste leaves behind."""
    marks = {
        rb"^\s*```": "a Markdown fence. Delete it",
        rb"^ *\t": "a tab in its indent. Use spaces",
        rb"\xc2\xa0": "a no-break space. Use a plain one",
    }
    with contextlib.suppress(OSError):
        for number, line in enumerate(path.read_bytes().splitlines(), 1):
            if mark := next((mark for pattern, mark in marks.items() if re.search(pattern, line)), None):
                return f", since line {number} has {mark}"
    return ""


def _has_zoo_name(model: Path) -> bool:
    return bool(re.fullmatch(r"best_model|rl_model_\d+_steps", paths.stem(model)))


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
            raise InputError(f"{path} cannot be read as YAML{_stray_characters(path)}: {error}") from error
        if isinstance(content, _Tagged):
            raise UntrustedError(content.name, str(path))
        if not isinstance(content, dict) or not content:
            raise InputError(f"{path} is empty, or does not hold RL Zoo's settings.")
        return content

    def is_final(self, model: Path) -> bool:
        """Whether a model has the name that RL Zoo gives a run's last, in its own folders or on the Hub."""
        if self.folder == model.parent:
            return paths.stem(model) == f"{self._args.get('algo')}-{self.trained_on.replace('/', '-')}"
        return paths.stem(model) == self.folder.name

    def trained(self, model: Path, algo: str, settings: dict[str, Any]) -> bool:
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
        # A renamed model is known by the seed that RL Zoo drew for it. A small seed, such as 0, proves nothing.
        has_its_seed = "seed" in agree and settings["seed"] >= _RARE_SEED
        return all(agree.values()) and (has_its_seed or (is_in_place and _has_zoo_name(model)))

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
            elif name in KNOWN:
                # A Monitor's arguments would name a file to write.
                found.append((import_class(KNOWN[name]), {} if name.endswith(".Monitor") else kwargs))
            elif self._trust:
                found.append((import_class(name, is_users=True), kwargs))
            else:
                raise UntrustedError(f"the wrapper {name}", str(self.folder / "config.yml"), f"Or {OWN_FUNCTION}.")
        return found

    def frame_stack(self, is_env_given: bool) -> int | None:
        """:param is_env_given: the user builds the environment, and with it the wrappers that are not known here"""
        depths = [self._config["frame_stack"]] if self._config.get("frame_stack") is not None else []
        for name, kwargs in self._entries("vec_env_wrapper"):
            if name in _VEC_FRAME_STACK and not depths and kwargs.keys() == {"n_stack"}:
                depths.append(kwargs["n_stack"])
            elif name not in _VEC_MONITOR and not is_env_given:
                raise InputError(
                    f"{self.folder / 'config.yml'} names the vec_env_wrapper {name}, which cannot be rebuilt. "
                    f"To apply it, {OWN_FUNCTION}."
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
