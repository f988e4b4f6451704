"""A state of any shape, and many processes."""

import pytest
import torch

import ito_noise as ito
from ito_noise import payoffs

START = torch.arange(6.0).reshape(1, 2, 3) / 6


def coupled(t, u):
    return u.roll(1, -1) - u.flip(-2) * t


def flat(sde):
    def flattened(function):
        return lambda t, y: (function(t, y.unflatten(-1, (2, 3))) + 0 * y.unflatten(-1, (2, 3))).flatten(-2)

    return ito.SDE(flattened(sde.drift), flattened(sde.diffusion), sde.y0.flatten(1))


@pytest.mark.parametrize(
    "diffusion", [lambda t, u: 0.5, lambda t, u: torch.tensor([[0.1], [0.3]]), lambda t, u: u.mean(-1, keepdim=True)]
)
def test_a_field_has_the_paths_of_its_flat_form(diffusion):
    sde = ito.SDE(coupled, diffusion, START)
    found = ito.solve(sde, n=8, paths=5, at=[0.5, 1])
    assert found.shape == (5, 2, 3, 2)
    torch.testing.assert_close(found.flatten(1, 2), ito.solve(flat(sde), n=8, paths=5, at=[0.5, 1]))


def test_each_row_of_a_field_starts_its_own_path_and_gets_its_gradient():
    start = torch.randn(4, 2, 3, generator=torch.Generator().manual_seed(0)).requires_grad_()
    ends = ito.solve(ito.SDE(lambda t, u: -u, lambda t, u: 0.0, start), n=2)
    torch.testing.assert_close(ends, start / 4)
    torch.testing.assert_close(torch.autograd.grad(ends.sum(), start)[0], torch.full_like(start, 0.25))


def test_payoffs_jumps_and_a_time_for_each_path_see_the_shape():
    jumps = ito.Jumps(2.0, lambda t, u, z: t * z.square() + 0 * u)
    sde = ito.SDE(lambda t, u: 2 * t + 0 * u, lambda t, u: 0.1, START, jumps=jumps, method="randomized_euler")
    field = ito.expectation(sde, lambda u: u, n=4, paths=20_000)
    torch.testing.assert_close(field.value, START[0] + 2, atol=0.04, rtol=0)
    corner = payoffs.OfPath(lambda u, mean: mean, payoffs.Average(lambda t, u: u[:, 1, 2]))
    assert ito.expectation(sde, corner, n=32, paths=20_000).value == pytest.approx(5 / 6 + 2 / 3, abs=0.03)


def test_a_result_that_does_not_broadcast_is_refused():
    with pytest.raises(ito.InputError, match=r"broadcasts to the state's shape \(2, 3\)"):
        ito.solve(ito.SDE(lambda t, u: u.sum((-1, -2)), lambda t, u: 1.0, START), n=2)


@pytest.mark.parametrize("links", [1 - torch.eye(3), 1.0])
def test_a_drift_for_one_path_is_told_of_vmap_which_then_works(links):
    def drift(t, x):
        return (links * torch.sin(x - x[:, None])).sum(1)

    start = torch.tensor([0.0, 1.0, 2.5])
    with pytest.raises(ito.InputError, match="write it for a batch.*torch.vmap"):
        ito.solve(ito.SDE(drift, lambda t, x: 0.0, start), n=1)
    found = ito.solve(ito.SDE(torch.vmap(drift), lambda t, x: 0.0, start), n=1, paths=2)
    torch.testing.assert_close(found[1], start + drift(0, start))


@pytest.mark.parametrize("rank", [40, 7])
def test_a_large_correlation_is_put_on_the_same_processes_by_choleskys_factor(rank):
    factor = torch.rand(40, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).tril() + torch.eye(40)
    factor[:, rank:] = 0
    factor /= factor.norm(dim=1, keepdim=True)

    def ends(correlation):
        sde = ito.SDE(lambda t, y: 0.0, lambda t, y: 1.0, torch.zeros(40).double(), correlation=correlation)
        return ito.solve(sde, n=2, paths=3)

    torch.testing.assert_close(ends(factor @ factor.T), ends(None) @ factor.T)
