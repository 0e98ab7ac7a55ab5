"""What a change to warm-up must not make worse: `python -m benchmarks.baseline`, or with `--record` to set it anew.

For each target of the robustness and hierarchy benchmarks, in float64: all the gradients of a default call for each
effective draw, and the verdict. Both are counts, so they do not depend on the machine's speed. The exit status is 1 if
there are more runs that are wrong or have a problem, or if the geometric mean of the costs has risen by a tenth.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path

from benchmarks import hard_targets, harness, hierarchies

RECORDED = Path(__file__).with_suffix(".json")
SEEDS = [0, 1, 2]
NAMES = [f"robustness/{name}" for name in hard_targets.NAMES]
NAMES += [f"hierarchies/{name}" for name in hierarchies.BUILDERS if not name.endswith("by_hand")]


def measured(name):
    benchmark, target = name.split("/")
    options = {"dtype": "float64"} if benchmark == "robustness" else {"reparameterise": True}
    records = harness.in_fresh_process(f"benchmarks.{benchmark}:run_seeds", name=target, seeds=SEEDS, **options)
    return {
        "gradients": [each["gradients"] for each in records],
        "min_ess": [round(each["min_ess"]) for each in records],
        "problems": [" ".join(sorted(each["kinds"])) for each in records],
        "wrong": [each.get("excess", 0) > 1 for each in records],
    }


def _cost(record):
    return statistics.median(count / ess for count, ess in zip(record["gradients"], record["min_ess"], strict=True))


def _runs_with(key, records):
    return sum(bool(each) for record in records.values() for each in record[key])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    recorded = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    now = {}
    for name in options.names:
        now[name] = measured(name)
        if options.record:
            recorded[name] = now[name]
            lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in recorded.items())
            RECORDED.write_text(f"{{\n{lines}\n}}\n")
        print(f"{name}: {_cost(now[name]):.3g} gradients a draw, against {_cost(recorded[name]):.3g}", flush=True)
    before = {name: recorded[name] for name in now}
    ratio = statistics.geometric_mean(_cost(now[name]) / _cost(before[name]) for name in now)
    counts = {key: (_runs_with(key, now), _runs_with(key, before)) for key in ("wrong", "problems")}
    print(f"\nThe cost is {ratio:.3f} times the recorded one. Runs, now and as recorded: {counts}")
    return int(ratio > 1.1 or any(new > old for new, old in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
