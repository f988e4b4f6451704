"""One job, alone or in a sweep: check, compute, print, store."""

import importlib
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ito_noise._checks import InputError
from ito_noise.app import config as configs
from ito_noise.app import console, folders, identity
from ito_noise.app import results as stored
from ito_noise.app.compute import Computation
from ito_noise.app.results import Results


@dataclass
class Launch:
    """What the jobs of one command share. A launcher pickles it for its workers."""

    token: str
    directory: Path = field(default_factory=Path.cwd)
    sweep: Path | None = None
    swept: list[str] = field(default_factory=list)  # the keys that differ between jobs

    def run(self, composed: DictConfig) -> None:
        if str(self.directory) not in sys.path:
            sys.path.append(str(self.directory))  # last, so that no file here hides a library
            importlib.invalidate_caches()
        hydra = HydraConfig.get()
        root = Path(hydra.runtime.output_dir)
        name = ",".join(
            item.lstrip("+") for item in hydra.overrides.task if item.partition("=")[0].lstrip("+") in self.swept
        )
        try:
            _job(composed, root, (name or "job") if root == self.sweep else None, name or root.name)
        finally:
            if root != self.sweep:
                folders.remove_if_empty(root)


def _job(composed: DictConfig, root: Path, folder_name: str | None, name: str) -> None:
    config = configs.checked(composed)
    computation = Computation(config)
    fingerprint = identity.fingerprint(config)
    folder, results = folders.place(root, folder_name, fingerprint)
    if results is not None:
        print(f"Finished before, and skipped: {folder}", flush=True)
    else:
        folders.check_writable(root)
        with console.progress():
            results = stored.strict({**computation.run(), "name": name, "fingerprint": fingerprint})
        print(console.table(results), flush=True)
        try:
            _store(results, root, folder)
        except OSError as error:
            raise folders.disk_error(folder, error) from None
        print(f"Results: {folder}", flush=True)
    for curve in results["curves"]:
        if "not finite" in curve["status"]:
            raise InputError(next(note for note in curve["notes"] if "not finite" in note))


def _store(results: Results, root: Path, folder: Path) -> None:
    from ito_noise.app import dashboard, figures

    with folders.publishing(root, folder, results["fingerprint"]) as scratch:
        (scratch / "results.json").write_bytes(stored.as_json(results).encode())
        (scratch / "results.csv").write_bytes(stored.as_csv([results]).encode())
        (scratch / "config.yaml").write_bytes(OmegaConf.to_yaml(results["config"]).encode())
        try:
            images = figures.render(figures.panels([results]), results["config"]["title"])
            for ending, image in images.items():
                (scratch / f"error.{ending}").write_bytes(image)
            dashboard.write(scratch, results, images["png"])
        except OSError:
            raise
        except Exception as error:  # the numbers are worth more than their picture
            warnings.warn(f"The figure or the TensorBoard events could not be made: {error!r}", stacklevel=1)
