"""Turn the ``critic`` argument, which is a name, a dict or an object, into an unfitted critic."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from sb3_adatd.critics.auto import AutoCritic
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.blends import FastCritic
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.critics.mlp import MLPCritic
from sb3_adatd.errors import InputError, as_number
from sb3_adatd.features.tiles import TileCoder
from sb3_adatd.rules import RULES, Rule

_RULE_OPTIONS = {name: [field.name for field in dataclasses.fields(rule)] for name, rule in RULES.items()}
_FIT_OPTIONS = ("lam", "batch_size", "n_passes")
_GRID_OPTIONS = ("n_tilings", "n_tiles")
#: The options of each kind, besides ``rule`` and the parameters of that rule.
_OPTIONS = {
    "auto": ("lam",),
    "fast": ("lam",),
    "tile": (*_FIT_OPTIONS, *_GRID_OPTIONS),
    "rbf": _FIT_OPTIONS,
    "trees": _FIT_OPTIONS,
    "mlp": (*_FIT_OPTIONS, "net_arch"),
    "linear": (*_FIT_OPTIONS, "features"),
}
#: The kinds that need no options. ``"linear"`` needs ``features``.
KINDS = tuple(kind for kind in _OPTIONS if kind != "linear")
#: Where a named critic differs from the defaults of its class.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "tile": {"batch_size": 8},
    "rbf": {"batch_size": 8},
    "trees": {"batch_size": 8},
    "linear": {"batch_size": 8},
    "mlp": {"net_arch": (64, 512), "lam": 0.95},
}
#: An automatic η grows with the batch, so large batches converge as fast and cost less. A numeric η does not.
_AUTO_ETA_DEFAULTS: dict[str, dict[str, Any]] = {
    "tile": {"batch_size": 128, "lam": 0.97},
    "rbf": {"batch_size": 64, "lam": 0.95},
}


def make_critic(spec: Any, gamma: float, seed: int) -> Critic | FastCritic:
    """
    Create an unfitted critic, and check its settings.

    :param spec: a name, a dict of a ``kind`` and its options, or a critic object, which is copied
    :param gamma: the discount factor, which replaces that of a critic object
    :param seed: the seed of a critic that is given by a name or a dict
    """
    if isinstance(spec, Critic):
        critic = copy.deepcopy(spec).set_params(gamma=gamma)
    else:
        critic = _from_options(dict(spec) if isinstance(spec, Mapping) else {"kind": spec}, gamma, seed % 2**32)
    critic.check_settings()
    return critic


def check_critic(spec: Any) -> None:
    """Raise ``InputError`` unless ``spec`` is ``None`` or describes a valid critic."""
    if spec is not None:
        make_critic(spec, 0.0, 0)


def describe(spec: Any) -> str:
    """Describe a critic in one line, such as ``tile (rule=td, eta=0.1)``."""
    if isinstance(spec, Mapping):
        options = ", ".join(f"{key}={value}" for key, value in spec.items() if key != "kind")
        spec = f"{_kind_of(spec)} ({options})" if options else _kind_of(spec)
    return " ".join(str(spec).split())


def _kind_of(options: Mapping[str, Any]) -> Any:
    return options.get("kind", "linear" if "features" in options else "auto")


def _from_options(options: dict[str, Any], gamma: float, seed: int) -> Critic | FastCritic:
    kind = _kind_of(options)
    if not isinstance(kind, str) or kind not in _OPTIONS:
        raise InputError(
            f"critic must be one of {', '.join(KINDS)}, a dict with such a 'kind', a LinearCritic or an "
            f"MLPCritic, not {kind!r}."
        )
    options = {key: as_number(value) for key, value in options.items() if key != "kind"}
    rule = _pop_rule(options)
    if "features" in options and kind != "linear":
        raise InputError(f"The {kind} critic has its own features. Give either a kind of critic or features, not both.")
    if unknown := [key for key in options if key not in _OPTIONS[kind]]:
        known = ", ".join([*_OPTIONS[kind], "rule", *vars(rule)])
        raise InputError(f"The {kind} critic has no option {unknown[0]!r}. It takes {known}.")

    uses_grid = options.keys() & _GRID_OPTIONS
    tuned = _AUTO_ETA_DEFAULTS.get(kind, {}) if rule.eta == "auto" and not uses_grid else {}
    options = _DEFAULTS.get(kind, {}) | tuned | options | {"rule": rule, "gamma": gamma, "random_state": seed}
    if kind in ("auto", "fast"):
        return (AutoCritic if kind == "auto" else FastCritic)(**options)
    if kind == "mlp":
        return MLPCritic(**options)
    if kind == "linear" and "features" not in options:
        raise InputError("The linear critic needs `features`: a scikit-learn transformer.")
    features = options.pop("features", kind)
    if grid := {key: options.pop(key) for key in _GRID_OPTIONS if key in options}:
        features = TileCoder(**grid, random_state=seed)
        features.check_settings()
    return LinearCritic(features, **options)


def _pop_rule(options: dict[str, Any]) -> Rule:
    """Remove the name and the parameters of the update rule from ``options``, and create the rule."""
    name = options.pop("rule", "adatd")
    if not isinstance(name, str) or name.lower() not in RULES:
        raise InputError(f"rule must be one of {', '.join(RULES)}, not {name!r}.")
    name = name.lower()
    known = _RULE_OPTIONS[name]
    parameters = {key: options.pop(key) for key in known if key in options}
    if foreign := [key for key in options if any(key in others for others in _RULE_OPTIONS.values())]:
        raise InputError(f"The rule {name} has no parameter {foreign[0]!r}. It takes {', '.join(known)}.")
    if name != "adatd" and parameters.get("eta", "auto") == "auto":
        raise InputError(f"The rule {name} needs a numeric step size: set `eta`. Only adatd chooses its own.")
    return RULES[name](**parameters)
