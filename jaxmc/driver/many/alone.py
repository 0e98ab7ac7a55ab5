"""A data set that went badly among the others, run again as `sample` would run it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc.adaptation.remedies import events
from jaxmc.core.errors import JaxmcError
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.job import Job
from jaxmc.driver.many.fits import Fit
from jaxmc.driver.request import Request

_NOTE = "This data set went badly among the others, and was run again alone, with the whole warm-up of jaxmc.sample."


def run_alone(request: Request, setup: Setup, number: int, fit: Fit) -> dict[str, Any] | None:
    """Its "arrays", "problems" and "notes", or None if they are no better than the `fit`'s.

    They count only if warm-up found a cause, such as a funnel. Otherwise a second try would just be a second chance for
    a real problem to go unseen.
    """
    placement = request.placement
    job = Job(
        dataclasses.replace(
            request,
            setup=setup,
            seed=request.seed + np.array([number * request.num_chains, 0], np.uint32),
            placement=placement._replace(local=placement.local[:1], hosts=Hosts()),
            progress=False,
            directory=None,
            keep_draws=True,
        )
    )
    try:
        run = job.run()
    except JaxmcError:
        return None
    if any(problem.kind == "interrupted" for problem in run.problems):
        raise KeyboardInterrupt
    happened = job.standing.warm.events
    found_a_cause = any(isinstance(each, events.MinorMode | events.NewCoordinates) for each in happened)
    found_a_cause = found_a_cause or job.chains.setup.units is not None
    if not (fit.alone or (found_a_cause and len(run.problems) <= len(fit.problems))):
        return None
    assert job.kept is not None
    return {
        "arrays": [*jax.tree.leaves(run.draws), *job.kept.events.values()],
        "problems": [(problem.kind, problem.message) for problem in run.problems],
        "notes": [_NOTE, *events.notes(happened)],
    }
