"""The results, as lines of JSON that each process appends to; and as tables."""

import json
from pathlib import Path

import numpy as np

from benchmarks import harness

_PEERS = ("numpyro", "blackjax")


def record(path, kind, name, sampler, **figures):
    line = json.dumps({"kind": kind, "name": name, "sampler": sampler, **figures}, default=lambda array: array.tolist())
    with open(path, "a") as file:
        file.write(f"{line}\n")


def read(path, kind):
    lines = map(json.loads, Path(path).read_text().splitlines())
    return [line for line in lines if line["kind"] == kind]


def tables(path):
    return "\n\n".join(table for table in (_checks(path), _answers(path), _steady(path), _gaps(path)) if table)


def _table(header, rows):
    return rows and harness.markdown_table(header, rows)


def _checks(path):
    checks = read(path, "check")
    failed = [[each["name"], each["sampler"], each["detail"]] for each in checks if not each["passed"]]
    count = f"{len(checks) - len(failed)} of {len(checks)} known answers are right."
    return checks and f"{count}\n\n{_table(['FAILED', 'in', ''], failed) or ''}".strip()


def _by_sampler(lines, *keys):
    groups = {}
    for line in lines:
        groups.setdefault(tuple(line[key] for key in keys), {})[line["sampler"]] = line
    return {key: group for key, group in groups.items() if "jaxmc" in group}


def _percent(share):
    return None if share is None else f"{100 * share:.2g}%"


def _distance(ours, theirs):
    """Between two samplers' means, in posterior standard deviations, at its largest."""
    return float(np.max(np.abs(np.subtract(theirs["mean"], ours["mean"])) / ours["sd"]))


def _answers(path):
    rows = []
    for (name,), group in _by_sampler(read(path, "answer"), "name").items():
        ours = group["jaxmc"]
        rivals = [group.get(peer, {}) for peer in _PEERS]
        seconds = [rival.get("seconds") for rival in rivals]
        ratio = min(filter(None, seconds)) / ours["seconds"] if any(seconds) else None
        distance = min((_distance(ours, rival) for rival in rivals if "mean" in rival), default=None)
        own = [ours["seconds"], ours["ess"], ", ".join(ours["problems"]) or "none", _percent(ours["idle"])]
        rows.append([name, *own, *seconds, ratio, distance])
    header = ["time to an answer", "jaxmc, s", "its ESS", "problems", "card idle", "NumPyro, s", "BlackJAX, s"]
    return _table([*header, "ratio", "means apart, sd"], rows)


def _steady(path):
    rows = []
    best = next(iter(read(path, "ceilings")), None)
    for (name, chains), group in _by_sampler(read(path, "steady"), "name", "chains").items():
        ours = group["jaxmc"]
        rates = [group.get(peer, {}).get("ess") for peer in _PEERS]
        ratio = ours["ess"] / max(filter(None, rates)) if any(rates) else None
        shares = [best and _percent(ours["gradients"] * ours[unit] / best[unit]) for unit in ("operations", "bytes")]
        rows.append([name, f"{chains:,}", ours["ess"], *rates, ratio, ours["gradients"], *shares])
    header = ["ESS a second", "chains", "jaxmc", "NumPyro", "BlackJAX", "ratio", "jaxmc's gradients a second"]
    return _table([*header, "of the card's arithmetic", "of its bandwidth"], rows)


def _gaps(path):
    rows = [[each["name"], each["sampler"], each["why"]] for each in read(path, "gap")]
    return _table(["not measured", "", "why"], rows)
