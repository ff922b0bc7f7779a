"""Figures made of panels of labelled curves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

Curves = Mapping[str, tuple[Any, Any]]


def save_panels(
    path: Path, panels: Mapping[str, Curves], xlabel: str, ylabel: str, log: bool = True
) -> None:
    from matplotlib.figure import Figure

    columns = min(len(panels), 3 if len(panels) > 4 else 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.6 * columns + 1.8, 3.3 * rows), layout="constrained")
    for place, (title, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=title, xlabel=xlabel, ylabel=ylabel)
        axes.set_yscale("log" if log else "linear")
        for number, (name, curve) in enumerate(curves.items()):
            axes.plot(*curve, "-" if number < 10 else "--", label=name if place == 1 else None)
    figure.legend(loc="outside right upper", fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Saved {path}")
