"""Compilation of the Numba kernels. They are serial and release the GIL; see `threads.py`.

Numba's cache does not notice edits to a helper in another file: keep a kernel's helpers beside it.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk if some folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and may fuse multiplies with adds. NaN keeps its meaning."""
    compiled = kernel(function, fastmath={"contract"}, _nrt=False)
    cache: Any = getattr(compiled, "_cache", None)
    if hasattr(cache, "_load_overload") and hasattr(cache, "_guard_against_spurious_io_errors"):
        # Before it reads its cache, Numba imports its whole compiler and SciPy, which takes most
        # of a second. Code that does not use Numba's allocator needs none of that.
        cache.load_overload = cache._guard_against_spurious_io_errors()(cache._load_overload)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A part of a fused kernel. Without wrappers it compiles sooner."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", fastmath={"contract"}, **bare)(function)
