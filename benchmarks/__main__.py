"""Run benchmarks. Each prints the tables of docs/benchmarks.md."""

import argparse
from importlib import import_module
from pathlib import Path

# Name: module. The function has the benchmark's name, and takes the parsed options.
BENCHMARKS = {
    "operators": "kernels",
    "vectors": "kernels",
    "gpu_builds": "triton_builds",
    "gpu_counts": "simulated",
    "startup": "kernels",
    "thread_hook": "kernels",
    "supports": "regression",
    "best_known": "regression",
    "recovery": "regression",
    "large": "regression",
    "ablation": "regression",
    "held_out": "regression",
    "exact": "regression",
    "leaps": "proofs",
    "proof_cases": "proofs",
    "proof_reach": "proofs",
    "block_tree": "proofs",
    "more_models": "more_models",
    "exact_losses": "more_models",
    "more_rows": "more_models",
    "feature_selection": "feature_selection",
    "plain_loop": "loops",
    "polynomial_loop": "loops",
    "budget_loop": "loops",
    "batch_loop": "loops",
    "logistic_loop": "loops",
    "closure": "optimizers",
    "planted_loop": "optimizers",
    "lenet": "networks",
    "transformer": "networks",
    "step_cost": "optimizers",
    "logistic": "classification",
    "news20": "classification",
    "dec_figure_1": "paper_dec",
    "dec_figure_2": "paper_dec",
    "dec_table_2": "paper_dec",
    "simplex_example": "paper_simplex",
    "simplex_table": "paper_simplex",
    "svrg_table": "paper_stochastic",
    "asbcdht_figures": "paper_stochastic",
    "text_errors": "paper_stochastic",
    "epoch_speed": "paper_stochastic",
    "prune_layers": "pruning",
    "prune_whole": "pruning",
    "prune_memory": "pruning",
    "prune_language": "language",
    "prune_budgets": "language",
    "prune_alps": "language",
    "prune_depth": "language",
    "sparse_layers": "compressed",
    "compress_choices": "compressed",
    "encoding": "dictionaries",
    "codes_loop": "dictionaries",
    "atoms": "dictionaries",
    "learning": "dictionaries",
    "path": "selection",
    "validated": "selection",
    "support_f1": "selection",
    "small_models": "small_models",
    "small_classifiers": "small_models",
    "ebic_sizes": "small_models",
    "csv_scaling": "selection",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}")
parser.add_argument(
    "--data", type=Path, default=Path("data"), help="folder of the public data sets"
)
parser.add_argument("--device", default="cpu", help="for the operators and the optimizers' steps")
parser.add_argument("--plots", type=Path, default=Path("runs/plots"), help="folder for figures")
options = parser.parse_args()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
for name in options.names or BENCHMARKS:
    print(f"## {name}", flush=True)
    getattr(import_module(f"benchmarks.{BENCHMARKS[name]}"), name)(options)
