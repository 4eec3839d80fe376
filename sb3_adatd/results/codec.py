"""
A fitted critic as JSON and arrays. Only the classes that are listed here are ever built from a file.

Files name a class by its key in ``_CLASSES`` and hold its attributes by name. Renaming either changes the
format, and needs a new version and a migration.
"""

import dis
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn import cluster, decomposition, kernel_approximation, preprocessing
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from torch import nn

from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.own_critic import LAYERS, OwnCritic, rebuilt
from sb3_adatd.agents.view import Normalize, Stack, Transpose, View
from sb3_adatd.critics.blends import Blend
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.critics.mlp import MLPCritic
from sb3_adatd.errors import InputError
from sb3_adatd.features.distances import DistanceBasis
from sb3_adatd.features.maps import LastColumn
from sb3_adatd.features.tiles import TileCoder
from sb3_adatd.features.trees import TreeLeaves
from sb3_adatd.results.soundness import check_object

_SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler", "QuantileTransformer", "Normalizer")
_EXPANDERS = ("PolynomialFeatures", "OneHotEncoder", "KBinsDiscretizer", "Binarizer", "FunctionTransformer")
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Blend, LinearCritic, MLPCritic, TileCoder, DistanceBasis, Encoder, View, Normalize, Stack, Transpose),
        *(TreeLeaves, LastColumn, OwnCritic),
        *(Pipeline, FeatureUnion, ColumnTransformer, FrozenEstimator, decomposition.PCA, cluster.KMeans),
        *(kernel_approximation.Nystroem, kernel_approximation.RBFSampler),
        *(getattr(preprocessing, name) for name in (*_SCALERS, *_EXPANDERS)),
    )
}
#: A critic is stored with what it needs to predict, and without what it needs to go on learning.
_KEPT: dict[type, tuple[str, ...]] = {
    LinearCritic: ("features_", "coef_", "intercept_", "n_features_in_"),
    MLPCritic: (
        *("net_arch", "dtype", "coef_", "intercept_", "n_features_in_"),
        *("input_mean_", "input_scale_", "output_scale_"),
    ),
}
#: These change no prediction, and would let a file start processes, write to a cache or print.
_IGNORED = ("n_jobs", "memory", "verbose")
_MOST_PADDING = 256
_LAYERS: dict[str, tuple[str, ...]] = {
    "Conv2d": ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode"),
    "Flatten": ("start_dim", "end_dim"),
    **LAYERS,
}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return what JSON can hold, and put the rest into ``arrays``."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": encode(list(value), arrays)}
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"critic/{len(arrays)}"] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [encode(item, arrays) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, slice):
        return {"slice": encode([value.start, value.stop, value.step], arrays)}
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic | float)):
        return {"dtype": np.dtype(value).name}
    if isinstance(value, nn.Module):
        return {"network": encode(_layers_of(value), arrays)}
    if _CLASSES.get(type(value).__name__) is not type(value):
        raise _unsavable(value)
    kind: type = type(value)
    own = _own_attributes(kind) - {"random_state"}
    if replaced := [name for name in vars(value) if callable(getattr(type(value), name, None))]:
        raise _unsavable(getattr(value, replaced[0]))
    names = _KEPT.get(type(value)) or [name for name in vars(value) if name in own]
    return {"object": [type(value).__name__, {name: encode(getattr(value, name), arrays) for name in names}]}


def decode(node: Any, array: Callable[[str], np.ndarray], same_sklearn: bool) -> Any:
    """:param same_sklearn: whether the installed scikit-learn wrote the file, and so knows every attribute in it"""

    def inner(item: Any) -> Any:
        return decode(item, array, same_sklearn)

    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    builders: dict[str, Callable[[], Any]] = {
        "array": lambda: array(content),
        "scalar": lambda: array(content)[()],
        "objects": lambda: np.fromiter(inner(content), dtype=object),
        "list": lambda: [inner(item) for item in content],
        "tuple": lambda: tuple(inner(item) for item in content),
        "dict": lambda: {inner(key): inner(item) for key, item in content},
        "slice": lambda: slice(*inner(content)),
        "dtype": lambda: _number_type(content),
        "network": lambda: nn.Sequential(*(_layer(*layer) for layer in inner(content))).requires_grad_(False),
        "object": lambda: _object(content[0], {key: inner(item) for key, item in content[1].items()}, same_sklearn),
    }
    return builders[kind]()


def _number_type(name: str) -> type:
    if np.dtype(name).kind not in "biuf":
        raise InputError(f"It names the type {name!r}, which is no number.")
    return np.dtype(name).type


def _object(name: str, state: dict[str, Any], same_sklearn: bool) -> Any:
    if name not in _CLASSES:
        raise InputError(f"It names the class {name!r}, which is not on the list of what is safe to load.")
    kind = _CLASSES[name]
    for key in sorted(state.keys() - _own_attributes(kind)):
        if same_sklearn or hasattr(kind, key) or not kind.__module__.startswith("sklearn."):
            raise InputError(f"It sets {key!r} on a {name}, which has no such attribute.")
        del state[key]  # another scikit-learn kept it, and this one would not read it
    state = {key: value for key, value in state.items() if key not in _IGNORED}
    # Through the constructor, so that a parameter that a later scikit-learn adds has its default.
    instance = kind(**{key: state[key] for key in inspect.signature(kind).parameters if key in state})
    vars(instance).update(state)
    check_object(instance)
    return instance


@functools.cache
def _own_attributes(kind: type) -> set[str]:
    """The names that the code of a class assigns. scikit-learn publishes no list of its private ones."""
    if kind in _KEPT:
        return set(_KEPT[kind])
    functions = [inspect.unwrap(f) for base in kind.__mro__ for f in vars(base).values() if inspect.isfunction(f)]
    assigned = {op.argval for f in functions for op in dis.get_instructions(f) if op.opname == "STORE_ATTR"}
    validated = {"n_features_in_", "feature_names_in_"} if issubclass(kind, BaseEstimator) else set()
    return {name for name in assigned | validated if not hasattr(kind, name)} | set(inspect.signature(kind).parameters)


def _layers_of(module: nn.Module) -> list[tuple[str, dict[str, Any], dict[str, np.ndarray]]]:
    name = type(module).__name__
    is_nature_cnn = (type(module).__module__, name) == ("stable_baselines3.common.torch_layers", "NatureCNN")
    if is_nature_cnn or type(module) is nn.Sequential:
        return [layer for child in module.children() for layer in _layers_of(child)]
    if name not in _LAYERS or type(module) is not getattr(nn, name):
        raise _unsavable(getattr(module, "extractor", module))
    weights = {key: tensor.cpu().numpy() for key, tensor in module.state_dict().items()}
    return [(name, {key: getattr(module, key) for key in _LAYERS[name]}, weights)]


def _layer(name: str, settings: dict[str, Any], weights: dict[str, np.ndarray]) -> nn.Module:
    settings = {key: settings[key] for key in _LAYERS[name]}
    if not isinstance(padding := settings.get("padding", 0), str) and np.max(padding) > _MOST_PADDING:
        raise InputError(f"One of its layers has a padding of {padding}.")
    if not all(np.isfinite(x).all() for x in weights.values()):
        raise InputError("Its network has NaN or infinite weights.")
    return rebuilt(name, settings, {key: torch.from_numpy(x) for key, x in weights.items()})


def _unsavable(value: Any) -> InputError:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", type(value).__qualname__)
    return InputError(
        f"The critic cannot be saved: it relies on {name}, which is code, and a saved evaluation holds none. "
        "Pass critic=False to save all the rest."
    )
