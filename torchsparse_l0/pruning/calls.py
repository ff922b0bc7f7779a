"""Calls of modules: catching them, and making them again."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only


def tensors(value: Any) -> list[Tensor]:
    return [x for x in tree_leaves(value) if isinstance(x, Tensor)]


def moved(value: Any, device: torch.device | None) -> Any:
    if device is None or all(x.device == device for x in tensors(value)):
        return value
    return tree_map_only(Tensor, lambda x: x.to(device), value)


def main_output(output: Any) -> Tensor | None:
    """The logits, or else the first array of floats."""
    logits = (
        output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    )
    arrays = (x for x in tensors([logits, output]) if x.is_floating_point() and x.dim())
    return next(arrays, None)


def positional_names(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


@dataclass(frozen=True, eq=False)
class Call:
    module: nn.Module
    forward: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: dict[str, Any]

    @property
    def first(self) -> Tensor:
        return tensors([self.args, self.keywords])[0]

    def named(self, method: Callable[..., Any]) -> dict[str, Any]:
        """The arguments by their names in an unbound method, in its order."""
        names = positional_names(method)[1:]
        given = dict(zip(names, self.args, strict=False)) | self.keywords
        return {name: given[name] for name in names if name in given} | given

    def again(self) -> Any:
        return self.forward(*self.args, **self.keywords)

    def fresh(self, device: torch.device | None) -> "Call":
        """The call with copies of its activations, which the module may overwrite."""
        arguments = self.args, self.keywords
        floats = [x for x in tensors(arguments) if x.is_floating_point() and not x.is_nested]
        # One copy of each, since attention asks whether its query is its key.
        copies = {id(x): x.to(device, copy=True) for x in floats if x.shape == floats[0].shape}

        def placed(x: Tensor) -> Tensor:
            # Autograd cannot keep a tensor that was made in inference mode.
            return copies[id(x)] if id(x) in copies else x.to(device, copy=x.is_inference())

        args, keywords = _substituted(arguments, placed)
        return replace(self, args=args, keywords=keywords)


def _substituted(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Containers in which nothing changes stay the same objects, as blocks may share them."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) not in (tuple, list, dict):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [_substituted(x, change) for x in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)


@contextmanager
def intercepted(module: nn.Module, handle: Callable[[Call], Any]) -> Iterator[None]:
    """Hand the module's calls to `handle`, which returns their outputs. Hooks run as usual."""
    forward, own = module.forward, vars(module).get("forward")

    @wraps(forward)
    def gate(*args: Any, **keywords: Any) -> Any:
        return handle(Call(module, forward, args, keywords))

    vars(module)["forward"] = gate
    try:
        yield
    finally:
        if own is None:
            del vars(module)["forward"]
        else:
            vars(module)["forward"] = own
