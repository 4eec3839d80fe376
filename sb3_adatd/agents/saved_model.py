"""Read a model's zip file, whichever version of SB3 saved it, and the note that ``PolicyEvaluator`` adds to it."""

import base64
import dataclasses
import inspect
import io
import json
import pickletools
import re
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import get_device

from sb3_adatd.agents.agent import SB3_PACKAGES, lineage
from sb3_adatd.agents.paths import MODEL, POLICY_ONLY
from sb3_adatd.agents.preprocessing import Normalize, Preprocessing, Stack, Transpose
from sb3_adatd.agents.unpickling import Placeholder, UntrustedError, resolve_placeholders, unpickle
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.envs.normalizers import Statistics
from sb3_adatd.errors import InputError
from sb3_adatd.files import FileKind, check_size, file_kind, read_file, read_members

#: The member of a best model's zip that holds its ``Note``.
NOTE = "sb3_adatd.json"
_NOTE_VERSION = 2
_PREPROCESSING_STEPS: dict[str, Any] = {kind.__name__: kind for kind in (Normalize, Stack, Transpose)}

_ALGO_BY_POLICY = {
    "RecurrentActorCriticPolicy": "RecurrentPPO",
    "MaskableActorCriticPolicy": "MaskablePPO",
    **{f"{algo}Policy": algo for algo in ("DQN", "QRDQN", "SAC", "TQC", "CrossQ", "TD3", "ARS")},
}
ON_POLICY = ("PPO", "A2C", "TRPO", "MaskablePPO", "RecurrentPPO", "ARS")
_ZOO_ALIASES = {"ppolstm": "recurrentppo", "ppomask": "maskableppo"}
# The only attributes that are unpickled, besides the policy's. Schedules, buffers and noise objects never are.
_UNPICKLED_ATTRIBUTES = (
    *("gamma", "num_timesteps", "exploration_rate", "ent_coef", "use_sde", "sde_sample_freq", "n_steps"),
    *("train_freq", "_last_obs", "_last_original_obs"),
)
# These attributes are used as the JSON that SB3 writes next to each pickle.
_JSON_ATTRIBUTES = ("action_noise", "replay_buffer_class", "replay_buffer_kwargs", "normalize_advantage")
_VARIABLE_FILES = ("pytorch_variables.pth", "tensors.pth")


class SavedModel:
    """
    The parts of a model's zip file that evaluation needs. The file is read once.

    :param trust: allow pickles that the allow-list refuses
    :ivar content: the bytes of the file
    """

    def __init__(self, path: Path, trust: bool) -> None:
        self.path, self._trust = path, trust
        self.content = read_file(path, MODEL)
        names = ("data", "policy.pth", "parameter_list", NOTE, *_VARIABLE_FILES)
        self._members = read_members(path, MODEL, names, content=self.content)
        self._data = self._read_data()
        self._policy_class = self._unpickle("policy_class")
        if not (isinstance(self._policy_class, type) and issubclass(self._policy_class, BasePolicy)):
            raise InputError(f"{path} names no Stable-Baselines3 policy class.")

    def _read_data(self) -> dict[str, Any]:
        """Parse the ``data`` member without reading its pickles, and explain files that are not SB3 models."""
        path, kind = self.path, file_kind(self.content)
        if kind is FileKind.TORCH:
            raise InputError(f"{path} {POLICY_ONLY}")
        if kind is FileKind.MODEL and "data" not in self._members:  # zipfile found the end of a zip inside the zip
            raise InputError(f"{path} is damaged or was cut off. It should be {MODEL}.")
        if "parameter_list" in self._members:
            raise InputError(
                f"{path} was saved by the old Stable-Baselines, which uses TensorFlow. Only Stable-Baselines3 models "
                "can be read. Train it again with Stable-Baselines3, or wrap it in an object with SB3's predict method."
            )
        try:
            data = json.loads(self._members.get("data", b"null"))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged: its data cannot be read ({error}).") from error
        if not isinstance(data, dict) or not {"policy_class", "observation_space", "action_space"} <= data.keys():
            raise InputError(f"{path} is a zip file, but not {MODEL}.")
        if "policy.pth" in self._members:
            return data
        if "policy" in data or "sbx." in str(data["policy_class"]):  # SBX pickles the whole policy into the data
            raise InputError(
                f"{path} was saved by SBX (Stable Baselines Jax), whose files cannot be read. Load it with SBX in "
                "Python, and pass the live model instead: evaluate(sbx.SAC.load(path), env)."
            )
        raise InputError(f"{path} contains no policy.pth, so it is not {MODEL}.")

    def _unpickle(self, key: str) -> Any:
        value = self._data.get(key)
        if not (isinstance(value, dict) and ":serialized:" in value):
            return value
        where = f"The {key} of {self.path}"
        try:
            return resolve_placeholders(unpickle(base64.b64decode(value[":serialized:"]), where, self._trust))
        except UntrustedError as error:
            is_by_value = error.name.startswith("cloudpickle")
            if key == "policy_class" and is_by_value:
                name = _stored_class_name(base64.b64decode(value[":serialized:"]))
                raise UntrustedError(f"the class {value.get('__module__', '')}.{name}", where) from error
            if is_by_value and (names := _user_classes(value)):
                raise UntrustedError(names, where) from error
            raise
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{where} is damaged: {error}") from error

    @property
    def note(self) -> "Note | None":
        """The note that ``PolicyEvaluator`` adds to a best model, if the file has one."""
        return Note.read(self._members[NOTE], self.path) if NOTE in self._members else None

    @property
    def lacks_vecnormalize(self) -> bool:
        """Whether the file shows that training had no ``VecNormalize``. Only on-policy models can show this."""
        return self._data.get("_last_obs") is not None and self._data.get("_last_original_obs", "unknown") is None

    @property
    def numeric_settings(self) -> dict[str, Any]:
        """The attributes that are stored as plain numbers."""
        return {key: value for key, value in self._data.items() if type(value) in (int, float)}

    def algo(self, claimed: Any) -> str:
        """
        Identify the algorithm from the policy's class, and from settings that only one algorithm has.

        :param claimed: the algorithm that the user expects, as a name or a class, or ``None``
        """
        classes = lineage(self._policy_class)
        found = next((_ALGO_BY_POLICY[name] for name in classes if name in _ALGO_BY_POLICY), None)
        if "ActorCriticPolicy" in classes and not found:
            found = "TRPO" if "cg_max_steps" in self._data else "PPO" if "clip_range" in self._data else "A2C"
        if found == "TD3" and self._data.get("policy_delay") == 1 and not self._data.get("target_noise_clip"):
            found = "DDPG"
        if claimed is None:
            return found or self._policy_class.__name__
        name = getattr(claimed, "__name__", str(claimed))
        if found and not same_algo(name, found):
            raise InputError(f"{self.path} contains a {found} agent, not {name}. Omit the algorithm: it is detected.")
        return found or name

    def attributes(self) -> dict[str, Any]:
        """Return the model's attributes, under the names that a live model uses."""
        attributes = self.numeric_settings | {key: self._unpickle(key) for key in _UNPICKLED_ATTRIBUTES}
        attributes |= {key: self._data.get(key) for key in _JSON_ATTRIBUTES}
        if isinstance(train_freq := attributes["train_freq"], Placeholder):
            frequency, unit = train_freq.args
            attributes["train_freq"] = frequency, unit.args[0]
        for name in _VARIABLE_FILES:
            if name in self._members:
                attributes["log_ent_coef"] = (self._tensors(name) or {}).get("log_ent_coef")
        return attributes

    def training_episodes(self) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """Return the rewards and lengths of the last training episodes, if the file lists any."""
        try:
            episodes = np.array([(info["r"], info["l"]) for info in self._unpickle("ep_info_buffer")], dtype=float)
        except (ValueError, TypeError, KeyError):
            return None, None
        return (episodes[:, 0], episodes[:, 1]) if len(episodes) else (None, None)

    def policy(self, device: str) -> BasePolicy:
        """Rebuild the policy in evaluation mode. ``device="auto"`` chooses a device as SB3 does."""
        spaces = self._unpickle("observation_space"), self._unpickle("action_space")
        kwargs = self._unpickle("policy_kwargs") or {}
        weights = self._tensors("policy.pth")
        try:
            # torch.compile adds a prefix to the name of each weight.
            weights = {name.replace("_orig_mod.", ""): weight for name, weight in weights.items()}
            kwargs, weights = _upgrade_arguments(dict(kwargs), weights)
            accepted = inspect.signature(self._policy_class.__init__).parameters
            classes = lineage(self._policy_class)
            if "ARSPolicy" not in classes:
                kwargs["lr_schedule"] = lambda _: 0.0
            if "optimizer_class" in accepted or "optimizer_class" in kwargs:
                kwargs["optimizer_class"] = _no_optimizer
            if "ActorCriticPolicy" in classes:
                kwargs["use_sde"] = bool(self._data.get("use_sde"))
            with torch.random.fork_rng([]), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                lr_schedule = [kwargs.pop("lr_schedule")] if "lr_schedule" in kwargs else []
                policy = self._policy_class(*spaces, *lr_schedule, **kwargs)
            policy.load_state_dict(_upgrade_weight_names(weights, policy.state_dict().keys()))
        except Exception as error:
            raise InputError(f"The policy in {self.path} cannot be rebuilt: {error}") from error
        if not all(torch.isfinite(parameter).all() for parameter in policy.parameters()):
            raise InputError(f"The policy in {self.path} has NaN or infinite weights. Its training diverged.")
        try:
            return policy.to(get_device(device) if device == "auto" else device).eval()
        except (RuntimeError, AssertionError) as error:
            raise InputError(f"The device {device!r} cannot be used: {error}") from error

    def _tensors(self, name: str) -> Any:
        content, where = io.BytesIO(self._members[name]), f"{name} in {self.path}"
        try:
            if zipfile.is_zipfile(content):
                check_size(zipfile.ZipFile(content), where)
            content.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return torch.load(content, map_location="cpu", weights_only=not self._trust)
        except InputError:
            raise
        except Exception as error:
            if match := re.search(r"GLOBAL (\S+)", str(error)):
                raise UntrustedError(match[1], where) from error
            raise InputError(f"{where} is damaged: it contains no weights that torch can read.") from error


@dataclasses.dataclass(frozen=True, kw_only=True)
class Note:
    """
    The score of a best model, and the preprocessing with which it was scored.

    :param score: the value of the criterion ``by``
    :param env: the name of the environment that gave the score
    :param identity: the same environment with its arguments and wrappers, if they were recorded
    :param writer: the id of the evaluator that wrote the note, if it was recorded
    :param normalizers: the statistics of the Gymnasium normalizers in each training environment
    """

    score: float
    by: str
    mean_reward: float | None
    env: str
    identity: EnvIdentity | None
    writer: str | None
    preprocessing: Preprocessing
    normalizers: list[list[Statistics]]

    def as_bytes(self) -> bytes:
        """Return the note as JSON."""
        content = {
            "version": _NOTE_VERSION,
            "score": self.score,
            "by": self.by,
            "mean_reward": self.mean_reward,
            "env": self.env,
            "task": self.identity and self.identity.as_json(),
            "writer": self.writer,
            "view": [[type(step).__name__, dataclasses.asdict(step)] for step in self.preprocessing.steps],
            "normalisers": [[item._replace(moments=vars(item.moments)) for item in env] for env in self.normalizers],
        }
        return json.dumps(content, default=lambda array: array.tolist()).encode()

    @classmethod
    def read(cls, content: bytes, path: Path) -> "Note":
        """Parse a note of any version. ``path`` names the model in error messages."""
        try:
            note = json.loads(content)
            if note["version"] > _NOTE_VERSION:
                raise InputError(f"{path} was written by a newer sb3-adatd. Upgrade to read it.")
            if note["version"] == 1:
                note = _note_from_version_1(note)
            steps = [_PREPROCESSING_STEPS[kind](**fields) for kind, fields in note["view"]]
            for step in Preprocessing(steps).all(Normalize):
                step.mean, step.std = _arrays(step.mean), _arrays(step.std)
            normalizers = [
                [Statistics(name, SimpleNamespace(**_arrays(moments)), *rest) for name, moments, *rest in env]
                for env in note["normalisers"]
            ]
            return cls(
                score=float(note["score"]),
                by=str(note["by"]),
                mean_reward=note["mean_reward"],
                env=str(note["env"]),
                identity=note["task"] and EnvIdentity.from_json(note["task"]),
                writer=note["writer"],
                preprocessing=Preprocessing(steps),
                normalizers=normalizers,
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: its {NOTE} cannot be read ({error!r}).") from error


def same_algo(name: str, algo: str) -> bool:
    """Return whether ``name``, as a user or RL Zoo spells it, refers to the algorithm ``algo``."""
    plain = name.lower().replace("-", "").replace("_", "")
    names = {_ZOO_ALIASES.get(plain, plain), algo.lower()}
    return len(names) == 1 or names == {"td3", "ddpg"} or "her" in names


def _no_optimizer(*args: Any, **kwargs: Any) -> None:
    """Replace the optimizer class. Evaluation needs no optimizer, and creating one makes torch import for seconds."""


def _stored_class_name(content: bytes) -> str:
    """Read the name of a class that was pickled by value. cloudpickle writes its builder and its metaclass first."""
    texts = [arg for op, arg, _ in pickletools.genops(content) if "UNICODE" in op.name]
    return next((str(text) for text in texts[2:] if text not in ("abc", "ABCMeta", "builtins", "type")), "?")


def _user_classes(entry: dict[str, Any]) -> str:
    """List the user's classes and functions in an entry, from the readable copy that SB3 writes next to its pickle."""
    names = re.findall(r"<(?:class '|function )([\w.<>]+)", " ".join(str(v) for k, v in entry.items() if k[0] != ":"))
    return ", ".join(name for name in names if not name.startswith(("torch.", *SB3_PACKAGES)))


def _upgrade_arguments(kwargs: dict[str, Any], weights: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Convert the arguments of a policy from an old SB3, and the weights whose layout depends on them."""
    kwargs.pop("device", None)
    if kwargs.get("sde_net_arch") is None:
        kwargs.pop("sde_net_arch", None)
    net_arch = kwargs.get("net_arch")
    if not isinstance(net_arch, list):
        return kwargs, weights

    # Before SB3 1.8, actor and critic could share their first layers. Each now gets its own copy.
    shared = [width for width in net_arch if not isinstance(width, dict)]
    if net_arch and isinstance(net_arch[-1], dict):
        kwargs["net_arch"] = {side: shared + list(net_arch[-1].get(side, [])) for side in ("pi", "vf")}
    if not any(key.startswith("mlp_extractor.shared_net.") for key in weights):
        return kwargs, weights
    moved = {}
    for key, tensor in weights.items():
        if not (match := re.fullmatch(r"mlp_extractor\.(\w+)_net\.(\d+)\.(\w+)", key)):
            moved[key] = tensor
            continue
        side, index = match[1], int(match[2]) + (0 if match[1] == "shared" else 2 * len(shared))
        for target in ("policy", "value") if side == "shared" else (side,):
            moved[f"mlp_extractor.{target}_net.{index}.{match[3]}"] = tensor
    return kwargs, moved


def _upgrade_weight_names(weights: dict[str, Any], wanted: Any) -> dict[str, Any]:
    """Give the weights of an old SB3 the names that the installed SB3 expects."""
    renamed = dict(weights)
    for key in wanted - weights.keys():
        if (shared := re.sub(r"^(pi|vf)_(?=features_extractor\.)", "", key)) in weights:
            renamed[key] = weights[shared]
        elif (bare := key.replace("action_net.0.", "action_net.")) in renamed:
            renamed[key] = renamed.pop(bare)
    return renamed


def _note_from_version_1(note: dict[str, Any]) -> dict[str, Any]:
    details = note.get("env_details")
    identity = None if details is None else EnvIdentity.from_older_file(note["env"], details).as_json()
    return note | {"score": note["mean_reward"], "by": "mean_reward", "task": identity, "writer": None}


def _arrays(lists: dict[str, Any]) -> dict[str, np.ndarray]:
    return {key: np.array(value, dtype=float) for key, value in lists.items()}
