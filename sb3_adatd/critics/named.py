"""From the ``critic`` argument, in any of its forms, to a fresh critic."""

import copy
from collections.abc import Mapping
from typing import Any

from sb3_adatd.critics.auto import AutoCritic
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.blends import FastCritic
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.critics.mlp import MLPCritic
from sb3_adatd.errors import InputError, as_number
from sb3_adatd.features.tiles import TileCoder
from sb3_adatd.rules import AdaTD

_RULE = ("eta", "beta", "delta", "radius")
_TILES = ("n_tilings", "n_tiles")
_OPTIONS = {
    "auto": ("lam", *_RULE),
    "fast": ("lam", *_RULE),
    "tile": ("lam", *_RULE, "batch_size", "n_passes", *_TILES),
    "rbf": ("lam", *_RULE, "batch_size", "n_passes"),
    "trees": ("lam", *_RULE, "batch_size", "n_passes"),
    "mlp": ("lam", *_RULE, "batch_size", "n_passes", "net_arch"),
}
KINDS = tuple(_OPTIONS)


def make_critic(spec: Any, gamma: float, seed: int) -> Critic | FastCritic:
    """An unfitted critic for this γ, with its settings checked. The user's own object is left untouched."""
    critic = copy.deepcopy(spec).set_params(gamma=gamma) if isinstance(spec, Critic) else _named(spec, gamma, seed)
    critic.check_settings()
    return critic


def describe(spec: Any) -> str:
    """One line for the reports."""
    if isinstance(spec, Mapping):
        options = ", ".join(f"{key}={value}" for key, value in spec.items() if key != "kind")
        return f"{spec.get('kind', 'auto')} ({options})" if options else str(spec.get("kind", "auto"))
    return " ".join(str(spec).split())


def _named(spec: Any, gamma: float, seed: int) -> Critic | FastCritic:
    options = {key: as_number(value) for key, value in spec.items()} if isinstance(spec, Mapping) else {"kind": spec}
    kind = options.pop("kind", "auto")
    if not isinstance(kind, str) or kind not in _OPTIONS:
        raise InputError(
            f"critic must be one of {', '.join(_OPTIONS)}, a dict with such a 'kind', a LinearCritic or an "
            f"MLPCritic, not {kind!r}."
        )
    if unknown := [key for key in options if key not in _OPTIONS[kind]]:
        raise InputError(f"The {kind} critic has no option {unknown[0]!r}. It takes {', '.join(_OPTIONS[kind])}.")

    rule = AdaTD(**{key: options.pop(key) for key in _RULE if key in options})
    options.update(rule=rule, gamma=gamma, random_state=seed % 2**32)
    if kind in ("auto", "fast"):
        return (AutoCritic if kind == "auto" else FastCritic)(**options)
    if kind == "mlp":
        return MLPCritic(**options)
    features: Any = kind
    if tiles := {key: options.pop(key) for key in _TILES if key in options}:
        features = TileCoder(**tiles, random_state=seed % 2**32)
        features.check_settings()
    return LinearCritic(features, batch_size=options.pop("batch_size", 8), **options)
