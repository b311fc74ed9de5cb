"""Matchpoint against itself: with more data, for longer, and with more than its cache holds."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from cases import KEYS, time_start
from report import number
from rig import Rig, Run
from stores import Member, matchpoint

MIB = 1 << 20
ROUNDS = 3
ENDURANCE_S = 600
WINDOWS = 20
LARGE_KEYS = 10 << 20

Cells = list[str]


def files_of(member: Member) -> list[Path]:
    return list((member.seat.data / "log").glob("*.log"))


def mebibytes(count: float) -> str:
    return f"{count / MIB:,.0f} MiB"


def most_resident_bytes(member: Member) -> int:
    return member.figure("status", "VmHWM") << 10


def tenfold(rig: Rig) -> Iterator[Cells]:
    sizes = [rig.scaled(KEYS), rig.scaled(10 * KEYS)]
    for work in ("overwrite", "get"):
        rates: list[list[float]] = [[], []]
        memory = [0, 0]
        for turn in (0, 1) * ROUNDS:
            with rig.start(matchpoint(rig.program)) as members:
                rates[turn].append(rig.bench(members, f"{work} --keys {sizes[turn]}").per_second)
                memory[turn] = max(memory[turn], *map(most_resident_bytes, members))
        few, many = map(median, rates)
        for turn, rate in enumerate((number(few), f"{number(many)} ({many / few:.0%} of the above)")):
            yield [
                f"`{work}`, {sizes[turn]:,} keys",
                f"{rate} a second, in at most {mebibytes(memory[turn])}",
            ]


def rate_of(run: Run) -> float:
    return run.per_second


def rate_and_theft(run: Run) -> str:
    return f"{number(run.per_second)} a second, with {run.stolen:.0%} of the time stolen"


def endurance(rig: Rig) -> Iterator[Cells]:
    """History is kept briefly, or the cleaner would have nothing to do before the end."""
    keys, window_ms = rig.scaled(KEYS), max(100, 1000 * ENDURANCE_S // WINDOWS // rig.divisor)
    product, words = matchpoint(rig.program, "--history-retention", "10s"), f"overwrite --keys {keys}"

    def short_run() -> Run:
        with rig.start(product) as members:
            return rig.bench(members, words)

    shorts = [short_run() for _ in range(ROUNDS)]
    with rig.start(product) as members:
        prefix = rig.bench(members, f"{words} --count 1 --warm-up 0s").prefix
        window = f"{words} --reuse {prefix} --warm-up 0s --duration {window_ms}ms"
        windows = [
            (rig.bench(members, window), max(member.resident_bytes() for member in members))
            for _ in range(WINDOWS)
        ]
        numbers = [int(file.stem) for file in files_of(members[0])]
    # A shared machine's speed drifts over ten minutes, even if no time is stolen.
    shorts += [short_run() for _ in range(ROUNDS)]
    runs, memory = [run for run, _ in windows], [resident for _, resident in windows]
    short, by_rate = sorted(shorts, key=rate_of)[ROUNDS], sorted(runs, key=rate_of)
    yield ["`overwrite`, short runs before and after", " ".join(number(run.per_second) for run in shorts)]
    yield ["The faster of the middle two", rate_and_theft(short)]
    for title, run in (("the median", by_rate[(WINDOWS - 1) // 2]), ("the slowest", by_rate[0])):
        title = f"{WINDOWS} runs of {window_ms / 1000:g} s on one group: {title}"
        yield [title, f"{rate_and_theft(run)}: {run.per_second / short.per_second:.0%} of the short run"]
    yield ["Each of them, in order", " ".join(f"{run.per_second / short.per_second:.0%}" for run in runs)]
    yield ["The time stolen from each", " ".join(f"{run.stolen:.0%}" for run in runs)]
    quarters = [max(memory[WINDOWS * quarter // 4 : WINDOWS * (quarter + 1) // 4]) for quarter in range(4)]
    yield ["A node's most memory, in each quarter", ", ".join(map(mebibytes, quarters))]
    yield ["The master's log files", f"{max(numbers)} written, {len(numbers)} left"]


def forget_cached_files(member: Member) -> None:
    for path in files_of(member):
        with path.open("rb") as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def latencies(run: Run) -> str:
    return f"{number(run.per_second)} a second, median {run.p50_ms:.2f} ms, p99 {run.p99_ms:.2f} ms"


def large(rig: Rig) -> Iterator[Cells]:
    keys = rig.scaled(LARGE_KEYS)
    words = f"get --keys {keys} --value-bytes 1024"
    with rig.start(matchpoint(rig.program, size=1)) as members:
        member, started = members[0], time.monotonic()
        prefix = rig.bench(members, f"{words} --count 1 --warm-up 0s").prefix
        load_s, revision = time.monotonic() - started, member.wait_until_ready()
        log_bytes = sum(file.stat().st_size for file in files_of(member))
        yield [
            f"Loading one node with {keys:,} values of 1 KiB",
            f"{load_s:.0f} s, to a log of {mebibytes(log_bytes)}",
        ]
        words += f" --reuse {prefix}"
        yield ["Gets by one client", latencies(rig.bench(members, f"{words} --clients 1"))]
        yield ["Gets by 256 clients", latencies(rig.bench(members, words))]
        yield ["The node's most memory", mebibytes(most_resident_bytes(member))]
        member.kill()
        forget_cached_files(member)
        yield [
            "Restart after a kill, with nothing in the page cache",
            f"{time_start(member, revision):.2f} s",
        ]
        yield ["Then gets by one client", latencies(rig.bench(members, f"{words} --clients 1 --warm-up 0s"))]


SCALES: dict[str, Callable[[Rig], Iterator[Cells]]] = {
    "tenfold": tenfold,
    "endurance": endurance,
    "large": large,
}
