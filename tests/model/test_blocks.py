"""Fitted steps take whole blocks of a large state, and only where the graph proves their form."""

import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs
from ito_noise.model import problems
from ito_noise.paths.philox import Paths

SIZE = 40
SIGMA = torch.linspace(0.1, 0.5, SIZE, dtype=torch.float64)
ONES = torch.ones(SIZE, dtype=torch.float64)


def auto(drift, diffusion, start=ONES, **keywords):
    return ito.SDE(drift, diffusion, start, method="auto", **keywords)


def steps_of(equation):
    return problems.build(equation, 1.0, Paths(0, 0, 8, torch.float64, torch.device("cpu"))).steps_in_words


def wiener(correlation=None, size=SIZE):
    return ito.solve(ito.SDE(lambda t, y: 0, lambda t, y: 1, 0 * ONES[:size], correlation=correlation), 1, 5)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_basket_is_exact_in_one_step(as_matrix, backend):
    correlation = 0.3 + 0.7 * torch.eye(SIZE, dtype=torch.float64)
    loads = SIGMA[:, None] * torch.linalg.cholesky(correlation)
    if as_matrix:
        basket = auto(lambda t, s: 0.05 * s, lambda t, s: s[..., None] * loads)
    else:
        basket = auto(lambda t, s: 0.05 * s, lambda t, s: SIGMA * s, correlation=correlation)
    expected = torch.exp(0.05 - SIGMA**2 / 2 + SIGMA * wiener(correlation))
    torch.testing.assert_close(ito.solve(basket, 1, 5, backend=backend), expected)


@pytest.mark.parametrize("interleaved", [False, True])
def test_each_heston_pair_of_a_large_state_moves_as_it_would_alone(interleaved, backend):
    def equation(pairs):
        def parts(y):
            return y.unflatten(-1, (-1, 2)).unbind(-1) if interleaved else y.chunk(2, -1)

        def joined(s, v):
            return torch.stack([s, v], -1).flatten(-2) if interleaved else torch.cat([s, v], -1)

        def diffusion(t, y):
            s, v = parts(y)
            return joined(v.relu().sqrt() * s, SIGMA[:pairs] * v.relu().sqrt())

        factors = torch.tensor([[1, -0.6], [-0.6, 1]]).double(), torch.eye(pairs).double()
        correlation = torch.kron(*(factors[::-1] if interleaved else factors))
        start = joined(ONES[:pairs], 0.04 * ONES[:pairs])
        return auto(
            lambda t, y: joined(0.05 * parts(y)[0], 0.08 - 2 * parts(y)[1]), diffusion, start, correlation=correlation
        )

    assert "matched to the square root" in steps_of(equation(20))
    if interleaved:  # the first pair then has the same processes in both
        torch.testing.assert_close(ito.solve(equation(20), 4, 5, backend=backend)[:, :2], ito.solve(equation(1), 4, 5))


def test_a_steep_block_is_linearised_as_a_single_component_is(backend):
    def solved(start, **how):
        return ito.solve(auto(lambda t, y: y - y**3, lambda t, y: 0.5, start), 4, 5, **how)

    torch.testing.assert_close(solved(3 * ONES, backend=backend)[:, :1], solved(3 * ONES[:1]))


def halves(y):
    return y[:, : SIZE // 2], y[:, SIZE // 2 :]


def weighted_twice(t, y):
    first, second = halves(SIGMA * torch.cat([halves(y)[0]] * 2, -1).sin())
    return y + torch.cat([first - second] * 2, -1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: y.roll(1, -1),
        lambda t, y: y + y.roll(1, -1) - y.roll(-1, -1),
        lambda t, y: y * y.mean(-1, keepdim=True),
        lambda t, y: y + SIGMA - SIGMA.flip(0),
        lambda t, y: torch.cat(halves(y)[::-1], -1),
        weighted_twice,
    ],
)
def test_a_drift_that_only_looks_proportional_gets_no_logarithmic_step(drift):
    assert "logarithm" not in steps_of(auto(drift, lambda t, y: SIGMA * y))


def test_an_extreme_of_one_member_of_a_block_is_exact():
    payoff = payoffs.OfPath(lambda s, low: low > 0.7, payoffs.Minimum(SIZE - 1))
    found = ito.expectation(auto(lambda t, s: SIGMA**2 / 2 * s, lambda t, s: SIGMA * s), payoff, tolerance=2e-3)
    assert (
        "exact" in found.method and found.low < float(torch.erf(-torch.tensor(0.7).log() / 0.5 / 2**0.5)) < found.high
    )
