"""Which of `DECOptimizer`'s three modes takes a step. `choose` alone decides, and says why."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy

from ...budgets import kept, row_length
from ...checks import check_choice
from ..params.groups import Group, is_dense, slack, structure_of
from ..params.shards import is_dtensor
from ..runtime.closures import Closure

MODES = ("auto", "linear", "network", "closure")

# The linear mode factorises a Hessian on the free weights, which are the nonzeros and the dense
# parameters, and keeps a few hundred vectors as long as all the weights. Higher limits would give
# more models its better supports, but at these a step already takes up to about a second, and
# the state some hundreds of megabytes. `mode="linear"` has no limit.
MAX_FREE, MAX_WEIGHTS = 2500, 1 << 17

# What a run has found out, with the values that it starts from. The first group holds them.
FINDINGS: Group = {
    "running": None,  # the mode of the last step
    "reason": None,  # why it was chosen
    "on_batches": False,  # whether the closure has been seen to change its data between steps
    "not_linear": None,  # why the linear mode has given up, if it has
}


class Choice(NamedTuple):
    mode: str
    reason: str


def choose(groups: Sequence[Group], closure: Closure | None) -> Choice:
    """The mode that was asked for; or else closure, linear or network, the first that can serve."""
    first = groups[0]
    if first["mode"] != "auto":
        return Choice(first["mode"], f"mode={first['mode']!r} was given")
    once = ""
    if closure is not None:
        if first["curvature"] == "closure":
            return Choice("closure", "curvature='closure' was given")
        if (cause := _why_not_closure(groups, closure)) is None:
            return Choice("closure", "step() was given a closure")
        once = f"; the closure is called once a step, because {cause}"
    if cause := _why_not_linear(groups):
        return Choice("network", cause + once)
    return Choice("linear", f"the parameters could be those of a small linear model{once}")


def _why_not_closure(groups: Sequence[Group], closure: Closure) -> str | None:
    if groups[0]["curvature"] == "history":
        return "curvature='history' was given"
    if closure.is_lightnings:
        return "it is Lightning's"
    if any(map(structure_of, groups)):
        return "the budget has a structure"
    if groups[0]["on_batches"]:
        return "it sees another batch at each step"
    return None


def _why_not_linear(groups: Sequence[Group]) -> str | None:
    if not all(group["explore"] for group in groups):
        return "explore=False was given"
    params = [p for group in groups for p in _trained(group)]
    tables = [p for p in params if p.dim() > 1]
    # Layers with one output each may be the parts of one linear model. Any others form a network.
    if len(tables) > 1 and any(sum(size > 1 for size in p.shape) > 1 for p in tables):
        return "the parameters hold more than one layer's weights"
    if cause := _beyond_linear(groups) or groups[0]["not_linear"]:
        return cause
    if all(is_dense(group) or not _trained(group) for group in groups):
        return "no parameter with a budget is being trained"
    if sum(p.numel() for p in params) > MAX_WEIGHTS:
        return f"there are more than {MAX_WEIGHTS:,} weights"
    if any(slack(group) and not is_dense(group) for group in groups):
        return "the ramp is still tightening the budget"
    if sum(map(_free_weights, groups)) > MAX_FREE:
        return f"more than {MAX_FREE:,} weights may be nonzero"
    return None


def _beyond_linear(groups: Sequence[Group]) -> str | None:
    """What the linear mode cannot do even when it is asked for."""
    if any(map(structure_of, groups)):
        return "the budget has a structure"
    if any(is_dtensor(p) for group in groups for p in group["params"]):
        return "the weights are sharded, as by FSDP2"
    return None


def _trained(group: Group) -> list[Tensor]:
    return [
        p for p in group["params"] if (p.requires_grad or p.grad is not None) and not is_lazy(p)
    ]


def _free_weights(group: Group) -> int:
    """The nonzeros that the budget allows. Under a penalty, those that there are."""
    params = _trained(group)
    if group["lam"]:
        return sum(int(p.count_nonzero()) for p in params)
    if group["pattern"]:
        return sum(p.numel() for p in params) // group["pattern"][1] * group["pattern"][0]
    if group["scope"] == "global":
        return kept(group, sum(p.numel() for p in params))
    lengths = [row_length(p.shape) if group["scope"] == "row" else p.numel() for p in params]
    return sum(p.numel() // n * kept(group, n) for p, n in zip(params, lengths, strict=True) if n)


def check_request(group: Group, groups: Sequence[Group]) -> None:
    """Refuse a `mode` that cannot serve, or that the older `curvature` or `explore` contradicts."""
    mode, curvature, explore = group["mode"], group["curvature"], group["explore"]
    check_choice("mode", mode, MODES)
    check_choice("curvature", curvature, ("auto", "closure", "history"))
    if not isinstance(explore, bool):
        raise TypeError(f"explore must be True or False, but it is {explore!r}.")
    for name in ("mode", "curvature"):
        if len({other[name] for other in groups}) > 1:
            raise ValueError(f"{name} must be the same in all groups, as they step together.")
    if mode != "auto" and curvature == ("history" if mode == "closure" else "closure"):
        raise ValueError(f"mode={mode!r} contradicts curvature={curvature!r}. Give only mode.")
    if mode == "linear" and not explore:
        raise ValueError("mode='linear' contradicts explore=False. Give only mode.")
    if mode == "linear" and (cause := _beyond_linear([group])):
        raise ValueError(f"mode='linear' cannot serve, because {cause}. Use mode='network'.")
    if "closure" in (mode, curvature) and structure_of(group):
        asked = "mode" if mode == "closure" else "curvature"
        raise ValueError(f"structure needs mode='network', not {asked}='closure'.")
