"""`DECOptimizer` and its three modes. `mode.py` chooses among them.

Pickles of earlier releases name the class in this module, so it stays importable from here.
"""

from .optimizer import DECOptimizer

__all__ = ["DECOptimizer"]
