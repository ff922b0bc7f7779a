"""Dictionary learning written out: DEC on the codes, alternating with a step on the atoms."""

import argparse

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsparse_l0 import DECOptimizer, hard_threshold

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60)
options = parser.parse_args()

torch.manual_seed(0)
truth = normalize(torch.randn(30, 20))
X = hard_threshold(torch.randn(1000, 30), 3, dim=1) @ truth

D, codes = normalize(X[:30]), torch.nn.Parameter(torch.zeros(1000, 30))
opt = DECOptimizer([codes], s=3, scope="row")


def loss() -> Tensor:
    return 0.5 * (codes @ D - X).square().sum()


for _ in range(options.steps):
    opt.step(loss)
    with torch.no_grad():
        D += torch.linalg.solve(codes.T @ codes + 1e-3 * torch.eye(30), codes.T @ (X - codes @ D))
        codes *= D.norm(dim=1)
        D = normalize(D)

found = ((D @ truth.T).abs().amax(0) > 0.99).sum()
print(f"{codes.count_nonzero()} nonzero codes; loss {loss().item():.2f}; {found} of 30 atoms found")
