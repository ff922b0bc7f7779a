"""DEC's step without a closure, on curvature learned from the history of gradients.

The model of the Hessian is κ·D^½·C·D^½:

- D is the running root mean square of each gradient, as in Adam;
- C holds the correlations between gradients' changes, read from a small random sketch of them;
- κ gives it the loss's units. An exchange moves a few weights far, so the next change in their
  gradients is a secant that measures it.

Weights on the support take an Adam step. Every other weight has a shadow, which takes the same
step against the pull of the model's curvature. It settles at a multiple of the Newton step, so it
averages away the noise of mini-batches, and is as large as the weight would be if it entered.
`best_support` then decides, block by block, who leaves and who enters.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.common import TINY, Blocks, History, wide_dtype
from ..ranks import top_mask, total
from .flat import is_plain, join_state, spread
from .packs import Pack, Stack
from .working_sets import block_limit, round_length, working_sets

SKETCH = tuple(f"sketch{i}" for i in range(6))
DENSE_BUFFERS = ("exp_avg", "exp_avg_sq")
SPARSE_BUFFERS = ("shadow", "last_grad", "jump", *SKETCH)

_SECANT_DECAY = 0.98
# Shadows start at 1/_PULL times the Newton step, which explores, and tend to 1 times it.
_PULL, _PULL_STEPS = 0.25, 4000
_LEAK = (1e-3, 0.5)  # least and greatest decay of a shadow in one step
_FLOOR = 1e-6  # Adam's ε, relative to the typical gradient so that the loss's scale is irrelevant


def history_step(pack: Pack, rng: np.random.Generator, go: Tensor) -> None:
    """Take the step if `go`, a flag on the device, is true."""
    unit, lr, (beta1, beta2) = pack.unit, pack.unit.lr, pack.group["betas"]
    step = min(state["step"] for state in unit.states)
    rate, correction = lr / (1 - beta1**step), (1 - beta2**step) ** -0.5
    if unit.dense or unit.keep == 0:
        _adam_step(pack, rate, correction, go)
        return
    # For each unit, the secant's two sums and the typical gradient, as of the step before.
    leaders = [member.states[0] for member in pack.units]
    learned = join_state(leaders, "secant", pack.everyone).view(-1, 3)
    kappa = (learned[:, 0] / learned[:, 1]).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    pull = 1.0 if unit.lam else _PULL + (1 - _PULL) * step / (step + _PULL_STEPS)
    leak, floor = (lr * pull * kappa).clamp(*_LEAK), _FLOOR * learned[:, 2] + TINY
    # A round's first step exchanges weights, and its second measures what that did.
    rounds, turn = divmod(step - 1, round_length(unit))
    compared = rounds * min(round_length(unit), 2) + min(turn + 1, 2)
    keys = ("shadow", *DENSE_BUFFERS, "last_grad", "jump", SKETCH[compared % len(SKETCH)])
    vectors = [pack.read(key) for key in keys]
    vectors.append(torch.empty_like(vectors[0]))
    sign, shrink = 2.0 * rng.integers(2) - 1, 1 - lr * pack.group["weight_decay"]
    numbers = (rate, correction, sign, go, 1 - beta1, 1 - beta2, shrink, float(turn < 2))
    settings, own = _as_vector(numbers, vectors[0]), torch.stack([leak, floor], 1)
    w, sums = _move_shadows(pack, vectors, settings, own.to(settings.dtype))
    counts = sums[:, 3].tolist() if pack.device.type == "cpu" else None  # a GPU would make us wait
    short = [
        stack for stack in pack.stacks if not (unit.lam or _is_full(stack, vectors[-1], counts))
    ]
    if short or not turn:
        w = pack.weights() if w is None else w
        h = History(w, w, *vectors)  # the gradient is not needed again
        for stack in short:
            _meet_budget(stack, h, go)
        if not turn and w.numel():
            known = SKETCH if compared > 2 * len(SKETCH) else ()
            sketch = [h.sketch if key == keys[-1] else pack.read(key) for key in known]
            _exchange(pack, h, sketch, (correction, floor, kappa), go)
    total(sums, unit.shards)
    secant = _SECANT_DECAY * learned[:, :2] + sums[:, :2]
    typical = sums[:, 2:3] * correction / _whole_sizes(pack)[:, None]
    fresh = torch.cat([secant.where(sums[:, 1:2] > 0, learned[:, :2]), typical], 1)
    spread(learned.copy_(fresh.where(go, learned)), [state["secant"] for state in leaders])
    for key, vector in zip(keys, vectors, strict=False):
        pack.write(key, vector)
    if w is not None:
        pack.store(w)


def _as_vector(numbers: tuple[Any, ...], like: Tensor) -> Tensor:
    """Copying numbers to a GPU would wait for it, so there they are filled in one by one."""
    if like.device.type == "cpu":
        return like.new_tensor([float(x) for x in numbers])
    return torch.stack(
        [x.to(like.dtype) if isinstance(x, Tensor) else like.new_full((), x) for x in numbers]
    )


def _move_shadows(
    pack: Pack, vectors: list[Tensor], settings: Tensor, own: Tensor
) -> tuple[Tensor | None, Tensor]:
    """Returns the new weights, or None if they are in the parameters, and each unit's sums."""
    kernels, grads = pack.unit.kernels, [p.grad for p in pack.params]
    # A CPU would spend a third of the step on joining and parting the parameters.
    if hasattr(kernels, "shadow_step_apart") and all(
        is_plain(t, settings.dtype) for t in (*pack.params, *grads)
    ):
        one_unit = len(own) < len(grads)
        each = own.repeat(len(grads), 1) if one_unit else own
        sums = kernels.shadow_step_apart(grads, pack.params, vectors, settings, each)
        torch.autograd.graph.increment_version(pack.params)
        return None, sums.sum(0, keepdim=True) if one_unit else sums
    w = pack.weights()
    if not w.numel():  # an empty shard
        return w, own.new_zeros(1, 4, dtype=wide_dtype(w.device))
    sizes = tuple(unit.size for unit in pack.units)
    return w, kernels.shadow_step(History(pack.gradient(), w, *vectors), settings, own, sizes)


def _exchange(
    pack: Pack, h: History, sketch: list[Tensor], scales: tuple[float, Tensor, Tensor], go: Tensor
) -> None:
    """Choose blocks in every stack, and solve those of one size together."""
    unit, (correction, floor, kappa) = pack.unit, scales
    by_size: dict[int, list[Tensor]] = {}
    for stack in pack.stacks:
        limit = stack.number * block_limit(stack.unit)
        members = working_sets(stack.unit, stack.rows(h.merit), pack.group["k"], limit)
        by_size.setdefault(members.shape[1], []).append(members.add_(stack.offset))
    factor = torch.ones_like(kappa)
    if unit.lam:
        # Until a secant has measured it, the curvature is the one that an Adam step assumes.
        factor = torch.where(kappa > 0, kappa, 1 / max(unit.lr, TINY)) / unit.lam
    for members in map(torch.cat, by_size.values()):
        owner = torch.bucketize(members[:, 0].clone(), _whole_sizes(pack).cumsum(0), right=True)
        blocks = Blocks(members, correction, floor[owner], factor[owner])
        unit.kernels.trade(h, blocks, sketch, bool(unit.lam), go)


def _whole_sizes(pack: Pack) -> Tensor:
    return _on_device(tuple(unit.whole_size for unit in pack.units), pack.device)


@lru_cache(maxsize=1024)
def _on_device(sizes: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(sizes, device=device)


def _adam_step(pack: Pack, rate: float, correction: float, go: Tensor) -> None:
    unit, (beta1, beta2) = pack.unit, pack.group["betas"]
    gradient, w = pack.gradient().where(go, 0), pack.weights()
    share = go.to(w.dtype)
    mean = pack.read("exp_avg").lerp_(gradient, share * (1 - beta1))
    square = pack.read("exp_avg_sq").lerp_(gradient.square_(), share * (1 - beta2))
    pack.write("exp_avg", mean)
    pack.write("exp_avg_sq", square)
    scale = torch.sqrt(square, out=gradient).mul_(correction)
    typical = total(scale.sum(), unit.shards) / sum(member.whole_size for member in pack.units)
    if pack.group["weight_decay"]:
        w.mul_(1 - share * (unit.lr * pack.group["weight_decay"]))
    w.addcdiv_(mean * share, scale.add_(_FLOOR * typical + TINY), value=-rate)
    pack.store(w if unit.keep else w.mul_(1 - share))


def _is_full(stack: Stack, merit: Tensor, counts: list[float] | None) -> bool:
    """Whether the host knows that each row has exactly its budget. `counts` is for each unit."""
    unit, rows = stack.unit, stack.unit.shape[0]
    if counts is None or unit.split:
        return False
    if set(counts[stack.first : stack.first + stack.number]) != {unit.keep * rows}:
        return False
    return rows == 1 or bool(((stack.rows(merit) < 0).sum(1) == unit.keep).all())


def _meet_budget(stack: Stack, h: History, go: Tensor) -> None:
    """Fill or trim the support to the budget, by merit, with its members ranked first.

    Shards first divide the budget by their shares of the best merits overall.
    """
    unit, merit, keep = stack.unit, stack.rows(h.merit), stack.unit.keep
    if unit.split:
        keep = int(top_mask(h.merit, keep, unit.sizes, unit.shards).sum())
    if 0 < keep < merit.shape[1] and len(merit):
        # Read as floats, these integers order by membership and then by merit, and are never NaN.
        rank = merit.float().view(torch.int32).bitwise_right_shift(2).bitwise_and_((1 << 30) - 1)
        ranked = rank.view(torch.float32)
        unit.kernels.hard_threshold(ranked, keep, ranked)
        inside = rank != 0
    else:
        inside = torch.full_like(merit, keep > 0, dtype=torch.bool)
    merit.abs_().mul_(torch.where(inside, -1, 1))
    weight = stack.rows(h.weight)
    weight.copy_(torch.where(go, torch.where(inside, stack.rows(h.shadow), 0), weight))
