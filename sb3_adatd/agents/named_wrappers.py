"""The gym wrappers that a file may name, and those that a user names."""

from collections.abc import Mapping
from typing import Any

from sb3_adatd.agents.unpickling import import_class
from sb3_adatd.envs.registry import Wrapping
from sb3_adatd.errors import InputError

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
KNOWN = {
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


def named_by_user(wrappers: Any) -> list[Wrapping]:
    """Each is a class or its name, alone or with a dict of arguments. A known one needs no module in its name."""
    found = []
    for entry in [wrappers] if isinstance(wrappers, str) or callable(wrappers) else wrappers:
        entry = next(iter(entry.items())) if isinstance(entry, Mapping) and len(entry) == 1 else entry
        wrapper, kwargs = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, {})
        if isinstance(wrapper, str):
            short = {name.rpartition(".")[2]: name for name in KNOWN.values()}
            if "." not in (name := short.get(wrapper, wrapper.replace(":", "."))):
                raise InputError(f"Give the wrapper {wrapper!r} with its module, as in gymnasium.wrappers.ClipAction.")
            wrapper = import_class(KNOWN.get(name, name), is_users=name not in KNOWN)
        if not (callable(wrapper) and isinstance(kwargs, Mapping)):
            raise InputError(f"A wrapper must be a class, its name, or a pair of one and its arguments, not {entry!r}.")
        found.append((wrapper, dict(kwargs)))
    return found
