"""A row of a table of targets: what was measured and whether it meets its target, or why it has no figure."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import eq, ge, gt, le, lt

from .markdown import aligned
from .process import RaceError
from .rounds import Estimate

RELATIONS = {"≥": ge, ">": gt, "≤": le, "<": lt, "=": eq}
RATIO, SHARE, COUNT = "{:.2f}×", "{:.1%}", "{:.0f}"
MAX_REASON_CHARACTERS = 200


@dataclass(frozen=True)
class Row:
    workload: str
    what: str
    # "met", "missed", "failed" or "skipped". Empty for a figure that has no target.
    outcome: str
    relation: str = ""
    target: float | None = None
    measured: float | None = None
    interval: tuple[float, float] | None = None
    # The format of the target, the figure and the interval.
    form: str = RATIO
    note: str = ""


def judged(
    workload: str,
    what: str,
    figure: Estimate | float,
    relation: str,
    target: float,
    form: str = RATIO,
    note: str = "",
) -> Row:
    """The figure itself decides. Where its interval would allow either outcome, the note says so."""
    figure, holds = figure if isinstance(figure, Estimate) else Estimate(figure), RELATIONS[relation]
    if figure.interval and holds(figure.interval[0], target) != holds(figure.interval[1], target):
        note = "; ".join(filter(None, [note, "the interval includes the target"]))
    outcome = "met" if holds(figure.value, target) else "missed"
    return Row(workload, what, outcome, relation, target, figure.value, figure.interval, form, note)


@dataclass
class Report:
    """What a contest has found so far."""

    rows: list[Row] = field(default_factory=list)
    # Every run, for --json.
    figures: dict[str, object] = field(default_factory=dict)
    # The details, in Markdown.
    tables: list[str] = field(default_factory=list)

    @contextmanager
    def attempt(self, workload: str, what: str = "") -> Iterator[None]:
        """Turns any error into a row, so that the results of the other parts are not lost."""
        try:
            yield
        except Exception as error:
            reason = str(error) if isinstance(error, RaceError) else f"{type(error).__name__}: {error}"
            print(f"error: {workload} {what}: {reason}", file=sys.stderr)
            self.rows.append(Row(workload, what, "failed", note=reason))

    def has_failed(self) -> bool:
        return any(row.outcome == "failed" for row in self.rows)

    def as_markdown(self) -> str:
        head = ["Workload", "Figure", "Target", "Measured", "95% interval", "Outcome", "Note"]
        targets = [aligned([head, *map(_cells, self.rows)])] if self.rows else []
        return "\n\n".join([*targets, *self.tables])


def _cells(row: Row) -> list[str]:
    show = row.form.format
    return [
        row.workload,
        row.what,
        "" if row.target is None else f"{row.relation} {show(row.target)}".removeprefix("= "),
        "" if row.measured is None else show(row.measured),
        "–".join(map(show, row.interval or [])),
        row.outcome if row.outcome in ("met", "skipped", "") else f"**{row.outcome}**",
        " ".join(row.note.replace("|", "/").split())[:MAX_REASON_CHARACTERS],
    ]
