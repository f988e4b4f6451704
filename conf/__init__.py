"""Hydra configs, shipped in the wheel as ``ito_noise.conf``.

A noise is defined once, in noise/, and is offered here to Hydra as an option of each group that takes a noise.
"""

from importlib import resources

import yaml
from hydra.core.config_store import ConfigStore

from ito_noise._noise.formats import FORMATS

NOISE_GROUPS = ("noise_x", "noise_w", "noise_drift")


def noises(group: str) -> dict[str, dict[str, object]]:
    """A group's options by name. `rounding` stands for each number format, and `on_w` holds what differs on W."""
    found = {}
    for file in (resources.files(__name__) / "noise").iterdir():
        if file.name.endswith(".yaml"):
            spec = yaml.safe_load(file.read_text(encoding="utf-8"))
            on_w = spec.pop("on_w", {})
            if group == "noise_w" and "_target_" in spec:
                spec |= {**on_w, "increments": False}  # true: on each increment, and not on the path
            found[file.name.removesuffix(".yaml")] = spec
    rounding = found.pop("rounding")
    return found | {name: {**rounding, "format": name} for name in FORMATS}


for _group in NOISE_GROUPS:
    for _name, _spec in noises(_group).items():
        ConfigStore.instance().store(_name, _spec, _group, provider="ito_noise")
