"""The servers under test, as processes on loopback."""

import base64
import http.client
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

PATIENCE_S = 120.0
POLL_S = 0.005
BLOCK_BYTES = 512
LOG_LINES = 15

T = TypeVar("T")


class Failure(Exception):
    """Its message is all that the user needs."""


@dataclass(frozen=True)
class Seat:
    """One member's place in a cluster."""

    name: str
    endpoint: str
    peer: str
    data: Path


@dataclass(frozen=True)
class Product:
    name: str
    """With its version."""
    command: Callable[[Seat, Sequence[Seat]], list[str]]
    size: int = 3
    is_store: bool = True


def version_of(program: Path) -> str:
    try:
        run = subprocess.run(
            [program, "--version"], capture_output=True, text=True, timeout=PATIENCE_S, check=True
        )
        return run.stdout.splitlines()[0].split()[-1]
    except (OSError, IndexError, subprocess.SubprocessError) as error:
        raise Failure(f"cannot run {program} --version: {error}") from error


def matchpoint(program: Path, *flags: str, size: int = 3) -> Product:
    def command(seat: Seat, seats: Sequence[Seat]) -> list[str]:
        peers = ",".join(f"{other.name}={other.peer}" for other in seats)
        place = ["--name", seat.name, "--data-dir", str(seat.data), "--peers", peers]
        return [str(program), "serve", *place, "--listen", seat.endpoint, "--peer-listen", seat.peer, *flags]

    return Product(f"Matchpoint {version_of(program)}", command, size)


def ceiling(program: Path) -> Product:
    return Product("ceiling", lambda seat, _: [str(program), "ceiling", seat.endpoint], 1, is_store=False)


def etcd(program: Path) -> Product:
    def command(seat: Seat, seats: Sequence[Seat]) -> list[str]:
        peers = ",".join(f"{other.name}=http://{other.peer}" for other in seats)
        words = [str(program), "--name", seat.name, "--data-dir", str(seat.data), "--initial-cluster", peers]
        for flag in ("--listen-client-urls", "--advertise-client-urls"):
            words += [flag, f"http://{seat.endpoint}"]
        for flag in ("--listen-peer-urls", "--initial-advertise-peer-urls"):
            words += [flag, f"http://{seat.peer}"]
        return words

    return Product(f"etcd {version_of(program)}", command)


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    written_bytes: int


def wait_for(what: str, find: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE_S
    while (found := find()) is None:
        if time.monotonic() > deadline:
            raise Failure(f"gave up after {PATIENCE_S:.0f} s of waiting for {what}")
        time.sleep(POLL_S)
    return found


class Member:
    def __init__(self, seat: Seat, command: list[str]) -> None:
        self.seat, self.command = seat, command
        self.log = seat.data.with_suffix(".log")
        self.start()

    def start(self) -> None:
        # Each product would take its settings from these.
        names = [name for name in os.environ if not name.startswith(("ETCD_", "MATCHPOINT_"))]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, env={name: os.environ[name] for name in names}
            )

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def require_running(self) -> None:
        if self.process.poll() is not None:
            last = "\n".join(self.log.read_text(errors="replace").splitlines()[-LOG_LINES:])
            raise Failure(f"{self.command[0]} has exited with {self.process.returncode}:\n{last}")

    def stop(self) -> Cost:
        """Returns what the process has cost in all its life, with whatever it saves as it ends."""
        self.require_running()
        self.process.send_signal(signal.SIGTERM)

        def reap() -> Cost | None:
            pid, status, usage = os.wait4(self.process.pid, os.WNOHANG)
            if pid == 0:
                return None
            self.process.returncode = os.waitstatus_to_exitcode(status)
            return Cost(usage.ru_utime + usage.ru_stime, usage.ru_oublock * BLOCK_BYTES)

        return wait_for(f"{self.seat.name} to stop", reap)

    def figure(self, file: str, name: str) -> int:
        lines = Path(f"/proc/{self.process.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))

    def cost(self) -> Cost:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return Cost(
            (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), self.figure("io", "write_bytes")
        )

    def resident_bytes(self) -> int:
        return self.figure("status", "VmRSS") << 10

    def ask(self, path: str, request: dict[str, Any]) -> dict[str, Any] | None:
        """Calls the JSON gateway. Gives nothing for an error."""
        self.require_running()
        connection = http.client.HTTPConnection(self.seat.endpoint, timeout=PATIENCE_S)
        try:
            connection.request("POST", f"/v3/{path}", json.dumps(request))
            response = connection.getresponse()
            return dict(json.load(response)) if response.status == http.HTTPStatus.OK else None
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()

    def revision(self, *, is_linearizable: bool) -> int | None:
        answer = self.ask(
            "kv/range", {"key": base64.b64encode(b"any").decode(), "serializable": not is_linearizable}
        )
        return None if answer is None else int(answer["header"]["revision"])

    def wait_until_ready(self, revision: int = 0) -> int:
        """Waits until its own copy has the revision, and it has then served a linearizable read."""
        wait_for(
            f"{self.seat.name} to reach revision {revision}",
            lambda: (self.revision(is_linearizable=False) or -1) >= revision or None,
        )
        return wait_for(f"{self.seat.name} to serve a read", lambda: self.revision(is_linearizable=True))

    def wait_until_listening(self) -> None:
        def connect() -> bool | None:
            self.require_running()
            host, _, port = self.seat.endpoint.partition(":")
            with socket.socket() as probe:
                return probe.connect_ex((host, int(port))) == 0 or None

        wait_for(f"{self.seat.name} to listen", connect)

    def is_master(self) -> bool:
        status = wait_for(f"the status of {self.seat.name}", lambda: self.ask("maintenance/status", {}))
        return bool(status.get("leader") == status["header"]["member_id"])


def free_addresses(count: int) -> list[str]:
    """They are below the ports that the kernel gives to connections, so none is taken while its member is down."""
    found: list[str] = []
    for port in range(20_000 + os.getpid() % 900, 21_000):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        found.append(f"127.0.0.1:{port}")
        if len(found) == count:
            return found
    raise Failure(f"fewer than {count} loopback ports from 20000 to 20999 are free")


@contextmanager
def running(product: Product, scratch: Path) -> Iterator[list[Member]]:
    """Starts a new cluster, and removes it afterwards. The master is the first member."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="compare-", dir=scratch)))
        addresses = iter(free_addresses(2 * product.size))
        names = [f"n{number + 1}" for number in range(product.size)]
        seats = [Seat(name, next(addresses), next(addresses), directory / name) for name in names]
        members: list[Member] = []
        for seat in seats:
            members.append(Member(seat, product.command(seat, seats)))
            stack.callback(members[-1].kill)
        for member in members:
            member.wait_until_listening()
        if product.is_store:
            for member in members:
                member.wait_until_ready()
            # Nearly every user of etcd holds a lease, and that changes what a write costs.
            wait_for("a lease", lambda: members[0].ask("lease/grant", {"TTL": 86_400}))
            members.sort(key=lambda member: not member.is_master())
        yield members
