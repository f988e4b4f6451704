"""The ito-noise command."""

import os
import secrets
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ito_noise._checks import InputError
from ito_noise.app import results as stored
from ito_noise.app.job import Launch

_launch: Launch | None = None


class SweepStart(Callback):
    """Notes where the sweep goes and which keys it varies. The work around a sweep is done by `main`."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if _launch is not None:
            listed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
            overrides = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
            _launch.swept = [each.get_key_element().lstrip("+") for each in overrides if each.is_sweep_override()]
            _launch.sweep = Path(os.path.abspath(config.hydra.sweep.dir))


def main() -> None:
    global _launch
    _launch = launch = Launch(secrets.token_hex(3))
    os.environ.update(ITO_NOISE_RUN=launch.token, HYDRA_FULL_ERROR="1")

    def task(config: DictConfig) -> None:
        launch.run(config)

    try:
        hydra.main("pkg://ito_noise.conf", "config", version_base="1.3")(task)()
    except InputError as error:
        sys.exit(f"error: {error}")
    if launch.sweep:
        stored.write_whole(launch.sweep / "results.csv", stored.as_csv(stored.gather(launch.sweep)[0]))
