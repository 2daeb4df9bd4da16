"""What a function does, in a form that comments, layout and the names of locals do not change.

The user's code that a class or a function reaches: its digests, and the modules that hold it.

Libraries are not entered. A change in one of those shows in a trial run instead.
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
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# These depend on line breaks, or on whether a module was imported in the same notebook cell.
_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME", "NOT_TAKEN"}
_FILLING = {"setdefault", "update", "append", "extend", "add"}
_ALIASES = {"LOAD_METHOD": "LOAD_ATTR"}


def steps(code: CodeType) -> list[Any]:
    """The instructions, with jumps as indices and locals numbered.

    Bytecode is what really runs. A file may have been edited since it was imported.
    """
    instructions = list(dis.get_instructions(code))
    kept = [i for i in instructions if i.opname not in _IDLE]
    local = {name: n for n, name in enumerate(dict.fromkeys(code.co_varnames + code.co_cellvars))}

    def argument(instruction: dis.Instruction) -> Any:
        if instruction.opcode in dis.hasconst:
            constant = code.co_consts[instruction.arg or 0]
            return steps(constant) if isinstance(constant, CodeType) else constant
        if instruction.opcode in dis.hasjrel:
            return sum(other.offset < instruction.argval for other in kept)
        if instruction.opcode in dis.haslocal + dis.hasfree:
            names = instruction.argval
            return [local.get(n, n) for n in (names if isinstance(names, tuple) else [names])]
        return instruction.argval if instruction.opcode in dis.hasname else instruction.arg

    return [(_ALIASES.get(i.opname, i.opname), argument(i)) for i in kept]


def references(code: CodeType) -> Iterator[tuple[str, str]]:
    """The names that the code uses, each as a "global", an "attribute" or an "import"."""
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if isinstance(value, CodeType):
            yield from references(value)
        elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield "global", value
        elif instruction.opname == "IMPORT_NAME":
            yield "import", value
        elif instruction.opcode in dis.hasname:
            yield "attribute", value


def chains(code: CodeType) -> Iterator[list[str]]:
    """Each global that the code uses, with the attributes taken of it: ``np.random.rand``."""
    chain: list[str] = []
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from chains(instruction.argval)
        if chain and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(instruction.argval)
        elif instruction.opname not in _IDLE:
            yield from [chain] if chain else ()
            chain = [instruction.argval] if instruction.opname == "LOAD_GLOBAL" else []


def altered(code: CodeType) -> set[str]:
    """The globals that the code assigns to, or whose items it does: caches and counters."""
    instructions = list(dis.get_instructions(code))

    def start(instruction: dis.Instruction) -> Any:
        return instruction.positions and instruction.positions[::2]

    targets = {start(i) for i in instructions if i.opname in ("STORE_SUBSCR", "STORE_SLICE")}
    names = {i.argval for i in instructions if i.opname == "STORE_GLOBAL"}
    names |= {i.argval for i in instructions if i.opname == "LOAD_GLOBAL" and start(i) in targets}
    names |= {first for first, *rest in chains(code) if rest[:1] and rest[0] in _FILLING}
    return names.union(*(altered(c) for c in code.co_consts if isinstance(c, CodeType)))


INTERPRETER_TAG = sys.implementation.cache_tag
"""Digests compare only where this is the same."""

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_DEEPEST = 60
_WRAPPED = ("py_func", "__wrapped__", "fget", "func", "__func__")


def is_installed(file: str | None) -> bool:
    """Whether a module's file is part of Python or of an installed package."""
    return (
        file is None
        or file.startswith((_STANDARD_LIBRARY, "<frozen"))
        or bool({"site-packages", "dist-packages"}.intersection(Path(file).parts))
    )


def array_summary(array: Any) -> tuple[float, float]:
    """A weighted mean of the finite values, in which their order counts, and of their sizes."""
    values = np.nan_to_num(np.asarray(array, np.float64).ravel(), nan=0.5, posinf=0.5, neginf=0.5)
    values = values.clip(-1e150, 1e150)
    weights = (1 + np.arange(values.size) * math.tau % 1) / max(values.size, 1)
    return float((values * weights).sum()), float((abs(values) * weights).sum())


class CodeFingerprint:
    """Walks from `root`. Of a class it takes the members named in `entries`, and what they use."""

    def __init__(self, root: Any, entries: Iterable[str] | None = None) -> None:
        self.modules: set[str] = set()
        """The user's own, by name."""
        self.borrowed: set[str] = set()
        """What is used of modules, as dotted names such as ``numpy.random.rand``."""
        self._package = (getattr(root, "__module__", None) or "").partition(".")[0]
        self._found: defaultdict[str, set[str]] = defaultdict(set)
        self._waiting: list[tuple[str, Any]] = []
        self._seen: dict[tuple[str, int], Any] = {}
        self._altered: set[str] = set()
        self._members: dict[str, list[Any]] = {}
        if isinstance(root, type) and entries is not None:
            self._members = self._members_of(root)
            self._want(entries)
        else:
            self._waiting.append(("its code", root))
        while self._waiting:
            name, value = self._waiting.pop()
            if (name, id(value)) not in self._seen:
                self._seen[name, id(value)] = value  # kept alive, so that its id is not used again
                self._found[name].add(_digest(self._describe(value, {}, 0)))

    @property
    def digests(self) -> dict[str, str]:
        """For each name of a function, constant or class that is reached, and left as it is."""
        return {
            name: _digest(sorted(self._found[name]))
            for name in sorted(self._found.keys() - self._altered)
        }

    def _want(self, names: Iterable[str]) -> None:
        for name in list(names):
            if name in self._members:
                self._waiting.append((name, self._members.pop(name)))

    def _members_of(self, cls: type) -> dict[str, list[Any]]:
        """Every definition of each name, since ``super`` reaches them all."""
        members = defaultdict(list)
        for owner in cls.__mro__:
            if self._is_own(owner.__module__):
                for name, value in vars(owner).items():
                    if not name.startswith(("__", "_abc_")) or isinstance(value, FunctionType):
                        members[name].append(value)
        for name, private in getattr(cls, "__private_attributes__", {}).items():
            members[name].append([private.default, private.default_factory])
        return dict(members)

    def _is_own(self, module: str | None, file: str | None = None) -> bool:
        package = (module or "").partition(".")[0]
        if file is None and module in sys.modules:
            file = getattr(sys.modules[module], "__file__", None)
        elif file is None:  # It came in a pickle.
            file = ""
        own = package != "cidflow" and (
            package in (self._package, "__main__") or not is_installed(file)
        )
        if own and module:
            self.modules.add(module)
        return own

    def _describe(self, value: Any, met: dict[int, Any], depth: int) -> Any:
        """Each object that can change is described once, however many others refer to it."""
        if id(value) in met or depth > _DEEPEST:
            return "met before"
        if not isinstance(value, tuple | frozenset | str | bytes | Number | None):
            met[id(value)] = value
        describe = functools.partial(self._describe, met=met, depth=depth + 1)
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float):  # One that was computed may differ in its last bits.
            return f"{value:.12g}"
        if isinstance(value, str | os.PathLike) and os.path.isabs(value):  # noqa: PTH117
            return Path(value).name  # A project may be moved.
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
        if isinstance(value, functools.partial):
            return describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return describe([value.__func__, value.__self__])
        if isinstance(value, ModuleType):
            return "a module"
        if isinstance(value, type):
            return (
                describe(self._members_of(value)) if self._is_own(value.__module__) else "a class"
            )
        if isinstance(value, FunctionType) and self._is_own(
            value.__module__, value.__code__.co_filename
        ):
            self._follow(value)
            cells = [cell.cell_contents for cell in _filled_cells(value)]
            return describe(
                [steps(value.__code__), value.__defaults__, value.__kwdefaults__, cells]
            )
        if self._is_own(type(value).__module__) or type(value).__name__.endswith("Namespace"):
            return describe([type(value), getattr(value, "__dict__", None)])
        for holder in (value, getattr(value, "_dispatcher", None)):  # the latter for vectorize
            for name in _WRAPPED:
                if callable(inner := getattr(holder, name, None)):
                    return describe(inner)
        if hasattr(value, "__array__"):  # a table, say
            with contextlib.suppress(Exception):
                return _describe_array(np.asarray(value))
        return str(getattr(value, "__name__", type(value).__name__))

    def _follow(self, function: FunctionType) -> None:
        used: defaultdict[str, set[str]] = defaultdict(set)
        for kind, name in references(function.__code__):
            used[kind].add(name)
        self._want(self._members if "getattr" in used["global"] else used["attribute"])
        known = function.__globals__
        values = {name: known[name] for name in used["global"] if name in known}
        values |= {name: module for name in used["import"] if (module := self._imported(name))}
        self._altered |= altered(function.__code__)
        for name, value in values.items():
            if not name.startswith("__"):
                self._enter(name, value, used["attribute"], set())
        for first, *rest in chains(function.__code__):
            if isinstance(module := values.get(first), ModuleType):
                self.borrowed.add(".".join([module.__name__, *rest]))

    def _enter(self, name: str, value: Any, attributes: set[str], seen: set[int]) -> None:
        if not isinstance(value, ModuleType):
            self._waiting.append((name, value))
            return
        if id(value) not in seen and self._is_own(value.__name__, getattr(value, "__file__", None)):
            for attribute in attributes.intersection(vars(value)):
                self._enter(attribute, vars(value)[attribute], attributes, seen | {id(value)})

    def _imported(self, name: str) -> ModuleType | None:
        """A module that a function imports for itself, if it is the user's."""
        with contextlib.suppress(Exception):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and self._is_own(name, spec.origin):
                return importlib.import_module(name)
        return None


def _filled_cells(function: FunctionType) -> Iterable[Any]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            if name != "__class__" and cell.cell_contents is not None:
                yield cell


def _describe_array(array: Any) -> Any:
    if array.dtype.kind == "f":  # Another processor may round a table's entries otherwise.
        sizes = (array_summary(np.maximum(sign * array, 0))[1] for sign in (1, -1))
        total = array_summary(array)[1] or 1
        digits = 9 if array.itemsize > 4 else 3
        return array.shape, f"{total:.{digits}g}", [round(size / total, digits) for size in sizes]
    return array.shape, _digest(
        [v for v in array.flat if isinstance(v, str | Number)]
        if array.dtype.hasobject
        else array.tobytes()
    )


def _digest(value: Any) -> str:
    data = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(data).hexdigest()[:16]
