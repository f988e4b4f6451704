"""A payoff without values is refused, with the cause."""

import numpy as np
import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs

START = torch.tensor(1.0, requires_grad=True)
SDE = ito.SDE(lambda t, y: -y, lambda t, y: 1.0, START)
CALLS = {
    "on a mesh": lambda payoff: ito.expectation(SDE, payoff, 4, 64),
    "to a tolerance": lambda payoff: ito.expectation(SDE, payoff, tolerance=0.1),
    "sensitivity": lambda payoff: ito.sensitivity(SDE, payoff, START, tolerance=0.1),
    "weak_error": lambda payoff: ito.weak_error(SDE, payoff, [4], 64),
    "plan": lambda payoff: ito.plan(SDE, 0.1, payoff=payoff),
}
EMPTY = {
    "broadcast": lambda y: y - torch.empty(0),
    "last axis": lambda y: y[..., None][..., :0],
    "no paths": lambda y: y[:0],
    "array": lambda y: np.empty(0),
    "path": payoffs.OfPath(lambda y, seen: seen[..., 1:], payoffs.At([0.5])),
}


@pytest.mark.parametrize("option", [payoffs.Call, payoffs.Put])
@pytest.mark.parametrize("strikes", [[], (), torch.empty(0), torch.empty(1, 0), np.empty(0)], ids=repr)
def test_no_strikes(option, strikes):
    with pytest.raises(ito.InputError, match="empty row of strikes"):
        option(strikes)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("payoff", EMPTY)
def test_no_values(call, payoff):
    with pytest.raises(ito.InputError, match="returned no values"):
        CALLS[call](EMPTY[payoff])
