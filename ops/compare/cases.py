"""What is measured of each product, and the rows that it gives."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from rig import Rig
from stores import Member

PAYLOAD_BYTES = 21 + 256
KEYS = 100_000
MISSED_WRITES = 200_000

Figures = dict[str, float]


class Side(Enum):
    OURS = auto()
    ETCD = auto()
    CEILING = auto()


@dataclass(frozen=True)
class Case:
    """One measurement, on a cluster of its own whose first member is the master."""

    measure: Callable[[Rig, list[Member]], Figures]
    sides: tuple[Side, ...] = (Side.OURS, Side.ETCD)


@dataclass(frozen=True)
class Row:
    title: str
    figure: str
    target: float | None = None
    """For the ratio of ours to the rival's."""
    is_cost: bool = False
    """Whether less is better."""
    rival: tuple[Side, str] | None = None
    """By default, the same figure of the better etcd."""


def throughput(name: str, words: str, *, loads: bool = False) -> Callable[[Rig, list[Member]], Figures]:
    def measure(rig: Rig, members: list[Member]) -> Figures:
        return {name: rig.bench(members, f"{words} --keys {rig.scaled(KEYS)}" if loads else words).per_second}

    return measure


def puts(rig: Rig, members: list[Member]) -> Figures:
    """The costs run until each node has stopped, so that work which it puts off counts too."""
    rig.bench(members, f"put --warm-up 0s --duration {max(100, round(rig.seconds * 200))}ms")
    before = [member.cost() for member in members]
    run = rig.bench(members, "put --warm-up 0s")
    costs = list(zip(before, reversed([member.stop() for member in reversed(members)]), strict=True))
    written_bytes = sum(end.written_bytes - start.written_bytes for start, end in costs)
    return {
        "put": run.per_second,
        "put-p99": run.p99_ms,
        "put-cpu": sum(end.cpu_s - start.cpu_s for start, end in costs) * 1e6 / run.operations,
        "put-disk": written_bytes / len(members) / (run.operations * PAYLOAD_BYTES),
    }


def lone(rig: Rig, members: list[Member]) -> Figures:
    words = f"put --clients 1 --warm-up 0s --duration {max(100, round(rig.seconds * 400))}ms"
    return {
        "lone": rig.bench(members[:1], words).p50_ms,
        "lone-replica": rig.bench(members[1:2], words).p50_ms,
    }


def time_start(member: Member, revision: int) -> float:
    started = time.monotonic()
    member.start()
    member.wait_until_ready(revision)
    return time.monotonic() - started


def recovery(rig: Rig, members: list[Member]) -> Figures:
    master, other, replica = members
    replica.kill()
    rig.bench(
        [master, other],
        f"put --value-bytes 1024 --count {rig.scaled(MISSED_WRITES)} --warm-up 0s --duration 1h",
    )
    revision = master.wait_until_ready()
    catch_up_s = time_start(replica, revision)
    # This one has taken the writes as they came, so it has no snapshot that a catch-up would leave.
    other.wait_until_ready(revision)
    other.kill()
    return {"catch-up": catch_up_s, "restart": time_start(other, revision)}


def mix_words(mix: str) -> str:
    """A scan can outlast a warm-up, which would then do part of the work that is counted."""
    return f"{mix} --warm-up 0s" if mix in ("scan", "ycsb-e") else mix


OURS, EVERY = (Side.OURS,), tuple(Side)
MIXES = ["scan", *(f"ycsb-{letter}" for letter in "abcdef")]

CASES = {
    "put": Case(puts, EVERY),
    "get": Case(throughput("get", "get", loads=True), EVERY),
    "lone": Case(lone),
    "native-put": Case(throughput("native-put", "put --api native"), OURS),
    "native-get": Case(throughput("native-get", "get --api native", loads=True), OURS),
    "hot-put": Case(throughput("hot-put", "hot-put")),
    "bank": Case(throughput("bank", "bank")),
    "native-bank": Case(throughput("native-bank", "bank --api native"), OURS),
    "bank-locks": Case(throughput("bank-locks", "bank-locks --api native"), OURS),
    "bank-adds": Case(throughput("bank-adds", "bank-adds --api native"), OURS),
    "recovery": Case(recovery),
    **{mix: Case(throughput(mix, mix_words(mix), loads=True)) for mix in MIXES},
}

ROWS = [
    Row("Puts a second", "put", 3),
    Row("Their p99, ms", "put-p99", 0.5, is_cost=True),
    Row("Server CPU for each, µs", "put-cpu", 0.3, is_cost=True),
    Row("Bytes written per byte put", "put-disk", 0.5, is_cost=True),
    Row("Linearizable gets a second", "get", 1.5),
    Row("A lone put at the master, ms", "lone", 0.6, is_cost=True),
    Row("A lone put at a replica, ms", "lone-replica", is_cost=True),
    Row("Native puts a second", "native-put", 10, rival=(Side.ETCD, "put")),
    Row("Native gets a second", "native-get", 8, rival=(Side.ETCD, "get")),
    Row("Puts of one key a second", "hot-put"),
    Row("Transfers a second, by swap", "bank"),
    Row("Native transfers, by addition", "bank-adds", 5, rival=(Side.ETCD, "bank")),
    Row("Native transfers, by swap", "native-bank", 5, rival=(Side.ETCD, "bank")),
    Row("Native transfers, under locks", "bank-locks", rival=(Side.ETCD, "bank")),
    Row("Catch-up, s", "catch-up", 0.6, is_cost=True),
    Row("Restart after a kill, s", "restart", 0.3, is_cost=True),
    *(Row(f"`{mix}`, operations a second", mix) for mix in MIXES),
    Row("One key, against scattered puts", "hot-put", 1, rival=(Side.OURS, "put")),
    Row("Puts, against the ceiling", "put", rival=(Side.CEILING, "put")),
    Row("CPU for each, against the ceiling", "put-cpu", is_cost=True, rival=(Side.CEILING, "put-cpu")),
    Row("Gets, against the ceiling", "get", rival=(Side.CEILING, "get")),
]


def with_rivals(names: Sequence[str]) -> list[str]:
    """Adds the cases that give etcd's figure for those that etcd cannot run."""
    rivals = [row.rival for row in ROWS if row.figure in names and row.rival]
    wanted = {*names, *(name for side, name in rivals if side == Side.ETCD)}
    return [name for name in CASES if name in wanted]
