"""
A fitted critic as JSON and arrays. Only the classes that are listed here are ever built from a file.

Files name a class by its key in ``_CLASSES`` and hold its attributes by name. Renaming either changes the
format, and needs a new version and a migration.
"""

import dataclasses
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
from sb3_adatd.agents.view import Normalize, Stack, Transpose, View
from sb3_adatd.critics.blends import Blend
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.critics.mlp import MLPCritic
from sb3_adatd.errors import InputError
from sb3_adatd.features.distances import DistanceBasis
from sb3_adatd.features.tiles import TileCoder

_SCALERS = (
    "StandardScaler",
    "MinMaxScaler",
    "MaxAbsScaler",
    "RobustScaler",
    "QuantileTransformer",
    "Normalizer",
)
_EXPANDERS = ("PolynomialFeatures", "OneHotEncoder", "KBinsDiscretizer", "Binarizer", "FunctionTransformer")
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(
            Blend,
            LinearCritic,
            MLPCritic,
            TileCoder,
            DistanceBasis,
            Encoder,
            View,
            Normalize,
            Stack,
            Transpose,
        ),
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
_LAYERS: dict[str, tuple[str, ...]] = {
    "Conv2d": (
        "in_channels",
        "out_channels",
        "kernel_size",
        "stride",
        "padding",
        "dilation",
        "groups",
        "padding_mode",
    ),
    "Linear": ("in_features", "out_features"),
    "Flatten": ("start_dim", "end_dim"),
    "ReLU": (),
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
    names = _KEPT.get(type(value)) or [name for name in vars(value) if name != "random_state"]
    return {"object": [type(value).__name__, {name: encode(getattr(value, name), arrays) for name in names}]}


def decode(node: Any, array: Callable[[str], np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    builders: dict[str, Callable[[], Any]] = {
        "array": lambda: array(content),
        "scalar": lambda: array(content)[()],
        "objects": lambda: np.fromiter(decode(content, array), dtype=object),
        "list": lambda: [decode(item, array) for item in content],
        "tuple": lambda: tuple(decode(item, array) for item in content),
        "dict": lambda: {decode(key, array): decode(item, array) for key, item in content},
        "slice": lambda: slice(*decode(content, array)),
        "dtype": lambda: np.dtype(content).type,
        "network": lambda: nn.Sequential(*(_layer(*layer) for layer in decode(content, array))).requires_grad_(False),
        "object": lambda: _object(content[0], {key: decode(item, array) for key, item in content[1].items()}),
    }
    return builders[kind]()


def _object(name: str, state: dict[str, Any]) -> Any:
    if name not in _CLASSES:
        raise InputError(f"It names the class {name!r}, which is not on the list of what is safe to load.")
    kind = _CLASSES[name]
    if dataclasses.is_dataclass(kind) or not issubclass(kind, BaseEstimator):
        return kind(**state)
    # Through the constructor, so that a parameter that a later scikit-learn adds has its default.
    instance = kind(**{key: state[key] for key in kind._get_param_names() if key in state})
    vars(instance).update(state)
    if isinstance(instance, TileCoder) and "columns_" in state:
        instance._check_fitted_arrays()
    return instance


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
    if weights:  # on the meta device, nothing is drawn from the global generator
        settings.update(bias="bias" in weights, device="meta")
    layer = getattr(nn, name)(**settings)
    layer.load_state_dict({key: torch.from_numpy(x) for key, x in weights.items()}, assign=True)
    return layer


def _unsavable(value: Any) -> InputError:
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return InputError(
        f"The critic cannot be saved: it relies on {name}, which is code, and a saved evaluation holds none. "
        "Pass critic=False to save all the rest."
    )
