"""The parameters as the optimizers see them: groups, budgets on tensors, and shards."""
