"""Reading a large file, beside pandas when it is told the format."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas

import ito_noise as ito
from scripts.benchmarks.problems import interleaved, markdown

SPELLINGS = ("%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %y %H:%M:%S", "%Y-%m-%d %H:%M:%S", "%d.%m.%Y")


def files(options: Namespace) -> str:
    """Semicolons and decimal commas, newest first."""
    count, random = 30_000 if options.quick else 3_000_000, np.random.default_rng(0)
    times, rows = pandas.date_range("2021-01-04", periods=count, freq="s"), []
    x, w = random.integers(-3, 4, count).cumsum(), (100 + 0.01 * random.standard_normal(count).cumsum()).round(4)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for spelling in SPELLINGS:
            pandas.DataFrame({"date": times.strftime(spelling), "x": x, "w": w})[::-1].to_csv(
                path, sep=";", decimal=",", index=False
            )
            told = {"sep": ";", "decimal": ",", "parse_dates": ["date"], "date_format": spelling}
            calls = {
                "ours": lambda _: ito.read_record(path, "x", "w"),
                "pandas": lambda _, told=told: pandas.read_csv(path, **told),
            }
            if not np.allclose(calls["ours"](0)[1], w, rtol=1e-12):
                raise SystemExit(f"We misread {spelling}.")
            ours, peer = interleaved(calls, options.rounds).values()
            rows.append([f"`{times[50_000 % count].strftime(spelling)}`", ours, peer, ours / peer])
    return markdown([[f"{count:,} rows", "ours, s", "pandas, s", "ratio"], *rows])
