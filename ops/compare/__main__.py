"""Measures Matchpoint beside etcd on this machine. Each run has a new cluster, and the products take turns."""

import argparse
import shutil
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import plot
from cases import CASES, MIXES, Side, with_rivals
from machine import Ticks, describe_machine
from report import Samples, compare, describe, number, table
from rig import Rig
from scale import SCALES
from stores import Failure, Product, ceiling, etcd, matchpoint

TARGET = Path(__file__).resolve().parents[2] / "target"


def within(least: float, most: float, kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) <= most:
            raise argparse.ArgumentTypeError(f"give a number from {least} to {most}")
        return kind(text)

    return number


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 ops/compare", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"by default all of {', '.join(CASES)}; only if named, {', '.join(SCALES)}")
    add("--matchpoint", type=Path, default=TARGET / "release/matchpoint", help="default: the release build")
    add(
        "--etcd",
        type=Path,
        action="append",
        help="give it once for each version; default: the one on the PATH",
    )
    add("--rounds", type=within(1, 100, int), default=3, help="default: 3")
    add("--seconds", type=within(0.1, 3600, float), default=5, help="the length of each run; default: 5")
    add("--divisor", type=within(1, 100_000, int), default=1, help="divides the data, for a trial")
    add(
        "--scratch",
        type=Path,
        default=TARGET,
        help="where the data goes, on the disk to measure; default: target",
    )
    add("--plot", type=Path, help="an SVG file to write")
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name not in CASES and name not in SCALES:
            parser.error(f"there is no case {name!r}; choose from {', '.join([*CASES, *SCALES])}")
    if not arguments.matchpoint.is_file():
        parser.error(f"{arguments.matchpoint} is missing; run `cargo build --release`, or give --matchpoint")
    for directory in (arguments.scratch, (arguments.plot or Path()).parent):
        if not directory.is_dir():
            parser.error(f"there is no directory {directory}")
    if arguments.plot and arguments.plot.is_dir():
        parser.error(f"{arguments.plot} is a directory; give --plot a file")
    return arguments


def find_products(program: Path, etcds: list[Path] | None) -> list[tuple[Side, Product]]:
    if etcds is None:
        found = shutil.which("etcd")
        if found is None:
            raise Failure("there is no etcd on the PATH; install it, or give --etcd")
        etcds = [Path(found)]
    rivals = [(Side.ETCD, etcd(path)) for path in etcds]
    return [(Side.OURS, matchpoint(program)), *rivals, (Side.CEILING, ceiling(program))]


def measure(
    rig: Rig, products: Sequence[tuple[Side, Product]], names: Sequence[str], rounds: int
) -> list[Samples]:
    turns = [(product, Samples(side, product.name)) for side, product in products]
    for turn in range(rounds):
        for name in names:
            for product, samples in turns[:: -1 if turn % 2 else 1]:
                if samples.side not in CASES[name].sides:
                    continue
                # Under scans, etcd lets some writes time out.
                own_rig = replace(rig, allows_failures=samples.side == Side.ETCD and name in MIXES)
                with rig.start(product) as members:
                    figures = CASES[name].measure(own_rig, members)
                for figure, value in figures.items():
                    samples.figures.setdefault(figure, []).append(value)
                found = ", ".join(f"{figure} {number(value)}" for figure, value in figures.items())
                print(f"round {turn + 1} of {rounds}, {product.name}: {found}", file=sys.stderr)
    return [samples for _, samples in turns]


def main() -> None:
    arguments = parse()
    rig = Rig(arguments.matchpoint.absolute(), arguments.scratch, arguments.seconds, arguments.divisor)
    chosen = list(dict.fromkeys(arguments.cases or CASES))
    print(describe_machine(), flush=True)
    start = Ticks.now()
    if names := with_rivals(chosen):
        products = find_products(rig.program, arguments.etcd)
        print(", ".join(product.name for _, product in products if product.is_store), flush=True)
        lines = compare(measure(rig, products, names, arguments.rounds))
        print(f"\n{describe(lines)}", flush=True)
        if arguments.plot:
            arguments.plot.write_text(plot.draw(lines), encoding="utf-8")
    for name in chosen:
        if name in SCALES:
            print(f"\n{table([name.capitalize(), 'Measured'], SCALES[name](rig))}", flush=True)
    print(f"\nThe machine's host stole {Ticks.now().share_stolen_since(start):.0%} of the processors' time.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("error: the run was stopped")
