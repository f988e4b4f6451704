"""Measured data: the interval, and pandas and NumPy input."""

import numpy as np
import pandas
import pytest
import torch

import ito_noise as ito
from scripts.benchmarks.records import DEPENDENT, READINGS, judged, simulated


@pytest.mark.parametrize("readings", READINGS)
def test_the_interval_covers(readings):
    coverage, width, corrected = judged(readings, 500, 8000 if readings == "exact" else 2000)
    assert 0.92 < coverage < 0.99 and (readings != "exact" or (width < 1.25 and corrected < 0.02))


@pytest.mark.filterwarnings("ignore::ito_noise.ResultWarning")
@pytest.mark.parametrize("readings", DEPENDENT)
def test_a_real_dependence_is_covered_and_momentum_is_not_corrected(readings):
    coverage, _, corrected = judged(readings, 2000, 200)
    assert coverage > 0.92 and (corrected == 0 or "-" in readings or "reversion" in readings)


def test_a_position_that_foretells_the_price_is_no_noise():
    (w,), _, _ = simulated("exact", 5000, 1)
    skilled = np.append(np.diff(w), 0).cumsum() * 0.3 + simulated("exact", 5000, 1, seed=1)[0][0]
    found = ito.measured_integral(skilled, w)
    assert not found.corrected and found.value == found.plain == pytest.approx(skilled[:-1] @ np.diff(w))
    assert found.low < found.plain < found.high and "nothing is corrected" in str(found)


def test_what_is_found_in_one_record():
    (x,), (w,), (truth,) = simulated("one series, errors of 0.05", 5000, 1)
    found = ito.measured_integral(x, w)
    assert found.corrected and found.noise_w == pytest.approx(0.05, rel=0.05) and "would harm" in str(found)
    assert found.plain + 10 < found.low < truth < found.high and f"plain sum is {found.plain:.8g}" in str(found)
    (x,), (w,), _ = simulated("exact", 5000, 1)
    found = ito.measured_integral(x, w)
    assert found.value == pytest.approx(float(ito.riemann_maruyama(x, w))) and "would help" in str(found)


def test_coarse_rounding_is_thinned_and_covered():
    _, w, truth = simulated("exact", 5000, 200)
    found = ito.measured_integral(w := np.round(w / 0.2) * 0.2, w)
    assert (
        np.mean((found.low.numpy() < truth) & (truth < found.high.numpy())) > 0.88
        and "one reading in" in found.notes[2]
    )


def test_failed_assumptions_are_warned_of():
    (w,), _, _ = simulated("exact", 1000, 1)
    for series, message in ((w[:20], "too few"), (w + 3 * (np.arange(1001) > 400), "jumps"), (w.cumsum(), "smooth")):
        with pytest.warns(ito.ResultWarning, match=message):
            ito.measured_integral(series, series)


@pytest.mark.gpu
def test_on_the_gpu():
    x, w, _ = map(torch.from_numpy, simulated("rounded to 0.03", 5000, 3))
    torch.testing.assert_close(ito.measured_integral(x.cuda(), w.cuda()).high.cpu(), ito.measured_integral(x, w).high)


DATES = pandas.date_range("2024-01-01", periods=3)
FRAME = pandas.DataFrame({"a": [1.0, 2, 4], "b": [0.0, 1, 3]}, DATES)


def test_the_axis_of_time():
    plain = FRAME.reset_index(drop=True)
    assert ito.riemann_maruyama(FRAME, FRAME).tolist() == ito.riemann_maruyama(plain, plain, dim=0).tolist() == [5, 2]
    assert ito.riemann_maruyama(FRAME, FRAME.a).tolist() == [5, 2] and len(ito.riemann_maruyama(plain, plain)) == 3
    assert ito.riemann_maruyama(FRAME.a, dw=FRAME.a.diff().dropna()) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ito.riemann_maruyama(FRAME.a, FRAME.b.shift(freq="D")), "indexes or columns"),
        (lambda: ito.riemann_maruyama(FRAME, FRAME[["b", "a"]]), "indexes or columns"),
        (lambda: ito.riemann_maruyama(FRAME.a[::-1], FRAME.b[::-1]), "sort_index"),
        (lambda: ito.riemann_maruyama([np.ma.masked_equal([1, 2], 2)], [0, 1]), "masked"),
        (lambda: ito.noise.Relative(0.1)(0, np.ma.masked_equal([1, 2], 2)), "masked"),
        (lambda: ito.measured_integral(FRAME.a.shift(), FRAME.b), "NaN"),
        (lambda: ito.integrate(lambda t, w: w, times=DATES - DATES[0]), "timedelta64"),
    ],
)
def test_what_would_be_wrong_is_refused(call, message):
    with pytest.raises(ito.InputError, match=message):
        call()


def test_gaps_and_shifted_increments_are_warned_of():
    with pytest.warns(ito.ResultWarning, match="NaN"):
        ito.riemann_maruyama(FRAME.a.shift(), FRAME.b)
    with pytest.warns(ito.ResultWarning, match="right end"):
        ito.riemann_maruyama(FRAME.a, dw=FRAME.b.diff().fillna(0))
