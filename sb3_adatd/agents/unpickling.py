"""
Read SB3's pickles without running them.

No name in a pickle is imported while it is read. A few NumPy and builtin names map to checked builders of
plain data. Every other name on the allow-list becomes an inert ``Named`` class, which only records its
arguments; the caller turns that into a real object afterwards. Any other name is refused.
"""

import collections
import importlib
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

from sb3_adatd.envs.registry import import_installed
from sb3_adatd.errors import InputError, missing_extra


def _names(modules: str, names: str) -> set[str]:
    return {f"{module}.{name}" for module in modules.split() for name in names.split()}


_SB3 = "stable_baselines3"
#: Classes that may be imported once the file has been read.
_IMPORTABLE = (
    _names(f"{_SB3}.common.policies", "ActorCriticPolicy ActorCriticCnnPolicy MultiInputActorCriticPolicy")
    | {
        f"{package}.{algo.lower()}.policies.{name}"
        for package, algos in {_SB3: "DQN SAC TD3", "sb3_contrib": "QRDQN TQC CrossQ"}.items()
        for algo in algos.split()
        for name in (f"{algo}Policy", "CnnPolicy", "MultiInputPolicy")
    }
    | _names("sb3_contrib.ars.policies", "ARSPolicy ARSLinearPolicy")
    | {
        f"sb3_contrib.common.{kind.lower()}.policies.{kind}{name}"
        for kind in ("Maskable", "Recurrent")
        for name in ("ActorCriticPolicy", "ActorCriticCnnPolicy", "MultiInputActorCriticPolicy")
    }
    | _names(f"{_SB3}.common.torch_layers", "FlattenExtractor NatureCNN CombinedExtractor")
    | _names(
        "torch.nn.modules.activation",
        "ReLU ReLU6 LeakyReLU PReLU ELU CELU SELU GELU SiLU Mish Tanh Hardtanh Hardswish Hardsigmoid "
        "Sigmoid LogSigmoid Softplus Softsign Tanhshrink",
    )
    | {"torch.nn.modules.linear.Identity"}
)
_SPACES = {
    f"{package}.spaces.{module}.{name}"
    for package in ("gym", "gymnasium")
    for module, name in {
        "box": "Box",
        "discrete": "Discrete",
        "multi_discrete": "MultiDiscrete",
        "multi_binary": "MultiBinary",
        "dict": "Dict",
    }.items()
}
#: Names that turn up in SB3's files, and are only ever recorded.
_RECORDED = (
    _SPACES
    | {
        f"torch.optim.{name.lower()}.{name}"
        for name in ("Adam", "AdamW", "Adamax", "NAdam", "RAdam", "Adagrad", "Adadelta", "RMSprop", "SGD")
    }
    | {
        f"{_SB3}.common.sb2_compat.rmsprop_tf_like.RMSpropTFLike",
        f"{_SB3}.common.running_mean_std.RunningMeanStd",
        f"{_SB3}.common.vec_env.vec_normalize.VecNormalize",
        f"{_SB3}.common.type_aliases.TrainFreq",
        f"{_SB3}.common.type_aliases.TrainFrequencyUnit",
        "torch.device",
        "numpy.ndarray",
        "numpy.random._pcg64.PCG64",
        "numpy.random._mt19937.MT19937",
        "numpy.random.bit_generator.SeedSequence",
        "numpy.random.bit_generator.__pyx_unpickle_SeedSequence",
        "gym.utils.seeding.RandomNumberGenerator._generator_ctor",
    }
    | _names("numpy.random._pickle", "__randomstate_ctor __generator_ctor __bit_generator_ctor")
)


class UntrustedError(InputError):
    """A file asks for code that is not on the allow-list."""

    def __init__(self, name: str, where: str, other_cure: str = "") -> None:
        super().__init__(
            f"{where} names {name}, which is not on the list of what is safe to load. If you trust the "
            f"file's author, pass --trust (trust=True in Python): that runs code from the file. {other_cure}".rstrip()
        )
        self.name = name


class Named:
    """Stands in for a class or function of a pickle. Calling it records the arguments and does nothing."""

    qualified_name = ""
    args: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *args: Any, **kwargs: Any) -> "Named":
        instance = super().__new__(cls)
        instance.args = args
        return instance

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __getattr__(self, name: str) -> Any:
        if isinstance(self.state, dict) and name in self.state:
            return self.state[name]
        raise AttributeError(name)


class _Dtype(Named):
    """NumPy's own ``dtype.__setstate__`` would let a file pass raw bytes off as object pointers."""

    def real(self) -> np.dtype:
        dtype = np.dtype(self.args[0])
        if dtype.kind not in "biuf":
            raise pickle.UnpicklingError(f"an array of {dtype}, not of numbers")
        return dtype.newbyteorder(">") if self.state and self.state[1] == ">" else dtype


class _Array(np.ndarray):
    def __setstate__(self, state: Any) -> None:
        version, shape, dtype, fortran, content = state
        super().__setstate__((version, shape, _Dtype.real(dtype), fortran, bytes(memoryview(content))))


def _from_buffer(content: bytes, dtype: _Dtype, shape: Any, order: Any, axes: Any = None) -> np.ndarray:
    flat = np.frombuffer(bytes(memoryview(content)), _Dtype.real(dtype))
    array = flat.reshape(shape).transpose(axes) if order == "K" else flat.reshape(shape, order=order)
    return array.copy().view(_Array)


_BUILDERS: dict[str, Any] = {
    "collections.OrderedDict": collections.OrderedDict,
    "collections.deque": collections.deque,
    "builtins.set": set,
    "_codecs.encode": lambda text, _: text.encode("latin1"),
}
for _core in ("numpy.core", "numpy._core"):
    _BUILDERS[f"{_core}.multiarray._reconstruct"] = lambda *_: _Array(0)
    _BUILDERS[f"{_core}.multiarray.scalar"] = lambda dtype, content: _from_buffer(content, dtype, (), "C").item()
    _BUILDERS[f"{_core}.numeric._frombuffer"] = _from_buffer


class _AllowListUnpickler(pickle.Unpickler):
    where = ""

    def find_class(self, module: str, name: str) -> Any:
        # Everything handed out is made afresh, as a pickle can set attributes on whatever it is given.
        full = f"{module}.{name}"
        if full in _BUILDERS:
            return lambda *args: _BUILDERS[full](*args)
        if full == "numpy.dtype":
            return type(name, (_Dtype,), {})
        if full in _IMPORTABLE or full in _RECORDED:
            return type(name, (Named,), {"qualified_name": full})
        raise UntrustedError(full, self.where)


def unpickle(content: bytes, where: str, trust: bool) -> Any:
    """Read a pickle. With ``trust``, one that the allow-list refuses is run as pickle would run it."""
    reader = _AllowListUnpickler(io.BytesIO(content))
    reader.where = where
    try:
        return reader.load()
    except UntrustedError:
        if not trust:
            raise
    except Exception as error:
        raise InputError(f"{where} is damaged, or is not what it should be: {error}") from error
    try:
        return cloudpickle.loads(content)
    except Exception as error:
        raise InputError(
            f"{where} could not be loaded: {error}. Its classes must be importable (--import MODULE)."
        ) from error


def import_class(name: str, is_users: bool = False) -> Any:
    """Import a class by a name that has been checked, or that the user gave or trusts."""
    module, _, attribute = name.rpartition(".")
    try:
        return getattr((importlib.import_module if is_users else import_installed)(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        extras = {"sb3_contrib": ("sb3-contrib", "contrib"), "rl_zoo3": ("rl_zoo3", "zoo")}
        if isinstance(error, ImportError) and (package := (error.name or "").split(".")[0]) in extras:
            raise missing_extra(name, *extras[package]) from error
        raise InputError(f"Cannot import {name}: {error}. Check the name, and install its package.") from error


def realise(value: Any) -> Any:
    """Turn what ``unpickle`` recorded into real classes, spaces and arrays, wherever it is nested."""
    if isinstance(value, type) and issubclass(value, Named):
        return import_class(value.qualified_name) if value.qualified_name in _IMPORTABLE else value
    if isinstance(value, Named) and value.qualified_name in _SPACES:
        return _space(value.qualified_name.rpartition(".")[2], value)
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if isinstance(value, dict):
        return {key: realise(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(realise(item) for item in value)
    return value


def _space(kind: str, recorded: Any) -> spaces.Space:
    """The Gymnasium space that a ``gym`` or Gymnasium space of any version describes."""
    if kind == "Box":
        low, high = realise(recorded.low), realise(recorded.high)
        dtype = _Dtype.real(recorded.dtype)
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)
    if kind == "Discrete":
        return spaces.Discrete(int(recorded.n), start=int(getattr(recorded, "start", 0)))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(realise(recorded.nvec), start=realise(getattr(recorded, "start", None)))
    if kind == "MultiBinary":
        return spaces.MultiBinary(realise(recorded.n))
    return spaces.Dict(collections.OrderedDict(realise(recorded.spaces)))  # the order decides the features' order
