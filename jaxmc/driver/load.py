"""`load`: a stored run, without the model's code."""

import os
from typing import Any

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.driver.checks.problems import Assessment
from jaxmc.driver.moments import Moments
from jaxmc.driver.records import Schema
from jaxmc.driver.run import Run
from jaxmc.driver.saving import SAVED, read_model
from jaxmc.driver.storage.directory import Directory


@validation.strict_keywords
def load(directory: str | os.PathLike[str]) -> Any:
    """Open the run that `sample(..., directory=directory)` or `Run.save` stored, finished or not. Nothing is written.

    An unfinished or running job gives its draws up to the last checkpoint, and has the problem "unfinished". Each entry
    of `problems` is also raised once as a `SamplingWarning`.

    Args:
        directory: the folder that was given to `sample` or `save`, or to `jaxmc run` as `--out`.

    Returns:
        A `Run` with no `kernel` and no `data`. A class of your own in the position comes back as a dict. The folder
        of a `sample_many` gives its `Runs`.

    Example:
        >>> import jaxmc
        >>> run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0, directory="normal")
        >>> print((jaxmc.load("normal").draws == run.draws).all())
        True
    """
    place = Directory(directory)
    if not place.holds_a_run():
        raise JaxmcError(f"{place.path} holds no jaxmc run. Pass the `directory` that was given to sample, or --out.")
    if (checkpoint := place.read()) is None:
        raise JaxmcError(f"The run in {place.path} has no checkpoint yet. Wait for it, or start it again.")
    if (method := checkpoint["method"]) == "sample_many":
        from jaxmc.driver.many.load import load_runs

        announced((runs := load_runs(place, checkpoint)).problems)
        return runs
    if method not in ("sample", SAVED):
        raise JaxmcError(f"{place.path} holds a run of {method}, and load opens those of sample. Call {method} again.")
    schema = Schema.from_plain(checkpoint["schema"])
    sink = open_sink(place, schema, checkpoint["keep_draws"], checkpoint["record"])
    sink.verify()
    kept, drawn = sink.kept(), checkpoint["record"]["drawn"]
    if checkpoint["problems"] is not None:
        problems = [Problem(*problem) for problem in checkpoint["problems"]]
    else:
        stage = f"{drawn:,} of {checkpoint['wanted']:,} draws a chain" if checkpoint["warmed"] else "still in warm-up"
        message = f"The run is not finished: {stage}. Unless it is still running, run the same call again to go on."
        problems = [Problem("unfinished", message if method != SAVED else "Saving was cut short. Save the run anew.")]
        if drawn:
            assessment = Assessment(checkpoint["groups"], schema.padded, np.dtype(schema.lp_dtype), None, schema.angles)
            problems += assessment.problems(kept) + assessment.look(kept).verdict.problems
    origin, groups = read_model(place, drawn)
    announced(problems)
    return Run(
        draws=kept.draws,
        stats=kept.stats,
        problems=problems,
        notes=checkpoint["notes"] + [f"Checkpoint {name} is damaged, and was passed over." for name in place.damaged],
        groups=checkpoint["groups"],
        timings=checkpoint["timings"],
        padded=schema.padded,
        moments=kept.moments,
        _angles=schema.angles,
        _origin=origin,
        _saved=groups,
    )


def open_sink(directory: Directory, schema: Schema, keep_draws: bool, state: dict[str, Any] | None = None) -> Any:
    if not keep_draws:
        return Moments(schema, state)
    from jaxmc.driver.storage.draws import StoredDraws

    return StoredDraws(directory, schema, state)
