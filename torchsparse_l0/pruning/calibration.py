"""Running calibration batches through a model, to see what its linear layers receive."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.common import wide_dtype

_PADDING_MASKS = ("src_key_padding_mask", "key_padding_mask")


class _SeenEnough(BaseException):
    """Ends a forward pass early. A model's own `except Exception` does not catch it."""


def _moved(value: Any, device: torch.device) -> Any:
    return value.to(device) if isinstance(value, Tensor) else value


class Calibration:
    def __init__(
        self, model: nn.Module, batches: Iterable[Any], forward: Callable[..., Any] | None
    ) -> None:
        self.model, self.forward = model, forward
        single = isinstance(batches, Tensor | Mapping)
        self.batches = [batches] if single else list(batches)
        if not self.batches:
            raise ValueError("batches is empty; pruning needs at least one batch of inputs.")
        self.device = next(model.parameters()).device
        parameters = inspect.signature(model.forward).parameters.values()
        self._positional = [
            p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self._variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
        self._calls: list[Counter[nn.Module]] = []
        self._mask: Tensor | None = None

    def _run(self, batch: Any) -> None:
        """A mapping gives keywords. A tuple gives as many arguments as `forward` takes."""
        args, keywords = [], {}
        if isinstance(batch, Mapping):
            keywords = {key: _moved(value, self.device) for key, value in batch.items()}
        else:
            args = [
                _moved(x, self.device)
                for x in (batch if isinstance(batch, tuple | list) else [batch])
            ]
            args = args if self._variadic else args[: len(self._positional)]
        named = dict(zip(self._positional, args, strict=False)) | keywords
        masks = [named[key] == 0 for key in _PADDING_MASKS if isinstance(named.get(key), Tensor)]
        if isinstance(named.get("attention_mask"), Tensor):
            masks = [named["attention_mask"] != 0]
        self._mask = masks[0] if masks and masks[0].dim() == 2 else None
        with suppress(_SeenEnough):
            if self.forward is None:
                self.model(*args, **keywords)
            else:
                self.forward(self.model, batch)

    def _rows(self, x: Tensor) -> Tensor:
        """One row per token that is not padding."""
        if x.is_nested:
            return torch.cat(x.unbind())
        mask = self._mask
        if mask is not None and x.dim() == 2 and len(x) == mask.numel():
            mask = mask.flatten()
        elif mask is not None and (x.dim() < 3 or x.shape[:2] != mask.shape):
            mask = mask.T if x.dim() > 2 and x.shape[:2] == mask.T.shape else None
        return (x if mask is None else x[mask.to(x.device)]).reshape(-1, x.shape[-1])

    def _watch(
        self, layers: Iterable[nn.Module], visit: Callable[[nn.Module, Tensor], None]
    ) -> ExitStack:
        def hook(layer: nn.Module, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
            visit(layer, args[0] if args else next(iter(keywords.values())))

        stack = ExitStack()
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        return stack

    def trace(self, names: Mapping[nn.Module, str]) -> list[list[nn.Module]]:
        """The layers that the batches reach, in order, grouped where they take the same tensor."""
        stages: list[list[nn.Module]] = []
        seen: set[nn.Module] = set()
        latest: list[Any] = [None]

        def visit(layer: nn.Module, x: Tensor) -> None:
            if not self._rows(x).isfinite().all():
                raise ValueError(
                    f"Batch {len(self._calls) - 1} gives layer {names[layer]!r} a non-finite input."
                )
            self._calls[-1][layer] += 1
            if layer not in seen:
                seen.add(layer)
                if x is not latest[0]:
                    stages.append([])
                stages[-1].append(layer)
                latest[0] = x

        with self._watch(names, visit):
            for batch in self.batches:
                self._calls.append(Counter())
                self._run(batch)
        return stages

    def grams(self, layers: Sequence[nn.Linear]) -> dict[nn.Module, Tensor]:
        """XᵀX of each layer's inputs. A batch runs only as far as its last call of one of them."""
        grams: dict[nn.Module, Tensor] = {
            layer: layer.weight.new_zeros(
                [layer.weight.shape[1]] * 2, dtype=wide_dtype(layer.weight.device)
            )
            for layer in layers
        }
        left, latest = 0, (None, 0)

        def visit(layer: nn.Module, x: Tensor) -> None:
            nonlocal left, latest
            if x is not latest[0]:
                rows = self._rows(x).to(torch.promote_types(x.dtype, torch.float32))
                with torch.autocast(x.device.type, enabled=False):
                    latest = (x, rows.T @ rows)  # type: ignore[assignment]
            grams[layer] += latest[1]
            left -= 1
            if left == 0:
                raise _SeenEnough

        with self._watch(layers, visit):
            for batch, calls in zip(self.batches, self._calls, strict=True):
                # Where routing depends on the data, pruning may change the calls: run to the end.
                steady = all(
                    other[layer] == calls[layer] > 0 for other in self._calls for layer in layers
                )
                left, latest = sum(calls[layer] for layer in layers) if steady else -1, (None, 0)
                self._run(batch)
        return grams
