"""`torch.optim` optimizers that keep their weights sparse."""
