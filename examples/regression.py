"""The best few of 65 terms that predict the progress of diabetes, with a TensorBoard log."""

import argparse

from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures
from torch.utils.tensorboard import SummaryWriter

import torchsparse_l0 as l0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=int, default=10)
parser.add_argument("--logdir", default="runs/regression")
options = parser.parse_args()

data = load_diabetes()
terms = PolynomialFeatures(2, include_bias=False)
X, names = terms.fit_transform(data.data), terms.get_feature_names_out(data.feature_names)

print("Fitting. The first run compiles the kernels, which takes about 20 seconds.")
with SummaryWriter(options.logdir) as writer:
    result = l0.solve(X, data.target, s=options.s, fit_intercept=True, writer=writer)
greedy = l0.solve(X, data.target, s=options.s, fit_intercept=True, method="omp")

for column in result.support:
    print(f"{names[column]:>10} {result.coef[column]:10.1f}")
print(f"objective: {result.objective:.0f} (matching pursuit: {greedy.objective:.0f})")
print(f"To see the search: ./run -m tensorboard.main --logdir {options.logdir}")
