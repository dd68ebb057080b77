"""Runs the parts of the table of targets. Each adds its rows, its figures and its details to one report."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from . import http3, load_test, misses, mix, ndn, servers, structures, table, targets, throttle
from .load_test import LoadTest, Overloads, ViewerRun
from .speed import Speed
from .verdict import Report, Row

PARTS = ["speed", "http3", "misses", "viewers", "overload", "ndn", "structures", "mix"]

# The default numbers of rounds, for the parts that are quick and for those that are not.
ROUNDS, LONG_ROUNDS = 5, 3

T = TypeVar("T")


def _logged(result: T) -> T:
    print(result, file=sys.stderr)
    return result


@dataclass
class Parts:
    directory: Path
    cores: tuple[int, int]
    workloads: list[str]
    server_names: list[str]
    # The number of rounds for every part, instead of their defaults.
    runs: int | None
    seconds: int
    report: Report = field(default_factory=Report)

    def run(self, wanted: list[str]) -> Report:
        steps = {
            # No target needs `fill`, so by default it gets one round here.
            "speed": lambda: self.speed(fill_rounds=self.runs or 1),
            "http3": lambda: http3.run(self.directory, self.cores, self.runs or ROUNDS, self.report),
            "misses": self._misses,
            # These two share a store.
            "viewers overload": lambda: self._viewers_and_overload(wanted),
            "ndn": self._ndn,
            "structures": self._structures,
            "mix": self._mix,
        }
        for names, step in steps.items():
            if name := " and ".join(filter(wanted.__contains__, names.split())):
                began = time.monotonic()
                with self.report.attempt(name):
                    step()
                print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
        return self.report

    def speed(self, fill_rounds: int) -> dict[str, object]:
        with servers.origin(self.directory, self.cores[1]) as origin:
            speed = Speed(self.directory, origin, *self.cores, self.server_names, self.seconds, self.report)
            results = speed.run(self.workloads, self.runs or ROUNDS, fill_rounds)
        figures = self.report.figures["speed"] = table.as_json(results)
        self.report.tables.append(table.as_markdown(results))
        self.report.rows += targets.of_speed(results)
        return figures

    def crowd(self) -> Report:
        """All load tests: both overloads, and the 10,000 viewers with less and less RAM until they stall."""
        with self._load_test() as (test, viewer_runs, overloads):
            with self.report.attempt("overload of the SSD"):
                try:
                    for _ in range(self.runs or ROUNDS):
                        overloads["SSD"].append(_logged(test.overload_of_ssd()))
                except throttle.NoThrottleError as error:
                    print(f"warning: {error}; run as root to overload the SSD", file=sys.stderr)
            self._overload_cores(test, overloads, self.runs or ROUNDS)
            for ram_mib in load_test.RAMS_MIB:
                self._watch(test, viewer_runs, ram_mib)
                if not (viewer_runs and viewer_runs[-1].is_clean()):
                    break
        return self.report

    def _viewers_and_overload(self, wanted: list[str]) -> None:
        with self._load_test() as (test, viewer_runs, overloads):
            if "viewers" in wanted:
                for ram_mib in [targets.SMALL_RAM_MIB, targets.LARGE_RAM_MIB]:
                    self._watch(test, viewer_runs, ram_mib)
            if "overload" in wanted:
                self._overload_cores(test, overloads, self.runs or LONG_ROUNDS)

    @contextmanager
    def _load_test(self) -> Iterator[tuple[LoadTest, list[ViewerRun], Overloads]]:
        viewer_runs: list[ViewerRun] = []
        overloads: Overloads = {"SSD": [], "cores": []}
        self.report.figures.update(
            viewers=viewer_runs, overload=overloads["cores"], ssd_overload=overloads["SSD"]
        )
        with (
            servers.synthetic(self.directory, self.cores[1], f"--size={load_test.VIDEO_BYTES}") as origin,
            TemporaryDirectory(dir=self.directory) as directory,
        ):
            test = LoadTest(Path(directory), origin, *self.cores)
            test.fill()
            yield test, viewer_runs, overloads
        if viewer_runs:
            self.report.tables.append(table.viewer_runs_as_markdown(viewer_runs))
        if any(overloads.values()):
            self.report.tables.append(table.overloads_as_markdown(overloads))

    def _watch(self, test: LoadTest, viewer_runs: list[ViewerRun], ram_mib: int) -> None:
        with self.report.attempt(f"10,000 viewers, {ram_mib} MiB"):
            viewer_runs.append(_logged(test.viewer_run(ram_mib)))
            self.report.rows += targets.of_viewers(viewer_runs[-1])

    def _overload_cores(self, test: LoadTest, overloads: Overloads, rounds: int) -> None:
        for number in range(1, rounds + 1):
            with self.report.attempt("overload of the cores", f"round {number}"):
                overloads["cores"].append(_logged(test.overload_of_cores()))
        if overloads["cores"]:
            self.report.rows.append(targets.of_overload(overloads["cores"]))

    def _misses(self) -> None:
        with servers.origin(self.directory, self.cores[1]) as origin:
            runs = [_logged(misses.measure(origin, *self.cores)) for _ in range(self.runs or LONG_ROUNDS)]
        self.report.figures["misses"] = runs
        self.report.tables.append(misses.as_markdown(runs))
        self.report.rows += targets.of_misses(runs)

    def _ndn(self) -> None:
        gbps = _logged(ndn.beside_http(self.directory, self.cores, self.runs or LONG_ROUNDS))
        self.report.figures["ndn"] = gbps
        self.report.rows += targets.of_ndn(gbps)

    def _structures(self) -> None:
        if bench := structures.command():
            runs = [_logged(structures.speedups(bench)) for _ in range(self.runs or 1)]
            self.report.figures["structures"] = runs
            self.report.rows += targets.of_structures(runs)
        else:
            note = f"FOREBAY is set, so name the built benchmark in {structures.VARIABLE}"
            self.report.rows.append(Row("Swap and the PIT", "two threads ÷ one", "skipped", note=note))

    def _mix(self) -> None:
        mixes = mix.run(self.directory, self.cores, self.server_names, self.runs or LONG_ROUNDS, self.report)
        self.report.figures["mix"] = mixes
        self.report.tables.append(mix.as_markdown(mixes))
        self.report.rows += targets.of_mix(mixes)
