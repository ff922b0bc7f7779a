"""The search when every step sees another batch.

The noise in a batch's gradient has roughly the shape of the Hessian, so its covariance is a first
model. A round holds the weights for a while, to average their gradient. The averages at different
weights give the model its scale, and correct it in the directions that have been tried. The
weights change support only for a gain that stands out from the noise that remains.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .algebra import Factor, factorise, promise
from .space import MINI_BATCH, SAME, Memory, Point, Space, Steps, Unsuited

_WINDOW, _WINDOW_ENTRIES = 1024, 1 << 25  # gradients whose noise is kept: a count, and a size
_VISITS = 32  # averages that are kept
_LENGTHS = (12, 100)  # steps in a round, while moves are clear and once they are not
_REPEATS = 4  # gradients that must come again to show a cycle
_CYCLE_NOISE = 0.01  # share of its variance that a mean over whole cycles is taken to keep
_NEWCOMERS, _WALKS = 48, 4  # weights beside the support that a round's search has, and its walks
_SURE = 4.0  # standard errors by which the first change in the gradient must show
_MARGIN = 0.5  # standard errors by which a change of support must pay
_LEAST_BEND = 0.25  # share of the covariance's curvature below which no correction goes
_CLEAR = 3  # a clear move gains this many times what chance would
_DOUBT = 0.05  # share of its diagonal that is added to the covariance after a mistake
_SCALE_TRIES = 14
_RECENCY = 0.9  # weight of a secant over that of the next
_FAILURES, _WORSE = (
    10,
    2,
)  # more poor rounds than good ones end the search; what a mistake counts for
# The model's relative error; that of the quadratic form itself; the growth of noise with age.
_ERRORS, _BENDS, _AGEING = (0.05, 0.1, 0.2, 0.4), (0.003, 0.03, 0.15, 0.6), (1.0, 1.5, 4.0)


def start(w: Tensor, gradients: Tensor) -> Memory:
    """`points`, `means` and `variances` are the visits: weights, mean gradient, and its noise."""
    none = w.new_zeros(0, len(w))
    empty = {"noise": none.float(), "points": none, "means": none, "variances": w.new_zeros(0)}
    memory = empty | {
        "w": w,
        "length": _LENGTHS[0],
        "scale": 0.0,
        "failures": 0,
        "cycle": 0,
        "doubt": 0.0,
    }
    return _record(memory | {"mode": MINI_BATCH, "period": 1}, w, gradients)


def cycle(gradients: Tensor) -> int:
    """The number of steps after which these gradients repeat, or 0."""
    again = ((gradients - gradients[0]).norm(dim=1) <= SAME * gradients[0].norm()).nonzero()[1:, 0]
    for period in again[again <= len(gradients) - _REPEATS].tolist():
        later = gradients[period:]
        if (later - gradients[: len(later)]).norm() <= SAME * later.norm():
            return period
    return 0


def _record(memory: Memory, w: Tensor, gradients: Tensor) -> Memory:
    """Add a visit. Its variance is a multiple of the covariance of the stored noise."""
    period = memory["cycle"] or cycle(gradients)
    if period:
        memory, gradients = (
            memory | {"cycle": period},
            gradients[: len(gradients) // period * period],
        )
    mean, variance = gradients.mean(0), gradients.var(0)
    usual = memory["noise"].double().square().mean(0)
    live = usual > 0
    size = float((variance[live] / usual[live]).mean() if live.any() else variance.max())
    noise = memory["noise"]
    if size > 0:
        window = min(_WINDOW, _WINDOW_ENTRIES // len(w))
        noise = torch.cat([noise, ((gradients - mean) / size**0.5).float()])[-window:].clone()
    visit = {
        "points": w,
        "means": mean,
        "variances": mean.new_tensor(size / len(gradients) * (_CYCLE_NOISE if period else 1)),
    }
    return (
        memory | {"noise": noise} | {k: torch.cat([memory[k], x[None]]) for k, x in visit.items()}
    )


def _visit(
    space: Space,
    memory: Memory,
    w: Tensor,
    length: int,
    is_worse: Callable[[Memory], bool] | None = None,
) -> Steps[Memory]:
    """Stay at w for whole cycles, but leave soon if it is evidently a mistake."""
    w = space.rounded(w)
    gradients: list[Tensor] = []
    soon, length = (n + -n % (memory["cycle"] or 1) for n in (_LENGTHS[0], length))
    while len(gradients) < length:
        gradients.append((yield w))
        if not gradients[-1].isfinite().all():
            raise FloatingPointError
        if is_worse and len(gradients) == soon < length:
            early = _record(memory, w, torch.stack(gradients))
            if is_worse(early):
                return early
    return _record(memory, w, torch.stack(gradients))


class Shape:
    """The covariance of the noise, drawn toward its diagonal while the samples are few."""

    def __init__(self, memory: Memory, free: int) -> None:
        noise = memory["noise"]
        samples = min(len(noise), 2 * memory["cycle"] or len(noise))
        self.root = noise.double() / len(noise) ** 0.5
        self.extra = self.root.square().sum(0) * (
            min(max(free, 4) / samples, 2) ** 2 + memory["doubt"]
        )
        self.diagonal = self.root.square().sum(0) + self.extra

    def times(self, vectors: Tensor) -> Tensor:
        return vectors @ self.root.T @ self.root + vectors * self.extra

    def rows(self, index: Tensor) -> Tensor:
        rows = self.root[:, index].T @ self.root
        rows[torch.arange(len(index), device="cpu"), index] += self.extra[index]
        return rows

    def block(self, index: Tensor) -> Tensor:
        return self.root[:, index].T @ self.root[:, index] + self.extra[index].diag()


def next_round(space: Space, memory: Memory) -> Steps[Memory]:
    if not memory["scale"]:
        return (yield from _find_scale(space, memory))
    members = space.free(memory["w"]).nonzero()[:, 0]
    shape = Shape(memory, len(members))
    scale = _scale(memory, shape, len(members))
    factor = factorise(shape.rows(members), members, space.floor)
    belief = _believe(memory, shape, scale, factor)
    failures = memory["failures"] + 1 if belief.is_poor else max(0, memory["failures"] - 1)
    if failures >= _FAILURES:
        raise Unsuited(memory["w"])
    w, expected = _propose(space, memory, shape, scale, factor, belief)
    clear = expected > _CLEAR * belief.variance / scale * len(members)
    length = memory["length"] // 2 if clear else memory["length"] * 3 // 2
    length = min(max(length, _LENGTHS[0]), _LENGTHS[1])
    memory = _merge_nearest(memory, shape) | {
        "length": length,
        "scale": scale,
        "failures": failures,
    }
    step = space.rounded(w) - memory["w"]
    spread = float(shape.times(step) @ step)

    def is_worse(visited: Memory) -> bool:
        rise = 0.5 * float((belief.gradient + visited["means"][-1]) @ step)
        error = 0.5 * (spread * (belief.variance + float(visited["variances"][-1]))) ** 0.5
        return rise > _SURE * error + expected

    visited = yield from _visit(space, memory, w, length, is_worse)
    if is_worse(visited):
        return visited | {
            "noise": memory["noise"],
            "failures": failures + _WORSE,
            "doubt": min(_DOUBT + 4 * memory["doubt"], 4.0),
        }
    return visited | {"w": space.rounded(w), "doubt": 0.8 * memory["doubt"]}


def _find_scale(space: Space, memory: Memory) -> Steps[Memory]:
    """Lengthen a step downhill until the change in the gradient stands out from the noise."""
    w, gradient = memory["w"], memory["means"][0]
    free = (
        space.free(w) if w.any() else torch.arange(space.n, device="cpu") == gradient.abs().argmax()
    )
    members = free.nonzero()[:, 0]
    block = Shape(memory, len(members)).block(members)
    direction = -factorise(block, torch.arange(len(block), device="cpu"), space.floor).solve(
        gradient[members]
    )
    wanted = float(w[members] @ block @ w[members]) / 1e3 or space.lr**2 * float(block.max())
    direction *= (wanted / (direction @ block @ direction)).sqrt()
    for _ in range(_SCALE_TRIES):
        tried = yield from _visit(space, memory, w.index_add(0, members, direction), _LENGTHS[0])
        rise = float((tried["means"][-1] - gradient)[members] @ direction)
        spread = float(direction @ block @ direction)
        error = (spread * float(tried["variances"][[0, -1]].sum())) ** 0.5
        if rise > _SURE * error:
            return tried | {"scale": rise / spread}
        if rise < -_SURE * error:
            break
        memory = memory | {"noise": tried["noise"]}
        direction = direction * (2 if rise > 2 * error else 5)
    raise Unsuited(w)


def _scale(memory: Memory, shape: Shape, free: int) -> float:
    """The Hessian over the covariance, from the secants between visits. Recent ones count most.

    A move that only followed the noise of one visit would show that noise as curvature.
    """
    steps, changes = memory["points"].diff(dim=0), memory["means"].diff(dim=0)
    rise, spread = (steps * changes).sum(1), (shape.times(steps) * steps).sum(1)
    noise = memory["variances"][1:] + memory["variances"][:-1]
    known = memory["scale"] ** 2 * spread
    weight = (known / (noise + _ERRORS[-2] ** 2 * known)).nan_to_num(0.0)
    weight *= (known > _CLEAR * free * memory["variances"][:-1]) * _RECENCY ** torch.arange(
        len(weight), 0, -1, device="cpu"
    )
    ratio = (rise / spread / memory["scale"]).nan_to_num(0.0).clamp(-2, 4)
    return memory["scale"] * max(float((weight @ ratio + 1) / (weight.sum() + 1)), 0.25)


class Belief(NamedTuple):
    """The gradient at the weights, and the Hessian's correction, Σₜ misfit[t]·reach[t]ᵀ."""

    gradient: Tensor
    variance: float  # of that gradient, as a multiple of the covariance
    misfit: Tensor
    reach: Tensor
    tried: Tensor  # Σₜ tried[t]·reach[t]ᵀ maps a move to its part that the visits have shown
    is_poor: bool


def _believe(memory: Memory, shape: Shape, scale: float, factor: Factor) -> Belief:
    """Gaussian-process regression of the visits' gradients, about those that the model predicts.

    An error in the Hessian gives misfits that are linear in the step to each visit. How large it
    is, and how far the loss is from a fixed quadratic, are chosen by their likelihood.
    """
    steps = memory["points"] - memory["w"]
    pulls = scale * shape.times(steps)
    residuals, overlap = memory["means"] - pulls, scale * steps @ pulls.T
    # Whiten the residuals on the support. Elsewhere, take out what it explains.
    members, T, basis = factor
    inside = residuals[:, members] @ T.T
    rest = (shape.diagonal - basis.square().sum(0)).index_fill_(0, members, 0)
    outside = ((residuals - inside @ basis) / rest.sqrt())[:, rest > 0]
    share = min(1.0, 4 * len(members) / max(outside.shape[1], 1))
    white = torch.cat([inside, outside * share**0.5], 1)
    white = white - white[-1]
    scatter = white @ white.T / (inside.shape[1] + share * outside.shape[1])

    grid = overlap.new_tensor(list(product(_ERRORS, _BENDS, _AGEING)))
    ages = torch.arange(len(steps) - 1, -1, -1, device="cpu")
    own = memory["variances"] * grid[:, 2:] ** ages + grid[:, 1:2] ** 2 * overlap.diagonal()
    own = own.clamp(min=1e-30 * float(own.max()))
    kernels = grid[:, 0, None, None] ** 2 * overlap + torch.diag_embed(own)
    size = kernels.diagonal(dim1=1, dim2=2).sqrt()
    outer = size[:, None] * size[..., None]
    precision = torch.linalg.inv(kernels / outer) / outer
    weights = precision.sum(2)
    total = weights.sum(1)
    centred = precision - weights[:, None] * weights[..., None] / total[:, None, None]
    volume = torch.logdet(kernels / outer) + 2 * size.log().sum(1) + total.log()
    best = int(((centred * scatter).sum((1, 2)) + volume).nan_to_num(torch.inf).argmin())
    error, bend, ageing = grid[best].tolist()
    return Belief(
        weights[best] @ residuals / total[best],
        1 / float(total[best]),
        centred[best] @ residuals,
        error**2 * scale * pulls,
        centred[best] @ steps,
        bend == _BENDS[-1] or ageing == _AGEING[-1],
    )


def _propose(
    space: Space, memory: Memory, shape: Shape, scale: float, factor: Factor, belief: Belief
) -> tuple[Tensor, float]:
    """The next weights, and the gain that is expected of them."""
    at = Point(memory["w"], belief.gradient)
    members, T, basis = factor
    factor = Factor(members, T / scale**0.5, basis * scale**0.5)
    rest = scale * shape.diagonal - factor.explained
    noise = belief.variance / scale  # twice what chance alone lets one weight gain
    top = promise(space, at, factor, rest, noise).amax(0).topk(min(_NEWCOMERS, space.n))
    pool = torch.cat([members, top.indices[top.values > 0]])
    prior = scale * shape.block(pool)
    prior = prior + (prior.diagonal() == 0).diag()
    correction = belief.misfit[:, pool].T @ belief.reach[:, pool]
    # The correction is right on the tried moves. Symmetry then gives it for their transposes.
    twice = belief.reach[:, pool].T @ (belief.tried @ belief.misfit.T) @ belief.reach[:, pool]
    hessian = prior + correction + correction.T - 0.5 * (twice + twice.T)
    lower = torch.linalg.cholesky(prior)
    half = torch.linalg.solve_triangular(lower, hessian, upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(lower, half.T, upper=False))
    tall = lower @ vectors
    model = space.model(at, pool, tall * values.clamp(min=_LEAST_BEND) @ tall.T, 0.01 * noise)
    model.damp(0.0)
    inside = np.arange(len(pool)) < len(members)
    stay, stay_gain = model.fit(inside)

    def sure_gain(fit: tuple[Tensor, float]) -> float:
        move = (fit[0] - stay) / model.scale
        return fit[1] - _MARGIN * (noise * float(move @ prior @ move)) ** 0.5

    supports = [inside, model.search(inside, wander=False), *model.neighbours(inside, 4)]
    supports.append(model.explore(inside, inside, _WALKS)[0])
    x, gain = max(map(model.fit, supports), key=sure_gain)
    rounding = (2 * space.eps) ** 2 * float(prior.diagonal() @ at.w[pool] ** 2)
    if gain <= rounding:
        return at.w, 0.0
    w = torch.zeros_like(at.w).index_copy(0, pool, x / model.scale)
    return w, gain


def _merge_nearest(memory: Memory, shape: Shape) -> Memory:
    """Make room for a visit. On a quadratic loss, the mean of two is a visit too."""
    points, means, variances = (memory[key] for key in ("points", "means", "variances"))
    if len(points) < _VISITS:
        return memory
    steps = points.diff(dim=0)
    apart = (shape.times(steps) * steps).sum(1) / (variances[1:] + variances[:-1])
    i = int(apart.nan_to_num(0.0)[:-1].argmin())
    share = float((variances[i] / (variances[i] + variances[i + 1])).nan_to_num(0.5))
    merged = {
        "points": points[i].lerp(points[i + 1], share),
        "means": means[i].lerp(means[i + 1], share),
        "variances": variances[i] * (1 - share),
    }
    return memory | {
        key: torch.cat([memory[key][:i], x[None], memory[key][i + 2 :]])
        for key, x in merged.items()
    }
