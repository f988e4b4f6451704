"""A shortcut that is wrong, for whatever reason, is caught by plain Monte Carlo. Each test plants such a fault."""

import math

import pytest
import torch
from scipy.stats import norm

import ito_noise as ito
from ito_noise import SDE, expectation, payoffs
from ito_noise.analysis.answers.plain_check import PlainCheck
from ito_noise.analysis.rare import proposal
from ito_noise.model import smoothing
from ito_noise.model.methods import linearised, logarithmic
from tests.analysis.test_soundness import brownian, gbm, holds

pytestmark = pytest.mark.filterwarnings("error::ito_noise.ResultWarning")
CALL, SET_ASIDE = 10.9863964, "contradicted a shortcut"


def plant(monkeypatch, module, name, spoil):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: spoil(right(*args)))


@pytest.fixture
def too_much_noise(monkeypatch):
    plant(monkeypatch, logarithmic, "_noise", lambda x: (1.15 * x[0], 1.15**2 * x[1], 1.15 * x[2], 1.15**2 * x[3]))


def test_a_wrong_exact_step(too_much_noise):
    found = expectation(gbm(), payoffs.Call(100.0), rtol=0.01)
    assert holds(CALL, found) and SET_ASIDE in found.method and "exact" not in found.method


def test_a_wrong_step_under_a_derivative(too_much_noise):
    sigma = torch.tensor(0.2, requires_grad=True)
    found = ito.sensitivity(gbm(sigma=sigma), payoffs.Call(100.0), sigma, rtol=0.03)
    assert holds(100 * math.exp(0.05) * norm.pdf(0.35), found) and SET_ASIDE in found.method


def test_a_wrong_step_for_a_drift_that_plain_steps_cannot_follow_to_the_end(monkeypatch):
    plant(monkeypatch, linearised, "_slopes", lambda slopes: [2 * x for x in slopes])
    stiff = SDE(lambda t, y: -1e3 * y, lambda t, y: 2e3**0.5, 0.0)
    found = expectation(stiff, torch.square, tolerance=0.15)
    assert holds(1, found) and SET_ASIDE in found.method


@pytest.mark.parametrize("n", [None, 1])
def test_a_wrong_smoothing(n, monkeypatch):
    plant(monkeypatch, smoothing, "_chances", lambda chances: chances[::-1])
    found = expectation(brownian(), lambda y: y > 0.2, n, tolerance=0.01)
    assert holds(norm.sf(0.2), found) and SET_ASIDE in found.method


def test_wrong_weights(monkeypatch):
    """Plain paths meet this event some twenty times, which is enough to show that the weighted ones lose most of it."""
    monkeypatch.setattr(proposal.Proposal, "weighted", lambda self, values, ratios: values * ratios / 100)
    found = expectation(brownian(), lambda y: y * y > 3.0**2, rtol=0.05)
    assert holds(2 * norm.sf(3), found) and SET_ASIDE in found.method


def test_the_bias_of_plain_steps_does_not_count_against_a_right_shortcut():
    """On the first plain mesh, Euler's variance of this process is twice the true one."""
    found = expectation(SDE(lambda t, y: -64 * y, lambda t, y: 128**0.5, 0.0), torch.square, tolerance=0.01)
    assert holds(1, found) and "exact" in found.method


def test_nor_does_a_plain_bias_that_falls_slowly():
    """Plain steps leave a square-root diffusion below zero far too often, and that mends only like n^(−0.4) here."""
    root = SDE(lambda t, v: 0.2 - v, lambda t, v: v.relu().sqrt(), 0.2)
    found = expectation(root, lambda v: v > 0, rtol=0.01)
    assert found.value == 1 and SET_ASIDE not in found.method


def test_a_tail_that_plain_paths_miss_does_not_count_either():
    found = expectation(gbm(sigma=2.0), payoffs.Call(1e-9), T=30, rtol=0.01)
    assert holds(100 * math.exp(1.5), found) and SET_ASIDE not in found.method


def test_nor_does_an_event_that_no_plain_path_reaches():
    reached = payoffs.OfPath(lambda y, when: when < 2, payoffs.FirstPassage(high=5.0))
    found = expectation(brownian(), reached, rtol=0.1)
    assert holds(2 * norm.sf(5), found) and SET_ASIDE not in found.method


def test_nor_does_a_penalty_that_plain_paths_never_meet():
    found = expectation(brownian(), lambda y: y * y + 1e9 * (y > 6), rtol=0.02)
    assert holds(1 + 1e9 * norm.sf(6), found) and SET_ASIDE not in found.method


def test_plain_steps_that_reach_no_answer_do_not_replace_one(monkeypatch):
    """They are unstable on any mesh that the budget allows."""
    monkeypatch.setattr(PlainCheck, "agrees", lambda *args: False)
    with pytest.warns(ito.ResultWarning, match="could not reach an answer"):
        found = expectation(SDE(lambda t, y: -1e7 * y, lambda t, y: 2e7**0.5, 0.0), torch.square, rtol=0.1, budget=1e7)
    assert holds(1, found)
