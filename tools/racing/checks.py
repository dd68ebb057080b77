"""Measures what a JWT and a rate limit cost on hot-small, and what a route without them costs."""

import base64
import hmac
import json
import sys
import time
from dataclasses import replace
from pathlib import Path

from . import servers
from .markdown import aligned, spread
from .rounds import in_turn, ratio
from .speed import HOT_DISK_MIB, HOT_RAM_MIB
from .verdict import Report, judged
from .workloads import Benchmark, Result

WORKLOAD = "hot-small"
SECRET = "a secret that is only for the race"
# The limit is never reached, so that each request pays for it and is served.
CHECKS = f"defaults = {{ auth = {{ type = 'jwt', secret = '{SECRET}' }}, rate_limit = {{ requests = 1e8 }} }}"
VIEWERS = 1000

OPEN, CHECKED, EARLIER = "no checks", "JWT and rate limit", "the earlier binary"


def _token(viewer: int) -> str:
    def encoded(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    claims = {"sub": f"viewer-{viewer}", "path": "/small/", "exp": int(time.time()) + 86400}
    signed = ".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "HS256", "typ": "JWT"}, claims])
    return f"{signed}.{encoded(hmac.digest(SECRET.encode(), signed.encode(), 'sha256'))}"


def run(directory: Path, cores: tuple[int, int], rounds: int, seconds: int, earlier: Path | None) -> Report:
    """Each run starts forebay afresh. Only the requests that are checked carry a token."""
    tokens = directory / "tokens"
    tokens.write_text("".join(f"{_token(viewer)}\n" for viewer in range(VIEWERS)))
    with servers.origin(directory, cores[1]) as origin:
        base = servers.Setup(directory, cores[0], origin.port, HOT_RAM_MIB, HOT_DISK_MIB)
        setups = {OPEN: base, CHECKED: replace(base, settings=CHECKS)}
        if earlier:
            setups[EARLIER] = replace(base, binary=earlier)
        runs: dict[str, list[Result]] = {name: [] for name in setups}
        for number in range(1, rounds + 1):
            for name in in_turn(setups, number):
                with servers.afresh("forebay", servers.forebay, setups[name]) as router:
                    benchmark = Benchmark(router, origin, cores[1], tokens if name == CHECKED else None)
                    runs[name].append(benchmark.from_ram(WORKLOAD, seconds))
                print(f"round {number}: {name}: {runs[name][-1]}", file=sys.stderr)

    report = Report(figures={"checks": runs})
    costs = {name: [it.cpu_us_per_request for it in own] for name, own in runs.items()}
    what = "requests per CPU second"
    report.rows.append(
        judged(WORKLOAD, f"{what}, {CHECKED} ÷ {OPEN}", ratio(costs[OPEN], costs[CHECKED]), "≥", 0.8)
    )
    if earlier:
        report.rows.append(
            judged(WORKLOAD, f"{what}, {OPEN} ÷ {EARLIER}", ratio(costs[EARLIER], costs[OPEN]), "≥", 0.97)
        )
    table = [["Route", "Requests a second", "CPU µs per request"]]
    for name, own in runs.items():
        table.append([name, spread([it.requests_per_second for it in own], 0), spread(costs[name], 1)])
    report.tables.append(aligned(table))
    return report
