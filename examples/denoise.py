"""Denoise a photograph with a dictionary learned from its own noisy patches."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d

import torchsparse_l0 as l0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--out", type=Path, default=Path("runs/denoising.png"))
options = parser.parse_args()

sigma = 0.1
clean = load_sample_image("china.jpg").mean(2)[60:, 100:][: options.size, : options.size] / 255
noisy = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)
patches = extract_patches_2d(noisy, (8, 8)).reshape(-1, 64)
means = patches.mean(1, keepdims=True)

model = l0.DictionaryLearning(144, s=3, batch_size=1000, max_iter=4).fit((patches - means)[::2])
# Stop at the noise level. A harder search would only fit the noise better.
bound = 64 * (1.1 * sigma) ** 2
codes = l0.sparse_encode(patches - means, model.components_, max_error=bound, effort=0)
restored = reconstruct_from_patches_2d(
    (model.inverse_transform(codes) + means).reshape(-1, 8, 8), clean.shape
)

figure = Figure(figsize=(10, 3.6), layout="constrained")
panels = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
tiles = np.pad(model.components_.reshape(12, 12, 8, 8), [(0, 0), (0, 0), (0, 1), (0, 1)])
panels[0].imshow(tiles.swapaxes(1, 2).reshape(108, 108), cmap="gray", vmin=-0.35, vmax=0.35)
panels[0].set_title("atoms")
for panel, name, image in zip(panels[1:], ("before", "after"), (noisy, restored), strict=True):
    title = f"{name}: PSNR {-10 * np.log10(np.mean((image - clean) ** 2)):.1f} dB"
    panel.imshow(image, cmap="gray", vmin=0, vmax=1)
    panel.set_title(title)
    print(title)
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out, dpi=80)
