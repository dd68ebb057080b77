"""The throughput workloads, and fio as the disk's baseline.

Each workload checks that its bytes came from the intended place: RAM, the SSD or the origin.
"""

import json
import os
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from . import h2load
from .process import Cores, RaceError, Server, output_of
from .servers import SEGMENT_BYTES, origin_bytes

CONNECTIONS = 32
COLD_OBJECTS = 3000
HOT = {"hot-segments": ("/hot/", 128), "hot-small": ("/small/", 2000)}
# Whether each workload with TLS uses HTTP/2.
TLS = {"tls-http1": False, "tls-http2": True, "ssd-tls-http1": False, "ssd-tls-http2": True}
FROM_RAM = [*HOT, "tls-http1", "tls-http2"]
FROM_SSD = ["ssd-segments", "ssd-tls-http1", "ssd-tls-http2"]
CEILING = "fio"

MAX_WARM_UP_PASSES = 40
# A few misses are expected: a pass's last objects may be in a write buffer, and its end aborts requests.
TOLERATED_MISSES = 0.02


@dataclass(frozen=True)
class Result:
    gbps: float
    requests_per_second: float = 0.0
    p99_ms: float = 0.0
    cpu_seconds_per_gb: float = 0.0
    cpu_us_per_request: float = 0.0
    resident_mib: float = 0.0
    # Shares of the bytes served.
    from_origin: float = 0.0
    from_device: float = 0.0
    stored: float | None = None


# The runs, by workload and then by server, in the order of their rounds.
Results = dict[str, dict[str, list[Result]]]


@dataclass(frozen=True)
class Benchmark:
    """One server under test, with its origin and the core for its client."""

    server: Server
    origin: Server
    client_core: Cores
    # A file with a bearer token on each line, which wrk's requests carry in turn.
    tokens: Path | None = None

    def warm_up(self, workload: str) -> None:
        """Brings the objects of a workload from RAM into the server's RAM."""
        objects = HOT.get(workload, HOT["hot-segments"])
        self._wrk(*objects)
        for _ in range(MAX_WARM_UP_PASSES):
            run = self._wrk(*objects, seconds=1)
            if run.from_origin == 0 and run.from_device < TOLERATED_MISSES:
                os.sync()
                return
        raise RaceError(f"{self.server.directory.name} does not keep {workload} in RAM")

    def from_ram(self, workload: str, seconds: int) -> Result:
        self.warm_up(workload)
        if workload in TLS:
            urls = self.urls(workload, *HOT["hot-segments"])
            result = self._h2load(workload, [urls], f"--clients={CONNECTIONS}", f"--duration={seconds}")
        else:
            result = self._wrk(*HOT[workload], seconds=seconds)
        if max(result.from_origin, result.from_device) > TOLERATED_MISSES:
            raise RaceError(f"{self.server.directory.name} did not serve {workload} from RAM: {result}")
        return result

    def fill(self) -> Result:
        """Requests each object from the empty cache, and then again, to see how much it has stored."""
        first, second = self._storing_pass(), self._storing_pass()
        return replace(first, stored=max(0.0, 1 - second.from_origin))

    def store_everything(self) -> None:
        for _ in range(MAX_WARM_UP_PASSES):
            if self._storing_pass().from_origin < TOLERATED_MISSES / 10:
                return

    def from_ssd(self, workload: str) -> Result:
        """Requests each object once, after `store_everything`."""
        self._evict_from_page_cache()
        if workload in TLS:
            urls, each = self.urls(workload, "/cold/", COLD_OBJECTS), COLD_OBJECTS // CONNECTIONS
            lists = [urls[nth::CONNECTIONS] for nth in range(CONNECTIONS)]
            result = self._h2load(workload, lists, f"--requests={each}")
        else:
            result = self._wrk("/cold/", COLD_OBJECTS)
        if result.from_origin > TOLERATED_MISSES or result.from_device < 0.9:
            raise RaceError(f"{self.server.directory.name} did not serve {workload} from its disk: {result}")
        return result

    def urls(self, workload: str, prefix: str, objects: int) -> list[str]:
        """The objects' URLs, in a fixed shuffled order."""
        scheme, port = ("https", self.server.tls_port) if workload in TLS else ("http", self.server.port)
        numbers = random.Random(1).sample(range(1, objects + 1), objects)
        return [f"{scheme}://127.0.0.1:{port}{prefix}{number}" for number in numbers]

    def _wrk(self, prefix: str, objects: int, seconds: int | None = None) -> Result:
        """Requests random objects for `seconds`. Without `seconds`, requests each object once."""
        server, script = self.server, Path(__file__).with_name("paths.lua")
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds or 120}s", "--timeout", "30s", "-s", script]
        command += [f"http://127.0.0.1:{server.port}", "--", prefix, objects, "random" if seconds else "once"]
        command += [self.tokens] if self.tokens else []

        def client() -> h2load.Run:
            run = json.loads(output_of(self.client_core, command).splitlines()[-1])
            if run["errors"] or not run["requests"]:
                raise RaceError(
                    f"{run['errors']} of {run['requests']} requests to {server.directory.name} failed"
                )
            return h2load.Run(run["seconds"], run["requests"], run["bytes"], run["p99_ms"])

        return self.measured(client)

    def _h2load(self, workload: str, lists: list[list[str]], *flags: str) -> Result:
        return self.measured(lambda: h2load.run(self.client_core, lists, flags, http2=TLS[workload]))

    def measured(self, client: Callable[[], h2load.Run]) -> Result:
        server = self.server
        read, fetched, cpu = server.device_read_bytes(), origin_bytes(self.origin), server.cpu_seconds()
        run = client()
        cpu = server.cpu_seconds() - cpu
        return Result(
            gbps=run.received_bytes * 8 / 1e9 / run.seconds,
            requests_per_second=run.requests / run.seconds,
            p99_ms=run.p99_ms,
            cpu_seconds_per_gb=cpu / run.received_bytes * 1e9,
            cpu_us_per_request=cpu / run.requests * 1e6,
            resident_mib=server.resident_bytes() / 2**20,
            from_origin=(origin_bytes(self.origin) - fetched) / run.received_bytes,
            from_device=(server.device_read_bytes() - read) / run.received_bytes,
        )

    def _storing_pass(self) -> Result:
        self._evict_from_page_cache()
        result = self._wrk("/cold/", COLD_OBJECTS)
        # The cache may still be writing.
        time.sleep(1)
        return result

    def _evict_from_page_cache(self) -> None:
        os.sync()
        for path in self.server.directory.rglob("*"):
            with suppress(FileNotFoundError):
                if path.is_file():
                    with path.open("rb") as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def disk_file(directory: Path) -> Path:
    """The file that fio and the floor read."""
    return directory / "fio"


def ceiling(directory: Path, core: int) -> Result:
    """Measures random direct reads of 128 KiB at depth 32, over as many bytes as `ssd-segments` has."""
    command = [
        "fio",
        "--name=ceiling",
        f"--filename={disk_file(directory)}",
        f"--size={COLD_OBJECTS * SEGMENT_BYTES}",
    ]
    command += ["--ioengine=io_uring", "--direct=1", "--rw=randread", "--bs=128k", "--iodepth=32"]
    report = json.loads(output_of(core, [*command, "--output-format=json"]))
    return Result(gbps=report["jobs"][0]["read"]["bw_bytes"] * 8 / 1e9)
