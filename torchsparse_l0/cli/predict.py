"""`torchsparse-l0 predict`."""

import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special

from ..tables.files import read_file
from ..tables.numbers import is_number
from ..tables.settings import Settings, notice, printable
from .model import SavedModel, replacing


def as_cell(text: str) -> str:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    text = printable(text)
    return f"'{text}" if text.startswith(tuple("=+-@")) and not is_number(text) else text


def _inputs(model: SavedModel, options: Namespace, given: Settings) -> np.ndarray:
    """A file is read as the fitted one was, unless that fails or flags say otherwise."""
    recipe = model.recipe

    def read(settings: Settings) -> np.ndarray:
        table = read_file(options.file, settings, [feature.column for feature in recipe.features])
        return recipe.apply(table, settings, options.unseen)

    marks = [*model.reading.get("missing", ()), *given.missing]
    own = replace(given, text=list(recipe.levels), missing=marks)
    unset = {key: x for key, x in model.reading.items() if getattr(given, key) is None}
    if unset and Path(options.file).is_file():
        with suppress(ValueError):
            return read(replace(own, **unset))
    return read(own)


def predict(options: Namespace, settings: Settings) -> None:
    model = SavedModel.load(options.model)
    X = _inputs(model, options, settings)
    eta, incomplete = X @ model.coefficients + model.intercept, np.isnan(X).any(1)
    if incomplete.any():
        notice(f"{incomplete.sum()} of {len(X)} rows have a missing value, and get no prediction.")
    if model.classes:
        chances = scipy.special.softmax(np.c_[0 * eta, eta] if eta.ndim == 1 else eta, axis=1)
        labels = np.array([as_cell(label) for label in model.classes])[chances.argmax(1)]
        columns = {as_cell(model.target): np.where(incomplete, "", labels)}
        titles = (f"P({printable(label)})" for label in model.classes)
        columns |= dict(zip(titles, chances.T, strict=True))
    else:
        columns = {as_cell(model.target): np.exp(eta) if model.loss == "poisson" else eta}
    if options.output is None:
        pd.DataFrame(columns).to_csv(sys.stdout, index=False)
        return
    with replacing(options.output) as draft:
        pd.DataFrame(columns).to_csv(draft, index=False)
