"""Budgets that count whole inputs, neurons or channels, in training and in pruning."""

import copy
import pickle
from itertools import combinations

import numpy as np
import pytest
import torch
from torch import nn

import torchsparse_l0 as l0

from .oracles import correlated
from .test_certify import Log

KINDS = [l0.DECOptimizer, l0.IHTOptimizer, l0.SVRGHTOptimizer, l0.ASBCDHTOptimizer]


def used(weight, structure):
    return (
        weight.transpose(0, int(structure == "inputs")).flatten(1).any(1).nonzero()[:, 0].tolist()
    )


def train(opt, loss, steps):
    def closure():
        opt.zero_grad()
        (value := loss()).backward()
        return value

    for step in range(steps):
        if hasattr(opt, "snapshot") and step % 10 == 0:
            opt.snapshot(closure)
        opt.step(closure)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("structure", ["inputs", "outputs"])
@pytest.mark.parametrize("budget", [{"s": 3}, {"sparsity": 0.7}, {"lam": 0.01}])
def test_a_convolution_finds_its_planted_channels(kind, structure, budget):
    torch.manual_seed(0)
    truth, layer = torch.randn(10, 10, 2), nn.Conv1d(10, 10, 2, bias=False)
    truth.transpose(0, int(structure == "inputs"))[[0, 2, 3, 5, 6, 7, 8]] = 0
    X, log = torch.randn(64, 10, 8), Log()
    Y, lr = nn.functional.conv1d(X, truth), 0.05 if kind is l0.DECOptimizer else 2.0
    opt = kind([layer.weight], lr=lr, structure=structure, ramp=100, writer=log, **budget)
    train(opt, lambda: (layer(X) - Y).square().mean(), 300)
    assert used(layer.weight, structure) == [1, 4, 9]
    assert torch.allclose(layer.weight, truth, atol=0.05)
    assert log.series["l0/nonzeros"][-1] == 3
    assert log.series["l0/sparsity/group0.param0"][-1] == pytest.approx(0.7)


def test_a_step_of_iht_keeps_the_longest_slices_over_all_tensors():
    a, b = torch.tensor([[3.0, 2.0, 0.1], [0.0, 2.5, 0.1]]), torch.tensor([[0.5, 3.1]])
    opt = l0.IHTOptimizer(
        [a.requires_grad_(), b.requires_grad_()], s=2, scope="global", structure="inputs"
    )
    a.grad, b.grad = torch.zeros_like(a), torch.zeros_like(b)
    opt.step()
    assert (used(a, "inputs"), used(b, "inputs")) == ([1], [1])


def network(seed, **settings):
    torch.manual_seed(seed)
    X, model = torch.randn(500, 60), nn.Sequential(nn.Linear(60, 16), nn.ReLU(), nn.Linear(16, 1))
    y = (2 * X[:, 7]).tanh() + X[:, 21].relu() - X[:, 40].sin()
    groups = l0.param_groups(model, s=3, structure="inputs", dense="2", **settings)
    return model, l0.DECOptimizer(groups), lambda: (model(X)[:, 0] - y).square().mean()


@pytest.mark.parametrize("seed", range(3))
def test_dec_selects_a_networks_features_with_no_ramp(seed):
    model, opt, loss = network(seed)
    for _ in range(20):
        train(opt, loss, 10)
        assert len(used(model[0].weight, "inputs")) == 3
    assert used(model[0].weight, "inputs") == [7, 21, 40]


def test_a_run_resumes_bit_for_bit_and_an_average_is_projected():
    (model, opt, loss), (other, later, its_loss) = network(0, ramp=30), network(0, ramp=30)
    train(opt, loss, 10)
    other.load_state_dict(model.state_dict())
    later.load_state_dict(pickle.loads(pickle.dumps(opt.state_dict())))
    train(opt, loss, 10)
    train(later, its_loss, 10)
    assert torch.equal(model[0].weight, other[0].weight)
    opt.project(other, source=model)
    assert len(used(other[0].weight, "inputs")) == 3 < len(used(model[0].weight, "inputs"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"s": 1, "structure": "rows"}, "structure='rows'"),
        ({"s": 1, "scope": "row"}, "cannot hold"),
        ({"pattern": (2, 4)}, "cannot hold"),
    ],
)
def test_budgets_that_cannot_count_slices_are_refused(settings, words):
    layer, settings = nn.Linear(4, 4), {"structure": "inputs"} | settings
    with pytest.raises(ValueError, match=words):
        l0.DECOptimizer([layer.weight], **settings)
    with pytest.raises(ValueError, match=words):
        l0.prune_layer(layer.weight, torch.eye(4), **settings)
    with pytest.raises(ValueError, match=words):
        l0.prune_model(layer, [torch.eye(4)], **settings)


def error(X, W, columns):
    A, Y = X[:, list(columns)], X @ W.T
    return 0.5 * np.sum((Y - A @ np.linalg.lstsq(A, Y, rcond=None)[0]) ** 2)


@pytest.mark.parametrize("outputs", [3, 20])
@pytest.mark.parametrize("budget", [{"s": 4}, {"lam": 90.0}])
def test_a_layer_keeps_its_best_inputs(outputs, budget):
    for seed in range(4):
        X, W = (
            correlated(50, 10, 1, seed)[0],
            np.random.default_rng(seed).normal(size=(outputs, 10)),
        )
        Z = l0.prune_layer(W, X.T @ X, structure="inputs", damping=1e-9, **budget)
        sizes, lam = [4] if "s" in budget else range(11), budget.get("lam", 0)
        best = min(error(X, W, S) + lam * k for k in sizes for S in combinations(range(10), k))
        assert 0.5 * np.sum((X @ (W - Z).T) ** 2) + lam * Z.any(0).sum() == pytest.approx(best)


def test_quick_pruning_drops_one_of_each_pair_of_twins():
    X = np.random.default_rng(0).standard_normal((900, 200)).repeat(2, 1)
    W = np.random.default_rng(1).standard_normal((30, 400))
    Z = l0.prune_layer(W, X.T @ X, sparsity=0.5, structure="inputs", effort=0)
    assert Z.any(0).reshape(200, 2).sum(1).tolist() == [1] * 200
    assert np.linalg.norm(X @ (Z - W).T) < 0.01 * np.linalg.norm(X @ W.T)


def test_a_layer_keeps_its_strongest_outputs_and_its_zeros():
    W, gram = torch.tensor([[1.0, 0.0], [0.0, 5.0], [2.0, 1.0]]), torch.tensor([100.0, 1.0]).diag()
    Z = l0.prune_layer(W, gram, s=2, structure="outputs", keep_zeros=True)
    assert torch.allclose(Z, W * torch.tensor([[1], [0], [1]])) and Z[0, 1] == 0


@pytest.mark.parametrize("structure", ["inputs", "outputs"])
def test_a_model_loses_whole_channels_and_beats_pruning_by_size(structure):
    torch.manual_seed(0)
    layers = (
        nn.Conv2d(8, 12, 3),
        nn.ReLU(),
        nn.Conv2d(12, 8, 2, groups=2),
        nn.Flatten(),
        nn.Linear(72, 8),
    )
    model, X = (
        nn.Sequential(*layers),
        torch.randn(200, 8, 6, 6) * torch.logspace(-1, 1, 8)[:, None, None],
    )
    by_size, dense = copy.deepcopy(model), model(X).detach()
    l0.prune_model(model, [X], sparsity=0.5, structure=structure, layers="all")
    halves = [model[0].weight, *model[2].weight.chunk(2), model[4].weight]
    assert [len(used(w, structure)) for w in halves] == {
        "inputs": [4, 3, 3, 36],
        "outputs": [6, 2, 2, 4],
    }[structure]
    l0.IHTOptimizer(l0.param_groups(by_size, sparsity=0.5, structure=structure)).project()
    assert (model(X) - dense).norm() < (by_size(X) - dense).norm()
    with pytest.raises(ValueError, match="divides single weights"):
        l0.prune_model(model, [X], sparsity=0.5, structure=structure, scope="global")
