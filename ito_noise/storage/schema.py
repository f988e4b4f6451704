"""The fields of results.json. These are dictionaries at run time, so they are stored as they are.

In a file, and in what is read from one, a number that is not finite is None. The exception is the setting T, which
is null in a file only if it is infinite, and is read as infinite.
"""

from pathlib import Path
from typing import Any, NotRequired, TypedDict

FORMAT_VERSION = 4
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
Cell = str | float | None
# An option of a config group. Beside `name` and `_target_` it has whatever arguments its target takes.
Spec = dict[str, Any]


class Config(TypedDict):
    """The checked settings of a job. docs/reference.md explains them."""

    task: str
    problem: Spec
    integrand: str | Spec | None
    payoff: Spec
    noise_x: Spec
    noise_w: Spec
    noise_drift: Spec
    n: list[int]
    paths: int
    T: float
    grading: float
    times: list[float] | None
    seed: int
    refine: int
    r: float
    delta: float | list[float]
    decay: float
    rounding: str
    noise_sum: str | None
    kahan: bool
    dtype: str
    device: str
    backend: str
    tolerance: float | None
    rtol: float | None
    sampler: str | None
    wrt: list[str] | None
    order: int
    formats: list[str] | None
    stored: list[str]
    budget: float
    file: str | None
    x: str | None
    w: str | None
    time: str | None
    decimal: str | None
    missing: list[float | str] | None
    sheet: str | None
    title: str | None
    label: str | None
    panels: "list[Config] | None"
    claims: object  # as the user wrote them


class Interval(TypedDict):
    value: float
    low: float
    high: float


class Bound(TypedDict):
    case: str
    rho: float
    gamma: float
    constants: list[float]
    values: list[float]


class Choice(TypedDict):
    format: str
    status: str
    n: int
    error: Interval
    paths: int | None
    bits: int
    notes: list[str]
    best: bool


class Heading(TypedDict):
    """What a series of numbers is about."""

    panel: int
    title: str | None
    label: str
    task: str
    problem: str
    noise_x: str
    delta_x: float
    noise_w: str
    delta_w: float
    noise_drift: str
    delta_drift: float


class Curve(Heading):
    n: list[int]
    error: list[float]
    low: list[float]
    high: list[float]
    order: Interval
    status: list[str]
    floor: Interval | None
    growth: Interval | None
    best_n: int | None
    reference_error: float
    notes: list[str]
    bound: Bound | None
    choice: Choice | None


class Trace(TypedDict):
    """What was found in a measured record, the running integral with its band, and the sum of every k-th reading."""

    plain: float
    times: NotRequired[list[str] | list[float]]  # of the rows that are drawn: ISO dates, or numbers
    time_name: NotRequired[str]
    noise_x: float
    noise_w: float
    corrected: bool
    faster: float
    rows: list[int]
    running: list[float]
    low: list[float]
    high: list[float]
    strides: list[int]
    sums: list[float]


class Fan(TypedDict):
    """One component on a few paths that were simulated for the figure."""

    component: int
    n: int
    paths: int
    times: list[float]
    quantiles: list[list[float]]  # at those times, for each of QUANTILES
    samples: list[list[float]]
    edges: list[float]  # of the histogram of its end
    counts: list[int]
    walls: list[float]
    passages: list[float]
    dates: list[float]


class Picture(TypedDict):
    """A large state on one path that was simulated for the figure. Not every node and component may be kept."""

    n: int
    shape: list[int]
    times: list[float]
    stride: int  # from each kept component to the next, along the last axis
    values: list[list[float]]  # at each of the times, along the last axis and through the middle of any others
    end: NotRequired[list[list[float]]]  # at T, over the last two axes


class StoredLevel(TypedDict):
    """The estimate if the levels had ended at this n, and its half-width against the finest."""

    n: int
    paths: int
    value: float
    half: float


class LongRun(TypedDict):
    """What was chosen for an answer with T = ∞."""

    step: float
    burn_in: float
    length: float
    effective_sample_size: float


class History(TypedDict):
    """A few chains that were simulated from y0 for the figure of an answer with T = ∞."""

    chains: int
    times: list[float]
    means: list[float]  # of the payoff over the second half of the time so far
    halves: list[float]  # the half-widths of their intervals
    edges: list[float]  # of the histogram of the first component
    counts: list[int]


class Answer(Heading):
    """One estimate of an expectation, of its derivative, or of the integral of a record."""

    trace: NotRequired[Trace]
    fans: NotRequired[list[Fan]]
    field: NotRequired[Picture]
    long_run: NotRequired[LongRun]
    history: NotRequired[History]
    levels: NotRequired[list[StoredLevel]]
    wrt: NotRequired[str]  # the key that it is a derivative in
    component: int | None  # its place, where the payoff has several values
    n: int
    paths: int
    value: float
    low: float
    high: float
    method: str
    cost: int
    notes: list[str]


class Verdict(TypedDict):
    says: str
    curve: str
    measure: str
    measured: Interval
    between: list[float | None]
    verdict: str


class Results(TypedDict):
    format_version: int
    config: Config
    versions: dict[str, str]
    device: str
    threads: int
    backend: str
    seconds: float
    curves: list[Curve]
    answers: list[Answer]
    claims: list[Verdict]
    name: str
    fingerprint: str
    folder: NotRequired[Path]  # where it was found; never stored


def panel_config(results: Results, series: Heading) -> Config:
    return (results["config"]["panels"] or [results["config"]])[series["panel"]]
