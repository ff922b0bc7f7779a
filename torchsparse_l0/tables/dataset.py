"""From an opened file to the arrays of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .columns import Typist, as_text, is_text
from .features import ABSENT, Feature, design_matrix, list_features
from .files import SparseTable, Table
from .header import UNNAMED, names_rows
from .levels import indicated_levels, with_one_spelling
from .recipe import Recipe
from .rows import data_rows, settle_missing
from .settings import Settings, find_column, fold, notice

CLASSIFYING = ("logistic", "multinomial")
_ROW_NAMES = {UNNAMED, "id", "index", "row", "row.names", "rownames", "row_names", "unnamed: 0"}


@dataclass(frozen=True)
class Roles:
    """What the user wants of the columns. Each field is the command-line flag of the same name."""

    target: str | None
    loss: str | None
    exclude: Sequence[str]
    keep: Sequence[str]
    weights: str | None
    groups: str | None
    incomplete: str


@dataclass
class Dataset:
    X: Any
    y: np.ndarray  # numbers, or places in `classes`
    target: str
    loss: str
    recipe: Recipe
    classes: list[str] = field(default_factory=list)
    keep: list[int] = field(default_factory=list)
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None


def _dataset(X: Any, y: pd.Series, recipe: Recipe, loss: str | None, keep: set[str]) -> Dataset:
    """Without a given loss, a target of text is classified, and one of numbers is regressed."""
    data = Dataset(X, y.to_numpy(), str(y.name), loss or "squared", recipe)
    data.keep = [j for j, feature in enumerate(recipe.features) if feature.column in keep]
    if lost := keep - {feature.column for feature in recipe.features}:
        raise ValueError(f"--keep names {min(lost)!r}, but that column is not among the features.")
    if loss in CLASSIFYING or is_text(y):
        data.y, labels = pd.factorize(y, sort=True)
        if len(labels) < 2 or len(labels) > (2 if loss == "logistic" else 100):
            most = "2, or use --loss multinomial" if loss == "logistic" else "2 to 100"
            raise ValueError(
                f"Target {y.name!r} has {len(labels)} different values; classifying needs {most}."
            )
        data.loss = "logistic" if len(labels) == 2 else "multinomial"
        data.classes = list(as_text(pd.Series(labels), Settings(), list(labels)))
    return data


def _from_sparse(table: SparseTable, roles: Roles) -> Dataset:
    if roles.weights or roles.groups:
        raise ValueError("--weights and --groups need a table, and this is a LIBSVM file.")
    unwanted, keep = (
        {find_column(name, table.names, by_position=False) for name in names}
        for names in (roles.exclude, roles.keep)
    )
    used = np.flatnonzero(~np.isin(table.names, list(unwanted)))
    recipe = Recipe([Feature(table.names[j], table.names[j]) for j in used])
    y = pd.Series(table.y, name=roles.target or "label")
    return _dataset(table.X[:, used], y, recipe, roles.loss, keep)


def _names_rows(column: pd.Series, first: bool) -> bool:
    if is_text(column):
        return names_rows(column)
    named_so = first and fold(str(column.name)) in _ROW_NAMES
    return named_so and column.is_unique and bool((column % 1 == 0).all())


def _recipe(
    columns: dict[str, pd.Series], rows: np.ndarray, filled: list[str], whole: set[str]
) -> Recipe:
    """The `whole` columns keep every level. Levels of the dropped rows are known, but unused."""
    recipe, indicated = Recipe([]), {}
    for name, column in columns.items():
        own: list[Any] = [None]
        if is_text(column):
            own = indicated_levels(column[rows], pool=name not in whole)
            baseline = set(column[rows].dropna()).difference(own)
            unused = set(column.dropna()).difference(own, baseline)
            own += [ABSENT] * (name in filled and ABSENT not in own) if baseline or own else []
            recipe.levels[name] = [*sorted(baseline), *own, *sorted(unused)]
        elif name in filled:
            own, recipe.fills[name] = [None, ABSENT], float(np.nan_to_num(column[rows].median()))
        indicated[name] = own
    recipe.features = list_features(indicated)
    return recipe


def _weights(column: pd.Series) -> np.ndarray:
    if (column < 0).any() or not column.any():
        raise ValueError(
            f"--weights needs numbers that are not negative or all zero, but {column.name!r} has "
            f"{column.min():g} in row {column.idxmin()}."
        )
    return column.to_numpy()


def for_fitting(table: Table | SparseTable, settings: Settings, roles: Roles) -> Dataset:
    if isinstance(table, SparseTable):
        return _from_sparse(table, roles)
    cells = table.cells
    if not (target := roles.target or table.target):
        raise ValueError(
            f"Name the column to predict with --target: {', '.join(list(cells)[:30])}."
        )
    target, weights, groups = (
        find_column(x, cells) if x else "" for x in (target, roles.weights, roles.groups)
    )
    text, unwanted, keep = (
        {find_column(name, cells) for name in names}
        for names in (settings.text, roles.exclude, roles.keep)
    )
    if target in (weights, groups):
        raise ValueError(f"{target!r} is the target, so it cannot be the weights or the groups.")
    needed = [name for name in (target, weights, groups) if name]
    numeric = {weights, target} if roles.loss and roles.loss not in CLASSIFYING else {weights}
    typist, present = Typist(settings, table.decimal), data_rows(cells)
    columns: dict[str, pd.Series] = {}
    for name in [name for name in cells if name in needed or name not in unwanted]:
        column = cells[name] if present.all() else cells[name][present]
        if name in numeric:
            column = typist.numbers(column)
        elif name in text or name in table.levels or name == groups:
            column = typist.text(column, table.levels.get(name))
        elif is_text(column := typist.detected(column)) and not names_rows(column):
            column = with_one_spelling(column)
        if name not in (*needed, *keep) and _names_rows(column, name == cells.columns[0]):
            notice(f"left out column {name!r}, which holds row names.")
        else:
            columns[name] = column
    rows, unusable, filled = settle_missing(columns, needed, roles.incomplete)
    usable = {name: x for name, x in columns.items() if name not in (*needed, *unusable)}
    recipe = _recipe(usable, rows, filled, text | keep)
    if not recipe.features:
        raise ValueError(f"The file has no usable column besides {target!r}.")
    recipe.dates = typist.dates
    if not table.has_header:
        recipe.places = [cells.shape[1], list(cells).index(target) + 1]
    X = design_matrix(usable, rows, recipe.features, recipe.fills)
    data = _dataset(X, columns[target][rows], recipe, roles.loss, keep)
    data.weights = _weights(columns[weights][rows]) if weights else None
    data.groups = pd.factorize(columns[groups][rows])[0] if groups else None
    return data
