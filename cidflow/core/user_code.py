"""The user's classes and functions: loaded by name, and sent to workers that lack their files."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numba.cloudpickle

from cidflow.core.errors import InputError
from cidflow.core.fingerprint import CodeFingerprint, is_installed

_loaded: dict[str, tuple[Path, bytes]] = {}
"""The user's modules that `load` imported, each with its file and what that held."""
_added: set[str] = set()
"""The folders that it has put on the path."""


def load(name: str, folder: Path | None = None) -> Any:
    """What ``"module:name"`` stands for. The module may lie in `folder` or the working folder.

    One that has been edited since an earlier call is imported again.
    """
    module, _, attribute = name.partition(":")
    home = next((place for place in (folder, Path.cwd()) if place and _holds(place, module)), None)
    if home is not None:
        _prefer(home)
    if any(_content(path) != content for path, content in _loaded.values()):
        _forget()
    before = set(sys.modules)
    try:
        importlib.invalidate_caches()
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f'cannot load "{name}": {type(error).__name__}: {error}') from error
    finally:
        for new in set(sys.modules) - before:
            path = _file_of(sys.modules[new])
            if home and path and path.is_relative_to(home) and not new.startswith("cidflow"):
                _loaded[new] = path, _content(path)


def _prefer(home: Path) -> None:
    """Put `home` last on the path, and take off the folders of other sweeps that it would rival."""
    for name, (path, _) in list(_loaded.items()):
        if _holds(home, name) and not path.is_relative_to(home):
            _forget()
            sys.path[:] = [entry for entry in sys.path if entry not in _added]
            break
    if str(home) not in sys.path:
        sys.path.append(str(home))
        _added.add(str(home))


def _holds(folder: Path, module: str) -> bool:
    package = module.partition(".")[0]
    return (folder / f"{package}.py").exists() or (folder / package).is_dir()


def _forget() -> None:
    for name in list(_loaded):
        del _loaded[name]
        # Python would trust its cache after an edit that kept the size, within the same second.
        if cached := getattr(sys.modules.pop(name, None), "__cached__", None):
            with contextlib.suppress(OSError):
                Path(cached).unlink()


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _file_of(module: ModuleType | None) -> Path | None:
    """None if it is installed, or has no file."""
    file = getattr(module, "__file__", None)
    return None if file is None or is_installed(file) else Path(file)


def pickle_with_code(value: Any, code: Iterable[Any]) -> bytes:
    """Pickle `value`, with those classes and functions of `code` that workers may not have.

    The modules that lie beside theirs go too if they can, so that an edit cannot reach a sweep
    that is under way.
    """
    own: set[ModuleType] = set()
    beside: set[ModuleType] = set()
    for item in {getattr(item, "func", item) for item in code}:  # A partial's is its function.
        module = sys.modules.get(getattr(item, "__module__", None) or "")
        if module is None or module.__name__.startswith("cidflow."):
            continue
        path = _file_of(module)
        own |= {module} if path else set()
        home = path.parents[module.__name__.count(".")] if path else Path.cwd()
        for other in map(sys.modules.get, CodeFingerprint(item).modules):
            if other and (file := _file_of(other)) and file.is_relative_to(home):
                beside.add(other)
    with contextlib.suppress(Exception), _by_value(own | beside):
        return cloudpickle.dumps(value)
    try:
        with _by_value(own):
            return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"your code cannot be sent to workers: {error}") from error


@contextlib.contextmanager
def _by_value(modules: set[ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for library in (cloudpickle, numba.cloudpickle):  # Numba's kernels use its own copy.
            for module in modules:
                if module.__name__ not in library.cloudpickle.list_registry_pickle_by_value():
                    library.register_pickle_by_value(module)
                    stack.callback(library.unregister_pickle_by_value, module)
        yield
