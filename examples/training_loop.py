"""Find 50 true weights among 1,000 in an ordinary training loop, with a TensorBoard log."""

import argparse

import torch
from torch.utils.tensorboard import SummaryWriter

from torchsparse_l0 import DECOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--logdir", default="runs/training_loop")
options = parser.parse_args()

torch.manual_seed(0)
X, truth = torch.randn(600, 1000), torch.zeros(1000)
truth[torch.randperm(1000)[:50]] = 1 + torch.rand(50)
y = X @ truth + 0.1 * torch.randn(600)

W = torch.nn.Parameter(torch.zeros(1000))
with SummaryWriter(options.logdir) as writer:
    opt = DECOptimizer([W], k=8, s=50, writer=writer)
    for _ in range(options.steps):
        opt.zero_grad()
        loss = (X @ W - y).square().mean()
        loss.backward()
        opt.step(loss=loss)

print(f"found {(W * truth).count_nonzero()} of the 50 true weights; loss {loss.item():.4f}")
