"""Offers an empty store misses at 70% of the rate at which fio writes, and finds how many it stores."""

import json
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from . import servers
from .load import LoadReport, load
from .markdown import aligned, spread
from .process import RaceError, Server, output_of
from .servers import SEGMENT_BYTES

SHARE_OF_FIO = 0.7
OBJECTS, RAM_MIB, DISK_MIB = 3000, 512, 6144
# A store of that size has regions of this size, and syncs after each.
REGION_MIB = 16
# Viewers draw from so many paths that hardly any comes up twice.
PATHS = 1_000_000
# The second pass ends earlier, so that it asks for nothing that the end of the first cut short.
SECOND_PASS_SHARE = 0.95


@dataclass(frozen=True)
class Misses:
    fio_gbps: float
    synced_fio_gbps: float
    gbps: float
    stored: float
    first_byte_p99_ms: float
    first_byte_p99_ms_without_store: float
    cpu_seconds_per_gb: float


def _fio_write_gbps(directory: Path, core: int, *flags: str) -> float:
    command = ["fio", "--name=write", f"--filename={directory}/written", f"--size={OBJECTS * SEGMENT_BYTES}"]
    command += ["--ioengine=io_uring", "--direct=1", "--rw=write", "--bs=1m", "--iodepth=8"]
    command += ["--fallocate=native", "--unlink=1", "--output-format=json", *flags]
    return float(json.loads(output_of(core, command))["jobs"][0]["write"]["bw_bytes"] * 8 / 1e9)


def measure(origin: Server, server_core: int, client_core: int) -> Misses:
    """After a restart, the same viewers come again. What the origin has to send again was not stored."""
    with TemporaryDirectory(prefix="misses-", dir=origin.directory) as name:
        directory = Path(name)
        (directory / "paths").write_text("".join(f"/cold/{number}\n" for number in range(PATHS)))
        os.sync()
        synced_fio_gbps = _fio_write_gbps(directory, server_core, f"--fdatasync={REGION_MIB}")
        os.sync()
        fio_gbps = _fio_write_gbps(directory, server_core)
        os.sync()
        arrivals = SHARE_OF_FIO * fio_gbps * 1e9 / 8 / SEGMENT_BYTES

        def offer(router: Server, share: float = 1) -> LoadReport:
            flags = [f"--urls={directory}/paths", "--zipf=0", f"--arrivals={arrivals}", "--bitrate=10Gbps"]
            flags.append(f"--duration={share * OBJECTS / arrivals * 1000:.0f}ms")
            report = load(client_core, f"http://127.0.0.1:{router.port}", *flags)
            if report["errors"]:
                raise RaceError(f"{report['errors']} requests failed: {report['error_messages']}")
            return report

        setup = servers.Setup(directory, server_core, origin.port, RAM_MIB, DISK_MIB)
        with servers.forebay(replace(setup, disk_mib=0)) as router:
            without_store = offer(router)
        with servers.forebay(setup) as router:
            cpu = router.cpu_seconds()
            first = offer(router)
            time.sleep(1)
            cpu = router.cpu_seconds() - cpu
        with servers.forebay(setup) as router:
            second = offer(router, SECOND_PASS_SHARE)
            fetched = servers.metric(router.admin_port, "forebay_upstream_bytes_total")
    return Misses(
        fio_gbps,
        synced_fio_gbps,
        first["gbps"],
        max(0.0, 1 - fetched / second["bytes"]),
        first["first_byte_ms"]["p99"],
        without_store["first_byte_ms"]["p99"],
        cpu / first["bytes"] * 1e9,
    )


def as_markdown(runs: list[Misses]) -> str:
    columns = {
        "fio writes, Gb/s": [it.fio_gbps for it in runs],
        "The same with syncs": [it.synced_fio_gbps for it in runs],
        "Misses, Gb/s": [it.gbps for it in runs],
        "Stored, %": [it.stored * 100 for it in runs],
        "First byte, p99 ms": [it.first_byte_p99_ms for it in runs],
        "The same without a store": [it.first_byte_p99_ms_without_store for it in runs],
        "CPU s/GB": [it.cpu_seconds_per_gb for it in runs],
    }
    return aligned([[*columns], [*map(spread, columns.values())]])
