"""Check known answers on a GPU, and time jaxmc against its peers there. It exits with 1 if jaxmc fails anywhere."""

import argparse
import importlib.util
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import harness
from benchmarks.gpu import results
from benchmarks.gpu.models import MODELS

PARTS = ("checks", *MODELS, "sets")
SAMPLERS = ("jaxmc", "numpyro", "blackjax")
_QUICK_CHECKS = ["killed", "conditional map", "retries"]
_MOST_WORKERS = 6  # for each precision; they mostly wait for the compiler
_SECONDS = 520  # which leaves time to start and to print, within nine minutes
_SHARES = {"ceilings": 3, "checks": 33, "logistic": 17, "crossed": 18, "spatial": 16, "sets": 17}


class Benchmark:
    """This process never opens the card, so that each of its children has all of it."""

    def __init__(self, path, quick, samplers):
        self.path, self.quick, self.samplers = str(path), quick, samplers
        self.failed = False
        self.deadline = 0.0
        """Of the part in progress, by `time.monotonic`."""

    def run(self, parts, seconds):
        """Each part has its share of the time that is left."""
        end = time.monotonic() + seconds
        for index, part in enumerate(parts):
            share = _SHARES[part] / sum(_SHARES[each] for each in parts[index:])
            self.deadline = time.monotonic() + share * (end - time.monotonic())
            self.model(part) if part in MODELS else getattr(self, part)()

    def checks(self):
        workers = max(min(harness.core_count() // 2, _MOST_WORKERS), 1)
        with tempfile.TemporaryDirectory() as claims, ThreadPoolExecutor(2 * workers) as pool:
            jobs = [pool.submit(self._check, dtype, claims) for dtype in ("float32", "float64") * workers]
            for job in jobs:
                job.result()
        self.failed |= not all(each["passed"] for each in results.read(self.path, "check"))

    def _check(self, dtype, claims):
        self._in_a_process(
            "answers:check_unclaimed",
            ("checks", "jaxmc"),
            share=1,
            float64=dtype == "float64",
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
            names=_QUICK_CHECKS if self.quick else None,
            dtype=dtype,
            claims=claims,
        )

    def model(self, name):
        self._timed("jaxmc_on", (name, "jaxmc"), 0.6, model=name)
        self._timed("peer_on", (name, "blackjax"), 0.5, model=name, sampler="blackjax")
        self._timed("peer_on", (name, "numpyro"), 1, model=name, sampler="numpyro")

    def sets(self):
        self._timed("jaxmc_on_sets", ("sets", "jaxmc"), 0.7)
        for ours in (each for each in results.read(self.path, "answer") if each["name"] == "sets"):
            self._timed("numpyro_on_sets", ("sets", "numpyro"), 1, ess=ours["ess"])

    def ceilings(self):
        self._timed("ceilings", ("card", "jaxmc"), 1)

    def _timed(self, function, label, share, **arguments):
        if label[1] not in self.samplers:
            return
        # NumPyro's estimator of ESS scores every sampler.
        if absent := [name for name in (label[1], "numpyro") if not importlib.util.find_spec(name)]:
            results.record(self.path, "gap", *label, why=f"{absent[0]} is not installed")
            return
        self._in_a_process(f"speed:{function}", label, share, float64=False, quick=self.quick, **arguments)

    def _in_a_process(self, function, label, share, **arguments):
        """It is killed after this `share` of the time that its part has left. What it has recorded stays."""
        began = time.monotonic()
        timeout = max(round(share * (self.deadline - began), 1), 0)
        try:
            harness.in_fresh_process(f"benchmarks.gpu.{function}", timeout=timeout, path=self.path, **arguments)
        except harness.ProcessFailed as error:
            print(error, file=sys.stderr)
            results.record(self.path, "gap", *label, why=str(error).splitlines()[0][:200])
            self.failed |= label[1] == "jaxmc"
        print(f"{', '.join(label)}: {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small, and with few of the checks: for a CPU")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="for all the parts together")
    parser.add_argument("--out", type=Path, default=harness.OUT / "gpu.jsonl", help="written as the results come")
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text("")

    benchmark = Benchmark(options.out, options.quick, options.samplers)
    benchmark.run(["ceilings", *options.parts], options.seconds)
    print(results.tables(options.out), end="\n\n")
    for card in results.read(options.out, "ceilings"):
        print(f"{card['device']}: {card['bytes'] / 1e12:.2f} TB/s, {card['operations'] / 1e12:.1f} TFLOP/s in float32")
    print(harness.machine_line("numpyro", "blackjax"))
    return int(benchmark.failed)


if __name__ == "__main__":
    sys.exit(main())
