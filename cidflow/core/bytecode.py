"""What a function does, in a form that comments, layout and the names of locals do not change."""

import dis
from collections.abc import Iterator
from types import CodeType
from typing import Any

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
