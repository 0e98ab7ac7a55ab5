"""Run a config's one point or its sweep, and say how it went."""

import hashlib
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxmc.batch import results
from jaxmc.batch.compute import computing
from jaxmc.batch.config import Point
from jaxmc.batch.one_run import Interrupted, is_writer, refuse_another_result, run_point
from jaxmc.batch.plan import make_plan
from jaxmc.batch.status import DONE, INTERRUPTED, PROBLEMS, status_of
from jaxmc.batch.stored import with_estimates
from jaxmc.batch.user_code import UserCode
from jaxmc.core.errors import JaxmcError, Problem, restated
from jaxmc.report import outline
from jaxmc.report.record import Record

_SAME_RUN = re.compile(r"\s*(run\.(num_draws|until_ess|max_draws|progress)|export\b.*|sweep\b.*)\s*")


def execute(points: Sequence[Point], base: Path, out: Path) -> int:
    """The exit status. Paths in the config are relative to `base`."""
    code = UserCode(base)
    try:
        if points[0].settings:
            return _sweep(points, code, out)
        return PROBLEMS if run_point(points[0].config, code, out)["problems"] else DONE
    except KeyboardInterrupt as stop:
        print(f"Interrupted. {stop if isinstance(stop, Interrupted) else ''}".strip(), file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        complain(error, code)
        return status_of(error)


def default_folder(config: Path, changes: Sequence[str], data: Path | None) -> Path:
    """out/NAME, with a suffix for whatever on the command line makes it another run rather than a longer one."""
    differences = sorted(change for change in changes if not _SAME_RUN.fullmatch(change.partition("=")[0]))
    named = [config.stem] + ([data.stem] if data and data.stem != config.stem else [])
    return Path("out", "-".join(named + [_digest(differences)] * bool(differences)))


def complain(error: BaseException, code: UserCode | None = None) -> None:
    """One message. Only a fault in jaxmc itself gets a traceback."""
    if not isinstance(error, JaxmcError | OSError | MemoryError):
        traceback.print_exception(error)
    place = code.place(error) if code else ""
    lines = f"Error: {str(error) or type(error).__name__}{f' (at {place})' if place else ''}".splitlines()
    print("\n".join(map(outline.without_controls, lines)), file=sys.stderr)


def _sweep(points: Sequence[Point], code: UserCode, out: Path) -> int:
    """Every point is checked before any runs. After that, one that fails does not stop the others."""
    results.refuse_others_files(out)
    refuse_another_result(out, {"method": "sweep"})
    for point in points:
        with restated(f"With {_described(point)}: "), computing(point.config.compute):
            make_plan(point.config, code)
    waiting = [Problem("unfinished", "The sweep has not ended. Run the same command again to go on.")]
    runs: list[Record] = []
    problems: list[Problem] = []
    for number, point in enumerate(points, 1):
        if is_writer():
            results.write_record(out, {"method": "sweep", "problems": waiting + problems, "runs": runs})
            print(outline.without_controls(f"Run {number} of {len(points)}: {_described(point)}"), flush=True)
        name = _folder_name(point)
        try:
            record = run_point(point.config, code, out / name)
            status = PROBLEMS if record["problems"] else DONE
        except Exception as error:
            if jax.process_count() > 1:  # the processes may no longer be in step
                raise
            complain(error, code)
            record, status = {"problems": [{"kind": "failed", "message": str(error)}]}, status_of(error)
        problems += [Problem(each["kind"], f"In {name}: {each['message']}") for each in record["problems"]]
        runs.append({"folder": name, "settings": point.settings, "status": status})
    if is_writer():
        record = results.write_record(out, {"method": "sweep", "problems": problems, "runs": runs})
        print(f"\n{outline.as_text(with_estimates(out, record))}\n\nResults: {out}")
    return min((run["status"] for run in runs if run["status"]), default=DONE)


def _described(point: Point) -> str:
    return ", ".join(f"{key} = {value!r}" for key, value in point.settings.items())


def _folder_name(point: Point) -> str:
    """Made of the values alone, so that a run keeps its folder when the sweep's lists grow."""
    exact = ",".join(f"{key.rpartition('.')[2]}={value}" for key, value in point.settings.items())
    safe = re.sub(r"[^a-z0-9_.,=-]+", "_", exact.lower())[:80].rstrip(".")
    return safe if safe == exact else f"{safe}-{_digest(point.settings)}"


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:8]
