"""One-shot pruning of linear layers."""
