"""`ito_noise.paths.levy.summed` as kernel code. A task takes one tile of the counters of one seed."""

from dataclasses import dataclass

from ito_noise.kernel import drivers
from ito_noise.kernel.emitter import Array, Emitter


@dataclass(frozen=True)
class WeightedNormals:
    """The array `terms` has a weight and two words of the counter for each node, and `sums` is (4, tasks × lanes)."""

    real: str

    def write(self, k: Emitter) -> None:
        with k.task() as task:
            tiles, quads = k.argument("tiles"), k.argument("quads").to("u32")
            seed = k.load(Array("seeds", "i64"), task // tiles)
            place = k.lane() + (task % tiles * k.lanes).to("u32")
            row = place // quads
            totals = [k.variable(k.widen(k.constant(0, self.real))) for _ in range(4)]
            with k.loop(0, k.argument("nodes")) as node:
                weight, *words = (k.load(Array("terms", "f64"), node * 3 + i) for i in range(3))
                counter = [row, place - row * quads, *(word.to("i64").to("u32") for word in words)]
                for total, normal in zip(
                    totals, drivers.draws_from(k.philox(counter, seed), True, self.real), strict=True
                ):
                    total.set(k.fma(weight.to(self.real), normal, total.get()))
            for part, total in enumerate(totals):
                k.store(Array("sums", self.real), k.argument("width") * part + task * k.lanes, total.get())
