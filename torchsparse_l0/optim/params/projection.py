"""Putting weights onto an optimizer's final budgets, outside a step."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from .flat import States
from .groups import Group, is_dense
from .shards import local
from .units import beside_frozen, units_of


def counterparts(groups: Sequence[Group], copy: Any, source: Any) -> dict[Tensor, Tensor]:
    """For each parameter of `source`, the one in the same place in `copy`."""
    if copy is None or source is None:
        raise TypeError("Pass both the copy and its source, as in opt.project(ema, source=model).")
    ours, theirs = (list(x.parameters() if isinstance(x, nn.Module) else x) for x in (source, copy))
    if [p.shape for p in ours] != [p.shape for p in theirs]:
        raise ValueError(
            f"The copy's {len(theirs)} parameters do not have the shapes of the source's "
            f"{len(ours)}, in their order."
        )
    pairs = dict(zip(ours, theirs, strict=True))
    if any(p not in pairs for group in groups if not is_dense(group) for p in group["params"]):
        raise ValueError("source lacks some of the parameters that this optimizer keeps sparse.")
    return pairs


def project(groups: Sequence[Group], targets: Mapping[Tensor, Tensor], states: States) -> None:
    """Apply each parameter's budget to its target. `states` has the optimizer's own parameters.

    A price has no projection, so there a target takes its parameter's zeros. A frozen parameter's
    target does too.
    """
    own = {target: states.get(target, {}) for target in targets.values()}
    for group in (group for group in groups if not is_dense(group)):
        for p in group["params"]:
            if targets[p] is not p and (group["lam"] is not None or not p.requires_grad):
                local(targets[p]).masked_fill_(local(p).to(targets[p].device) == 0, 0)
        free = {targets[p] for p in group["params"] if p.requires_grad}
        counted = [targets[p] for p in group["params"] if p.requires_grad or states.get(p)]
        for whole in units_of(counted, {**group, "ramp": 0}, own):
            unit = beside_frozen(whole, [p for p in whole.params if p in free])
            if unit is not None:
                unit.project()
