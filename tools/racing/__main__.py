"""Benchmarks forebay against nginx, Varnish and Traffic Server on loopback.

The server under test has one core, and the client and the origin share another.
"""

import argparse
import json
import os
import resource
import signal
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

from . import (
    bill,
    chart,
    checks,
    delay,
    distant,
    memory,
    ndn,
    paced,
    plan_accuracy,
    servers,
    soak,
    speed,
    table,
    workers,
    workloads,
)
from .parts import LONG_ROUNDS, PARTS, ROUNDS, Parts
from .process import RaceError, all_cores
from .verdict import Report

VARIABLES = """FOREBAY names the binary to race, and then nothing is built.
STRUCTURES_BENCH names the built binary of `cargo bench --bench structures`."""


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/race", description=__doc__, epilog=VARIABLES)
    parser.add_argument(
        "contest",
        nargs="?",
        default="targets",
        choices=COMMANDS,
        help="targets (the default): every figure that has a target, in several parts; "
        "speed: throughput; crowd: load tests with 10,000 viewers and with overload; "
        "memory: peak memory under slow viewers; workers: two workers compared with one; "
        "checks: the cost of a JWT and a rate limit; "
        "wait: paced viewers' time to first byte; bill: upstream cost and SSD wear; "
        "ndn: NDN throughput, compared with a bare socket; plan: predicted and measured hit ratios; "
        "distant: cold segments from an origin 80 ms away, as root; soak: a long run with faults",
    )
    parser.add_argument(
        "--parts", nargs="+", default=PARTS, choices=PARTS, help="with targets: run only these"
    )
    parser.add_argument("--skip", nargs="+", default=[], choices=PARTS, help="with targets: leave these out")
    parser.add_argument(
        "--runs",
        type=int,
        choices=range(1, 101),
        metavar="N",
        help=f"rounds; default: {ROUNDS}, but at most {LONG_ROUNDS} for the parts of targets after http3",
    )
    parser.add_argument(
        "--seconds",
        type=int,
        default=2,
        choices=range(1, 61),
        metavar="N",
        help="length of a run from RAM; default: 2",
    )
    parser.add_argument("--workloads", nargs="+", default=speed.WORKLOADS, choices=speed.WORKLOADS)
    parser.add_argument("--servers", nargs="+", default=speed.SERVERS, choices=speed.SERVERS)
    for flag, default, what in [
        ("--ram", memory.RAMS_MIB, "MiB of RAM"),
        ("--workers", memory.WORKERS, "workers"),
    ]:
        text = f"with memory: {what}; default: {' '.join(map(str, default))}"
        parser.add_argument(flag, nargs="+", type=int, default=default, metavar="N", help=text)
    parser.add_argument(
        "--earlier", type=Path, metavar="BINARY", help="with checks: also compare with this forebay"
    )
    parser.add_argument(
        "--loads", nargs="+", default=[*memory.LOADS], choices=memory.LOADS, help="with memory"
    )
    parser.add_argument(
        "--engine",
        default="auto",
        choices=["auto", *soak.ENGINES],
        help="with soak: the I/O engine; default: auto",
    )
    parser.add_argument(
        "--dir",
        type=Path,
        default=Path("/var/tmp"),
        help="a directory on the SSD, with 25 GiB free; default: /var/tmp",
    )
    parser.add_argument(
        "--minutes",
        type=int,
        default=20,
        choices=range(1, 1441),
        metavar="N",
        help="length of the soak test; default: 20",
    )
    parser.add_argument("--svg", type=Path, metavar="FILE", help="with targets: also plot the ratios here")
    parser.add_argument("--json", action="store_true", help="print every run as JSON")
    return parser.parse_args()


class Race:
    def __init__(self, options: argparse.Namespace, directory: Path) -> None:
        cores = all_cores()
        if len(cores) < 2:
            raise RaceError("the race needs two cores")
        self.options, self.directory, self.runs = options, directory, options.runs or ROUNDS
        self.server_core, self.client_core = cores[0], cores[-1]
        self.parts = Parts(
            directory,
            (cores[0], cores[-1]),
            options.workloads,
            options.servers,
            options.runs,
            options.seconds,
        )
        self.has_failed = False

    def against_targets(self) -> tuple[object, str]:
        return self._shown(self.parts.run([it for it in self.options.parts if it not in self.options.skip]))

    def throughput(self) -> tuple[object, str]:
        figures = self.parts.speed(fill_rounds=self.runs)
        return figures, self._shown(self.parts.report)[1]

    def load_tests(self) -> tuple[object, str]:
        return self._shown(self.parts.crowd())

    def peak_memory(self) -> tuple[object, str]:
        options = self.options
        return self._shown(memory.run(self.directory, options.loads, options.ram, options.workers))

    def two_workers(self) -> tuple[object, str]:
        return self._shown(
            workers.run(self.directory, self.options.workloads, self.runs, self.options.seconds)
        )

    def cost_of_checks(self) -> tuple[object, str]:
        options = self.options
        cores = self.server_core, self.client_core
        return self._shown(checks.run(self.directory, cores, self.runs, options.seconds, options.earlier))

    def _shown(self, report: Report) -> tuple[object, str]:
        self.has_failed = report.has_failed()
        if self.options.svg:
            try:
                self.options.svg.write_text(chart.as_svg(report.rows))
            except OSError as error:
                print(f"error: cannot write the plot: {error}", file=sys.stderr)
                self.has_failed = True
        return {"targets": report.rows, **report.figures}, report.as_markdown()

    def soak_test(self) -> tuple[object, str]:
        result = soak.run(self.directory, all_cores(), self.options.minutes, self.options.engine)
        return result, "\n".join(f"{key}: {value}" for key, value in asdict(result).items())

    def wait(self) -> tuple[object, str]:
        waits: dict[str, list[paced.Wait]] = {name: [] for name in paced.SERVERS}
        disk = workloads.ceiling(self.directory, self.server_core)
        print(f"the disk reads {disk.gbps:.1f} Gb/s", file=sys.stderr)
        with servers.synthetic(self.directory, self.client_core, *paced.PACKAGING) as origin:
            setup = servers.Setup(
                self.directory, self.server_core, origin.port, speed.COLD_RAM_MIB, speed.COLD_DISK_MIB
            )
            for number in range(1, self.runs + 1):
                for name, start in paced.SERVERS.items():
                    with servers.afresh(name, start, setup) as server:
                        waits[name].append(paced.measure(server, origin, self.client_core, disk.gbps))
                    print(f"round {number}: {name}: {waits[name][-1].p50_ms:.2f} ms", file=sys.stderr)
        return waits, table.waits_as_markdown(waits)

    def cost(self) -> tuple[object, str]:
        bills: dict[str, list[bill.Bill]] = {name: [] for name in bill.SERVERS}
        with bill.priced_origins(self.directory, self.client_core, self.server_core) as origins:
            for number in range(1, self.runs + 1):
                for name, runs in bills.items():
                    with TemporaryDirectory(dir=self.directory) as directory:
                        runs.append(origins.measure(name, Path(directory), number))
                    print(f"round {number}: {name}: {runs[-1]}", file=sys.stderr)
        return bills, table.bills_as_markdown(bills)

    def packets(self) -> tuple[object, str]:
        rates: dict[str, list[ndn.Rate]] = {}
        cores = self.server_core, self.client_core
        for number in range(1, self.runs + 1):
            for source in ndn.SOURCES:
                for transport, rate in ndn.measure(
                    source, self.directory, cores, self.options.seconds
                ).items():
                    rates.setdefault(f"{source}, {transport}", []).append(rate)
                    print(f"round {number}: {source}, {transport}: {rate.gbps:.1f} Gb/s", file=sys.stderr)
        return rates, table.rates_as_markdown(rates)

    def plan(self) -> tuple[object, str]:
        results: dict[str, list[plan_accuracy.HitRatios]] = {name: [] for name in plan_accuracy.WORKLOADS}
        cores = self.server_core, self.client_core
        for number in range(1, self.runs + 1):
            for name, runs in results.items():
                runs.append(
                    plan_accuracy.measure(plan_accuracy.WORKLOADS[name], self.directory, cores, number)
                )
                print(f"round {number}: {name}: {runs[-1]}", file=sys.stderr)
        return results, table.hit_ratios_as_markdown(results)

    def distant_origin(self) -> tuple[object, str]:
        fetches: distant.Fetches = {name: [] for name in distant.SERVERS}
        os.sched_setaffinity(0, {self.client_core})
        with distant.origin(self.directory, self.client_core) as origin:
            path = (
                f"A round trip takes {origin.round_trip_ms():.1f} ms; TCP uses {delay.congestion_control()}."
            )
            for number in range(1, self.runs + 1):
                for name, fetch in distant.one_round(origin, self.server_core, number):
                    fetches[name].append(fetch)
                    print(f"round {number}: {name}: {fetch.total_ms:.0f} ms", file=sys.stderr)
        return {"path": path, "fetches": fetches}, f"{path}\n\n{distant.as_markdown(fetches)}"


# Each command returns its results twice: as data for --json, and as a Markdown table.
COMMANDS: dict[str, Callable[[Race], tuple[object, str]]] = {
    "targets": Race.against_targets,
    "speed": Race.throughput,
    "crowd": Race.load_tests,
    "memory": Race.peak_memory,
    "workers": Race.two_workers,
    "checks": Race.cost_of_checks,
    "soak": Race.soak_test,
    "wait": Race.wait,
    "bill": Race.cost,
    "ndn": Race.packets,
    "plan": Race.plan,
    "distant": Race.distant_origin,
}


def main() -> None:
    options = arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The peers and the clients inherit this limit, and need a descriptor for each of thousands of viewers.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        with TemporaryDirectory(prefix="forebay-race-", dir=options.dir.resolve()) as directory:
            race = Race(options, Path(directory))
            results, text = COMMANDS[options.contest](race)
    except (RaceError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
    print(json.dumps(results, indent=2, default=asdict) if options.json else text)
    if race.has_failed:
        sys.exit("error: a part of the race failed")


main()
