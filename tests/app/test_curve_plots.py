"""What a figure says of a curve."""

import pytest

from ito_noise.app.views import curve_plots
from tests.app.test_command import SMALL, results


@pytest.mark.parametrize(("low", "high"), [(0.49, 0.531), (0.529, 0.57)])
def test_the_legend_holds_the_whole_of_a_lopsided_interval(command, no_figures, low, high):
    assert command(*SMALL)[0] == 0
    curve = results()["curves"][0] | {"order": {"value": 0.53, "low": low, "high": high}}
    assert "order 0.53 ± 0.04" in curve_plots._caption(curve)
