"""
Copies for another process. The user's own code goes by value, with all that its classes and modules hold just now.

So a curriculum's level arrives as it stands, no script is run again, and nothing that the copy does comes back.
"""

import contextlib
import dataclasses
import functools
import importlib
import io
import pickle
import sys
import threading
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle

from sb3_adatd.errors import CopyError
from sb3_adatd.isolation import installed
from sb3_adatd.isolation.guard import sparing_files
from sb3_adatd.isolation.references import is_users_module, modules_as_libraries, names_in, users_modules
from sb3_adatd.isolation.state_pickler import Reductions, StatePickler, why_not_copyable

# cloudpickle keeps one list of the modules that go by value, for all threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Serialized:
    """
    :param imported: the globals that could not be copied, and that the other process takes from their module
    :param imports_code: opening it imports the user's modules, whose top level must not change training's files
    """

    content: bytes
    imported: tuple[str, ...] = ()
    imports_code: bool = False

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Any, list[Any]]]:
        """Give the value, and the code that came with it. Afterwards the process is as it was."""
        unpickler = (_GuardedUnpickler if self.imports_code else pickle.Unpickler)(io.BytesIO(self.content))
        try:
            value = unpickler.load()
            while (surroundings := unpickler.load()).is_partial:
                pass
        except Exception as error:
            raise CopyError(f"its copy could not be built: {error}") from error
        with installed.applied(surroundings):
            yield value, surroundings.code


def pack(value: Any, reductions: Reductions, imports_code: bool = False) -> tuple[Serialized, list[Any]]:
    """
    Return the copy, and the classes and functions that went by value, for ``read_reply``.

    :param imports_code: only the script goes by value. The other process imports all modules, as it does libraries
    """
    with _ONE_AT_A_TIME, modules_as_libraries(imports_code), _users_modules_by_value():
        try:
            serialized, code = _ByValuePickler(reductions, is_careful=False).pack(value)
        except CopyError:
            serialized, code = _ByValuePickler(reductions, is_careful=True).pack(value)
    return dataclasses.replace(serialized, imports_code=imports_code), code


def write_reply(value: Any, code: list[Any]) -> bytes:
    """The code that came by value goes back as a reference to the original."""
    file = io.BytesIO()
    pickler = _ReplyPickler(file, pickle.HIGHEST_PROTOCOL)
    pickler.places = {id(one): place for place, one in enumerate(code)}
    pickler.dump(value)
    return file.getvalue()


def read_reply(content: bytes, code: list[Any]) -> Any:
    unpickler = _ReplyUnpickler(io.BytesIO(content))
    unpickler.code = code
    return unpickler.load()


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    names = [name for name in users_modules() if name not in already]
    modules = {id(sys.modules[name]): sys.modules[name] for name in names if sys.modules[name].__name__ == name}
    for module in modules.values():
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules.values():
            cloudpickle.unregister_pickle_by_value(module)


class _ByValuePickler(StatePickler):
    """:param is_careful: try each global by itself, which is slow, and leave those that fail to be imported"""

    def __init__(self, reductions: Reductions, is_careful: bool) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, reductions)
        self._is_careful = is_careful
        self._code: list[Any] = []
        self._modules: dict[str, types.ModuleType] = {}
        self._empty_modules: dict[int, _EmptyModule] = {}
        self._imported: list[str] = []

    def pack(self, value: Any) -> tuple[Serialized, list[Any]]:
        self.dump(value)
        # What a dump meets may call for more, such as the module that a function imports when it runs.
        n_known = -1
        while n_known != len(self._code) + len(self._modules):
            n_known = len(self._code) + len(self._modules)
            self.dump(self._surroundings(value, is_partial=True))
        self.dump(self._surroundings(value, is_partial=False))
        return Serialized(self._file.getvalue(), tuple(dict.fromkeys(self._imported))), self._code

    def _surroundings(self, value: Any, is_partial: bool) -> installed.Surroundings:
        return installed.Surroundings(
            code=list(self._code),
            modules=dict(self._modules),
            settings=installed.settings_of(self.buffers.envs),
            specs=[spec for spec in installed.specs_named_by(self._code, [value]) if self._can_copy(spec)],
            is_partial=is_partial,
        )

    def reduce_code(self, code: Any) -> Any:
        if isinstance(code, types.ModuleType):
            return self._reduce_module(code) if is_users_module(code.__name__) else NotImplemented
        if code is installed.time_limit():
            return installed.time_limit, ()
        if isinstance(code, types.FunctionType) and is_users_module(code.__globals__.get("__name__")):
            self.globals_ref.setdefault(id(code.__globals__), _Globals(self._empty_module_for(code.__globals__)))
        reduction = cloudpickle.Pickler.reducer_override(self, code)
        if reduction is NotImplemented or len(reduction) < 3:
            return reduction
        self._code.append(code)
        if isinstance(code, type):
            return self._by_value_class(code, *reduction)
        self._complete_function(code, reduction[2][1]["__globals__"])
        return reduction

    def _by_value_class(self, kind: type, make: Any, arguments: tuple[Any, ...], state: Any, *rest: Any) -> Any:
        for name, value in state[0].items():
            state[0][name] = self._or_imported(value, kind.__module__, f"{kind.__qualname__}.{name}")
        # Without its tracking id it is always a new class. With one, unpickling would rewrite the class of that id.
        return make, (*arguments[:-2], None, arguments[-1]), state, *rest

    def _complete_function(self, function: types.FunctionType, used_globals: dict[str, Any]) -> None:
        for name, value in used_globals.items():
            used_globals[name] = self._or_imported(value, function.__globals__.get("__name__", ""), name)
        package = function.__globals__.get("__package__")
        for name in names_in(function.__code__):
            for module in (name, f"{package}.{name}"):
                if module in sys.modules and is_users_module(module) and module != "__main__":
                    self._modules[module] = sys.modules[module]

    def _reduce_module(self, module: types.ModuleType) -> Any:
        self._modules[module.__name__] = module
        names = [name for name in vars(module) if not name.startswith("__") or name in ("__all__", "__getattr__")]
        contents = {name: vars(module)[name] for name in names if self._can_copy(vars(module)[name])}
        return _same_module, (self._empty_module_for(vars(module)),), contents, None, None, _fill_module

    def _empty_module_for(self, namespace: dict[str, Any]) -> "_EmptyModule":
        return self._empty_modules.setdefault(id(namespace), _EmptyModule(namespace))

    def _can_copy(self, value: Any) -> bool:
        return not self._is_careful or why_not_copyable(value, self.reductions) is None

    def _or_imported(self, value: Any, module: str, name: str) -> Any:
        if self._can_copy(value):
            return value
        if module in ("__main__", "__mp_main__") or module not in sys.modules or "<locals>" in name:
            raise CopyError(f"its code uses {name}, and {why_not_copyable(value, self.reductions)}")
        self._imported.append(f"{module}.{name}")
        return _Imported(module, name)


class _GuardedUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        with sparing_files(may_append=True):
            return super().find_class(module, name)


class _EmptyModule:
    """Unpickles as a new, empty module, which the functions of one original module share as their globals."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        names = ["__name__", "__package__", "__file__"]
        self._names = {name: namespace[name] for name in names if name in namespace}
        if "__path__" in namespace:
            self._names["__path__"] = list(namespace["__path__"])

    def __reduce__(self) -> Any:
        return _new_module, (self._names,)


class _Globals:
    def __init__(self, module: _EmptyModule) -> None:
        self._module = module

    def __reduce__(self) -> Any:
        return vars, (self._module,)


class _Imported:
    def __init__(self, module: str, name: str) -> None:
        self._arguments = module, name

    def __reduce__(self) -> Any:
        return _import, self._arguments


def _new_module(names: dict[str, Any]) -> types.ModuleType:
    module = types.ModuleType(names.get("__name__", "copy"))
    vars(module).update(names)
    return module


def _same_module(module: types.ModuleType) -> types.ModuleType:
    return module


def _fill_module(module: types.ModuleType, contents: dict[str, Any]) -> None:
    vars(module).update(contents)


def _import(module: str, name: str) -> Any:
    with sparing_files():
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def _original(place: int) -> Any:
    """Stands in a reply for the code at this place of the list that ``pack`` returned. ``read_reply`` looks it up."""
    raise pickle.UnpicklingError("This is a reply, which only read_reply can read.")


class _ReplyPickler(cloudpickle.Pickler):
    places: dict[int, int]

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self.places:
            return _original, (self.places[id(obj)],)
        return super().reducer_override(obj)


class _ReplyUnpickler(pickle.Unpickler):
    code: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _original.__name__):
            return self.code.__getitem__
        return super().find_class(module, name)
