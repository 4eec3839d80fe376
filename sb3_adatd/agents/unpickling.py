"""
Read SB3's pickles without running them.

Nothing is imported while a pickle is read. A few NumPy and builtin names map to functions that build plain data
and check it. Every other name on the allow-list becomes a ``Placeholder`` class, which only records its arguments.
:func:`resolve_placeholders` turns placeholders into real objects afterwards. All other names are refused.
"""

import collections
import importlib
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

from sb3_adatd.envs.factory import import_installed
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
#: Names that appear in SB3's files and are recorded, but never imported.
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
    """
    A file refers to code that is not on the allow-list.

    :param name: the class or function
    :param where: the file, or the part of it
    :param alternative: a sentence that offers another fix than trusting the file
    """

    def __init__(self, name: str, where: str, alternative: str = "") -> None:
        super().__init__(
            f"{where} refers to {name}, which is not on the list of code that is safe to load. If you trust the "
            f"file's author, pass `trust=True`, which runs code from the file. {alternative}".rstrip()
        )
        self.name = name


class Placeholder:
    """A substitute for a class or function in a pickle. Calling it only records the arguments."""

    qualified_name = ""
    args: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *args: Any, **kwargs: Any) -> "Placeholder":
        instance = super().__new__(cls)
        instance.args = args
        return instance

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __getattr__(self, name: str) -> Any:
        if isinstance(self.state, dict) and name in self.state:
            return self.state[name]
        raise AttributeError(name)


class _Dtype(Placeholder):
    """A recorded dtype. NumPy's own ``dtype.__setstate__`` would let a file use raw bytes as object pointers."""

    def real(self) -> np.dtype:
        """Return the NumPy dtype, which must be numeric."""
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
        """Return a new object on every call, because a pickle can set attributes on whatever it receives."""
        full = f"{module}.{name}"
        if full in _BUILDERS:
            return lambda *args: _BUILDERS[full](*args)
        if full == "numpy.dtype":
            return type(name, (_Dtype,), {})
        if full in _IMPORTABLE or full in _RECORDED:
            return type(name, (Placeholder,), {"qualified_name": full})
        raise UntrustedError(full, self.where)


def unpickle(content: bytes, where: str, trust: bool) -> Any:
    """
    Read a pickle through the allow-list.

    :param where: the name of the pickle, for the error messages
    :param trust: load the pickle normally, which runs its code, if the allow-list refuses it
    """
    reader = _AllowListUnpickler(io.BytesIO(content))
    reader.where = where
    try:
        return reader.load()
    except UntrustedError:
        if not trust:
            raise
    except Exception as error:
        raise InputError(f"{where} is damaged, or is another kind of file: {error}") from error
    try:
        return cloudpickle.loads(content)
    except Exception as error:
        raise InputError(
            f"{where} could not be loaded: {error}. Its classes must be importable: name their module in `imports`."
        ) from error


def import_class(name: str, is_trusted: bool = False) -> Any:
    """
    Import a class by its dotted name.

    :param is_trusted: the user gave or trusts the name. Otherwise it is on an allow-list, and is imported only from
        the installed packages
    """
    module, _, attribute = name.rpartition(".")
    try:
        return getattr((importlib.import_module if is_trusted else import_installed)(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        extras = {"sb3_contrib": ("sb3-contrib", "contrib"), "rl_zoo3": ("rl_zoo3", "zoo")}
        if isinstance(error, ImportError) and (package := (error.name or "").split(".")[0]) in extras:
            raise missing_extra(name, *extras[package]) from error
        raise InputError(f"Cannot import {name}: {error}. Check the name, and install its package.") from error


def resolve_placeholders(value: Any) -> Any:
    """Replace the placeholders in an unpickled value with real classes, spaces and arrays, at any depth."""
    if isinstance(value, type) and issubclass(value, Placeholder):
        return import_class(value.qualified_name) if value.qualified_name in _IMPORTABLE else value
    if isinstance(value, Placeholder) and value.qualified_name in _SPACES:
        return _space(value.qualified_name.rpartition(".")[2], value)
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if isinstance(value, dict):
        return {key: resolve_placeholders(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(resolve_placeholders(item) for item in value)
    return value


def _space(kind: str, recorded: Any) -> spaces.Space:
    """Build a Gymnasium space from a recorded ``gym`` or Gymnasium space of any version."""
    if kind == "Box":
        low, high = resolve_placeholders(recorded.low), resolve_placeholders(recorded.high)
        dtype = _Dtype.real(recorded.dtype)
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)
    if kind == "Discrete":
        return spaces.Discrete(int(recorded.n), start=int(getattr(recorded, "start", 0)))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(
            resolve_placeholders(recorded.nvec), start=resolve_placeholders(getattr(recorded, "start", None))
        )
    if kind == "MultiBinary":
        return spaces.MultiBinary(resolve_placeholders(recorded.n))
    # An OrderedDict keeps the order of the keys, which is the order of the policy's features.
    return spaces.Dict(collections.OrderedDict(resolve_placeholders(recorded.spaces)))
