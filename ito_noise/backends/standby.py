"""A kernel with the torch back end beside it: for as long as compiling would not pay, and for good if it fails."""

from collections.abc import Callable
from functools import cache

from torch import Tensor

from ito_noise.backends.outcome import Engine, Outcome, Replay
from ito_noise.compiler.refusal import Untraceable
from ito_noise.paths.philox import Paths


class Standby:
    def __init__(
        self,
        fused: Callable[[], Engine],
        eager: Callable[[], Engine],
        pays: Callable[[Paths], bool],
        explain: Callable[[str], None],
        backend: str = "fused",
    ) -> None:
        self.backend = backend  # whichever runs, so that a search takes the same course in every call
        self._fused, self._eager, self._pays, self._explain, self._failed = (
            cache(fused),
            cache(eager),
            pays,
            explain,
            False,
        )

    def run(self, paths: Paths, *, nodes: Tensor | None = None, replay: Replay | None = None) -> Outcome:
        if not self._failed and self._pays(paths):
            try:
                return self._fused().run(paths, nodes=nodes, replay=replay)
            except Untraceable as reason:
                self._explain(str(reason))
                self._failed = True
        return self._eager().run(paths, nodes=nodes, replay=replay)
