"""Recognising Lightning, which needs two things done differently. It is never imported."""

from typing import Any

_PACKAGES = ("lightning", "pytorch_lightning", "lightning_fabric")


def is_lightning(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] in _PACKAGES


def made_by_lightning(closure: Any) -> bool:
    """Such a closure runs hooks, logs metrics and accumulates gradients, so it must run once."""
    function = getattr(closure, "func", closure)
    owner = getattr(function, "__self__", function)
    modules = [kind.__module__ for kind in type(owner).__mro__]
    return any(map(is_lightning, [getattr(function, "__module__", ""), *modules]))
