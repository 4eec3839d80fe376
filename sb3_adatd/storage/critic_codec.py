"""
Encode a fitted critic as JSON and arrays, and decode it without running code from the file.

Only the classes in ``CLASSES`` are ever built from a file. Files name a class and its attributes, so renaming either
changes the format, and needs a new version and a migration.
"""

import inspect
from typing import Any

import numpy as np
import torch
from sklearn import cluster, compose, decomposition, frozen, kernel_approximation, pipeline, preprocessing
from torch import nn

from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.frozen import LAYERS, OwnCritic, build_layer, weights_of
from sb3_adatd.agents.preprocessing import Normalize, Preprocessing, Stack, Transpose
from sb3_adatd.critics.blends import Blend
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.critics.mlp import MLPCritic
from sb3_adatd.errors import InputError
from sb3_adatd.features.distances import DistanceBasis, Embedding, RadialBasis
from sb3_adatd.features.maps import LastColumn
from sb3_adatd.features.tiles import RotatedTileCoder, TileCoder
from sb3_adatd.features.trees import TreeLeaves
from sb3_adatd.storage.critic_validation import check_object
from sb3_adatd.storage.data_codec import ArrayReader, ArrayWriter

#: Each of these classes lists its ``saved_attributes``.
_OWN: tuple[Any, ...] = (
    Blend,
    LinearCritic,
    MLPCritic,
    TileCoder,
    RotatedTileCoder,
    DistanceBasis,
    RadialBasis,
    Embedding,
    TreeLeaves,
    LastColumn,
    Encoder,
    OwnCritic,
    Preprocessing,
    Normalize,
    Stack,
    Transpose,
)

#: The fitted attributes of scikit-learn's classes, besides their constructor's parameters and the size of their input.
_FITTED: dict[type, tuple[str, ...]] = {
    pipeline.Pipeline: (),
    pipeline.FeatureUnion: ("_transformers_feature_names_out",),
    compose.ColumnTransformer: (
        "transformers_",
        "output_indices_",
        "sparse_output_",
        "_columns",
        "_remainder",
        "_transformer_to_input_indices",
        "_transformers_feature_names_out",
    ),
    frozen.FrozenEstimator: (),
    decomposition.PCA: (
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "mean_",
        "n_components_",
        "n_samples_",
        "noise_variance_",
        "singular_values_",
        "_fit_svd_solver",
    ),
    cluster.KMeans: (
        "cluster_centers_",
        "inertia_",
        "labels_",
        "n_iter_",
        "_algorithm",
        "_n_features_out",
        "_n_init",
        "_n_threads",
        "_tol",
    ),
    kernel_approximation.Nystroem: ("components_", "component_indices_", "normalization_", "_n_features_out"),
    kernel_approximation.RBFSampler: ("random_offset_", "random_weights_", "_gamma", "_n_features_out"),
    preprocessing.StandardScaler: ("mean_", "var_", "scale_", "n_samples_seen_"),
    preprocessing.MinMaxScaler: ("data_min_", "data_max_", "data_range_", "min_", "scale_", "n_samples_seen_"),
    preprocessing.MaxAbsScaler: ("max_abs_", "scale_", "n_samples_seen_"),
    preprocessing.RobustScaler: ("center_", "scale_"),
    preprocessing.QuantileTransformer: ("n_quantiles_", "quantiles_", "references_"),
    preprocessing.Normalizer: (),
    preprocessing.PolynomialFeatures: ("n_output_features_", "_min_degree", "_max_degree", "_n_out_full"),
    preprocessing.OneHotEncoder: (
        "categories_",
        "drop_idx_",
        "_default_to_infrequent_mappings",
        "_drop_idx_after_grouping",
        "_infrequent_enabled",
        "_infrequent_indices",
        "_n_features_outs",
    ),
    preprocessing.KBinsDiscretizer: ("bin_edges_", "n_bins_", "_encoder"),
    preprocessing.Binarizer: (),
    preprocessing.FunctionTransformer: ("_sklearn_output_config",),
}

CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_OWN, *_FITTED)}

#: These parameters change no prediction, and would let a file start processes, write to a cache or print.
_IGNORED = ("n_jobs", "memory", "verbose")
#: The classes and attributes that have another name in the file format than in the code.
_FILE_NAMES = {"Preprocessing": "View", "preprocessing": "view"}
_CODE_NAMES = {file_name: code_name for code_name, file_name in _FILE_NAMES.items()}
_MAX_PADDING = 256
_LAYERS: dict[str, tuple[str, ...]] = {
    "Conv2d": ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode"),
    "Flatten": ("start_dim", "end_dim"),
    **LAYERS,
}


def _is_sklearn_class(kind: type) -> bool:
    return kind in _FITTED


def _saved_attributes(kind: Any) -> tuple[str, ...]:
    if not _is_sklearn_class(kind):
        return kind.saved_attributes
    return (*inspect.signature(kind).parameters, *_FITTED[kind], "n_features_in_", "feature_names_in_")


def encode(value: Any, arrays: ArrayWriter) -> Any:
    """Return a JSON value for ``value``, and add its arrays to ``arrays``."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": encode(list(value), arrays)}
    if isinstance(value, np.ndarray):
        return {"array": arrays.add(value)}
    if isinstance(value, np.generic):
        return {"scalar": arrays.add(np.asarray(value))}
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
    return {"object": _encode_object(value, arrays)}


def _encode_object(instance: Any, arrays: ArrayWriter) -> list[Any]:
    """Return the class name, the listed attributes, and any further attributes of a newer scikit-learn."""
    kind: type = type(instance)
    if CLASSES.get(kind.__name__) is not kind:
        raise _unsavable(instance)
    state = vars(instance)
    for name in state:
        if callable(getattr(kind, name, None)):  # a method that the user replaced
            raise _unsavable(state[name])
    listed = _saved_attributes(kind)
    attributes = {
        _FILE_NAMES.get(name, name): encode(state[name], arrays)
        for name in listed
        if name in state and name != "random_state"
    }
    unlisted = {}
    if _is_sklearn_class(kind):
        for name in state.keys() - set(listed):
            if state[name] is None or isinstance(state[name], int | float | str | np.ndarray | np.generic):
                unlisted[name] = encode(state[name], arrays)
    class_name = _FILE_NAMES.get(kind.__name__, kind.__name__)
    return [class_name, attributes, unlisted] if unlisted else [class_name, attributes]


class Decoder:
    """
    Rebuild what ``encode`` wrote, and validate each object.

    :param same_sklearn: whether the installed version of scikit-learn wrote the file, and so knows all its attributes
    """

    def __init__(self, arrays: ArrayReader, same_sklearn: bool) -> None:
        self._arrays = arrays
        self._same_sklearn = same_sklearn

    def decode(self, node: Any) -> Any:
        """Return the value that a JSON node stands for."""
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "array":
                return self._arrays.get(content)
            case "scalar":
                return self._arrays.get(content)[()]
            case "objects":
                return np.fromiter(self.decode(content), dtype=object)
            case "list":
                return [self.decode(item) for item in content]
            case "tuple":
                return tuple(self.decode(item) for item in content)
            case "dict":
                return {self.decode(key): self.decode(item) for key, item in content}
            case "slice":
                return slice(*self.decode(content))
            case "dtype":
                return _number_type(content)
            case "network":
                return nn.Sequential(*(_layer(*layer) for layer in self.decode(content))).requires_grad_(False)
            case "object":
                return self._object(*content)
        raise InputError(f"Its critic contains a {kind!r}, which is unknown.")

    def _object(self, name: str, attributes: dict[str, Any], unlisted: dict[str, Any] | None = None) -> Any:
        name = _CODE_NAMES.get(name, name)
        attributes = {_CODE_NAMES.get(key, key): item for key, item in attributes.items()}
        if name not in CLASSES:
            raise InputError(f"It names the class {name!r}, which is not on the list of what is safe to load.")
        kind = CLASSES[name]
        listed = _saved_attributes(kind)
        state = {}
        for key, item in attributes.items():
            if key in listed:
                state[key] = self.decode(item)
            # Another scikit-learn may have kept an attribute that this one would not read.
            elif self._same_sklearn or hasattr(kind, key) or not _is_sklearn_class(kind):
                raise InputError(f"It sets {key!r} on a {name}, which has no such attribute.")
        if unlisted and self._same_sklearn and _is_sklearn_class(kind):
            state |= {key: self.decode(item) for key, item in unlisted.items() if not hasattr(kind, key)}
        state = {key: value for key, value in state.items() if key not in _IGNORED}
        # Through the constructor, so that a parameter that a later scikit-learn adds has its default.
        instance = kind(**{key: state[key] for key in inspect.signature(kind).parameters if key in state})
        vars(instance).update(state)
        check_object(instance)
        return instance


def _number_type(name: str) -> type:
    if np.dtype(name).kind not in "biuf":
        raise InputError(f"It names the type {name!r}, which is not numeric.")
    return np.dtype(name).type


def _layers_of(module: nn.Module) -> list[tuple[str, dict[str, Any], dict[str, np.ndarray]]]:
    name = type(module).__name__
    is_nature_cnn = (type(module).__module__, name) == ("stable_baselines3.common.torch_layers", "NatureCNN")
    if is_nature_cnn or type(module) is nn.Sequential:
        return [layer for child in module.children() for layer in _layers_of(child)]
    if name not in _LAYERS or type(module) is not getattr(nn, name):
        raise _unsavable(getattr(module, "extractor", module))
    weights = {key: tensor.numpy() for key, tensor in weights_of(module).items()}
    return [(name, {key: getattr(module, key) for key in _LAYERS[name]}, weights)]


def _layer(name: str, settings: dict[str, Any], weights: dict[str, np.ndarray]) -> nn.Module:
    settings = {key: settings[key] for key in _LAYERS[name]}
    if not isinstance(padding := settings.get("padding", 0), str) and np.max(padding) > _MAX_PADDING:
        raise InputError(f"One of its layers has a padding of {padding}.")
    if not all(np.isfinite(x).all() for x in weights.values()):
        raise InputError("Its network has NaN or infinite weights.")
    return build_layer(name, settings, {key: torch.from_numpy(x) for key, x in weights.items()})


def _unsavable(value: Any) -> InputError:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", type(value).__qualname__)
    return InputError(
        f"The critic cannot be saved: it relies on {name}, which is code, and result files store no code. "
        "Pass critic=False to save everything else."
    )
