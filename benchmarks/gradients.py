"""Count all the gradients of a call of `sample`: those of its starts, its searches, its warm-up and its draws."""

import contextlib
from unittest import mock


@contextlib.contextmanager
def counting():
    """Gives a list, to which each call of compiled code adds its count."""
    from jaxmc.driver.engine.chains import Chains
    from jaxmc.driver.engine.program import Program

    counts, advance, run = [], Chains.advance, Program.run

    def advancing(self, kernels, first, into, thin=1):
        advance(self, kernels, first, into, thin)
        counts.append(int(self.layout.raw_stats(into)["n_steps"].sum()))

    def running(self, shared, own, **options):
        import jax

        counts.append(len(jax.tree.leaves(own)[0]))
        return run(self, shared, own, **options)

    with mock.patch.object(Chains, "advance", advancing), mock.patch.object(Program, "run", running):
        yield counts
