import pytest
import torch

from torchsparse_l0.backends import select_kernels
from torchsparse_l0.kernels.common import Blocks, History


def history(dtype, size=5000):
    h = History(*torch.randn(9, size, dtype=dtype))
    h.square.abs_()
    h.weight.mul_(torch.rand(size) < 0.3)
    return h


def run(name, device, h, settings, own, sizes):
    h = History(*(t.to(device, copy=True) for t in h))
    kernels = select_kernels(name, torch.device(device))
    return h, kernels.shadow_step(h, h.weight.new_tensor(settings), h.weight.new_tensor(own), sizes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("compare", [0, 1])
def test_agrees_with_the_reference(backend, dtype, compare):
    h, settings = history(dtype), [0.01, 2.0, -1, 1, 0.2, 0.01, 0.9, compare]
    segments = ([[0.1, 1e-3], [0.3, 0.5], [0.0, 0.1]], (3, 4400, 597))
    actual = run(backend.name, backend.device, h, settings, *segments)
    expected = run("torch", "cpu", h, settings, *segments)
    torch.testing.assert_close(actual[0], expected[0], check_device=False)
    torch.testing.assert_close(actual[1].cpu(), expected[1], rtol=1e-4, atol=1e-3)


def test_the_first_step_on_the_support_is_adamws(backend):
    h = History(torch.randn(9), torch.randn(9), *torch.zeros(7, 9))
    w = torch.nn.Parameter(h.weight.clone())
    w.grad = h.gradient
    torch.optim.AdamW([w], lr=0.01, weight_decay=3).step()
    settings = [0.1, 1000**0.5, 1, 1, 0.1, 0.001, 0.97, 1]
    after, _ = run(backend.name, backend.device, h, settings, [[0, 1e-8]], (9,))
    torch.testing.assert_close(after.weight.cpu(), w.data)


def test_a_cleared_flag_leaves_the_state_alone(backend):
    h, settings = history(torch.float32), [0.01, 2.0, -1, 0, 0.1, 0.001, 1, 1]
    h.gradient[3] = torch.nan
    after, _ = run(backend.name, backend.device, h, settings, [[0.1, 1e-3]], (5000,))
    torch.testing.assert_close(after[1:-1], h[1:-1], rtol=0, atol=0, check_device=False)


@pytest.mark.parametrize("shape", [(7, 30), (1, 40_000)])
def test_candidates_are_the_strongest_outsiders_and_the_weakest_members(backend, shape):
    merit = (torch.rand(shape) + 0.01) * torch.where(torch.rand(shape) < 0.4, -1, 1)
    kernels = select_kernels(backend.name, backend.device)
    picks = kernels.candidates(merit.to(backend.device, copy=True), 6, 4).cpu()
    spare = 0 if shape[1] < 100 else 3  # a long row may pass over a few
    for ranked, own in zip((merit, -1 / merit), picks.split(6, 1), strict=True):
        chosen = ranked.gather(1, own)
        assert (chosen.diff() < 0).all()
        assert (chosen >= ranked.topk(own.shape[1] + spare).values[:, -1:]).all()


@pytest.mark.parametrize("priced", [False, True])
@pytest.mark.parametrize("sketches", [0, 6])
def test_a_trade_agrees_with_the_reference(backend, priced, sketches):
    h, members = history(torch.float64, 200), torch.randperm(200)[:72].view(12, 6)
    h.shadow.copy_(h.weight.where(h.weight != 0, h.shadow))
    sketch, scales = torch.randn(sketches, 200).double(), torch.rand(2, 12).double() + 0.5

    def traded(name, device, go=True):
        own = History(*(t.to(device, copy=True) for t in h))
        blocks = Blocks(members.to(device), 1.5, *scales.to(device))
        kernels = select_kernels(name, torch.device(device))
        kernels.trade(own, blocks, list(sketch.to(device)), priced, torch.tensor(go, device=device))
        return History(*(t.cpu() for t in own))

    after = traded(backend.name, backend.device)
    torch.testing.assert_close(after, traded("torch", "cpu"))
    torch.testing.assert_close(traded(backend.name, backend.device, go=False), h, rtol=0, atol=0)
    counts = [x.weight[members].count_nonzero(1) for x in (h, after)]
    assert not torch.equal(after.weight != 0, h.weight != 0) and priced != torch.equal(*counts)
