"""Encode observations of any SB3 space as the flat state vectors that a critic takes."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
from stable_baselines3.common.torch_layers import CombinedExtractor

from sb3_adatd.agents.frozen import OwnCritic, frozen_copy
from sb3_adatd.agents.preprocessing import PLAIN, Batch, Preprocessing, ages_of, as_batch, parts_of
from sb3_adatd.errors import InputError
from sb3_adatd.transitions import check_finite

#: The memory limit for the encoded states of one evaluation: 1 GB as float32.
MAX_NUMBERS = 250_000_000
_IMAGES_PER_BATCH = 256
#: Without a critic, a larger array is reduced to ``_SUMMARY_SIZE`` sums, which are enough to distinguish states.
_MAX_NUMBERS_KEPT_WHOLE = 2048
_SUMMARY_SIZE = 64


def as_tensors(batch: Batch, device: torch.device) -> Any:
    """Convert a batch to the tensors that an SB3 policy takes."""
    tensors = {key: torch.as_tensor(_single_precision(x), device=device) for key, x in batch.items()}
    return tensors.get(PLAIN, tensors)


def _single_precision(x: np.ndarray) -> np.ndarray:
    """Convert to single precision, in which SB3 computes anyway. Apple's GPUs have no double precision."""
    return x.astype(np.float32) if x.dtype == np.float64 else x


def as_numpy(tensor: torch.Tensor) -> np.ndarray:
    """Convert a tensor to an array. bfloat16 becomes float32, since NumPy does not have that type."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy()


@dataclass
class Encoder:
    """
    Converts raw observations to a critic's states.

    Vectors stay raw, categories become one-hot vectors, and images become the features of the policy's frozen CNN.
    The LSTM state of a recurrent policy is appended.

    :param shapes: the shape of one raw frame, by key
    :param categories: the first value and the number of values of each categorical entry, by key
    :param networks: for each image key, a CNN and the divisor of its input. In a ``Dict`` space, the key ``PLAIN``
        means one network that takes the whole observation
    :param memory_size: the size of the policy's LSTM state
    :param own_critic: if given, :meth:`extend` appends its value of each state
    :param is_summary: wide arrays, such as images, are reduced to a few sums that only distinguish states
    """

    saved_attributes = ("preprocessing", "shapes", "categories", "networks", "memory_size", "dtype", "own_critic")

    preprocessing: Preprocessing
    shapes: dict[str, tuple[int, ...]]
    categories: dict[str, tuple[np.ndarray, np.ndarray]]
    networks: dict[str, tuple[torch.nn.Module, float]]
    memory_size: int
    dtype: str
    own_critic: OwnCritic | None = None
    is_summary: bool = False

    @classmethod
    def of(
        cls, policy: Any, raw_space: spaces.Space, preprocessing: Preprocessing, with_memory: bool = True
    ) -> "Encoder":
        """
        Build the encoder for a policy.

        :param raw_space: the observation space before ``preprocessing``
        :param with_memory: append the LSTM state of a recurrent policy
        """
        parts = parts_of(raw_space)
        categories = {}
        for key, part in parts.items():
            if isinstance(part, spaces.Discrete):
                categories[key] = np.ravel(part.start), np.ravel(part.n)
            elif isinstance(part, spaces.MultiDiscrete):
                categories[key] = np.ravel(part.start), np.ravel(part.nvec)
        networks = _frozen_networks(policy)
        lstm = getattr(policy, "lstm_actor", None) if with_memory else None
        memory_size = 2 * lstm.num_layers * lstm.hidden_size if lstm else 0
        kinds = [np.uint8 if key in categories else part.dtype for key, part in parts.items()]
        dtype = np.result_type(*kinds, np.float32 if networks or lstm else np.uint8)
        shapes = {key: tuple(part.shape) for key, part in parts.items()}
        return cls(preprocessing, shapes, categories, networks, memory_size, dtype.name)

    def without_critic(self) -> "Encoder":
        """Return an encoder that summarises wide observations, for evaluations that fit no critic."""
        raw = [key for key in self.shapes if key not in self.networks and PLAIN not in self.networks]
        if not any(self._is_wide(key) for key in raw):
            return self
        return dataclasses.replace(self, is_summary=True, dtype=np.result_type(self.dtype, np.float32).name)

    def _is_wide(self, key: str) -> bool:
        return key not in self.categories and math.prod(self.shapes[key]) > _MAX_NUMBERS_KEPT_WHOLE

    @property
    def has_derived_states(self) -> bool:
        """Whether some columns of a state are CNN features or sums, instead of the observation's own values."""
        return bool(self.networks) or self.is_summary

    @property
    def width(self) -> int:
        """The length of an encoded state."""
        zeros = {key: np.zeros((1, self.preprocessing.depth, *shape)) for key, shape in self.shapes.items()}
        return self(zeros, np.zeros(1, dtype=int), None).shape[1]

    @property
    def max_steps(self) -> int:
        """The number of encoded states that fit within the memory limit."""
        return MAX_NUMBERS // self.width

    def __call__(self, frames: Batch, ages: np.ndarray, memory: np.ndarray | None) -> np.ndarray:
        """
        Encode a batch of frames.

        :param ages: the number of steps that each episode has taken
        :param memory: the flat LSTM states, or ``None`` for the start of an episode
        """
        n = len(ages)
        if self.takes_frames_as_they_are:
            (x,) = frames.values()
            return x.reshape(n, -1).astype(self.dtype)
        columns = self._cnn_features(self.preprocessing.for_policy(frames, ages)) if self.networks else []
        for key in self.shapes if PLAIN not in self.networks else ():
            if key in self.categories:
                for x, start, count in zip(frames[key].reshape(n, -1).T, *self.categories[key], strict=True):
                    columns.append(x[:, None] == np.arange(start, start + count))
            elif key not in self.networks:
                x = frames[key].reshape(n, -1)
                columns.append(_summary(x) if self.is_summary and self._is_wide(key) else x)
        if self.memory_size:
            columns.append(np.zeros((n, self.memory_size)) if memory is None else memory)
        return np.concatenate(columns, axis=1, dtype=self.dtype, casting="unsafe")

    @property
    def takes_frames_as_they_are(self) -> bool:
        """Whether a state is simply the flattened frames."""
        return len(self.shapes) == 1 and not (self.categories or self.has_derived_states or self.memory_size)

    def on_cpu(self) -> "Encoder":
        """Return a copy on the CPU, so that a result holds no GPU memory."""
        networks = {key: (frozen_copy(network, on_cpu=True), by) for key, (network, by) in self.networks.items()}
        return dataclasses.replace(self, networks=networks)

    def with_own_critic(self, policy: Any, states: np.ndarray) -> "Encoder":
        """Return an encoder with the policy's critic, if the critic gives finite values for the encoded ``states``."""
        encoder = dataclasses.replace(self, own_critic=None if self.memory_size else OwnCritic.of(policy))
        try:
            return encoder if np.isfinite(encoder.extend(states[:: len(states) // 64 + 1])).all() else self
        except (RuntimeError, ValueError):  # the policy has a custom features extractor
            return self

    def extend(self, states: np.ndarray) -> np.ndarray:
        """Append the value of the agent's own critic to each state, if the encoder has that critic."""
        if self.own_critic is None:
            return states
        if not len(states):
            return np.empty((0, states.shape[1] + 1))
        inputs = states  # one-hot categories and CNN features are what the policy's heads take too
        if not (self.categories or self.networks):
            stops = np.cumsum([self.preprocessing.depth * math.prod(shape) for shape in self.shapes.values()])
            parts = zip(self.shapes.items(), np.split(states, stops[:-1], axis=1), strict=True)
            frames = {key: x.reshape(len(states), self.preprocessing.depth, *shape) for (key, shape), x in parts}
            batch = self.preprocessing.for_policy(frames, ages_of(frames))
            inputs = np.concatenate([x.reshape(len(states), -1) for x in batch.values()], axis=1)
        return np.column_stack([states, self.own_critic(inputs)])

    def encode_raw(self, observations: Any, state: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """Encode one or more observations as the environment returns them, with frames stacked if the agent does."""
        frames, ages = self.raw_frames(observations)
        memory = None if state is None else flat_memory(state)
        if memory is not None and memory.shape != (len(ages), self.memory_size):
            raise InputError("state must be the LSTM state that goes with these observations, as (h, c).")
        if not len(ages):
            return np.empty((0, self.width), self.dtype)
        return self(frames, ages, memory)

    def raw_frames(self, observations: Any) -> tuple[Batch, np.ndarray]:
        """Convert a user's observations to the frames and ages that ``Preprocessing`` takes."""
        if isinstance(observations, list | tuple) and observations and isinstance(observations[0], Mapping):
            observations = {key: [one[key] for one in observations] for key in observations[0]}
        batch = as_batch(observations)
        if batch.keys() != self.shapes.keys():
            wanted = "an array" if PLAIN in self.shapes else f"a dict with the keys {list(self.shapes)}"
            raise InputError(f"The observations must be {wanted}.")
        frames = {key: self._unstack(key, x) for key, x in batch.items()}
        if not len(next(iter(frames.values()))):
            return frames, np.zeros(0, dtype=int)
        ages = ages_of(frames)
        if self.preprocessing.inner:
            frames = {key: self.preprocessing.inner.apply(key, x) for key, x in frames.items()}
            frames[PLAIN][np.arange(self.preprocessing.depth) < self.preprocessing.depth - 1 - ages[:, None]] = 0
        return frames, ages

    def _unstack(self, key: str, x: np.ndarray) -> np.ndarray:
        check_finite("the observations", x)
        depth, axis, shape = self.preprocessing.depth, self.preprocessing.raw_axis(key), [1, *self.shapes[key]]
        shape[axis] *= depth
        expected = tuple(shape[1:])
        if x.shape == expected or (x.shape[1:] == (1,) and not expected):
            x = x.reshape(-1, *expected)
        if x.shape[1:] != expected:
            stacked = f", with {depth} frames stacked" if depth > 1 else ""
            raise InputError(
                f"Each observation must have the shape {expected}{stacked}. The array has shape {x.shape}."
            )
        if key in self.categories:
            start, count = self.categories[key]
            offsets = x.reshape(len(x), len(start)) - start
            if ((offsets < 0) | (offsets >= count) | (offsets % 1 != 0)).any():
                raise InputError("The observations contain categories that are outside the observation space.")
        return np.stack(np.split(x, depth, axis=axis), axis=1) if depth > 1 else x[:, None]

    @torch.no_grad()
    def _cnn_features(self, batch: Batch) -> list[np.ndarray]:
        n = len(next(iter(batch.values())))
        columns = []
        for key, (network, divisor) in self.networks.items():
            device = next(network.parameters()).device
            chunks = []
            for start in range(0, n, _IMAGES_PER_BATCH):
                rows = slice(start, start + _IMAGES_PER_BATCH)
                if key in batch:
                    images = as_tensors({PLAIN: np.ascontiguousarray(batch[key][rows])}, device)
                    chunks.append(network(images.float() / divisor))
                else:
                    chunks.append(network(as_tensors({k: x[rows] for k, x in batch.items()}, device)))
            columns.append(as_numpy(torch.cat(chunks)))
        return columns


def _summary(x: np.ndarray) -> np.ndarray:
    """Sum blocks of columns. Each column has its own weight, so that a moving object changes the sums."""
    weighted = x * np.linspace(1, 2, x.shape[1], dtype=np.float32)
    return np.add.reduceat(weighted, np.linspace(0, x.shape[1], _SUMMARY_SIZE, endpoint=False).astype(int), axis=1)


def flat_memory(state: tuple[Any, ...]) -> np.ndarray:
    """Flatten an LSTM's (h, c), each of shape (layers, n_envs, size), to one row per environment."""
    parts = [as_numpy(part) if isinstance(part, torch.Tensor) else np.asarray(part) for part in state]
    return np.concatenate([part.swapaxes(0, 1).reshape(part.shape[1], -1) for part in parts], axis=1)


class _WholeObservation(torch.nn.Module):
    """A custom features extractor for a ``Dict`` space, preceded by SB3's preprocessing."""

    def __init__(self, extractor: torch.nn.Module, space: spaces.Space, normalize_images: bool) -> None:
        super().__init__()
        self.extractor, self.space, self.normalize_images = extractor, space, normalize_images

    def forward(self, observations: dict[str, torch.Tensor]) -> torch.Tensor:
        """Return the features of a batch."""
        return self.extractor(preprocess_obs(observations, self.space, self.normalize_images))


def _frozen_networks(policy: Any) -> dict[str, tuple[torch.nn.Module, float]]:
    owner = next((getattr(policy, a) for a in ("actor", "q_net", "quantile_net") if hasattr(policy, a)), policy)
    extractor = getattr(owner, "features_extractor", None)
    if extractor is None:
        return {}
    parts = parts_of(policy.observation_space)
    images = [key for key, part in parts.items() if len(part.shape) == 3 and math.prod(part.shape) > 1]
    divisors = {key: 255.0 if policy.normalize_images and is_image_space(parts[key]) else 1.0 for key in images}
    if not images:
        found = {}
    elif PLAIN in parts:
        found = {PLAIN: (extractor, divisors[PLAIN])}
    elif type(extractor) is CombinedExtractor:
        found = {key: (extractor.extractors[key], divisors[key]) for key in images}
    else:
        found = {PLAIN: (_WholeObservation(extractor, policy.observation_space, policy.normalize_images), 1.0)}
    return {
        key: (frozen_copy(network), divisor)
        for key, (network, divisor) in found.items()
        if any(True for _ in network.parameters())  # an MlpPolicy only flattens its image
    }
