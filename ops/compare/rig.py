"""What every measurement uses: the load generator, and a place for data."""

import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from machine import Ticks
from stores import Failure, Member, Product, running


@dataclass(frozen=True)
class Run:
    """The result of one `matchpoint bench`."""

    operations: int
    per_second: float
    p50_ms: float
    p99_ms: float
    prefix: str
    stolen: float
    """The share of the processors' time that the machine's host took."""


@dataclass(frozen=True)
class Rig:
    program: Path
    scratch: Path
    seconds: float
    """How long a short run lasts."""
    divisor: int
    """Makes the data smaller, for a trial."""
    allows_failures: bool = False
    """Whether a run in which some operations failed still counts, with those that succeeded."""

    def start(self, product: Product) -> AbstractContextManager[list[Member]]:
        return running(product, self.scratch)

    def scaled(self, amount: int) -> int:
        return max(2, amount // self.divisor)

    def bench(self, members: Sequence[Member], words: str) -> Run:
        """By default the run is a short one, and a fifth of that warms it up. Its keys stay."""
        command = [str(self.program), "bench", *words.split(), "--json", "--keep"]
        command += ["--endpoints", ",".join(member.seat.endpoint for member in members)]
        for flag, seconds in (("--duration", self.seconds), ("--warm-up", self.seconds / 5)):
            if flag not in command:
                command += [flag, f"{round(seconds * 1000)}ms"]
        start = Ticks.now()
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        stolen = Ticks.now().share_stolen_since(start)
        for member in members:
            member.require_running()
        found = json.loads(done.stdout or "{}")
        if self.allows_failures and found.get("failures"):
            cause = done.stderr.strip().splitlines()[-1]
            print(f"warning: `{words}`, beside {found['operations']} that count: {cause}", file=sys.stderr)
        elif done.returncode != 0:
            raise Failure(f"{' '.join(command)} failed: {done.stderr.strip()}")
        if found["operations"] == 0:
            raise Failure(f"{' '.join(command)} measured no operation; give more --seconds")
        p50_ms, p99_ms = found["latency_ms"]["p50"], found["latency_ms"]["p99"]
        return Run(found["operations"], found["per_second"], p50_ms, p99_ms, found["prefix"], stolen)
