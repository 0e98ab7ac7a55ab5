"""Run one point of a config, and write its results."""

import hashlib
import inspect
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxmc.batch import calls, results
from jaxmc.batch.compute import computing
from jaxmc.batch.config import Config
from jaxmc.batch.groups import notes_on_labels
from jaxmc.batch.plan import Plan, make_plan
from jaxmc.batch.posterior import posterior_is_sound, write_posterior
from jaxmc.batch.user_code import UserCode, is_reference
from jaxmc.core.errors import JaxmcError, Problem, SamplingWarning
from jaxmc.core.trees import Keywords
from jaxmc.driver.run import run_record, run_size
from jaxmc.driver.storage.directory import Directory
from jaxmc.methods.check import KernelCheck
from jaxmc.methods.particle_draws import ParticleDraws, particle_summary
from jaxmc.methods.perfect import ExactDraws
from jaxmc.methods.rejection import RejectionDraws
from jaxmc.readers.files import read_bytes
from jaxmc.report import outline
from jaxmc.report.record import Record, plain

_MOST_ROWS = 30
_STATE = "state"  # the `directory`, within --out, of every method but `sample` and `sample_many`


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a sentence on what is left of the run."""


def run_point(config: Config, code: UserCode, out: Path) -> Record:
    try:
        return _planned_and_run(config, code, out)
    except Interrupted:
        raise
    except KeyboardInterrupt:
        if any(any(Directory(folder).checkpoints.glob("*.npz")) for folder in (out, out / _STATE)):
            raise Interrupted(f"The same command goes on from what is saved in {out}.") from None
        raise Interrupted(f"Nothing was saved in {out}. The same command starts again.") from None
    except Exception as error:
        if hint := code.place(error) and _text_settings(config, error):
            raise JaxmcError(f"{hint} The model failed: {error}") from error
        raise


def _text_settings(config: Config, error: BaseException) -> str:
    """A sentence on the model's settings that are text, if `error` may come from taking one for a number."""
    texts = [
        f"model.{key} is the text {value!r}"
        for key, value in config.model.items()
        if key not in ("name", "support") and isinstance(value, str) and not is_reference(value)
    ]
    causes = [error, error.__cause__, error.__cause__ and error.__cause__.__cause__]
    if texts and any(isinstance(each, TypeError) for each in causes):
        return f"{' and '.join(texts)}; write a number without quotes."
    return ""


def _planned_and_run(config: Config, code: UserCode, out: Path) -> Record:
    with computing(config.compute):
        plan = make_plan(config, code)
        if jax.process_count() > 1 and not _is_resumable(plan):
            raise JaxmcError(f"{plan.method} does not run on several processes. Run it without --coordinator.")
        given = config.model_dump(exclude_unset=True)
        header = plain({"method": plan.method, "config": given, "inputs": _inputs(config, code)})
        results.refuse_others_files(out)
        refuse_another_result(out, header)
        sampler = {"sample": _run_sample, "sample_many": _run_many}.get(plan.method)
        record = sampler(plan, config, header, out) if sampler else _run_method(plan, header, out)
    if is_writer():
        print(f"{outline.as_text(record, _MOST_ROWS)}\n\nResults: {out}", flush=True)
    return record


def _sampled(plan: Plan, out: Path) -> Any:
    """The result of `sample` or `sample_many`, which keep their draws in `out` itself."""
    result = _quietly(plan.function, {"progress": True} | plan.arguments | {"directory": out})
    if any(problem.kind == "interrupted" for problem in result.problems):
        raise KeyboardInterrupt
    return result


def _run_sample(plan: Plan, config: Config, header: Record, out: Path) -> Record:
    run = _sampled(plan, out)
    if not is_writer():
        return plain({"problems": run.problems})
    earlier, same = results.read_record(out) or {}, header | {"num_draws": run_size(run)[1]}
    if all(earlier.get(key) == value for key, value in same.items()) and posterior_is_sound(out, run):
        return earlier
    record = run_record(run)
    if plan.afterwards is not None:
        further, _ = results.split_fields(_quietly(plan.afterwards, {"run": run}))
        record["problems"] = list(dict.fromkeys(run.problems + further.pop("problems")))
        record[plan.afterwards.__name__] = further
    if run.draws is not None:
        record["notes"] = run.notes + write_posterior(out, run, config.export, plan.log_likelihood)
    return results.write_record(out, record | header)


def _run_many(plan: Plan, config: Config, header: Record, out: Path) -> Record:
    runs = _sampled(plan, out)
    if not is_writer():
        return plain({"problems": runs.problems})
    earlier = results.read_record(out) or {}
    if all(earlier.get(key) == value for key, value in header.items()) and (out / results.POSTERIOR).exists():
        return earlier
    record = results.runs_record(runs) | {"notes": runs.notes + notes_on_labels(runs.labels)}
    if plan.arguments.get("keep_draws", True):
        record["notes"] += write_posterior(out, runs, config.export, plan.log_likelihood)
    return results.write_record(out, record | header)


def _run_method(plan: Plan, header: Record, out: Path) -> Record:
    defaults = {"progress": True, "directory": out / _STATE, "devices": jax.default_backend()}
    result = _quietly(plan.function, (defaults if _is_resumable(plan) else {}) | plan.arguments)
    if not is_writer():
        return plain({"problems": result.problems})
    record, arrays = results.split_fields(result)
    if isinstance(result, ParticleDraws):
        record["summary"] = result.summary().to_dict("index")
    if isinstance(result, ExactDraws | RejectionDraws):
        each_its_own_replicate = jax.tree.map(lambda leaf: leaf[:, None], result.draws)
        record["summary"] = particle_summary(each_its_own_replicate).to_dict("index")
    if isinstance(result, KernelCheck) and not result:
        record["problems"].append(Problem(plan.method, result.message))
    interrupted = any(problem.kind == "interrupted" for problem in record["problems"])
    earlier = results.read_record(out)
    if interrupted and earlier and all(problem["kind"] != "interrupted" for problem in earlier["problems"]):
        raise Interrupted(f"The finished result in {out} is left as it was.")
    record = results.write_record(out, record | header)
    if arrays:
        results.write_arrays(out, arrays)
    if interrupted:
        print(outline.as_text(record, _MOST_ROWS), flush=True)
        raise Interrupted(f"The best so far is in {out / results.RESULT}. The same command goes on.")
    return record


def _is_resumable(plan: Plan) -> bool:
    return "directory" in inspect.signature(calls.methods()[plan.method]).parameters


def _quietly(function: calls.Function, arguments: Keywords) -> Any:
    """The result, without its `SamplingWarning`s: the verdict shows each problem once and in its place."""
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        return calls.invoke(function, arguments)


def is_writer() -> bool:
    return jax.process_index() == 0


def _inputs(config: Config, code: UserCode) -> list[str]:
    """Digests of the files that a result came from."""
    files = [*map(Path, code.modules), *([] if config.data.file is None else [code.path(config.data.file)])]
    return [hashlib.sha256(read_bytes(file)).hexdigest() for file in files]


def refuse_another_result(out: Path, header: Record) -> None:
    """`sample` and `sample_many` make their own comparison, which knows what may change when a run is extended."""
    earlier = results.read_record(out)
    if earlier is None and Directory(out).holds_a_run():
        earlier = {"method": "sample_many" if header["method"] == "sample_many" else "sample"}
    if earlier is None or earlier.get("method") == header["method"] in ("sample", "sample_many", "sweep"):
        return
    before, now = earlier.get("config", {}), header.get("config", {})
    changed = [key for key in sorted({*before, *now}) if before.get(key) != now.get(key)]
    if earlier.get("method") != header["method"]:
        changed = ["method"]
    if changed or earlier.get("inputs") != header.get("inputs"):
        raise JaxmcError(
            f"{out} holds the result of another run: the {' and '.join(changed) or 'model or data file'} changed. "
            "Choose another --out, or delete that folder."
        )
