"""The ito-noise command."""

import argparse
import contextlib
import os
import secrets
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ito_noise._base import interrupts
from ito_noise._base.checks import InputError
from ito_noise.app import report
from ito_noise.app.config import hydra_errors, limits, own_code, typed_text, user_files
from ito_noise.app.jobs import failure_log, folders
from ito_noise.app.jobs.launch import Launch, rank
from ito_noise.app.views import console

_launch: Launch | None = None


class SweepStart(Callback):
    """Notes where the sweep goes and which keys it varies. The work around a sweep is done by `main`."""

    def on_multirun_start(self, config: DictConfig, **kwargs: object) -> None:
        if _launch is not None:
            listed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
            overrides = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
            _launch.swept = [each.get_key_element().lstrip("+") for each in overrides if each.is_sweep_override()]
            _launch.sweep = Path(os.path.abspath(config.hydra.sweep.dir))


@contextlib.contextmanager
def _arguments(launch: Launch) -> Iterator[list[str]]:
    """The command line as Hydra is to see it."""
    parser = argparse.ArgumentParser("ito-noise", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--cfg", "-c")  # or it would be taken for one of those
    own, rest = parser.parse_known_args()
    # Hydra wants its overrides side by side.
    overrides = [word for word in rest if word.startswith("~") or ("=" in word and not word.startswith("-"))]
    for word in overrides:
        limits.check_word(word)
    flags = [word for word in rest if word not in overrides] + ["--cfg", own.cfg] * bool(own.cfg)
    with contextlib.ExitStack() as stack:
        if own.config_dir or own.config_name:
            # In the working directory if it may be, since the nodes of a cluster see that too.
            here = "." if os.access(".", os.W_OK) else None
            merged = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".ito-noise-", dir=here))).resolve()
            name = Path(own.config_name or "config")
            stem = name.stem if name.suffix.lower() in (".yaml", ".yml") else name.name
            launch.in_file = user_files.overlay(merged, (own.config_dir or Path()) / name.parent, stem, overrides)
            flags += ["--config-path", str(merged), "--config-name", stem]
        if rank() is not None and {"-m", "--multirun"} & set(flags):
            raise InputError("torchrun shares out one job. For a sweep use hydra/launcher=joblib or submitit_slurm.")
        if rank():  # only rank 0 leaves files
            overrides.append(f"hydra.run.dir='{stack.enter_context(tempfile.TemporaryDirectory())}'")
        is_sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(rest))
        yield own_code.rewritten([typed_text.as_typed(word, is_sweep) for word in overrides]) + flags


def _start(launch: Launch) -> None:
    mistake: list[InputError] = []

    def task(config: DictConfig) -> None:
        try:
            launch.run(config)
        except InputError as error:
            if launch.sweep:
                raise
            mistake.append(error)  # Hydra would add a line of its own

    with (
        _arguments(launch) as arguments,
        mock.patch.object(sys, "argv", [sys.argv[0], *arguments]),
        mock.patch.dict(os.environ, ITO_NOISE_RUN=launch.token, HYDRA_FULL_ERROR="1"),
        # From Python 3.14 argparse checks help texts, and fails on one of Hydra's that is not a string.
        mock.patch.object(argparse._ActionsContainer, "_check_help", lambda *_: None, create=True),
    ):
        hydra.main("pkg://ito_noise.conf", "config", version_base="1.3")(task)()
    if mistake:
        raise mistake[0]


def _problem(error: Exception) -> str:
    """One line for a mistake in the settings. Any other error keeps its traceback."""
    in_job = any(frame.f_code is Launch.run.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))
    if isinstance(error, InputError):
        return str(error)
    if not in_job and isinstance(error, hydra_errors.OF_SETTINGS):
        return hydra_errors.explained(error)
    if not in_job and isinstance(error, OSError) and (error.filename or error.errno in folders.NO_ROOM):
        return str(folders.disk_error(error.filename or "the output folder", error))
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"


def _close(sweep: Path, token: str, interrupted: bool) -> list[str]:
    failed = [each for each in failure_log.found(sweep) if each["launch"] == token and not interrupted]
    folders.remove_if_empty(sweep / "failures")
    problems = [f"{each['job']} failed. {each['reason']}" for each in failed]
    try:
        return problems + (report.rebuild(sweep, interrupted) if any(sweep.rglob("results.json")) else [])
    except InputError as error:
        return [*problems, str(error)]


def main() -> None:
    global _launch
    _launch = launch = Launch(secrets.token_hex(3))
    console.tolerate_any_encoding()
    problems = []
    try:
        try:
            _start(launch)
        except BrokenPipeError:  # The reader of --help has left, as `head` does.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except Exception as error:
            problems.append(_problem(error))
        problems += _close(launch.sweep, launch.token, False) if launch.sweep else []
    except KeyboardInterrupt:
        if launch.sweep:
            _close(launch.sweep, launch.token, True)
        print("Stopped." + f" To resume, add hydra.sweep.dir={launch.sweep}" * bool(launch.sweep), file=sys.stderr)
        if interrupts.background_is_busy():  # nobody needs the kernel that is still being compiled
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(130)
        sys.exit(130)
    if problems:
        sys.exit("\n".join(f"error: {problem}" for problem in problems))
