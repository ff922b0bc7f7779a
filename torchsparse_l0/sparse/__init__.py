"""Layers that store only their nonzero weights."""
