"""The machine that measures, and how much of it the measurement got."""

import os
import platform
from dataclasses import dataclass
from pathlib import Path


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "unknown"
    )
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model}, {memory_gib:.0f} GiB, Linux {platform.release()}"
    )


@dataclass(frozen=True)
class Ticks:
    """The processors' time since the boot."""

    total: int
    stolen: int
    """The part in which the host of a virtual machine ran something else."""

    @staticmethod
    def parse(stat: str) -> "Ticks":
        # The fields after these count a guest's time a second time.
        fields = [int(word) for word in stat.split()[1:9]]
        return Ticks(sum(fields), fields[-1])

    @staticmethod
    def now() -> "Ticks":
        return Ticks.parse(Path("/proc/stat").read_text())

    def share_stolen_since(self, start: "Ticks") -> float:
        return (self.stolen - start.stolen) / max(1, self.total - start.total)
