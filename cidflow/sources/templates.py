"""Text with names in braces: the arguments of a command, and the pattern of a tree of files."""

import re
from collections.abc import Mapping
from typing import Any

from cidflow.core.errors import InputError, unknown

PLACEHOLDER = re.compile(r"\{\{([^\W\d]\w*)\}\}|(\$?)\{([^\W\d]\w*)(?::([0-9.+]*[defg]))?\}")


def names_in_template(text: str) -> list[str]:
    return [match[3] for match in PLACEHOLDER.finditer(text) if match[3]]


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Other braces stay, as does a shell's ``${NAME}``. Values are never looked into.

    >>> filled("{a} {b:.2f} {{a}} ${HOME} {'a': 1}", {"a": 1e3, "b": 0.5})
    "1000 0.50 {a} ${HOME} {'a': 1}"
    """

    def fill(match: re.Match[str]) -> str:
        escaped, dollar, name, form = match.groups()
        if escaped:
            return f"{{{escaped}}}"
        if name not in values:
            if dollar:
                return match[0]
            raise InputError(f"{unknown('name', name, values)} (write {{{match[0]}}} for braces)")
        value = plain_number(values[name])
        try:
            return dollar + (format(value, form) if form else _text(value))
        except ValueError:
            raise InputError(f"{match[0]} cannot show {value!r}") from None

    return PLACEHOLDER.sub(fill, text)


def plain_number(value: Any) -> Any:
    """A whole float as an int, so that it is written, and names a model, as one."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    return int(value) if whole else value


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
