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

from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ...kernels.common import (
    SKETCH_ROWS,
    Blocks,
    History,
    Layout,
    Moments,
    Settings,
    stacks_of,
    uploaded,
    wide_dtype,
)
from ...ranks import top_mask, total
from ..params.flat import is_plain, join_state, spread, state_dtype
from ..params.packs import Pack
from .slices import trade_slices
from .working_sets import block_limit, round_length, working_sets

SKETCH = tuple(f"sketch{i}" for i in range(SKETCH_ROWS))
DENSE_BUFFERS = ("exp_avg", "exp_avg_sq")
SPARSE_BUFFERS = ("shadow", "last_grad", "jump", *SKETCH)

# Shadows start at 1/_PULL times the Newton step, which explores, and tend to 1 times it.
_PULL, _PULL_STEPS = 0.25, 4000


def history_step(pack: Pack, rng: np.random.Generator, go: Tensor) -> None:
    """Take the step if `go`, a flag on the device, is true."""
    unit, lr, (beta1, beta2) = pack.unit, pack.unit.rate, pack.group["betas"]
    step, is_adams = min(state["step"] for state in unit.states), unit.dense or unit.keep == 0
    # A round's first step exchanges weights, and its second measures what that did.
    rounds, turn = divmod(step - 1, round_length(unit))
    numbers = Settings(
        rate=lr / (1 - beta1**step),
        correction=(1 - beta2**step) ** -0.5,
        sign=0.0 if is_adams else 2.0 * rng.integers(2) - 1,
        mean_share=1 - beta1,
        square_share=1 - beta2,
        shrink=1 - lr * pack.group["weight_decay"],
        compare=float(turn < 2),
        pull=1.0 if unit.lam else _PULL + (1 - _PULL) * step / (step + _PULL_STEPS),
        lr=lr,
        lam=unit.lam,
    )
    settings, kernels = _as_vector(numbers, pack), unit.kernels
    if is_adams:
        _adam_step(pack, settings, go)
        return
    # For each unit, the secant's two sums and the typical gradient, as of the step before.
    leaders = [member.states[0] for member in pack.units]
    learned = join_state(leaders, "secant", pack.everyone).view(-1, 3)
    own = kernels.shadow_rates(learned, settings, bool(unit.lam))
    compared = rounds * min(round_length(unit), 2) + min(turn + 1, 2)
    keys = ("shadow", *DENSE_BUFFERS, "last_grad", "jump", SKETCH[compared % len(SKETCH)])
    vectors = [pack.read(key) for key in keys]
    vectors.append(torch.empty_like(vectors[0]))
    w, sums = _move_shadows(pack, vectors, settings, go, own)
    is_short = not (unit.lam or unit.structure or _is_full(pack, vectors[-1], sums[:, 3]))
    if unit.structure:
        w = pack.weights() if w is None else w
        trade_slices(unit, History(w, w, *vectors), own[0, 2], not turn, go)
    elif is_short or not turn:
        w = pack.weights() if w is None else w
        h = History(w, w, *vectors)  # the gradient is not needed again
        if is_short:
            kernels.meet_budget(h, _own_budgets(pack, h.merit), go)
        if not turn and w.numel():
            known = SKETCH if compared > 2 * len(SKETCH) else ()
            sketch = [h.sketch if key == keys[-1] else pack.read(key) for key in known]
            limits = [sum(map(block_limit, stack.units)) for stack in pack.stacks]
            for members in working_sets(pack.stacks, limits, h.merit, pack.group["k"]):
                blocks = Blocks(members, numbers.correction, own, _sizes(pack))
                kernels.trade(h, blocks, sketch, bool(unit.lam), go)
    whole_sizes = tuple(member.whole_size for member in pack.units)
    kernels.learn(learned, total(sums, unit.shards), settings, go, whole_sizes)
    spread(learned, [state["secant"] for state in leaders])
    for key, vector in zip(keys, vectors, strict=False):
        pack.write(key, vector)
    if w is not None:
        pack.store(w)


def _sizes(pack: Pack) -> tuple[int, ...]:
    return tuple(unit.size for unit in pack.units)


def _as_vector(numbers: Settings, pack: Pack) -> Tensor:
    """Those that follow a tensor `lr` are on the device already."""
    plain = [0.0 if isinstance(number, Tensor) else number for number in numbers]
    dtype = reduce(torch.promote_types, {state_dtype(p) for p in pack.params})
    vector = uploaded(torch.tensor(plain, dtype=dtype, device="cpu"), pack.device)
    for place, number in enumerate(numbers):
        if isinstance(number, Tensor):
            vector[place].copy_(number)
    return vector


def _move_shadows(
    pack: Pack, vectors: list[Tensor], settings: Tensor, go: Tensor, own: Tensor
) -> tuple[Tensor | None, Tensor]:
    """Returns the new weights, or None if they are in the parameters, and each unit's sums."""
    kernels, grads = pack.unit.kernels, [p.grad for p in pack.params]
    # A CPU would spend a third of the step on joining and parting the parameters.
    if hasattr(kernels, "shadow_step_apart") and all(
        is_plain(t, settings.dtype) for t in (*pack.params, *grads)
    ):
        one_unit = len(own) < len(grads)
        each = own.repeat(len(grads), 1) if one_unit else own
        sums = kernels.shadow_step_apart(grads, pack.params, vectors, settings, go, each)
        torch.autograd.graph.increment_version(pack.params)
        return None, sums.sum(0, keepdim=True) if one_unit else sums
    w = pack.weights()
    if not w.numel():  # an empty shard
        return w, own.new_zeros(1, 4, dtype=wide_dtype(w.device))
    h = History(pack.gradient(), w, *vectors)
    return w, kernels.shadow_step(h, settings, go, own, _sizes(pack))


def _adam_step(pack: Pack, settings: Tensor, go: Tensor) -> None:
    unit, whole_size = pack.unit, sum(member.whole_size for member in pack.units)
    m = Moments(pack.gradient(), pack.weights(), *map(pack.read, DENSE_BUFFERS))
    unit.kernels.adam_step(m, settings, go, partial(total, group=unit.shards), whole_size)
    for key, vector in zip(DENSE_BUFFERS, m[2:], strict=True):
        pack.write(key, vector)
    pack.store(m.weight if unit.keep else m.weight.mul_(~go))


def _is_full(pack: Pack, merit: Tensor, counts: Tensor) -> bool:
    """Whether the host knows that each row has exactly its budget. `counts` is for each unit."""
    if not merit.is_cpu or pack.unit.split:  # a GPU would make us wait
        return False
    if counts.tolist() != [unit.keep * unit.shape[0] for unit in pack.units]:
        return False
    if all(unit.shape[0] == 1 for unit in pack.units):
        return True
    stacks = zip(stacks_of(merit, pack.layout), pack.layout, strict=True)
    return all(((stack < 0).sum(1) == rows.keep).all() for stack, rows in stacks)


def _own_budgets(pack: Pack, merit: Tensor) -> Layout:
    """Shards divide a budget by their shares of the best merits overall."""
    unit = pack.unit
    if not unit.split:
        return pack.layout
    keep = int(top_mask(merit, unit.keep, unit.sizes, unit.shards).sum())
    return (pack.layout[0]._replace(keep=keep),)
