"""The search uses the weak order that a problem's steps declare."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from ito_noise import SDE, Jumps, Walls, expectation, payoffs
from ito_noise.analysis.answers import bias
from ito_noise.model import problems
from ito_noise.model.methods import heun
from ito_noise.model.noises import Noises
from ito_noise.model.payoff import Payoff
from ito_noise.model.scheme import Scheme
from ito_noise.model.traits.describe import traits_of
from ito_noise.paths.philox import Paths

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")

H = 2.0 ** -np.arange(1, 6)
SECOND_ORDER = bias.Theory(2)


def errors_and_bounds(biases, theory, noise=1e-9):
    """Gives, for levels with these biases, the error that each rule leaves and its bound on that."""
    changes = bias.Changes(np.diff(biases)[:, None], np.full((len(biases) - 1, 1), noise**2))
    last = changes.means[-1, 0]
    return [(abs(biases[-1] + rule.extrapolation * last), rule.bound[0]) for rule in bias.bounds(changes, theory)]


def test_extrapolation_removes_a_bias_of_the_declared_order():
    (error, bound), (plain_error, plain_bound) = errors_and_bounds(H**2, SECOND_ORDER)
    assert error < 1e-15 and bound < 1e-15
    assert plain_bound == pytest.approx(plain_error)


@pytest.mark.parametrize(
    "biases",
    [H**2 - 0.2 * H**2.5, H**2 + 0.3 * H**3, H**2 - H**3, H**2 + 20 * H**3, H**3, H**1.5, H, H**0.5],
)
def test_each_bound_holds_if_the_true_order_is_another(biases):
    assert all(error <= 1.06 * bound for error, bound in errors_and_bounds(biases, SECOND_ORDER))


def test_a_bound_between_two_orders_is_tight():
    ((error, bound),) = errors_and_bounds(H**3, SECOND_ORDER)
    assert bound == pytest.approx(2 * error, rel=1e-3)


def test_an_order_that_is_lost_in_noise_is_assumed_to_be_below_the_declared_one():
    for error, bound in errors_and_bounds(H**1.4, SECOND_ORDER, noise=1.0):
        assert bound == pytest.approx(error)


def test_a_rough_problem_gains_nothing_from_the_declared_order():
    first, second = (errors_and_bounds(H**0.5, bias.Theory(order, rough=True), noise=0.01) for order in (1, 2))
    assert first == second


BENES = SDE(lambda t, y: y.tanh(), lambda t, y: 1.0, 0.5)
T = 4
SECOND_MOMENT = 0.5**2 + 2 * 0.5 * T * math.tanh(0.5) + T + T**2  # Y is a Brownian motion with the drift 1 or −1


def test_a_second_order_step_needs_a_coarser_mesh(monkeypatch):
    def answer(seed=0):
        return expectation(BENES, torch.square, T=T, tolerance=0.008, seed=seed, dtype=torch.float64)

    answers = [answer(seed) for seed in range(2)]
    monkeypatch.setattr(heun, "FOR_ADDITIVE_NOISE", replace(heun.FOR_ADDITIVE_NOISE, weak_order=1))
    undeclared = answer()
    for each in answers:
        assert each.low < SECOND_MOMENT < each.high and "Heun" in each.method
        assert each.n < undeclared.n


@pytest.mark.parametrize(
    ("problem", "payoff", "order"),
    [
        (BENES, torch.square, 2),
        (lambda t, w: w, torch.square, 1),
        (replace(BENES, drift=lambda t, y: y.abs()), torch.square, 1),
        (replace(BENES, drift=lambda t, y: y.tanh() * t.sqrt()), torch.square, 1),
        (replace(BENES, walls=Walls(low=0)), torch.square, 1),
        (replace(BENES, jumps=Jumps(1.0, lambda t, y, z: z)), torch.square, 1),
        (BENES, payoffs.OfPath(lambda y, mean: mean, payoffs.Average()), 1),
    ],
)
def test_the_order_of_a_problem_is_the_least_among_its_steps(problem, payoff, order):
    problem = replace(problem, method="auto") if isinstance(problem, SDE) else problem
    built = problems.build(problem, 1.0, Paths(0, 0, 8, torch.float64, torch.device("cpu")))
    scheme = Scheme(built, Noises(), Payoff.for_problem(payoff, built, 1.0).statistics)
    assert traits_of(scheme).weak_order == order
