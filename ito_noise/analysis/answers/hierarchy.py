"""The levels of a multilevel estimate, and the budget that pays for their paths."""

from collections.abc import Sequence

from ito_noise._base import progress
from ito_noise._base.checks import MAX_PATHS
from ito_noise.analysis.answers.levels import Level
from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Quantity
from ito_noise.backends import costs
from ito_noise.model.traits.record import Traits
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.sobol import UNIT

FEWEST_LEVELS = 4  # the bound on the bias needs so many
LARGEST_N = 2**20  # a batch of paths on a finer mesh would not fit in memory
LARGE_WORK = 2**25  # path-steps, beyond which a level grows by quarters and is not doubled lightly
_FIRST_PATHS, _FEWEST_FIRST_PATHS = 2**11, 2**8  # on a new level; the larger the state, the fewer
_FIRST_SHARE = 1 / 8  # of the budget that is left, at most, for a new level
_BLOW_UP_SHARE = 1 / 16  # of the budget; what still blows up when that is spent is taken to do so in truth
_ALWAYS_TRIED = 32  # steps are tried whatever the budget, as on the finest of the first levels
_BREAKDOWNS_WANTED = 32  # a finer mesh is tried on enough paths for about so many to break down as before


class Hierarchy:
    """If it `is_multilevel`, each level has twice the steps of the one before. Otherwise there is only one level."""

    def __init__(self, quantity: Quantity, mesh: Mesh, is_multilevel: bool, budget: float) -> None:
        self.quantity, self.is_multilevel, self.budget = quantity, is_multilevel, budget
        self.spent = 0  # in the budget's units, which count a slow back end's step as several
        self.cost = 0  # in path-steps, whichever back end ran them
        self.wasted = 0.0  # the part of `spent` that went to levels that blew up
        self.levels: list[Level] = []
        self.begin(mesh)

    @property
    def evaluator(self) -> Evaluator:
        return self.quantity.evaluator

    @property
    def traits(self) -> Traits:
        return self.evaluator.traits

    @property
    def finest(self) -> Level:
        return self.levels[-1]

    @property
    def left(self) -> float:
        """What remains of the budget."""
        return self.budget - self.spent

    @property
    def first_paths(self) -> int:
        return max(power_of_two(_FIRST_PATHS // costs.of_size(self.traits.components)), _FEWEST_FIRST_PATHS)

    def begin(self, mesh: Mesh) -> None:
        """Replaces all levels by the first few above that mesh, or by a single level on it."""
        self.levels = []
        if self.is_multilevel:
            self._open_above(mesh)
        else:
            self.levels.append(self.new_level(mesh, None, mesh.n))
        self.replace_failed_levels()

    def new_level(self, mesh: Mesh, coarser: Mesh | None, stream: int, count: int | None = None) -> Level:
        """Makes a level with its first paths. Levels of different streams have independent paths."""
        level = Level(self.quantity, mesh, coarser, self.evaluator.settings.paths.apart(stream), costs.OPEN_ENDED)
        progress.allow(self.budget * mesh.n / level.cost)
        affordable = int(max(self.left, 0) * _FIRST_SHARE / level.cost)
        self._add(level, min(count or self.first_paths, max(power_of_two(affordable), UNIT)))
        return level

    def _open_above(self, coarser: Mesh, count: int | None = None) -> None:
        self.levels.append(self.new_level(coarser.refined(2), coarser, 2 * coarser.n, count))

    def _add(self, level: Level, count: int) -> None:
        level.add(count)
        self.spent += round(level.work(count))
        self.cost += count * level.steps

    def add_level(self) -> bool:
        """Adds a finer level. False if it cannot."""
        if not self.is_multilevel or self.finest.mesh.n >= LARGEST_N:
            return False
        if 2 * self.finest.work(self.first_paths) > self.left:
            return False
        self._open_above(self.finest.mesh)
        return True

    def add_paths(self, candidates: Sequence[Level], doublings: int) -> bool:
        """Adds paths to the first of these levels that can afford them. False if none can.

        It gets so many doublings of its last power of two, where Sobol points are at their best, or else a small step.
        """
        for level in candidates:
            if level.spent >= LARGE_WORK:
                doublings = min(doublings, 1)
            least = _least_growth(level)
            doubled = power_of_two(level.count) * 2**doublings
            for count in (max(doubled - level.count, least), least):
                if level.work(count) <= self.left and level.count + count <= MAX_PATHS:
                    self._add(level, count)
                    return True
        return False

    def replace_failed_levels(self) -> bool:
        """Gives up the levels on which paths broke down, and all coarser ones, and adds finer ones in their place.

        False if paths break down on the finest mesh that can be tried. That level is then the only one.
        """
        while True:
            failed = [i for i, level in enumerate(self.levels) if level.failed]
            if not failed:
                if not self.is_multilevel or len(self.levels) >= FEWEST_LEVELS:
                    return True
                self._open_above(self.finest.mesh)
                continue
            finest, first_kept = self.finest, failed[-1] + 1
            self.wasted += sum(level.work(level.count) for level in self.levels[:first_kept])
            self.levels = self.levels[first_kept:]
            if not self.levels and not self._try_finer(finest):
                if finest.refusal:
                    raise finest.refusal
                self.levels = [finest]
                return False

    def _try_finer(self, failed: Level) -> bool:
        """Opens the level above one that has failed. If most paths broke down, a few show whether they still do."""
        exhausted = failed.mesh.n * 2**FEWEST_LEVELS > LARGEST_N or self.wasted > _BLOW_UP_SHARE * self.budget
        if not self.is_multilevel or (exhausted and failed.mesh.n >= _ALWAYS_TRIED):
            return False
        broken_share = failed.broken / failed.count if failed.broken else 1
        count = power_of_two(int(_BREAKDOWNS_WANTED / broken_share))
        self._open_above(failed.mesh, min(max(count, 2 * UNIT), self.first_paths))
        return True


def _least_growth(level: Level) -> int:
    """Gives the fewest paths that a level may gain: up to its next power of two, or a quarter if it is costly."""
    power = power_of_two(level.count)
    if power * level.cost >= LARGE_WORK and power >= 4 * UNIT:
        return power // 4
    return 2 * power - level.count


def power_of_two(count: int) -> int:
    """Gives the largest power of two that is no larger than the count, or 0."""
    return 2 ** (count.bit_length() - 1) if count else 0
