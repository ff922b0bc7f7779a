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

import numpy as np
import torch
from torch import Tensor

from ..kernels.common import MEAN_DECAY, SQUARE_DECAY, TINY, History, wide_dtype
from ..ranks import top_mask, total
from .units import Unit
from .working_sets import block_limit, working_sets

SKETCH = tuple(f"sketch{i}" for i in range(6))
DENSE_BUFFERS = ("exp_avg", "exp_avg_sq")
SPARSE_BUFFERS = ("shadow", "last_grad", "jump", *SKETCH)

_SECANT_DECAY = 0.98
# Six rows give noisy correlations. Cubing keeps the strong ones, and the matrix positive
# semidefinite; this factor keeps exchanges from exploiting what noise remains.
_TRUST = 0.15
# Shadows start at 1/_PULL times the Newton step, which explores, and tend to 1 times it.
_PULL, _PULL_STEPS = 0.25, 4000
_LEAK = (1e-3, 0.5)  # least and greatest decay of a shadow in one step
_FLOOR = 1e-6  # Adam's ε, relative to the typical gradient so that the loss's scale is irrelevant


def history_step(unit: Unit, rng: np.random.Generator, go: Tensor) -> None:
    """Take the step if `go`, a flag on the device, is true."""
    step = min(state["step"] for state in unit.states)
    rate, correction = unit.lr / (1 - MEAN_DECAY**step), (1 - SQUARE_DECAY**step) ** -0.5
    if unit.dense or unit.keep == 0:
        _adam_step(unit, rate, correction, go)
        return
    # The secant's two sums, and the typical gradient, all as of the step before.
    learned = unit.states[0]["secant"]
    kappa = (learned[0] / learned[1]).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    pull = 1.0 if unit.lam else _PULL + (1 - _PULL) * step / (step + _PULL_STEPS)
    leak, floor = (unit.lr * pull * kappa).clamp(*_LEAK), _FLOOR * learned[2] + TINY
    keys = ("shadow", *DENSE_BUFFERS, "last_grad", "jump", SKETCH[step % len(SKETCH)])
    w = unit.weights()
    rows = (unit.gradient(), w, *map(unit.read, keys), torch.empty_like(w))
    h = History(*(tensor.view(-1) for tensor in rows))
    numbers = (rate, leak, floor, correction, float(rng.choice([-1, 1])), go)
    settings = torch.stack(
        [x.to(w.dtype) if isinstance(x, Tensor) else w.new_full((), x) for x in numbers]
    )
    sums = (
        unit.kernels.shadow_step(h, settings)
        if w.numel()
        else learned.new_zeros(4, dtype=wide_dtype(w.device))
    )
    held = sums[3].clone()
    rise_and_run, typical = total(sums, unit.shards)[:2], sums[2:3] * correction
    secant = torch.where(sums[1] > 0, _SECANT_DECAY * learned[:2] + rise_and_run, learned[:2])
    fresh = torch.cat([secant, typical / sum(p.numel() for p in unit.params)])
    if not unit.lam:
        _meet_budget(unit, h, held, go)
    if w.numel():
        blocks = working_sets(unit, h.merit.view(unit.shape), unit.group["k"], block_limit(unit))
        scale = correction * h.square[blocks].sqrt() + floor
        if unit.lam:
            # Until a secant has measured it, the curvature is the one that an Adam step assumes.
            scale = scale * torch.where(kappa > 0, kappa, 1 / max(unit.lr, TINY)) / unit.lam
        sketch = [h.sketch if key == keys[-1] else unit.read(key).view(-1) for key in SKETCH]
        _exchange(unit, h, blocks, scale.sqrt(), sketch if step > 2 * len(SKETCH) else None, go)
    learned.copy_(torch.where(go, fresh, learned))
    for key, tensor in zip(keys, h[2:-1], strict=True):
        unit.write(key, tensor)
    unit.store(w)


def _adam_step(unit: Unit, rate: float, correction: float, go: Tensor) -> None:
    gradient, w = unit.gradient().where(go, 0), unit.weights()
    share = go.to(w.dtype)
    mean = unit.read("exp_avg").lerp_(gradient, share * (1 - MEAN_DECAY))
    square = unit.read("exp_avg_sq").lerp_(gradient.square_(), share * (1 - SQUARE_DECAY))
    unit.write("exp_avg", mean)
    unit.write("exp_avg_sq", square)
    scale = square.sqrt().mul_(correction)
    typical = total(scale.sum(), unit.shards) / sum(p.numel() for p in unit.params)
    w.addcdiv_(mean * share, scale.add_(_FLOOR * typical + TINY), value=-rate)
    unit.store(w if unit.keep else w.mul_(1 - share))


def _meet_budget(unit: Unit, h: History, held: Tensor, go: Tensor) -> None:
    """Fill or trim the support to the budget, by merit, with its members ranked first.

    Shards first divide the budget by their shares of the best merits overall.
    """
    merit, keep = h.merit.view(unit.shape), unit.keep
    if unit.split:
        keep = int(top_mask(h.merit, keep, unit.sizes, unit.shards).sum())
    full = unit.device.type == "cpu" and held == keep * len(merit)  # a GPU would have to be asked
    if full and (len(merit) == 1 or ((merit < 0).sum(1) == keep).all()):
        return
    if 0 < keep < merit.shape[1] and len(merit):
        # Read as floats, these integers order by membership and then by merit, and are never NaN.
        rank = merit.float().view(torch.int32).bitwise_right_shift(2).bitwise_and_((1 << 30) - 1)
        ranked = rank.view(torch.float32)
        unit.kernels.hard_threshold(ranked, keep, ranked)
        inside = rank.view(-1) != 0
    else:
        inside = torch.full_like(h.merit, keep > 0, dtype=torch.bool)
    h.merit.abs_().mul_(torch.where(inside, -1, 1))
    h.weight.copy_(torch.where(go, torch.where(inside, h.shadow, 0), h.weight))


def _exchange(
    unit: Unit, h: History, blocks: Tensor, root: Tensor, sketch: list[Tensor] | None, go: Tensor
) -> None:
    """Solve each block's model, in the coordinates where its diagonal is 1."""
    wide, k = wide_dtype(unit.device), blocks.shape[1]
    Q = root.new_zeros(len(blocks), k, k, dtype=wide)
    if sketch is not None:
        rows = torch.stack([row[blocks] for row in sketch], 2).to(wide)
        rows = torch.nn.functional.normalize(rows, dim=2, eps=TINY)
        Q = (rows @ rows.mT).pow_(3).mul_(_TRUST)
    Q.diagonal(dim1=1, dim2=2).fill_(1)
    w, shadow, root = h.weight[blocks], h.shadow[blocks], root.to(wide)
    held, x = w != 0, shadow * root
    # Members are at rest, and the gradient on an outsider points to its shadow.
    c = (Q @ (x * held)[..., None])[..., 0] + x * ~held
    room = torch.full_like(blocks[:, 0], k) if unit.lam else held.sum(1)
    z = unit.kernels.best_support(Q, c, room, float(bool(unit.lam)), 1e-12)
    chosen = z != 0
    moved = (chosen != held) & go
    if not unit.lam:  # a member too small to register must not leave its place empty
        moved &= (chosen.sum(1) == room)[:, None]
    changed = moved.any(1, keepdim=True)
    after = (torch.where(chosen, z, c - (Q @ z[..., None])[..., 0]) / root).to(w.dtype)
    weight = torch.where(chosen, after, 0)
    h.shadow[blocks] = torch.where(changed, after, shadow)
    h.weight[blocks] = torch.where(changed, weight, w)
    h.jump[blocks] = torch.where(moved, weight - w, h.jump[blocks])
