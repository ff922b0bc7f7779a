"""Sparse logistic regression on the breast cancer data, by SVRG-HT over a DataLoader."""

import argparse
from functools import partial

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchsparse_l0 import SVRGHTOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=20)
options = parser.parse_args()

torch.manual_seed(0)
data = load_breast_cancer()
dataset = TensorDataset(torch.tensor(scale(data.data)).float(), torch.tensor(data.target).float())
loader = DataLoader(dataset, batch_size=32, shuffle=True)
model = nn.Linear(30, 1)
opt = SVRGHTOptimizer([{"params": [model.weight], "s": 5}, {"params": [model.bias]}], lr=0.5)


def batch_loss(batch: list[Tensor]) -> Tensor:
    return nn.functional.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])


for epoch in range(options.epochs):
    print(f"epoch {epoch}: loss {opt.snapshot_from_loader(loader, batch_loss):.4f}")
    for batch in loader:
        opt.step(partial(batch_loss, batch))

print("features:", ", ".join(data.feature_names[(model.weight[0] != 0).numpy()]))
