"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from html import escape

from ito_noise.app.views import console
from ito_noise.storage.schema import Results

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 76em; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } h2 { margin-top: 2em } summary { cursor: pointer }
table { border-collapse: collapse; margin: 1em 0; font-size: 14px }
th, td { text-align: left; vertical-align: top; padding: .25em 1em .25em 0; border-bottom: 1px solid #ddd }
.problem { color: #b3400a; font-weight: 600 }
"""


def _table(rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        return f"<td{' class=problem' * (text in ('failed', 'unclear'))}>{escape(text)}</td>"

    head = "".join(f"<th>{escape(text)}</th>" for text in rows[0])
    return f"<table><tr>{head}</tr>" + "".join(f"<tr>{''.join(map(cell, row))}</tr>\n" for row in rows[1:]) + "</table>"


def _curves(runs: Sequence[Results]) -> list[list[str]]:
    return [["run", "curve", "order", "floor", "best n", "notes"]] + [
        [
            results["name"],
            f"{curve['title'] or curve['problem']}: {console.shown(curve['label'])}",
            console.estimate(curve["order"]),
            console.estimate(curve["floor"]),
            str(curve["best_n"] or "n/a"),
            " ".join(curve["notes"]),
        ]
        for results in runs
        for curve in results["curves"]
    ]


def _section(runs: Sequence[Results], png: bytes) -> str:
    title = (runs[0]["config"]["title"] or runs[0]["name"]) if len(runs) == 1 else f"{len(runs)} runs together"
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    parts = [f"<h2>{escape(title)}</h2>", f'<img alt="The results as a figure" src="{source}">']
    if claims := [claim for results in runs for claim in results["claims"]]:
        parts.append(_table(console.claim_rows(claims)))
    if runs[0]["config"]["task"] == "plan":
        return "\n".join([*parts, _table(console.plan_rows(runs[0]))])
    if any(results["answers"] for results in runs):
        parts += [_table(console.answer_rows(runs)), *(f"<p>{escape(note)}</p>" for note in console.answer_notes(runs))]
    if not any(results["curves"] for results in runs):
        return "\n".join(parts)
    opened = "" if claims else " open"
    return "\n".join([*parts, f"<details{opened}><summary>Curves</summary>{_table(_curves(runs))}</details>"])


def html(title: str, sections: Sequence[tuple[Sequence[Results], bytes]], problems: Sequence[str] = ()) -> str:
    """Each section is a figure with the runs that it shows."""
    claims = [claim for runs, _ in sections for results in runs for claim in results["claims"]]
    return "\n".join([
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>',
        f"<h1>{escape(title)}</h1>",
        f"<p>{console.tally(claims) if claims else ''} Brackets and bands are 95% confidence intervals.</p>",
        *(f'<p class="problem">{escape(problem)}</p>' for problem in problems),
        *(_section(*section) for section in sections),
        "</html>\n",
    ])  # fmt: skip
