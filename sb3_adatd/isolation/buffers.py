"""Pickle arrays and tensors so that those which share memory still do in the copy. Plain pickle separates them."""

import array
import ctypes
import functools
import pickle
from typing import Any

import numpy as np
import torch

from sb3_adatd.errors import CopyError
from sb3_adatd.isolation.references import held_by


class _Memory:
    """A block of memory, which is pickled once however many arrays lie in it."""

    def __init__(self, raw: np.ndarray) -> None:
        self.raw = raw

    def __reduce__(self) -> Any:
        return _own_bytes, (pickle.PickleBuffer(self.raw.data),)


class Buffers:
    """:ivar envs: the environments that are being pickled, among whose parts an engine's memory is looked for"""

    def __init__(self) -> None:
        self.envs: list[Any] = []
        self._blocks: dict[tuple[int, int], _Memory] = {}
        self._storages: set[tuple[int, int]] = set()

    def reduce_array(self, x: np.ndarray) -> Any:
        if x.dtype.hasobject or not x.nbytes:
            return NotImplemented
        whole, owner = _root_of(x)
        if isinstance(owner, bytearray | array.array):
            return _view_of(x, owner, np.frombuffer(owner, np.uint8))
        if isinstance(owner, torch.Tensor):
            block = self._storage_block(owner)
            return _view_of(x, block, block.raw)
        if type(owner).__name__ == "PyCapsule":
            for struct, name, field in self._mujoco_fields:
                if 0 <= _address(x) - _address(field) < field.nbytes:
                    return _view_of(x, _Field(struct, name), field)
        elif owner is not None and x.flags.writeable and self._are_both_held(x, owner):
            raise CopyError(f"it holds a view into the memory of a {type(owner).__name__}")

        raw = whole.ravel("K")
        if not np.may_share_memory(raw, whole):  # foreign memory with gaps, which is no block
            return NotImplemented
        block = self._block(raw.view(np.uint8))
        return _view_of(x, block, block.raw)

    def reduce_tensor(self, tensor: torch.Tensor) -> Any:
        """It arrives on the CPU, without its gradient."""
        if tensor.layout is not torch.strided or tensor.is_quantized or not tensor.numel():
            return NotImplemented
        data = tensor.detach()
        if data.device.type != "cpu":
            data = data.cpu()
        layout = (data.dtype, data.storage_offset(), tuple(data.shape), data.stride())
        is_parameter = isinstance(tensor, torch.nn.Parameter)
        return _tensor, (self._storage_block(data), *layout, is_parameter, tensor.requires_grad and tensor.is_leaf)

    def check(self) -> None:
        """A tensor that was made from a part of an array shares memory with it in a way that is not followed."""
        for start, size in self._storages:
            for other_start, other_size in self._blocks.keys() - {(start, size)}:
                if start < other_start + other_size and other_start < start + size:
                    raise CopyError("it holds a tensor that shares a part of an array's memory")

    def _block(self, raw: np.ndarray) -> _Memory:
        return self._blocks.setdefault((_address(raw), raw.nbytes), _Memory(raw))

    def _storage_block(self, tensor: torch.Tensor) -> _Memory:
        raw = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage()).numpy()
        self._storages.add((_address(raw), raw.nbytes))
        return self._block(raw)

    def _are_both_held(self, x: np.ndarray, owner: Any) -> bool:
        """An array that only passes through a ``__reduce__``, or whose owner only keeps it alive, shares nothing."""
        held = set(map(id, held_by(*self.envs)))
        return id(x) in held and (id(owner) in held or isinstance(owner, ctypes.Array))

    @functools.cached_property
    def _mujoco_fields(self) -> list[tuple[Any, str, np.ndarray]]:
        structs = [one for one in held_by(*self.envs) if type(one).__module__ == "mujoco._structs"]
        structs = [one for one in structs if type(one).__name__ in ("MjData", "MjModel")]
        fields = [(one, name, getattr(one, name, None)) for one in structs for name in dir(one)]
        for model in (one for one in structs if hasattr(one, "opt")):
            fields += [(model, f"opt.{name}", getattr(model.opt, name)) for name in dir(model.opt)]
        return [(one, name, field) for one, name, field in fields if isinstance(field, np.ndarray)]


class _Field:
    """An array of a MuJoCo struct, which the copy takes from the copy of that struct."""

    def __init__(self, struct: Any, name: str) -> None:
        self._struct = struct
        self._name = name

    def __reduce__(self) -> Any:
        return functools.reduce, (getattr, self._name.split("."), self._struct)


def _root_of(x: np.ndarray) -> tuple[np.ndarray, Any]:
    """The largest array that holds all of ``x``, and what owns its memory if it does not."""
    whole = x
    owner: Any = x.base
    while True:
        if isinstance(owner, np.ndarray):
            whole, owner = owner.view(np.ndarray) if type(owner) is not np.ndarray else owner, owner.base
        elif isinstance(owner, memoryview):
            owner = owner.obj
        elif type(owner).__name__ == "DummyArray":  # as NumPy's stride tricks leave it
            owner = owner.base
        else:
            return whole, owner


def _address(x: np.ndarray) -> int:
    return x.__array_interface__["data"][0]


def _view_of(x: np.ndarray, buffer: Any, raw: np.ndarray) -> Any:
    return _array, (buffer, _address(x) - _address(raw), x.shape, x.strides, x.dtype, x.flags.writeable)


def _own_bytes(content: Any) -> bytearray:
    return content if isinstance(content, bytearray) else bytearray(content)


def _array(buffer: Any, offset: int, shape: Any, strides: Any, dtype: np.dtype, writeable: bool) -> np.ndarray:
    x = np.ndarray(shape, dtype, buffer, offset, strides)
    x.flags.writeable = writeable
    return x


def _tensor(
    buffer: bytearray, dtype: torch.dtype, offset: int, shape: Any, strides: Any, is_parameter: bool, learns: bool
) -> torch.Tensor:
    storage = torch.frombuffer(buffer, dtype=torch.uint8).untyped_storage()
    data = torch.empty(0, dtype=dtype).set_(storage, offset, shape, strides)
    return torch.nn.Parameter(data, learns) if is_parameter else data.requires_grad_(learns)
