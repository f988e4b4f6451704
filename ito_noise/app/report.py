"""The ito-noise-report command: the joint table, figure and page of whatever results a folder holds."""

import argparse
import sys
from pathlib import Path

from ito_noise._base.checks import InputError
from ito_noise.app.jobs import failure_log, folders
from ito_noise.app.views import console, html_report
from ito_noise.storage import files as stored
from ito_noise.storage import table
from ito_noise.storage.schema import Results


def _figure(runs: list[Results], folder: Path, title: str | None) -> bytes:
    from ito_noise.app.views import figures

    images = figures.render(runs, title)
    for ending, image in images.items():
        stored.write_whole(folder / f"error.{ending}", image)
    return images["png"]


def _own_figure(results: Results) -> bytes:
    folder = results["folder"]
    png = (folder / "error.png").read_bytes() if (folder / "error.png").exists() else b""
    whole = png[-8:-4] == b"IEND" and (folder / "error.pdf").exists()
    return png if whole else _figure([results], folder, results["config"]["title"])


def _joins(results: Results) -> bool:
    """An experiment and a plan lay out their own figures."""
    return not results["config"]["panels"] and results["config"]["task"] != "plan"


def rebuild(folder: Path, table_only: bool = False) -> list[str]:
    """Returns what is wrong with the files that could not be read."""
    runs, errors = stored.gather(folder)
    problems = [str(error) for error in errors]
    if not runs:
        return problems or [f"There is no results.json in or below {folder}."]
    try:
        stored.write_whole(folder / "results.csv", table.as_csv(runs))
        if not table_only:
            own = {each["folder"]: _own_figure(each) for each in runs}
            titled = sorted(runs, key=lambda each: each["config"]["title"] or "")
            sections = [([each], own[each["folder"]]) for each in titled if not _joins(each)]
            if joint := list(filter(_joins, runs)):
                sections.insert(0, (joint, _figure(joint, folder, None)))
            failed = [f"{failure['job']} failed. {failure['reason']}" for failure in failure_log.found(folder)]
            stored.write_whole(
                folder / "report.html", html_report.html(folder.resolve().name, sections, failed + problems)
            )
    except OSError as error:
        raise folders.disk_error(folder, error) from None
    if claims := [claim for each in runs for claim in each["claims"]]:
        console.say(console.tally(claims))
    main_file = folder / ("results.csv" if table_only else "report.html")
    console.say(f"Results of {len(runs)} run{'s' * (len(runs) > 1)}: {main_file}")
    if not table_only:
        console.say(console.how_to_open(folder))
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(
        "ito-noise-report", description="Rebuilds results.csv, error.png, error.pdf and report.html in a folder."
    )
    parser.add_argument("folder", type=Path, help="of a run or a sweep, such as outputs/SOME_SWEEP")
    folder = parser.parse_args().folder
    console.tolerate_any_encoding()
    try:
        problems = rebuild(folder.parent if folder.is_file() else folder)
    except InputError as error:
        problems = [str(error)]
    for failure in failure_log.found(folder):
        print(f"{failure['job']} failed. {failure['reason']}", file=sys.stderr)
    if problems:
        sys.exit("\n".join(f"error: {problem}" for problem in problems))
