"""`torchsparse-l0 fit`."""

import json
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from ..tables.columns import name_columns, typed
from ..tables.delimited import read_delimited
from ..tables.features import design_matrix, list_features, text_levels, usable_rows_and_columns
from ..tables.settings import Settings, find_column


def fit(options: Namespace) -> None:
    settings = Settings(
        options.delimiter, options.decimal, options.encoding, options.missing, options.text
    )
    header, cells, decimal = read_delimited(
        Path(options.file).read_bytes(), settings, [options.target]
    )
    cells = name_columns(header, cells)
    target = find_column(options.target, cells)
    cells = cells.drop(columns=[find_column(name, cells) for name in options.exclude])
    columns = {n: typed(c, settings, decimal, n == target or None) for n, c in cells.items()}
    frame = usable_rows_and_columns(pd.DataFrame(columns), target)
    y = frame.pop(target).to_numpy()
    features = list_features(list(frame), text_levels(frame))
    if not features:
        raise ValueError(f"The file has no usable column besides {target!r}.")

    from ..solvers.solve import solve

    with ExitStack() as stack:
        writer = None
        if options.logdir:
            from torch.utils.tensorboard import SummaryWriter

            writer = stack.enter_context(SummaryWriter(options.logdir))
        search = {
            key: getattr(options, key) for key in ("s", "ridge", "effort", "time_limit", "seed")
        }
        result = solve(
            design_matrix(frame, features), y, fit_intercept=True, writer=writer, **search
        )
    coefficients = {features[j].name: float(result.coef[j]) for j in result.support}
    summary = {
        "objective": result.objective,
        "intercept": float(result.intercept),
        "n_rows": len(y),
    }
    if options.json:
        print(json.dumps({**summary, "coefficients": coefficients}))
    else:
        for name, value in (summary | coefficients).items():
            print(f"{name:20} {value:.8g}")
