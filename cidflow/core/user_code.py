"""Loading the user's classes and functions by name, and pickling them for workers.

Workers may not have the user's files, so the user's modules are pickled by value.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numba.cloudpickle

from cidflow.core.errors import InputError
from cidflow.core.fingerprint import CodeFingerprint, is_installed


class _SourceFile(NamedTuple):
    """A module's file, and its content at the time of the import."""

    path: Path
    content: bytes


_loaded_modules: dict[str, _SourceFile] = {}
"""The user's modules that `load` has imported, by name."""
_added_folders: set[str] = set()
"""The folders that `load` has added to ``sys.path``."""


def load(name: str, folder: Path | None = None) -> Any:
    """Import and return the object that `name`, of the form ``"module:attribute"``, refers to.

    The module may be installed, or lie in `folder` or in the working folder. If any module from
    those folders has been edited since an earlier call, they are all imported again. A failure
    raises InputError.
    """
    module_name, _, attribute = name.partition(":")
    project = _find_project_folder(module_name, folder)
    if project is not None:
        _add_to_path(project)
    if any(_read_source(file.path) != file.content for file in _loaded_modules.values()):
        _unload_modules()
    already_imported = set(sys.modules)
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(module_name)
        return functools.reduce(getattr, attribute.split("."), module)
    except Exception as error:
        raise InputError(f'cannot load "{name}": {type(error).__name__}: {error}') from error
    finally:
        if project is not None:
            _record_modules(set(sys.modules) - already_imported, project)


def _find_project_folder(module_name: str, folder: Path | None) -> Path | None:
    """Return `folder` or the working folder, whichever first contains the module, or None."""
    for candidate in (folder, Path.cwd()):
        if candidate and _contains_module(candidate, module_name):
            return candidate
    return None


def _contains_module(folder: Path, module_name: str) -> bool:
    package = module_name.partition(".")[0]
    return (folder / f"{package}.py").exists() or (folder / package).is_dir()


def _add_to_path(project: Path) -> None:
    """Append a project's folder to ``sys.path``.

    If a module from another sweep's folder would shadow one in this folder, first unload the user's
    modules and remove the folders that earlier calls added.
    """
    is_shadowed = any(
        _contains_module(project, name) and not file.path.is_relative_to(project)
        for name, file in list(_loaded_modules.items())
    )
    if is_shadowed:
        _unload_modules()
        sys.path[:] = [entry for entry in sys.path if entry not in _added_folders]
    if str(project) not in sys.path:
        sys.path.append(str(project))
        _added_folders.add(str(project))


def _record_modules(names: Iterable[str], project: Path) -> None:
    """Remember the source of those modules that lie in `project`, to detect later edits."""
    for name in names:
        path = _user_file(sys.modules[name])
        if path and path.is_relative_to(project) and not name.startswith("cidflow"):
            _loaded_modules[name] = _SourceFile(path, _read_source(path))


def _unload_modules() -> None:
    """Remove the modules that `load` imported from ``sys.modules``, and delete their bytecode."""
    for name in list(_loaded_modules):
        del _loaded_modules[name]
        module = sys.modules.pop(name, None)
        # Python would trust its cache after an edit that kept the size, within the same second.
        bytecode_file = getattr(module, "__cached__", None)
        if bytecode_file:
            with contextlib.suppress(OSError):
                Path(bytecode_file).unlink()


def _read_source(path: Path) -> bytes:
    """Return the content of a file, or no bytes if it cannot be read."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _user_file(module: ModuleType | None) -> Path | None:
    """Return a module's file, or None if the module is installed or has no file."""
    file = getattr(module, "__file__", None)
    return None if file is None or is_installed(file) else Path(file)


def pickle_with_code(value: Any, code: Iterable[Any]) -> bytes:
    """Pickle `value` together with the classes and functions in `code` that workers may lack.

    The other modules of the user's project that this code uses are included too, if they can be
    pickled. That keeps a later edit of their files from affecting a sweep that is under way.
    """
    defining_modules: set[ModuleType] = set()
    helper_modules: set[ModuleType] = set()
    for item in {getattr(item, "func", item) for item in code}:  # This unwraps a partial.
        module = sys.modules.get(getattr(item, "__module__", None) or "")
        if module is None or module.__name__.startswith("cidflow."):
            continue
        path = _user_file(module)
        if path is None:
            project = Path.cwd()
        else:
            project = path.parents[module.__name__.count(".")]
            defining_modules.add(module)
        helper_modules |= _modules_used_by(item, project)

    with contextlib.suppress(Exception), _pickling_by_value(defining_modules | helper_modules):
        return cloudpickle.dumps(value)
    try:
        with _pickling_by_value(defining_modules):
            return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"your code cannot be sent to workers: {error}") from error


def _modules_used_by(class_or_function: Any, project: Path) -> set[ModuleType]:
    """Return the modules in the folder `project` that a class or a function refers to."""
    modules = set()
    for name in CodeFingerprint(class_or_function).modules:
        module = sys.modules.get(name)
        path = _user_file(module)
        if module and path and path.is_relative_to(project):
            modules.add(module)
    return modules


@contextlib.contextmanager
def _pickling_by_value(modules: set[ModuleType]) -> Iterator[None]:
    """Inside the block, make cloudpickle include the code of `modules`, and not just names."""
    with contextlib.ExitStack() as stack:
        # Numba pickles its kernels with its own copy of cloudpickle.
        for library in (cloudpickle, numba.cloudpickle):
            for module in modules:
                if module.__name__ not in library.cloudpickle.list_registry_pickle_by_value():
                    library.register_pickle_by_value(module)
                    stack.callback(library.unregister_pickle_by_value, module)
        yield
