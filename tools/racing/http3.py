"""Measures hot-segments over HTTP/3, beside Caddy and beside forebay's own HTTP/2. The client is ngtcp2's."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from . import h2load, servers
from .markdown import aligned, spread
from .process import TIMEOUT_SECONDS, RaceError, Server, free_ports, output_of, pinned, running
from .rounds import in_turn, ratio
from .speed import HOT_DISK_MIB, HOT_RAM_MIB
from .targets import BYTES
from .verdict import Report, Row, judged
from .workloads import CONNECTIONS, HOT, TOLERATED_MISSES, Benchmark, Result

WORKLOAD = "http3"
PREFIX, OBJECTS = HOT["hot-segments"]
# What each connection asks for, all at once.
STREAMS = 16

FOREBAY, CADDY, OVER_HTTP2 = "forebay", "caddy", "forebay over HTTP/2"


@contextmanager
def _caddy(setup: servers.Setup, segment: Path) -> Iterator[Server]:
    """Caddy has no cache of its own, so it serves the objects as files, from the page cache."""
    (port,), certificate, site = free_ports(1), servers.certificate(setup), setup.directory / "site"
    (site / PREFIX.strip("/")).mkdir(parents=True)
    for number in range(1, OBJECTS + 1):
        (site / f"{PREFIX}{number}".lstrip("/")).write_bytes(segment.read_bytes())
    os.sync()
    settings = setup.directory / "Caddyfile"
    settings.write_text(f"""{{
            admin off
            auto_https off
            persist_config off
        }}
        https://:{port} {{
            bind 127.0.0.1
            tls {certificate} {certificate}
            root * {site}
            file_server
        }}
    """)
    command, home = ["caddy", "run", "--config", settings], str(setup.directory)
    variables = {"XDG_DATA_HOME": home, "XDG_CONFIG_HOME": home}
    with running(command, setup.core, port, setup.directory, variables) as server:
        yield replace(server, tls_port=port)


def _lists(port: int) -> list[list[str]]:
    urls = [f"https://127.0.0.1:{port}{PREFIX}{nth % OBJECTS + 1}" for nth in range(CONNECTIONS * STREAMS)]
    return [urls[start : start + STREAMS] for start in range(0, len(urls), STREAMS)]


def _download(core: int, port: int, segment: Path) -> h2load.Run:
    """Runs one client for each connection, and then checks every byte."""
    lists, expected = _lists(port), segment.read_bytes()
    with TemporaryDirectory(dir="/dev/shm") as name, ExitStack() as stack:
        began, processes = time.monotonic(), []
        for nth, urls in enumerate(lists):
            (directory := Path(name, str(nth))).mkdir()
            command = ["gtlsclient", "--quiet", "--exit-on-all-streams-close", f"--download={directory}"]
            process = subprocess.Popen(pinned(core, [*command, "127.0.0.1", port, *urls]))
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for process in processes:
            process.wait(TIMEOUT_SECONDS)
        seconds = time.monotonic() - began
        whole = sum(file.read_bytes() == expected for file in Path(name).glob("*/*"))
    if whole != CONNECTIONS * STREAMS:
        raise RaceError(f"only {whole} of {CONNECTIONS * STREAMS} responses over HTTP/3 were whole")
    return h2load.Run(seconds, whole, whole * len(expected), 0)


def run(directory: Path, cores: tuple[int, int], rounds: int, report: Report) -> None:
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin(directory, cores[1]))
        segment = origin.directory / "segment"
        setup = servers.Setup(directory, cores[0], origin.port, HOT_RAM_MIB, HOT_DISK_MIB)
        forebay = stack.enter_context(
            servers.afresh(FOREBAY, servers.forebay, replace(setup, has_http3=True))
        )
        caddy = stack.enter_context(servers.afresh(CADDY, partial(_caddy, segment=segment), setup))
        Benchmark(forebay, origin, cores[1]).warm_up("hot-segments")
        flags = [f"--requests={STREAMS}", f"--max-concurrent-streams={STREAMS}"]
        contestants = {
            FOREBAY: (forebay, partial(_download, cores[1], forebay.tls_port, segment)),
            CADDY: (caddy, partial(_download, cores[1], caddy.tls_port, segment)),
            OVER_HTTP2: (forebay, partial(h2load.run, cores[1], _lists(forebay.tls_port), flags, http2=True)),
        }
        runs: dict[str, list[Result]] = {name: [] for name in contestants}
        for number in range(1, rounds + 1):
            for name in in_turn(contestants, number):
                server, client = contestants[name]
                result = Benchmark(server, origin, cores[1]).measured(client)
                if max(result.from_origin, result.from_device) > TOLERATED_MISSES:
                    raise RaceError(f"{name} did not serve from RAM: {result}")
                runs[name].append(result)
                print(f"round {number}: {WORKLOAD}, {name}: {result}", file=sys.stderr)
    _add_to(report, runs, output_of(cores[1], ["caddy", "version"]).split()[0])


def _add_to(report: Report, runs: dict[str, list[Result]], caddy_version: str) -> None:
    report.figures[WORKLOAD] = runs
    costs = {name: [it.cpu_seconds_per_gb for it in own] for name, own in runs.items()}
    lead, own_share = (ratio(costs[other], costs[FOREBAY]) for other in (CADDY, OVER_HTTP2))
    report.rows.append(judged(WORKLOAD, f"{BYTES} ÷ Caddy's", lead, "≥", 1.5, note=f"Caddy {caddy_version}"))
    what = f"{BYTES} ÷ forebay's over HTTP/2"
    report.rows.append(Row(WORKLOAD, what, "", measured=own_share.value, interval=own_share.interval))
    table = [["Server", "Gb/s", "CPU s/GB"]]
    for name, own in runs.items():
        table.append([name, spread([it.gbps for it in own], 1), spread(costs[name], 2)])
    report.tables.append(aligned(table))
