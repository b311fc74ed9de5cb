"""Draws how many times better or worse than etcd each row is, as SVG."""

import math
from collections.abc import Sequence
from html import escape

from cases import Side
from report import Line

LEFT, WIDTH, RIGHT, TOP, ROW = 230, 480, 60, 50, 22
BETTER, WORSE, INK, GRID = "#2b7bba", "#d1603d", "#222", "#ddd"


def text(x: float, y: float, words: str, anchor: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.0f}" width="{width:.1f}" height="{height:.0f}" fill="{colour}"/>'


def doublings(line: Line, ratio: float) -> float:
    return -math.log2(ratio) if line.row.is_cost else math.log2(ratio)


def draw(everything: Sequence[Line]) -> str:
    lines = [line for line in everything if line.rival.side == Side.ETCD]
    gains = [doublings(line, line.ratio) for line in lines]
    low, high = math.floor(min([*gains, 0])), math.ceil(max([*gains, 1]))
    width, bottom = LEFT + WIDTH + RIGHT, TOP + ROW * len(lines)

    def x_of(place: float) -> float:
        return LEFT + WIDTH * (place - low) / (high - low)

    parts = [box(0, 0, width, bottom + 10, "#fff"), text(LEFT, 18, "Times better than etcd", "start")]
    for place in range(low, high + 1):
        parts += [
            box(x_of(place), TOP, 1, bottom - TOP, GRID),
            text(x_of(place), TOP - 8, f"{2**place:g}×", "middle"),
        ]
    for index, line in enumerate(lines):
        y, gain = TOP + ROW * index, doublings(line, line.ratio)
        start, end = sorted((x_of(0), x_of(gain)))
        parts += [
            text(LEFT - 10, y + 15, line.row.title.replace("`", ""), "end"),
            box(start, y + 4, end - start, ROW - 8, BETTER if gain >= 0 else WORSE),
            text(width - 8, y + 15, f"{2**gain:.1f}×", "end"),
        ]
    size = f'width="{width}" height="{bottom + 10}" font-family="sans-serif" font-size="12" fill="{INK}"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *parts, "</svg>\n"])
