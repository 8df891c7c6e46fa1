"""Lets classes and methods share the parts of their docstrings that they have in common."""

import re
from collections.abc import Callable
from inspect import cleandoc
from textwrap import indent
from typing import TypeVar

Documented = TypeVar("Documented")


def fill_doc(**parts: str) -> Callable[[Documented], Documented]:
    """Replace each line of a docstring that holds just ``{name}`` with its text."""

    def filled(line: re.Match[str]) -> str:
        return indent(cleandoc(parts[line[2]]), line[1]) if line[2] in parts else line[0]

    def decorate(target: Documented) -> Documented:
        target.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", filled, cleandoc(target.__doc__ or ""))
        return target

    return decorate
