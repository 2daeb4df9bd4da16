"""Fingerprints of the user's code, which show whether a model or a measurement has changed.

`CodeFingerprint` starts from a class or a function, follows the user's code that it refers to, and
hashes the bytecode and the constants that it finds. Comments, layout and the names of local
variables do not affect the digests. Libraries are not followed; a change in one of those shows in
a trial run instead.

Stores record the digests. Any change to a description that this module builds, down to its
placeholder strings and its nesting, makes stored models appear to have changed.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import importlib.util
import math
import os
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

INTERPRETER_TAG = sys.implementation.cache_tag
"""The Python implementation and version. Digests are comparable only if this is the same."""

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_MAX_DEPTH = 60  # Deeper levels of nested objects are ignored, which bounds the recursion.
# The attributes in which Numba, decorators, properties and the like keep the function they wrap.
_WRAPPED_FUNCTION_ATTRIBUTES = ("py_func", "__wrapped__", "fget", "func", "__func__")

# These instructions vary with line breaks, or with whether a module was imported in the same
# notebook cell.
_IGNORED_OPNAMES = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME", "NOT_TAKEN"}
_EQUIVALENT_OPNAMES = {"LOAD_METHOD": "LOAD_ATTR"}
_MUTATING_METHODS = {"setdefault", "update", "append", "extend", "add"}


class CodeFingerprint:
    """Digests of all the user's code and constants that a class or a function refers to.

    Parameters
    ----------
    root
        The class, function or other callable to start from.
    entries
        For a class, the names of the members to start from. Another member is included only if
        included code refers to it. By default, the class is described as a whole.

    Attributes
    ----------
    modules
        The names of the user's modules that were encountered.
    borrowed
        The attributes of modules that the code uses, as dotted names such as ``numpy.random.rand``.
    """

    def __init__(self, root: Any, entries: Iterable[str] | None = None) -> None:
        self.modules: set[str] = set()
        self.borrowed: set[str] = set()
        self._root_package = (getattr(root, "__module__", None) or "").partition(".")[0]
        # One name can have several digests, because different modules may each define it.
        self._digests_by_name: defaultdict[str, set[str]] = defaultdict(set)
        self._mutated_globals: set[str] = set()
        self._pending: list[tuple[str, Any]] = []
        self._unused_members: dict[str, list[Any]] = {}

        if isinstance(root, type) and entries is not None:
            self._unused_members = self._class_members(root)
            self._queue_members(entries)
        else:
            self._pending.append(("its code", root))

        # The values are kept alive here, so that their ids are not reused.
        visited: dict[tuple[str, int], Any] = {}
        while self._pending:
            name, value = self._pending.pop()
            if (name, id(value)) not in visited:
                visited[name, id(value)] = value
                description = self._describe(value, described={}, depth=0)
                self._digests_by_name[name].add(_digest(description))

    @property
    def digests(self) -> dict[str, str]:
        """A digest for the name of each function, class and constant that the code refers to.

        Globals that the code itself modifies, such as caches and counters, are left out.
        """
        return {
            name: _digest(sorted(self._digests_by_name[name]))
            for name in sorted(self._digests_by_name.keys() - self._mutated_globals)
        }

    def _describe(self, value: Any, described: dict[int, Any], depth: int) -> Any:
        """Reduce `value` to nested lists and strings whose ``repr`` can be hashed.

        `described` holds the mutable objects seen so far, by id. Each of them is described only
        once, however many others refer to it.
        """
        if id(value) in described or depth > _MAX_DEPTH:
            return "met before"
        if not isinstance(value, tuple | frozenset | str | bytes | Number | None):
            described[id(value)] = value
        describe = functools.partial(self._describe, described=described, depth=depth + 1)

        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):  # A computed float may differ in its last bits.
            return f"{value:.12g}"
        if isinstance(value, str | os.PathLike) and os.path.isabs(value):  # noqa: PTH117
            return Path(value).name  # The user's project may be moved.
        if isinstance(value, str | bytes | Number | range | None):
            return repr(value)
        if isinstance(value, np.ndarray):
            return _describe_array(value)
        if isinstance(value, list | tuple):
            return list(map(describe, value))
        if isinstance(value, set | frozenset):
            return sorted(repr(describe(item)) for item in value)
        if isinstance(value, Mapping):
            return [describe(item) for item in value.items()]
        if isinstance(value, ModuleType):
            return "a module"
        contents = self._contents(value)
        if contents is not None:
            return describe(contents)
        return _describe_library_object(value)

    def _contents(self, value: Any) -> Any:
        """Return what to describe in place of a callable, a class or an instance.

        The result is None for a library's object that wraps no function. For one of the user's
        functions, this also queues the names that the function refers to.
        """
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, type):
            return self._class_members(value) if self._is_user_module(value.__module__) else None
        if isinstance(value, FunctionType) and self._is_user_module(
            value.__module__, value.__code__.co_filename
        ):
            self._queue_references(value)
            instructions = _normalized_instructions(value.__code__)
            return [instructions, value.__defaults__, value.__kwdefaults__, _closure_values(value)]
        cls = type(value)
        if self._is_user_module(cls.__module__) or cls.__name__.endswith("Namespace"):
            return [cls, getattr(value, "__dict__", None)]
        return _wrapped_function(value)

    def _class_members(self, cls: type) -> dict[str, list[Any]]:
        """Return the members that the user's code defines on `cls` and its base classes.

        Each name has a list of all its definitions, because ``super`` can call any of them.
        """
        members = defaultdict(list)
        for base in cls.__mro__:
            if self._is_user_module(base.__module__):
                for name, value in vars(base).items():
                    if not name.startswith(("__", "_abc_")) or isinstance(value, FunctionType):
                        members[name].append(value)
        # Pydantic moves the private attributes of a model out of the class's namespace.
        for name, private in getattr(cls, "__private_attributes__", {}).items():
            members[name].append([private.default, private.default_factory])
        return dict(members)

    def _queue_members(self, names: Iterable[str]) -> None:
        """Queue the root class's members of these names, unless they have been queued before."""
        for name in list(names):
            if name in self._unused_members:
                self._pending.append((name, self._unused_members.pop(name)))

    def _queue_references(self, function: FunctionType) -> None:
        """Queue the class members, the globals and the imports that `function` refers to."""
        code = function.__code__
        names = _referenced_names(code)
        # Code that calls getattr may use any member.
        self._queue_members(
            self._unused_members if "getattr" in names.globals else names.attributes
        )

        namespace = function.__globals__
        values = {name: namespace[name] for name in names.globals if name in namespace}
        for name in names.imports:
            module = self._import_user_module(name)
            if module is not None:
                values[name] = module
        for name, value in values.items():
            if not name.startswith("__"):
                self._queue_global(name, value, names.attributes, parent_ids=set())

        self._mutated_globals |= _mutated_globals(code)
        for global_name, *attributes in _attribute_chains(code):
            value = values.get(global_name)
            if isinstance(value, ModuleType):
                self.borrowed.add(".".join([value.__name__, *attributes]))

    def _queue_global(
        self, name: str, value: Any, attributes: set[str], parent_ids: set[int]
    ) -> None:
        """Queue a global value. For a module of the user's, queue its members in `attributes`.

        `parent_ids` identifies the modules that led to this value, which stops circular imports
        from being followed forever.
        """
        if not isinstance(value, ModuleType):
            self._pending.append((name, value))
            return
        if id(value) in parent_ids:
            return
        if self._is_user_module(value.__name__, getattr(value, "__file__", None)):
            members = vars(value)
            for member in attributes.intersection(members):
                self._queue_global(member, members[member], attributes, parent_ids | {id(value)})

    def _import_user_module(self, name: str) -> ModuleType | None:
        """Import a module that a function's body imports. Return None unless it is the user's."""
        with contextlib.suppress(Exception):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and self._is_user_module(name, spec.origin):
                return importlib.import_module(name)
        return None

    def _is_user_module(self, module: str | None, file: str | None = None) -> bool:
        """Return whether `module` is the user's code, and if so, add its name to `modules`.

        The user's code is the root's package, ``__main__``, and whatever is not installed. It never
        includes cidflow itself. `file` is the module's file, which is looked up by default.
        """
        package = (module or "").partition(".")[0]
        if file is None and module in sys.modules:
            file = getattr(sys.modules[module], "__file__", None)
        elif file is None:  # The code arrived in a pickle, without its module.
            file = ""
        is_user_code = package != "cidflow" and (
            package in (self._root_package, "__main__") or not is_installed(file)
        )
        if is_user_code and module:
            self.modules.add(module)
        return is_user_code


def is_installed(file: str | None) -> bool:
    """Return whether a module's file is part of Python or of an installed package."""
    return (
        file is None
        or file.startswith((_STANDARD_LIBRARY, "<frozen"))
        or bool({"site-packages", "dist-packages"}.intersection(Path(file).parts))
    )


# Describing values


def array_summary(array: Any) -> tuple[float, float]:
    """Return weighted means of an array's values and of their magnitudes.

    The weights vary with position, so the order of the values affects the result. A value that is
    not finite counts as 0.5. Unlike a hash, the means can be compared with a tolerance.
    """
    values = np.nan_to_num(np.asarray(array, np.float64).ravel(), nan=0.5, posinf=0.5, neginf=0.5)
    values = values.clip(-1e150, 1e150)
    weights = (1 + np.arange(values.size) * math.tau % 1) / max(values.size, 1)
    return float((values * weights).sum()), float((abs(values) * weights).sum())


def _describe_array(array: Any) -> Any:
    """Describe an array by its shape and a summary of its content.

    Floats are summarized to a few digits, because another processor may round the entries of a
    computed table differently. Other types are hashed exactly.
    """
    if array.dtype.kind == "f":
        digits = 9 if array.itemsize > 4 else 3
        magnitude = array_summary(array)[1] or 1
        signed_parts = (array_summary(np.maximum(sign * array, 0))[1] for sign in (1, -1))
        shares = [round(part / magnitude, digits) for part in signed_parts]
        return array.shape, f"{magnitude:.{digits}g}", shares
    if array.dtype.hasobject:
        return array.shape, _digest([item for item in array.flat if isinstance(item, str | Number)])
    return array.shape, _digest(array.tobytes())


def _describe_library_object(value: Any) -> Any:
    """Describe a library's object by its data if it is array-like, and otherwise by its name."""
    if isinstance(value, type):
        return "a class"
    if hasattr(value, "__array__"):  # such as a pandas table
        with contextlib.suppress(Exception):
            return _describe_array(np.asarray(value))
    return str(getattr(value, "__name__", type(value).__name__))


def _wrapped_function(value: Any) -> Any:
    """Return the function that a decorator or a descriptor wraps, or None if there is none."""
    # Numba's ``vectorize`` keeps the function one level down, in its dispatcher.
    for wrapper in (value, getattr(value, "_dispatcher", None)):
        for name in _WRAPPED_FUNCTION_ATTRIBUTES:
            function = getattr(wrapper, name, None)
            if callable(function):
                return function
    return None


def _closure_values(function: FunctionType) -> list[Any]:
    """Return the values that `function` closes over, except None and the cell for ``super``."""
    values = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            if name != "__class__" and cell.cell_contents is not None:
                values.append(cell.cell_contents)
    return values


def _digest(value: Any) -> str:
    """Return a short hash of bytes, or of the ``repr`` of any other value."""
    data = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()[:16]


# Inspecting bytecode. The source file may have been edited since it was imported, whereas the
# bytecode is what really runs. Each function here also covers the functions nested in `code`.


def _normalized_instructions(code: CodeType) -> list[tuple[str, Any]]:
    """Return an (operation, argument) pair for each instruction, independent of layout.

    A jump's target becomes an index into the result, and a local variable becomes a number.
    """
    instructions = [i for i in dis.get_instructions(code) if i.opname not in _IGNORED_OPNAMES]
    local_names = dict.fromkeys(code.co_varnames + code.co_cellvars)
    local_numbers = {name: number for number, name in enumerate(local_names)}

    def argument(instruction: dis.Instruction) -> Any:
        if instruction.opcode in dis.hasconst:
            constant = code.co_consts[instruction.arg or 0]
            if isinstance(constant, CodeType):
                return _normalized_instructions(constant)
            return constant
        if instruction.opcode in dis.hasjrel:
            return sum(other.offset < instruction.argval for other in instructions)
        if instruction.opcode in dis.haslocal + dis.hasfree:
            value = instruction.argval  # One instruction may name two variables.
            names = value if isinstance(value, tuple) else [value]
            return [local_numbers.get(name, name) for name in names]
        if instruction.opcode in dis.hasname:
            return instruction.argval
        return instruction.arg

    return [(_EQUIVALENT_OPNAMES.get(i.opname, i.opname), argument(i)) for i in instructions]


@dataclass
class _ReferencedNames:
    """The names that a piece of code uses, by the way in which it uses them."""

    globals: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    imports: set[str] = field(default_factory=set)


def _referenced_names(code: CodeType) -> _ReferencedNames:
    """Collect the globals, the attributes and the imported modules that `code` names."""
    names = _ReferencedNames()
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if isinstance(value, CodeType):
            nested = _referenced_names(value)
            names.globals |= nested.globals
            names.attributes |= nested.attributes
            names.imports |= nested.imports
        elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.globals.add(value)
        elif instruction.opname == "IMPORT_NAME":
            names.imports.add(value)
        elif instruction.opcode in dis.hasname:
            names.attributes.add(value)
    return names


def _attribute_chains(code: CodeType) -> Iterator[list[str]]:
    """Yield each use of a global with the attributes taken of it: ``["np", "random", "rand"]``."""
    chain: list[str] = []
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _attribute_chains(instruction.argval)
        if chain and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(instruction.argval)
        elif instruction.opname not in _IGNORED_OPNAMES:
            if chain:
                yield chain
            chain = [instruction.argval] if instruction.opname == "LOAD_GLOBAL" else []


def _mutated_globals(code: CodeType) -> set[str]:
    """Return the globals that `code` assigns to, sets items of, or calls a mutating method on."""

    def source_position(instruction: dis.Instruction) -> Any:
        """Return the line and the column at which the instruction's expression starts."""
        positions = instruction.positions
        return None if positions is None else (positions.lineno, positions.col_offset)

    instructions = list(dis.get_instructions(code))
    # In ``cache[key] = value``, the load of the global and the store start at the same position.
    item_stores = {
        source_position(instruction)
        for instruction in instructions
        if instruction.opname in ("STORE_SUBSCR", "STORE_SLICE")
    }
    names = set()
    for instruction in instructions:
        if instruction.opname == "STORE_GLOBAL" or (
            instruction.opname == "LOAD_GLOBAL" and source_position(instruction) in item_stores
        ):
            names.add(instruction.argval)
    for global_name, *attributes in _attribute_chains(code):
        if attributes and attributes[0] in _MUTATING_METHODS:
            names.add(global_name)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _mutated_globals(constant)
    return names
