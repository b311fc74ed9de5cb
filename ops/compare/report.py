"""Turns the samples of all rounds into medians, spreads and ratios."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median

from cases import ROWS, Row, Side


@dataclass
class Samples:
    """One product's figures, with a value for each round."""

    side: Side
    name: str
    figures: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Line:
    row: Row
    ours: list[float]
    rival: Samples
    theirs: list[float]

    @property
    def ratio(self) -> float:
        return median(self.ours) / median(self.theirs)

    @property
    def verdict(self) -> str:
        target = self.row.target
        if target is None:
            return ""
        is_met = self.ratio <= target if self.row.is_cost else self.ratio >= target
        return f"{target:g}×, {'met' if is_met else 'missed'}"


def compare(everyone: Sequence[Samples]) -> list[Line]:
    """A row that was not measured on both sides is left out. So is one of 0, as a disk in memory gives."""
    ours = next(samples for samples in everyone if samples.side == Side.OURS)
    lines = []
    for row in ROWS:
        side, figure = row.rival or (Side.ETCD, row.figure)
        rivals = [
            rival for rival in everyone if rival.side == side and median(rival.figures.get(figure, [0])) > 0
        ]
        if rivals and median(ours.figures.get(row.figure, [0])) > 0:
            medians = [median(rival.figures[figure]) for rival in rivals]
            best = rivals[medians.index(min(medians) if row.is_cost else max(medians))]
            lines.append(Line(row, ours.figures[row.figure], best, best.figures[figure]))
    return lines


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def with_spread(values: Sequence[float]) -> str:
    """The spread is half the distance from the least value to the greatest."""
    middle = median(values)
    return number(middle) + (f" ±{(max(values) - min(values)) / 2 / middle:.0%}" if len(values) > 1 else "")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown, with its columns lined up."""
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def describe(lines: Sequence[Line]) -> str:
    rows = [
        [
            line.row.title,
            *map(with_spread, (line.ours, line.theirs)),
            line.rival.name,
            f"{line.ratio:.2f}×",
            line.verdict,
        ]
        for line in lines
    ]
    return table(["Work", "Matchpoint", "Rival", "Which", "Ratio", "Target"], rows)
