"""The truths of the generated problems against closed forms, and the package against those truths."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from scripts.benchmarks.coverage import report
from scripts.benchmarks.generated import VARIANTS, Outcome, dynkin, judge, kolmogorov, problem, systems
from scripts.benchmarks.generated.claims import Claim
from scripts.benchmarks.generated.equation import Equation, JumpLaw, Wall
from scripts.benchmarks.generated.families import FAMILIES
from scripts.benchmarks.generated.kolmogorov import Question
from scripts.benchmarks.generated.spelling import NUMPY

cdf, pdf = stats.norm.cdf, stats.norm.pdf


def equation(name, T=1.0, **parameters):
    return Equation(next(family for family in FAMILIES if family.name == name), {"T": T, **parameters})


def end(shape, strike=0.0, width=1.0):
    return Claim("end", shape, strike, width)


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * cdf(d) - strike * cdf(d - deviation)


def merton(rate, mean, width):
    counts = np.arange(40)
    forwards = FORWARD * np.exp(counts * (mean + width**2 / 2))
    return stats.poisson.pmf(counts, rate) @ black(forwards, 105, np.sqrt(0.04 + counts * width**2))


def discounted_passage(level, discount):
    speed = math.sqrt(2 * discount)
    return math.exp(-level * speed) * cdf(speed - level) + math.exp(level * speed) * cdf(-speed - level)


def square_root_law(x, feller):
    """The distribution function at T = 1 for x0 = theta = 0.04 and kappa = 1."""
    scale = 0.02 / feller * -math.expm1(-1)
    return stats.ncx2.cdf(x / scale, 2 * feller, 0.04 * math.exp(-1) / scale)


STOCK = equation("geometric Brownian motion", x0=100.0, mu=0.05, sigma=0.2)
BY_PERIOD = equation("volatility by period", x0=100.0, mu=0.05, sigma=0.2, date=0.3, factor=2.0)
BROWNIAN = equation("Brownian motion", x0=0.0, mu=0.0, sigma=1.0)
REVERTING = equation("Ornstein-Uhlenbeck", x0=1.0, kappa=2.0, theta=0.0, sigma=1.0)
NEAR_ZERO = equation("square root", x0=0.04, kappa=1.0, theta=0.04, sigma=0.4)
FRICTION = equation("dry friction", T=40.0, x0=0.0, mu=0.0, kappa=1.0, sigma=1.0)
CALL, FORWARD = end("call", 105.0, 20.0), 100 * math.exp(0.05)
D1 = math.log(FORWARD / 105) / 0.2 + 0.1
PRICES, LINE = (15.0, 600.0), (-8.0, 9.0)

# Each case has a question, the ends of its domain and the true value.
CLOSED_FORMS = {
    "call": (Question(STOCK, CALL), PRICES, black(FORWARD, 105, 0.2)),
    "digital": (Question(STOCK, end("above", 105.0)), PRICES, cdf(D1 - 0.2)),
    "delta": (Question(STOCK, CALL, "x0", 1), PRICES, FORWARD / 100 * cdf(D1)),
    "gamma": (Question(STOCK, CALL, "x0", 2), PRICES, FORWARD / 100 * pdf(D1) / 20),
    "vega": (Question(STOCK, CALL, "sigma", 1), PRICES, FORWARD * pdf(D1)),
    "digital in its strike": (Question(STOCK, end("above", 105.0, 20.0), "strike", 1), PRICES, -pdf(D1 - 0.2) / 21),
    "volatility by period": (Question(BY_PERIOD, CALL), PRICES, black(FORWARD, 105, math.sqrt(0.012 + 0.112))),
    "Merton": (
        Question(replace(STOCK, jumps=JumpLaw("proportional", 1.5, -0.1, 0.15)), CALL),
        PRICES,
        merton(1.5, -0.1, 0.15),
    ),
    "normal jumps": (
        Question(replace(BROWNIAN, jumps=JumpLaw("normal", 2.0, 0.3, 0.4)), end("cosine")),
        LINE,
        np.exp(-0.5 + 2 * (np.exp(0.3j - 0.08) - 1)).real,
    ),
    "exponential jumps": (
        Question(replace(BROWNIAN, jumps=JumpLaw("exponential", 2.0, 0.3)), end("cosine")),
        LINE,
        np.exp(-0.5 + 2 * (1 / (1 - 0.3j) - 1)).real,
    ),
    "reflection principle": (Question(BROWNIAN, Claim("touch", high=1.0)), LINE, 2 * cdf(-1)),
    "knock-out": (
        Question(BROWNIAN, Claim("knock-out", "above", 0.3, 1.0, low=-1.0)),
        LINE,
        cdf(-0.3) - cdf(-2.3),
    ),
    "discounted passage": (
        Question(BROWNIAN, Claim("passage", low=-0.7, discount=1.5)),
        LINE,
        discounted_passage(0.7, 1.5),
    ),
    "reflecting wall": (
        Question(replace(BROWNIAN, low=Wall(-0.5, "reflecting")), end("above", 0.4)),
        LINE,
        cdf(-0.4) + cdf(-1.4),
    ),
    "absorbing wall": (
        Question(replace(BROWNIAN, low=Wall(-0.5, "absorbing")), end("below", 0.4)),
        LINE,
        1 - cdf(-0.4) + cdf(-1.4),
    ),
    "average of a stopped martingale": (
        Question(replace(BROWNIAN, low=Wall(-0.5, "absorbing")), Claim("average", "put", 20.0, 1.0)),
        LINE,
        20.0,
    ),
    "Ornstein-Uhlenbeck": (Question(REVERTING, end("square")), LINE, math.exp(-4) - math.expm1(-4) / 4),
    "its average": (Question(REVERTING, Claim("average", "linear", 0.0, 1.0)), LINE, -math.expm1(-2) / 2),
    "square root that reaches zero": (Question(NEAR_ZERO, end("below", 0.02)), (0.0, 1.5), square_root_law(0.02, 0.5)),
    "Laplace's law under dry friction": (Question(FRICTION, end("above", 0.5)), LINE, math.exp(-1) / 2),
    "rare event": (Question(BROWNIAN, end("above", 5.0)), LINE, cdf(-5)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_backward_equation_meets_a_closed_form_within_its_stated_error(name):
    question, domain, exact = CLOSED_FORMS[name]
    accuracy = abs(exact) * (2e-3 if name == "rare event" else 1e-4)
    truth = kolmogorov.truth(question, kolmogorov.coarsest_grid(question, *domain), lambda value: accuracy)
    assert truth.error < accuracy
    assert abs(truth.value - exact) < truth.error + 1e-6 * abs(exact)  # central differences leave that much


def test_a_domain_that_is_too_small_shows_in_the_error():
    question = Question(BROWNIAN, end("square"))
    truth = kolmogorov.truth(question, kolmogorov.coarsest_grid(question, -2.5, 2.5), lambda value: 1e-4)
    assert truth.error == pytest.approx(1 - truth.value, rel=0.1)


def test_the_standard_deviation_of_an_average():
    question = Question(BROWNIAN, Claim("average", "linear", 0.0, 1.0))
    deviation = kolmogorov.standard_deviation(question, kolmogorov.coarsest_grid(question, *LINE))
    assert deviation == pytest.approx(3**-0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_dynkins_formula_holds_in_a_plain_simulation(seed):
    rng = np.random.default_rng(seed)
    system = systems.draw_system(rng, rng)
    paths = system.simulate(rng, paths=8000, steps=200)
    u = dynkin.draw_observable(rng, rng, paths)
    values = dynkin.sampled_payoffs(system, u, paths)
    assert abs(values.mean() - u.value(NUMPY, 0.0, system.start)) < 4 * stats.sem(values)


def test_a_seed_always_gives_the_same_problem():
    assert problem(7) == problem(7) != problem(8)


def test_only_a_far_miss_with_no_warning_is_wrong():
    def outcome(seed, value, **others):
        return Outcome(seed, "", ("family: any",), 0.0, 0.1, 1.0, value, value - 1, value + 1, 1.0, **others)

    outcomes = [
        outcome(0, 1.05),
        outcome(1, 2.05),
        outcome(2, 2.3),
        outcome(3, 9.0, warnings=("The budget ran out.",)),
        outcome(4, math.nan),
    ]
    text = report(outcomes)
    assert "| 0 to 4 | 5 | 20.0% | 80.0% | 20.0% | 40.0% | 0.0% |" in text
    assert "with no warning: 2, 4." in text


def test_the_package_answers_generated_problems():
    seeds = [VARIANTS * form + variant for form in range(14) for variant in range(2)]
    outcomes = [judge(problem(seed)) for seed in seeds]
    assert [each for each in outcomes if each.wrong or each.error] == []
    # If 95% are covered and 5% warn, each of these fails for about one set of seeds in a hundred.
    assert sum(each.right for each in outcomes) >= 24
    assert sum(bool(each.warnings) for each in outcomes) <= 4


def test_a_difference_quotient_whose_cubic_term_vanishes_by_chance():
    """At the first width for this delta in a double well, the quotient is 5% too large and the cubic term is 0.1%."""
    outcome = judge(problem(6217))
    assert outcome.right and not outcome.warnings


def test_a_bias_that_rests_under_a_steep_diffusion_is_noticed():
    """The bias of this knock-out falls fast up to 8 steps, rests at 20% up to 32, and only then falls again."""
    assert not judge(problem(6970)).wrong
