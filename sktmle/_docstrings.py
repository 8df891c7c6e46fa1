"""Lets classes share the parts of their docstrings that they have in common."""

from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def fill_doc(**parts: str) -> Callable[[Class], Class]:
    """Replace each ``{name}`` in a class's docstring with its text."""

    def decorate(cls: Class) -> Class:
        doc = cleandoc(cls.__doc__ or "")
        for name, text in parts.items():
            doc = doc.replace(f"{{{name}}}", cleandoc(text))
        cls.__doc__ = doc
        return cls

    return decorate
