"""Prune a transformer, and plot the error of its output against sparsity.

With --model, a Hugging Face model or folder is pruned on the lines of the file --text. Without
it, a small transformer is first trained on scikit-learn's digits, with image rows as tokens.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn

import torchsparse_l0 as l0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model")
parser.add_argument("--text", type=Path)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--out", type=Path, default=Path("runs/pruning.png"))
options = parser.parse_args()
torch.manual_seed(0)

batches: list[Any]
if options.model:
    from transformers import AutoModel, AutoTokenizer

    model, tokenize = (
        AutoModel.from_pretrained(options.model),
        AutoTokenizer.from_pretrained(options.model),
    )
    lines = options.text.read_text().splitlines()[:256]
    batches = [
        tokenize(lines[i::8], padding=True, truncation=True, return_tensors="pt") for i in range(8)
    ]
else:
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = torch.cat(
        [images.float().view(-1, 8, 8) / 16, torch.eye(8).expand(len(labels), 8, 8)], 2
    )
    blocks = [nn.TransformerEncoderLayer(32, 4, 128, 0.0, batch_first=True) for _ in range(2)]
    model = nn.Sequential(nn.Linear(16, 32), *blocks, nn.Flatten(), nn.Linear(256, 10))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(labels), (options.steps, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
    batches = list(images.chunk(4))


@torch.no_grad()
def output(module: nn.Module) -> torch.Tensor:
    """On the first batch, which calibration does not see."""
    return module.eval()(**batches[0])[0] if options.model else module.eval()(batches[0])


dense, sparsities = output(model), [0.3, 0.5, 0.7, 0.9]
errors: dict[str, list[float]] = {"prune_model": [], "magnitude": []}
for sparsity in sparsities:
    pruned, plain = copy.deepcopy(model), copy.deepcopy(model)
    report = l0.prune_model(pruned, batches[1:], sparsity=sparsity)
    for name in report.layers:
        weight = plain.get_parameter(f"{name}.weight").data
        l0.hard_threshold(weight, round((1 - sparsity) * weight.numel()), out=weight)
    for curve, module in zip(errors.values(), (pruned, plain), strict=True):
        curve.append(float((output(module) - dense).norm() / dense.norm()))
print(report)

figure = Figure(figsize=(5, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="share of zeros", ylabel="relative error of the output")
for name, curve in errors.items():
    axes.plot(sparsities, curve, "o-", label=name)
axes.legend()
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out)
