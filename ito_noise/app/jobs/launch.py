"""One job, alone or in a sweep: check, compute, print, store."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ito_noise._base.checks import InputError
from ito_noise._base.types import Group
from ito_noise.app.config import settings as configs
from ito_noise.app.config import typed_text
from ito_noise.app.jobs import failure_log, fingerprints, folders, reference_cache
from ito_noise.app.jobs.compute import REFERENCE_KEYS, Computation
from ito_noise.app.jobs.tasks import device_of
from ito_noise.app.views import console, html_report
from ito_noise.model.settings import checked_device
from ito_noise.storage import files as stored
from ito_noise.storage import table
from ito_noise.storage.schema import Config, Results


def rank() -> int | None:
    """This process's rank, if torchrun started it."""
    return int(os.environ["RANK"]) if "TORCHELASTIC_RUN_ID" in os.environ else None


@contextmanager
def _ranks(config: Config) -> Iterator[Group]:
    if rank() is None:
        yield None
        return
    if (device := checked_device(device_of(config))).type == "cuda":
        torch.cuda.set_device(device)
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield torch.distributed.group.WORLD
    finally:
        torch.distributed.destroy_process_group()


@dataclass
class Launch:
    """What the jobs of one command share. A launcher pickles it for its workers."""

    token: str
    directory: Path = field(default_factory=Path.cwd)
    sweep: Path | None = None
    swept: list[str] = field(default_factory=list)  # the keys that differ between jobs
    in_file: list[str] = field(default_factory=list)  # the keys that the user's own config file states

    def run(self, composed: DictConfig) -> None:
        if str(self.directory) not in sys.path:
            sys.path.append(str(self.directory))  # last, so that no file here hides a library
            importlib.invalidate_caches()
        hydra = HydraConfig.get()
        root = Path(hydra.runtime.output_dir)
        overrides = cast(list[str], OmegaConf.to_container(hydra.overrides.task))  # as typed, with nothing resolved
        name = ",".join(item.lstrip("+") for item in overrides if item.partition("=")[0].lstrip("+") in self.swept)
        name = name.replace("integrand._target_=", "integrand=")
        typed = {re.split("[.=@]", item.lstrip("+"))[0] for item in overrides}
        try:
            if self.sweep is None:
                with chdir(self.directory), _ranks(config := configs.checked(composed, typed, self.in_file)) as group:
                    _job(Computation(config, group), root, None, root.name, group)
                return
            with chdir(self.directory), failure_log.recorded(self.sweep, overrides, name or "job", self.token):
                shares = any(key.partition(".")[0] not in (*REFERENCE_KEYS, "integrand") for key in self.swept)
                kept = reference_cache.shared(self.sweep, self.token) if shares else None
                folder_name = (name or "job") if root == self.sweep else None
                config = configs.checked(composed, typed, self.in_file)
                _job(Computation(config, references=kept), root, folder_name, name or "job")
        finally:
            if root != self.sweep:
                folders.remove_if_empty(root)


def _job(computation: Computation, root: Path, folder_name: str | None, name: str, group: Group = None) -> None:
    fingerprint = fingerprints.fingerprint(computation.config, computation.behaviour)
    folder, results = folders.place(root, folder_name, fingerprint)
    finished = [results is not None]
    if group is not None:
        torch.distributed.broadcast_object_list(finished, 0)
        if group.rank():
            if not finished[0]:
                computation.run()
            return
    if results is not None:
        console.say(f"Finished before, and skipped: {folder}")
    else:
        folders.check_writable(root)
        with console.progress_shown():
            results = stored.strict(computation.run(name, fingerprint))
        console.say(console.table(results))
        try:
            _store(results, root, folder)
        except OSError as error:
            raise folders.disk_error(folder, error) from None
        console.say(f"Results: {folder}")
        if folder_name is None and name == root.name:  # a sweep says it once, at its end
            console.say(console.how_to_open(folder))
    notes = [curve["notes"] for curve in results["curves"] if "not finite" in curve["status"]]
    for each in notes + [answer["notes"] for answer in results["answers"] if answer["value"] is None]:
        raise InputError(next((note for note in each if "not finite" in note), " ".join(each)))


def _as_text(value: object) -> object:
    """The settings have been resolved, so what still looks like an interpolation is text."""
    if isinstance(value, dict):
        return {key: each if key == "claims" else _as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_text(each) for each in value]
    return typed_text.escaped(value) if isinstance(value, str) else value


def _as_yaml(config: Config) -> str:
    """OmegaConf would take minutes over a long list of times."""
    if config["times"] is None:
        return OmegaConf.to_yaml(_as_text(config))
    rest = OmegaConf.to_yaml(_as_text({key: value for key, value in config.items() if key != "times"}))
    return rest + "times:\n" + "".join(f"- {time!r}\n" for time in config["times"])


def _store(results: Results, root: Path, folder: Path) -> None:
    from ito_noise.app.views import figures, tensorboard

    with folders.publishing(root, folder, results["fingerprint"]) as scratch:
        (scratch / "results.json").write_bytes(stored.as_json(results).encode())
        (scratch / "results.csv").write_bytes(table.as_csv([results]).encode(errors="replace"))
        try:
            (scratch / "config.yaml").write_bytes(_as_yaml(results["config"]).encode(errors="replace"))
            images = figures.render([results], results["config"]["title"])
            for ending, image in images.items():
                (scratch / f"error.{ending}").write_bytes(image)
            (scratch / "report.html").write_bytes(
                html_report.html(results["name"], [([results], images["png"])]).encode()
            )
            tensorboard.write(scratch, results, images["png"])
        except OSError:
            raise
        except Exception as error:  # the numbers are worth more than their picture
            warnings.warn(
                f"The config, the figure or the TensorBoard events could not be made: {error!r}", stacklevel=1
            )
