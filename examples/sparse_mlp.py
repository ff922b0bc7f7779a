"""Classify digits with a network whose first layer is 95% zeros from the first step."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchsparse_l0 import DECOptimizer, param_groups

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
options = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train, test = torch.randperm(len(labels)).split(1400)

model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
opt = DECOptimizer(param_groups(model, sparsity=0.95, dense="2"))  # "2" is the last layer's name
for _ in range(options.steps):
    batch = train[torch.randint(len(train), (64,))]
    opt.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    opt.step()

first = model[0].weight
accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
print(f"{first.count_nonzero()} of {first.numel()} weights; test accuracy {accuracy:.1%}")
