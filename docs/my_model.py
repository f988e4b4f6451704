"""An equation and a payoff of your own, for the command line: a population that grows toward a limit."""

from torch import Tensor

import ito_noise as ito


def logistic(sigma: float = 0.2) -> ito.SDE:
    return ito.SDE(lambda t, y: y * (1 - y), lambda t, y: sigma * y, 0.5)


def below(y: Tensor, level: float = 0.5) -> Tensor:
    return y < level
