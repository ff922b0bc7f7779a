"""ℓ0-constrained and ℓ0-penalised optimization for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .ops import best_support, hard_threshold, prox_l0
    from .optim.dec import DECOptimizer
    from .optim.iht import IHTOptimizer
    from .solvers.result import Result
    from .solvers.solve import solve

__version__ = "0.1.0"

__all__ = [
    "DECOptimizer",
    "IHTOptimizer",
    "Result",
    "best_support",
    "hard_threshold",
    "prox_l0",
    "solve",
]

# Names load on first use, so that the command line starts without importing torch.
_MODULES = {
    "ops": ["best_support", "hard_threshold", "prox_l0"],
    "optim.dec": ["DECOptimizer"],
    "optim.iht": ["IHTOptimizer"],
    "solvers.result": ["Result"],
    "solvers.solve": ["solve"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
