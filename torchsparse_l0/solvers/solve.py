"""The one entry point to the regression solvers."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch

from ..backends import Kernels, select_kernels
from ..checks import check_choice, check_count, check_number
from ..kernels.common import wide_dtype
from ..logs import check_writer
from ..ops import check_block_size
from ..problem.budget import Budget
from ..problem.inputs import Format, read_design, read_vector, read_weights
from ..problem.least_squares import LeastSquares
from .dec import dec
from .dec_frozen import frozen_dec
from .iht import iht
from .omp import omp
from .result import Result
from .run import Outcome, Run
from .walk import walk

Method = Callable[..., Outcome]

_METHODS: dict[str, Method] = {"dec": dec, "iht": iht, "omp": omp}

_OPTION_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "L": lambda name, value: check_number(name, value, positive=True),
    "max_iter": check_count,
    "n_greedy": check_count,
    "n_random": check_count,
    "theta": check_number,
    "tol": check_number,
    "window": lambda name, value: check_count(name, value, 1),
}


def solve(
    X: Any,
    y: Any,
    *,
    s: int | None = None,
    lam: float | None = None,
    loss: str = "squared",
    method: str = "dec",
    ridge: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    init: Any = None,
    effort: float = 1,
    time_limit: float | None = None,
    seed: int = 0,
    writer: Any = None,
    progress: bool | None = None,
    backend: str = "auto",
    refit: bool = True,
    **options: Any,
) -> Result:
    """Minimise Σ weightᵢ·½(xᵢᵀw + b − yᵢ)² + ½·ridge·‖w‖² with ‖w‖₀ ≤ s, or plus lam·‖w‖₀.

    Args:
        X, y: The data, as NumPy arrays, data frames or tensors. They are never modified.
        s, lam: The budget. Give exactly one.
        method: "dec", "iht" or "omp".
        fit_intercept: Whether to fit b, which is neither penalised nor counted.
        init: Coefficients to start from.
        effort: 0 stops DEC at its first local optimum. Larger values search proportionally
            longer, and give the same answer for the same seed.
        time_limit: Seconds. DEC then searches until they are up or its answer is provably optimal,
            unless effort is 0. Compiling kernels does not count.
        writer: A TensorBoard `SummaryWriter`.
        progress: Whether to show a bar. By default, only a long run on a terminal does.
        backend: "auto", "triton", "cpu" or "torch".
        refit: False makes DEC the paper's Algorithm 1, which freezes all but the working set.
        options: Settings of the method. DEC takes `n_random` and `n_greedy`, the parts of the
            working set, and without refit also `theta`, `tol`, `window` and `max_iter`. IHT takes
            `L`, `tol` and `max_iter`.
    """
    check_choice("loss", loss, ["squared"])
    solver, options = _pick_method(method, refit, options)
    design, kind = read_design(X)
    budget = Budget.parse(s, lam, design.n)
    target, weight = read_vector("y", y, design), read_weights(sample_weight, design)
    start = None if init is None else read_vector("init", init, design, per="column")
    ridge, effort = check_number("ridge", ridge), check_number("effort", effort)
    seed = check_count("seed", seed)
    check_writer(writer)
    kernels = select_kernels(backend, design.device)
    if time_limit is not None:
        time_limit = check_number("time_limit", time_limit, positive=True)
        _compile(kernels, design.device)
    run = Run(
        kernels, seed=seed, effort=effort, time_limit=time_limit, writer=writer, progress=progress
    )
    try:
        with torch.no_grad(), torch.autocast(design.device.type, enabled=False):
            problem = LeastSquares(design, target, weight, ridge, bool(fit_intercept))
            outcome = solver(problem, budget, start, run, **options)
            return _report(problem, budget, outcome, run, kind)
    finally:
        run.close()


def _pick_method(method: str, refit: bool, options: dict[str, Any]) -> tuple[Method, dict]:
    """The solver and its checked options. A solver's keyword arguments are its options."""
    check_choice("method", method, _METHODS)
    if not refit and method != "dec":
        raise ValueError(f"refit=False applies to method='dec' only, not to {method!r}.")
    solver = _METHODS[method] if refit else frozen_dec
    parameters = inspect.signature(solver).parameters.values()
    settings = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name, value in options.items():
        if name not in settings:
            which = f"method={method!r}" + ("" if method != "dec" else f" with refit={refit}")
            raise TypeError(
                f"{name} is not an option of {which}, which takes {', '.join(settings) or 'none'}."
            )
        if value is not None:
            settings[name] = _OPTION_CHECKS[name](name, value)
    if method == "dec":
        check_block_size(settings["n_random"] + settings["n_greedy"], minimum=0 if refit else 1)
    return solver, settings


@cache
def _compile(kernels: Kernels, device: torch.device) -> None:
    """Run each kernel once, so that a time limit is spent on searching."""
    gram = torch.eye(2, dtype=wide_dtype(device), device=device)
    one = torch.ones(1, dtype=torch.int64, device=device)
    walk(kernels, gram, gram[0], np.array([[1]]), moves=1)
    kernels.exchange_scan(gram, gram[:1], one[None])
    kernels.best_support(gram[None], gram[:1], one, 0.0, 0.0)


def _report(
    problem: LeastSquares, budget: Budget, outcome: Outcome, run: Run, kind: Format
) -> Result:
    """Round to the user's dtype first, so that the objective is that of what they get."""
    coef = outcome.coef.to(kind.dtype) + 0.0  # adding zero clears the sign of −0
    if not coef.isfinite().all():
        raise OverflowError(f"The coefficients overflow {kind.dtype}. Pass X in a wider type.")
    rounded = coef.to(problem.dtype)
    intercept = problem.intercept(rounded).to(kind.dtype)
    objective = float(problem.loss(rounded, intercept) + budget.penalty(rounded))
    history = [max(value, objective) for value in run.history[:-1]] + [objective]
    arrays = (kind.export(part) for part in (coef, intercept, coef.nonzero()[:, 0]))
    return Result(*arrays, objective, history, run.n_iter, outcome.stop_reason)  # type: ignore[call-arg, arg-type]
