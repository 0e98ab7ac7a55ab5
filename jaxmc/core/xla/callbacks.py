"""Keep a program's calls back into Python from overlapping.

Tiles of chains run on several threads, devices have a thread each, and XLA runs independent operations of one program
at the same time. A callback that fills a work array, as much Fortran and C does, survives none of that.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Program

_turn = threading.RLock()


def calls_back(program: Program) -> bool:
    return any("callback" in equation.params for equation in jaxprs.equations(program))


def one_at_a_time(program: Program) -> Program:
    """`program`, with each callback waiting until no other is running."""
    return jaxprs.rewritten(program, parameter=lambda name, value: _locked(value) if name == "callback" else value)


def _locked(callback: Callable[..., Any]) -> Callable[..., Any]:
    def locked(*arguments: Any, **keywords: Any) -> Any:
        with _turn:
            # The result may be the work array itself, which the next call would overwrite before JAX has read it.
            results = callback(*arguments, **keywords)
            return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, results)

    return locked
