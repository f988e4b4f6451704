"""Settings that were stated and would have no effect."""

import logging
from collections.abc import Collection, Iterator, Mapping

from ito_noise._base.checks import InputError
from ito_noise.storage.schema import Config

# Keys that only some tasks read. A sweep over tasks may well state them, so they are no error.
_READ_BY = {
    "payoff": ("weak", "expectation", "sensitivity", "plan"),
    "order": ("sensitivity",),
    "formats": ("plan",),
    "stored": ("plan",),
    "refine": ("strong", "weak"),
    "r": ("strong", "plan"),
}


def _overruled(config: Config, given: Mapping[str, object]) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """Each setting that decides something, what it does, and the keys that it leaves no room for."""
    if config["integrand"] is not None:
        yield "integrand", "takes the place of the problem", ("problem",)
    if config["times"] is not None:
        same = {"n": given["n"] in (config["n"], config["n"][0]), "T": given["T"] == config["T"]}
        yield "times", "fixes the whole mesh", tuple(key for key in same if not same[key])
    if config["tolerance"]:
        yield "tolerance", "chooses the paths", ("paths",)
    if config["rtol"]:
        yield "rtol", "chooses the paths and any reference", ("paths", "refine")
    if config["task"] == "plan":
        yield "task", "plan chooses the steps", ("n",)
    if config["task"] == "data":
        yield "task", "data reads a file, and simulates nothing", ("problem", "integrand", "n", "paths", "T", "times")


def check(config: Config, given: Mapping[str, object], typed: Collection[str], in_file: Collection[str]) -> None:
    """The command line may overrule a file, but nothing overrules the command line."""
    for winner, why, losers in _overruled(config, given):
        for key in losers if winner in typed or winner in in_file else ():
            if given[key] is not None and (key in typed or (key in in_file and winner not in typed)):
                what = f"task={why}" if winner == "task" else f"{winner}= {why}"
                hint = " A parameter of your own function is integrand.NAME=." if winner == "integrand" else ""
                raise InputError(f"{key}= and {winner}= contradict each other: {what}. Leave one of them out.{hint}")
    for key, tasks in _READ_BY.items():
        if key in typed and config["task"] not in tasks and not config["panels"]:
            text = "%s= has no effect on task=%s. It is for task=%s."
            logging.getLogger("ito_noise").warning(text, key, config["task"], " or task=".join(tasks))
