"""Nested tuples, lists and dicts, whose leaves are everything else in them."""

from collections.abc import Callable
from typing import Any


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """A new tree, with `function` applied to each leaf."""
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(mapped(function, x) for x in tree))
    if type(tree) in (tuple, list):
        return type(tree)(mapped(function, x) for x in tree)
    if type(tree) is dict:
        return {key: mapped(function, x) for key, x in tree.items()}
    return function(tree)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, tree)
    return found
