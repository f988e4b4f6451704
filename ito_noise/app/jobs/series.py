"""One curve or answer that a config asks for: its noises, its label and its heading in the results."""

from typing import NamedTuple

from ito_noise import noise
from ito_noise.app.config import targets
from ito_noise.model.noises import Noises
from ito_noise.paths.philox import Paths
from ito_noise.storage.schema import Config, Heading, Spec


def _described(spec: Spec) -> str:
    name = str(spec["name"])
    if "delta" in spec:
        decay = f"·n^−{spec['decay']:g}" if spec.get("decay") else ""
        name = f"{name} {spec['delta']:g}{decay}" if spec["delta"] else "exact"
    name = " + ".join([name, *(str(part["name"]) for part in spec.get("plus") or ())])
    return f"{name} on increments" if spec.get("increments") and name != "exact" else name


class Series(NamedTuple):
    heading: Heading
    noises: Noises

    @classmethod
    def of(cls, panel: int, config: Config, specs: tuple[Spec, ...], paths: Paths, T: float) -> "Series":
        (x, w, drift), (on_x, on_w, on_drift) = specs, map(_described, specs)
        rounding = None if config["noise_sum"] is None else noise.Rounding(config["noise_sum"], mode=config["rounding"])
        summed = noise.Kahan(rounding) if rounding and config["kahan"] else rounding
        first, second, third = map(targets.build_noise, specs)
        label = on_x if on_x == on_w else f"X {on_x}, W {on_w}"
        label += f", drift {on_drift}" * (on_drift != "exact")
        label += f", {'Kahan ' * config['kahan']}sum in {config['noise_sum']}" * bool(rounding)
        heading: Heading = {
            "panel": panel, "title": config["title"], "label": config["label"] or label, "task": config["task"],
            "problem": config["problem"]["name"], "noise_x": x["name"], "delta_x": x.get("delta", 0.0),
            "noise_w": w["name"], "delta_w": w.get("delta", 0.0),
            "noise_drift": drift["name"], "delta_drift": drift.get("delta", 0.0),
        }  # fmt: skip
        return cls(heading, Noises.from_arguments(first, second, summed, third, T=T, paths=paths))
