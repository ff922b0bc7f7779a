import copy
import io
from pathlib import Path

import pytest
import torch

from .training import KINDS, assert_equal, groups, make, network, train, weights_of

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("width", [4, 48])
def test_a_run_resumes_bit_for_bit_in_mid_epoch(kind, dtype, width):
    (model, loss), (twin, _), file = network(dtype, width), network(dtype, width), io.BytesIO()
    optimizer = make(kind, groups(model), sparsity=0.7, ramp=5)
    train(kind, optimizer, loss, 3)
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    train(kind, optimizer, loss, 4, 3)
    resumed, saved = (
        make(kind, groups(twin), s=1),
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
    )
    twin.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    train(kind, resumed, lambda t: loss(t, twin), 4, 3)
    assert_equal(weights_of(twin), weights_of(model))
    assert_equal(resumed.state_dict()["state"], optimizer.state_dict()["state"])


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_opens_whole_and_trains_on(kind):
    saved = torch.load(FIXTURES / "optimizers-format-1.pt", weights_only=True)[kind]
    model, loss = network(width=4)
    optimizer = make(kind, groups(model), s=1)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_equal(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    before = loss(None)
    train(kind, optimizer, lambda _: loss(None), 4, 3)
    assert loss(None) < before and model[0].weight.count_nonzero() == 10


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    (model, loss), (wider, wider_loss) = network(), network(width=9)
    optimizer, other = make("dec", groups(model), s=5), make("dec", groups(wider), s=5)
    train("dec", optimizer, loss, 1)
    train("dec", other, wider_loss, 1)
    own, future = copy.deepcopy(optimizer.state_dict()), copy.deepcopy(optimizer.state_dict())
    future["param_groups"][0]["format"] = 99
    for saved, message in [
        (future, "format 99"),
        (other.state_dict(), "has shape"),
        (make("iht", groups(model), s=5).state_dict(), "saved by IHTOptimizer"),
        (torch.optim.Adam(groups(model)).state_dict(), "another library"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(saved)
    assert_equal(optimizer.state_dict()["state"], own["state"])
