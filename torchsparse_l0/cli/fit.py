"""`torchsparse-l0 fit`."""

import json
import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import fields
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ..tables.dataset import Dataset, Roles, for_fitting
from ..tables.files import read_file
from ..tables.settings import Settings, notice, printable
from .model import SavedModel, replacing
from .proof import proof_summary, verdict

# What predict needs to read the fitted file again. The recipe has the dates and the levels.
_READING = ("delimiter", "decimal", "encoding", "missing", "sheet", "header", "unnamed")


def _choose_size(data: Dataset, options: Namespace) -> Any:
    from ..estimators.tuned import L0ClassifierCV, L0RegressorCV

    keys = ("criterion", "rule", "method", "ridge")
    settings: Any = {key: getattr(options, key) for key in keys} | {
        "cv": options.folds,
        "random_state": options.seed,
        "keep": data.keep or None,
    }
    model = (
        L0ClassifierCV(**settings) if data.classes else L0RegressorCV(loss=data.loss, **settings)
    )
    return model.fit(
        data.X, data.y, data.weights, data.groups if options.criterion == "cv" else None
    )


def _settings(data: Dataset, options: Namespace, s: int | None) -> dict[str, Any]:
    given = {key: getattr(options, key) for key in ("lam", "method", "ridge", "effort", "seed")}
    return given | {"s": s, "loss": data.loss, "keep": data.keep or None, "fit_intercept": True}


def _frequencies(data: Dataset, options: Namespace, s: int | None) -> np.ndarray:
    from ..estimators.stability import selection_frequency

    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    settings = _settings(data, options, s)
    return selection_frequency(data.X, data.y, weights, data.groups, options.resamples, settings)


def _solve(data: Dataset, options: Namespace, s: int | None, init: Any) -> Any:
    from ..solvers.solve import solve

    settings = _settings(data, options, s) | {"time_limit": options.time_limit, "init": init}
    proof = {"certify": options.certify, "gap": options.gap, "n_best": options.best}
    settings |= {key: value for key, value in proof.items() if value is not None}
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "No bound can")  # the output says so
        if options.logdir:
            from torch.utils.tensorboard import SummaryWriter

            settings["writer"] = stack.enter_context(SummaryWriter(options.logdir))
        return solve(data.X, data.y, sample_weight=data.weights, **settings)


def _plot(path: str, data: Dataset, chooser: Any, result: Any) -> None:
    """The path and the validation curve where s was chosen, and else the search's progress."""
    from matplotlib.figure import Figure

    from ..estimators.plots import plot_path

    figure = Figure(figsize=(11 if chooser else 6, 4.2), layout="constrained")
    if chooser:
        left, right = figure.subplots(1, 2)
        plot_path(chooser.path_, [feature.name for feature in data.recipe.features], ax=left)
        chooser.plot_validation(right)
    else:
        figure.add_subplot(xlabel="round", ylabel="objective").plot(result.history, ".-")
    with replacing(path) as draft:
        figure.savefig(draft, format=draft.suffix[1:] or "png")


def _describe(
    model: SavedModel, data: Dataset, result: Any, s: int | None, how: str, shares: Any
) -> str:
    chosen, classes = model.recipe.features, list(map(printable, data.classes))
    names = [printable(feature.name) for feature in chosen] + ["(intercept)"]
    values = np.append(model.coefficients, model.intercept[None], 0).reshape(len(names), -1)
    table = pd.DataFrame(values, names, classes if data.loss == "multinomial" else ["coefficient"])
    if shares is not None:
        table.insert(table.shape[1], "chosen in", [*map("{:.0%}".format, shares), ""], True)
    aim = printable(data.target) + (f" = {classes[1]}" if data.loss == "logistic" else "")
    return (
        f"{aim}: {len(chosen)} of {len(data.recipe.features)} columns{how}, {len(data.y)} rows, "
        f"{data.loss} loss\n\n{table.to_string(float_format='{:.6g}'.format)}\n\n"
        f"objective {result.objective:.10g}. {verdict(result, data, s)}"
    )


def _check_flags(options: Namespace, chooses: bool) -> None:
    if options.plot and find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib: install this package's plot extra.")
    if options.resamples < 0:
        raise ValueError(f"--resamples must not be negative, but it is {options.resamples}.")
    for flag in ("gap", "best"):
        if getattr(options, flag) is not None and not options.certify:
            raise ValueError(f"--{flag} needs --certify.")
    if options.best is not None and (options.best < 1 or options.lam is not None):
        raise ValueError("--best takes a count from 1 up, and ranks sets of one size: not --lam.")
    if options.groups and not options.resamples and not (chooses and options.criterion == "cv"):
        raise ValueError(
            "--groups is for cross-validation and --resamples, and this command has neither. To "
            "leave the column out, give --exclude."
        )


def fit(options: Namespace, settings: Settings) -> None:
    chooses = options.s is None and options.lam is None
    _check_flags(options, chooses)
    table = read_file(options.file, settings, [options.target] if options.target else [])
    roles = Roles(**{field.name: getattr(options, field.name) for field in fields(Roles)})
    data = for_fitting(table, settings, roles)
    del table
    if options.s is not None and 0 <= options.s < len(data.keep):
        raise ValueError(f"-s counts the kept columns too, and --keep gives {len(data.keep)}.")
    chooser = _choose_size(data, options) if chooses else None
    s, init = (chooser.s_, chooser.result_.coef) if chooser else (options.s, None)
    result = _solve(data, options, s, init)
    shares = _frequencies(data, options, s)[result.support] if options.resamples else None
    reading = {key: x for key in _READING if (x := getattr(settings, key)) not in (None, [], ())}
    parts = result.coef[result.support], np.asarray(result.intercept), reading
    model = SavedModel(
        data.target, data.loss, data.classes, data.recipe.only(result.support), *parts
    )
    if options.save:
        model.save(options.save)
    if options.plot:
        _plot(options.plot, data, chooser, result)
    if not options.json:
        how = f" (chosen by {options.criterion})" if chooser else ""
        print(_describe(model, data, result, s, how, shares))
        return
    if result.stop_reason in ("separable", "unbounded", "no_bound"):
        notice(result.message)
    summary = {
        "objective": result.objective,
        "intercept": model.intercept.tolist(),
        "n_rows": len(data.y),
    }
    names = [feature.name for feature in model.recipe.features]
    summary["coefficients"] = dict(zip(names, model.coefficients.tolist(), strict=True))
    if shares is not None:
        summary["selection_frequency"] = dict(zip(names, shares.tolist(), strict=True))
    summary |= {
        "s": s,
        "loss": data.loss,
        "classes": data.classes,
        "stop_reason": result.stop_reason,
    }
    print(json.dumps(summary | proof_summary(result, data)))
