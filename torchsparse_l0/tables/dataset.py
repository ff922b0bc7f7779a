"""From an opened file to the arrays of a fit, or of a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .columns import as_text, typed
from .features import Feature, design_matrix, list_features, text_levels, usable_rows_and_columns
from .files import SparseTable, Table
from .settings import Settings, find_column, fold, notice

CLASSIFYING = ("logistic", "multinomial")


@dataclass
class Dataset:
    X: Any
    y: np.ndarray  # numbers, or places in `classes`
    target: str
    loss: str
    features: list[Feature]
    levels: dict[str, list[str]]
    classes: list[str]


def _with_classes(X: Any, y: pd.Series, loss: str | None, *described: Any) -> Dataset:
    """Without a given loss, a target of text is classified, and one of numbers is regressed."""
    name = str(y.name)
    if loss not in CLASSIFYING and y.dtype.kind == "f":
        return Dataset(X, y.to_numpy(), name, loss or "squared", *described, classes=[])  # type: ignore[misc]
    codes, labels = pd.factorize(y, sort=True)
    if len(labels) < 2 or len(labels) > (2 if loss == "logistic" else 100):
        most = "2, or use --loss multinomial" if loss == "logistic" else "2 to 100"
        raise ValueError(
            f"Target {name!r} has {len(labels)} different values; classifying needs {most}."
        )
    loss = "logistic" if len(labels) == 2 else "multinomial"
    return Dataset(
        X, codes, name, loss, *described, classes=list(as_text(pd.Series(labels), Settings()))
    )  # type: ignore[misc]


def for_fitting(
    table: Table | SparseTable,
    settings: Settings,
    target: str | None,
    exclude: Sequence[str],
    loss: str | None,
) -> Dataset:
    if isinstance(table, SparseTable):
        kept = np.flatnonzero(
            ~np.isin(table.names, [find_column(name, table.names) for name in exclude])
        )
        features = [Feature(table.names[j], table.names[j]) for j in kept]
        return _with_classes(
            table.X[:, kept], pd.Series(table.y, name=target or "label"), loss, features, {}
        )
    if not (target := target or table.target):
        raise ValueError(
            f"Name the column to predict with --target: {', '.join(list(table.cells)[:30])}."
        )
    target = find_column(target, table.cells)
    for name in settings.text:
        find_column(name, table.cells)
    unwanted = {find_column(name, table.cells) for name in exclude} - {target}
    numeric = {target: True} if loss and loss not in CLASSIFYING else {}
    columns = {
        name: typed(column, settings, table.decimal, numeric.get(name))
        for name, column in table.cells.items()
        if name not in unwanted
    }
    frame = usable_rows_and_columns(pd.DataFrame(columns, copy=False), target)
    y, levels = frame.pop(target), text_levels(frame)
    features = list_features(list(frame), levels)
    if not features:
        raise ValueError(f"The file has no usable column besides {target!r}.")
    return _with_classes(design_matrix(frame, features), y, loss, features, levels)


def for_predicting(
    table: Table | SparseTable,
    settings: Settings,
    features: list[Feature],
    levels: dict[str, list[str]],
    unseen: str,
) -> np.ndarray:
    """The features' values, with NaN where one is missing. Columns are matched by name."""
    if isinstance(table, SparseTable):  # a column that is never mentioned is zero
        place = {name: j for j, name in enumerate(table.names)}
        if not all(feature.column.isdigit() for feature in features):
            raise ValueError("The model has named columns, and a LIBSVM file has none.")
        X = np.zeros((len(table.y), len(features)))
        known = [j for j, feature in enumerate(features) if feature.column in place]
        X[:, known] = table.X[:, [place[features[j].column] for j in known]].toarray()
        return X
    needed, present = dict.fromkeys(f.column for f in features), set(map(fold, table.cells))
    if absent := [name for name in needed if fold(name) not in present]:
        raise ValueError(
            f"The model needs {', '.join(map(repr, absent))}, which the file has no column for."
        )
    frame = pd.DataFrame(index=table.cells.index)
    for name in needed:
        frame[name] = column = typed(
            table.cells[find_column(name, table.cells)], settings, table.decimal, name not in levels
        )
        new = column[column.notna() & ~column.isin(levels[name])] if name in levels else column[:0]
        if len(new):
            fact = f"Column {name!r} has the unseen level {new.iloc[0]!r} in row {new.index[0]}"
            if unseen == "error":
                raise ValueError(
                    f"{fact}; the fit saw {', '.join(levels[name][:20])}. To take new levels for "
                    "the first, give --unseen baseline."
                )
            notice(f"{fact}. {len(new)} such rows count as {levels[name][0]!r}.")
    X = design_matrix(frame, features)
    X[frame.isna().any(axis=1).to_numpy()] = np.nan
    return X
