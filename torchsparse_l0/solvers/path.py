"""Solutions for a range of budgets, which help each other."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..budgets import Budget, check_one_budget
from ..column_groups import Groups
from ..objectives.base import Objective, StandardForm
from ..objectives.inputs import Format, read_problem
from ..search.run import Outcome, Run
from .certified import DEFAULT_GAP, DEFAULT_SECONDS, Request
from .result import Result
from .solve import plain_arithmetic, report, start_run
from .table import check_serves, pick_solver

_AUTO_POINTS, _AUTO_RATIO, _AUTO_SIZE = 40, 0.75, 50
_POINT = ("coef", "intercept", "support", "groups")
_WHOLE_COLUMNS = 1024  # up to here, the solves share one Gram matrix of all the columns


class Entry(NamedTuple):
    coef: Tensor
    support: frozenset[int]
    result: Result
    loss: float

    def objective(self, budget: Budget) -> float:
        size = len(self.support)
        return self.loss + budget.lam * size if size <= budget.s else np.inf

    def adopting(self, other: "Entry", budget: Budget) -> "Entry":
        """With the point of another budget's entry, if that is better under this one."""
        objective = other.objective(budget)
        if not objective < self.objective(budget):
            return self
        point = {key: copy.deepcopy(getattr(other.result, key)) for key in _POINT}
        history = [*self.result.history[:-1], objective]
        return other._replace(
            result=replace(self.result, **point, objective=objective, history=history)
        )


class Path:
    """The best entry so far for each budget, from the tightest to the loosest."""

    def __init__(
        self,
        problem: Objective,
        solver: Callable[..., Outcome],
        parent: Run,
        seed: int,
        kind: Format,
    ) -> None:
        self.problem, self.solver, self.parent = problem, solver, parent
        self.seed, self.kind = seed, kind
        self.budgets: list[Budget] = []
        self.entries: list[Entry] = []
        self._tried: set[tuple[int, frozenset[int]]] = set()
        parent.findings.many = True
        if isinstance(problem, StandardForm) and problem.n <= _WHOLE_COLUMNS:
            problem.keep_whole_gram()

    def solve(
        self, budget: Budget, init: Tensor | None, effort: float, seconds: float | None = None
    ) -> Entry:
        kernels, findings = (self.parent.kernels, self.parent.searching), self.parent.findings
        run = Run(
            *kernels,
            seed=self.seed,
            effort=effort,
            time_limit=seconds,
            findings=findings,
            fills_time=self.parent.fills_time,
        )
        run.offset = self.problem.offset
        return self._entry(budget, self.solver(self.problem, budget, init, run), run)

    def _entry(self, budget: Budget, outcome: Outcome, run: Run) -> Entry:
        result = report(self.problem, budget, outcome, run, self.kind)
        loss = result.objective
        if budget.lam:  # subtracting a large penalty would leave no digits of the loss
            loss = report(self.problem, replace(budget, lam=0.0), outcome, run, self.kind).objective
        members = budget.grouping(self.problem.n).of(np.array(result.support.tolist(), int))
        return Entry(outcome.coef, frozenset(members.tolist()), result, loss)

    def append(self, budget: Budget, cold: bool, total: int) -> None:
        """Solve from the entry before, and with `cold` also as `solve` would."""
        parent, index = self.parent, len(self.entries)
        left = max(parent.time_limit - parent.elapsed(), 1e-3)
        seconds = 0.8 * left / (total - index) if left < np.inf else None
        init = None if cold or not index else self.entries[-1].coef
        self.budgets.append(budget)
        self.entries.append(self.solve(budget, init, parent.effort, seconds))
        if cold and index:
            self.improve(index, index - 1)
        entry = self.entries[-1]
        objective = entry.objective(budget) - parent.offset
        parent.record(objective, entry.result.support, (index + 1) / total)

    def improve(self, index: int, source: int) -> None:
        """Descend from another budget's solution, unless that start is known to be of no use."""
        budget, old, start = self.budgets[index], self.entries[index], self.entries[source]
        reason, key = old.result.stop_reason, (index, start.support)
        if key in self._tried or reason == "optimal" or self.parent.expired():
            return
        # Adding or dropping one column would lead to an exchange that DEC has turned down.
        if reason in ("local_optimum", "effort") and len(old.support ^ start.support) <= 1:
            return
        self._tried.add(key)
        new = self.solve(budget, start.coef, 0)
        if new.objective(budget) < old.objective(budget) - 1e-12 * abs(old.loss):
            self.entries[index] = new

    def pass_down_and_up(self) -> None:
        count = len(self.entries)
        for index in range(count - 2, -1, -1):
            self.improve(index, index + 1)
        for index in range(1, count):
            self.improve(index, index - 1)

    def best(self, index: int) -> Entry:
        """The best of all the entries under one budget. Its own wins a tie."""
        objective = partial(Entry.objective, budget=self.budgets[index])
        return min([self.entries[index], *self.entries], key=objective)

    def results(self) -> list[Result]:
        """Each budget takes the best entry that it allows, so the loss never rises with s."""
        return [
            own.adopting(self.best(index), budget).result
            for index, (budget, own) in enumerate(zip(self.budgets, self.entries, strict=True))
        ]

    def certified(self, request: Request) -> list[Result]:
        """The results with proofs. Each budget gets an even share of the time that is left."""
        run, proofs = self.parent, []
        for index, budget in enumerate(self.budgets):
            share = (run.time_limit - run.elapsed()) / (len(self.budgets) - index)
            proofs.append(
                request.prove(
                    budget, self.best(index).coef, run, share if share < np.inf else DEFAULT_SECONDS
                )
            )
            own = self.entries[index]
            self.entries[index] = own.adopting(
                self._entry(budget, Outcome(proofs[-1].coefs[0], ""), run), budget
            )

        def rounded(budget: Budget, coef: Tensor) -> Result:
            return report(self.problem, budget, Outcome(coef, ""), run, self.kind)

        triples = zip(self.results(), proofs, self.budgets, strict=True)
        return [
            request.certified(own, proof, partial(rounded, budget))
            for own, proof, budget in triples
        ]


def solve_path(
    X: Any,
    y: Any,
    *,
    s: Iterable[int] | None = None,
    lam: Iterable[float] | str | None = None,
    loss: Any = "squared",
    method: str = "dec",
    ridge: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    effort: float = 1,
    time_limit: float | None = None,
    seed: int = 0,
    writer: Any = None,
    progress: bool | None = None,
    backend: str = "auto",
    refit: bool = True,
    lower: Any = None,
    upper: Any = None,
    keep: Any = None,
    thorough: bool = True,
    certify: bool = False,
    gap: float = DEFAULT_GAP,
    n_best: int = 1,
    column_groups: Any = None,
    offset: Any = None,
    delta: float | None = None,
    ties: str | None = None,
    **options: Any,
) -> list[Result]:
    """Solve for several budgets, which help each other. The loss never rises with s.

    Args:
        s, lam: The budgets; by default, s = 0 to 19. `lam="auto"` starts where the support is
            empty, and falls geometrically until it is large.
        thorough: Each budget is solved as `solve` would, and again from the solutions on both
            sides of it, so no entry is worse than `solve` with `effort=0`. With False, each only
            starts from the one before, which is faster.
        time_limit: Seconds for the whole path. With `certify`, the default is 60 for each proof.
        X, y, loss, method, ridge, fit_intercept, sample_weight, effort, seed, writer, progress,
            backend, refit, lower, upper, keep, certify, gap, n_best, column_groups, offset, delta,
            ties, options: As in `solve`.

    Returns:
        A `Result` for each budget, in the order given, with its `s` or `lam` set.

    Example:
        >>> [result.objective for result in solve_path(np.eye(3), [1.0, 4.0, 2.0], s=range(3))]
        [10.5, 2.5, 0.5]
    """
    solver = pick_solver(method, refit, options)
    s = range(20) if s is None and lam is None else s
    name = check_one_budget(s=s, lam=lam)
    with plain_arithmetic(loss):
        problem, kind = read_problem(
            X, y, loss, ridge, fit_intercept, sample_weight, None, offset, delta=delta, ties=ties
        )
        groups = Groups.parse(column_groups, problem.n)
        rules = Budget.parse(None, float(name == "lam"), problem.n, groups).constrained(
            lower, upper, keep, problem.norm
        )
        check_serves(method, refit, problem, rules)
        request = Request.parse(problem, rules, certify, gap, n_best)
        settings = (backend, seed, effort, time_limit, writer, progress, not request, bool(groups))
        with closing(start_run(problem, *settings)) as run:
            path = Path(problem, solver, run, seed, kind)
            values = (
                None
                if isinstance(lam, str) and lam == "auto"
                else _listed(name, s if lam is None else lam)
            )
            if values is None:
                _automatic(path, rules, thorough)
                wanted = [(budget.s, budget.lam) for budget in path.budgets]
            else:
                parsed = (
                    Budget.parse(**{"s": None, "lam": None, name: v}, n=problem.n, groups=groups)
                    for v in values
                )
                wanted = [(budget.s, budget.lam) for budget in parsed]
                ordered = sorted(set(wanted), key=lambda pair: (pair[0], -pair[1]))
                for budget in [
                    Budget(*pair, groups=groups).constrained(lower, upper, keep, problem.norm)
                    for pair in ordered
                ]:
                    path.append(budget, thorough, len(ordered))
                if thorough:
                    path.pass_down_and_up()
            results = path.certified(request) if request else path.results()
    found = dict(zip(((b.s, b.lam) for b in path.budgets), results, strict=True))
    labels = values or [pair[1] for pair in wanted]
    return [
        replace(found[pair], **{name: label}) for pair, label in zip(wanted, labels, strict=True)
    ]


def _listed(name: str, values: Any) -> Sequence[Any]:
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or not len(values := list(values))
    ):
        raise ValueError(
            f"{name}={values!r} must be a sequence of budgets; lam may also be 'auto'."
        )
    return [value.item() if hasattr(value, "item") else value for value in values]


def _automatic(path: Path, rules: Budget, cold: bool) -> None:
    """Penalties from one at which no free column is in use."""
    problem = path.problem
    kept = len(rules.kept)
    none, one = (
        path.solve(replace(rules, s=min(kept + extra, rules.s), lam=0.0), None, 0)
        for extra in (0, 1)
    )
    lam, most = (
        1.01 * (none.loss - one.loss) or 1.0,
        min(problem.max_rank, rules.s, kept + _AUTO_SIZE),
    )
    for step in range(_AUTO_POINTS):
        path.append(replace(rules, lam=abs(lam) * _AUTO_RATIO**step), cold, _AUTO_POINTS)
        if len(path.entries[-1].support) >= most:
            break
    if cold:
        path.pass_down_and_up()
    # Columns can gain more together than any does alone, so the first penalty may be too low.
    while len(path.best(0).support) > kept:
        budget = replace(rules, lam=path.budgets[0].lam / _AUTO_RATIO)
        path.entries.insert(0, path.solve(budget, None, 0).adopting(none, budget))
        path.budgets.insert(0, budget)
