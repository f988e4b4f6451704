"""Paths that run until a wall stops them, against exit times and probabilities in closed form or by quadrature."""

import math

import pytest
import torch
from scipy import integrate

import ito_noise as ito
from ito_noise.payoffs import FirstPassage, Maximum, OfPath
from tests.analysis.test_long_run import SMALL_BUDGET, holds, limit, one, passage, well
from tests.common import within

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")


def test_the_time_to_escape_from_a_well(device):
    def inner(y):
        return integrate.quad(lambda x: math.exp((x**2 - x**4 / 2 - y**2 + y**4 / 2) / 0.36), -5, y)[0]

    equation = ito.SDE(well, lambda t, y: 0.6, -1.0, walls=ito.Walls(high=1))
    found = limit(equation, passage(high=1), tolerance=0.6, device=device)
    assert holds(2 / 0.36 * integrate.quad(inner, -1, 1)[0], found)


def test_where_and_when_a_wiener_process_leaves_an_interval():
    equation = ito.SDE(lambda t, y: 0.0, one, 0.3, walls=ito.Walls(low=0, high=1))
    found = limit(equation, OfPath(lambda y, when: torch.stack([y, when], -1), FirstPassage(low=0, high=1)))
    for j, truth in enumerate([0.3, 0.21]):
        assert within(truth, found.value[j], found.low[j], found.high[j])


def test_the_highest_point_before_a_fall_and_a_later_start():
    equation = ito.SDE(lambda t, y: -1.0, one, 0.0, walls=ito.Walls(low=-5), t0=10.0)
    both = OfPath(lambda y, top, when: top + when, Maximum(), FirstPassage(low=-5))
    assert holds(0.5 + 15, limit(equation, both, tolerance=0.1))


def test_the_time_to_fixation_where_eulers_step_has_order_one_half():
    equation = ito.SDE(lambda t, y: 0.0, lambda t, y: (y * (1 - y)).relu().sqrt(), 0.5, walls=ito.Walls(0, 1))
    found = [limit(equation, passage(low=0, high=1), tolerance=0.028, seed=seed) for seed in range(4)]
    assert sum(each.low < 2 * math.log(2) < each.high for each in found) >= 3


def test_a_start_beside_a_wall():
    equation = ito.SDE(lambda t, y: 0.0, one, 1e-3, walls=ito.Walls(0, 1))
    assert holds(1e-3 * (1 - 1e-3), limit(equation, passage(low=0, high=1), tolerance=2e-4))


@pytest.mark.parametrize(
    "equation",
    [
        ito.SDE(lambda t, y: 0.5, one, 2.0, walls=ito.Walls(low=1)),
        ito.SDE(lambda t, y: y, lambda t, y: y, math.e, walls=ito.Walls(low=1)),
    ],
)
def test_paths_that_never_stop_are_counted(equation):
    with pytest.warns(ito.ResultWarning, match="may never stop"):
        assert holds(math.exp(-1), limit(equation, lambda y: (y <= 1).to(y)))


def test_a_time_to_stop_that_has_no_mean():
    with pytest.warns(ito.ResultWarning) as caught:
        limit(ito.SDE(lambda t, y: 0.0, one, 0.0, walls=ito.Walls(high=1)), passage(high=1), budget=SMALL_BUDGET)
    assert caught[0].message.kind == "not stopped"
