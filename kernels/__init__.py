"""Numeric kernels. Private: the public operators check arguments and pick a back end.

`reference`, `cpu` and `triton` export the same functions with the same signatures. The
docstrings in `reference` are the contract. Tensor arguments are contiguous unless stated.
"""
