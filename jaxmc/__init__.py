"""Self-tuning Markov chain Monte Carlo in JAX."""

import importlib as _importlib
import sys as _sys

# Beside JAX, all that a default `sample` needs is loaded now, so that its first call waits for no import. Anything else
# loads when it is first used, which lets `jaxmc --help` answer without JAX.
if "jax" in _sys.modules:
    from jaxmc.driver.sample import sample as sample

# Each public name, and its module. __init__.pyi repeats this for editors and type checkers.
_HOMES = {
    # Sampling
    "sample": "driver.sample",
    "per_chain": "driver.engine.starts",
    "Run": "driver.run",
    "load": "driver.load",
    # Problems and errors
    "Problem": "core.errors",
    "SamplingWarning": "core.errors",
    "JaxmcError": "core.errors",
    # Supports
    "positive": "core.support",
    "interval": "core.support",
    "simplex": "core.support",
    "ordered": "core.support",
    "covariance_cholesky": "core.support",
    "correlation_cholesky": "core.support",
    # Kernels that use gradients
    "microcanonical": "kernels.hamiltonian.microcanonical",
    "hmc": "kernels.hamiltonian.hmc",
    "nuts": "kernels.hamiltonian.nuts",
    "mala": "kernels.langevin",
    "gradient_shift": "kernels.langevin",
    # Kernels that need no gradient
    "random_walk": "kernels.random_walk",
    "independence": "kernels.independence",
    "mixture_proposal": "kernels.mixture_proposal",
    "metropolis_hastings": "kernels.metropolis_hastings",
    "slice_sampler": "kernels.slice.slice_sampler",
    "elliptical_slice": "kernels.slice.elliptical_slice",
    "factor_slice": "kernels.slice.factor_slice",
    "hit_and_run": "kernels.slice.hit_and_run",
    "stretch": "kernels.ensemble",
    "differential_evolution": "kernels.ensemble",
    # Kernels for discrete spaces
    "discrete_gibbs": "kernels.discrete.discrete_gibbs",
    "discrete_hit_and_run": "kernels.discrete.discrete_hit_and_run",
    "neighbourhood": "kernels.discrete.neighbourhood",
    "bit_flip": "kernels.discrete.neighbourhood",
    "transposition": "kernels.discrete.neighbourhood",
    "two_opt": "kernels.discrete.neighbourhood",
    "uniform_on": "kernels.discrete.neighbourhood",
    "markov_chain": "kernels.discrete.matrix",
    "matrix_proposal": "kernels.discrete.matrix",
    "single_spin": "kernels.spins.single",
    "spin_sweep": "kernels.spins.sweep",
    "swendsen_wang": "kernels.spins.swendsen_wang",
    # Composing kernels
    "cycle": "kernels.compose.composite",
    "mixture": "kernels.compose.composite",
    "blocks": "kernels.compose.composite",
    "gibbs": "kernels.gibbs",
    "generalized_markov": "kernels.compose.generalized_markov",
    "reversible_jump": "kernels.transdimensional.reversible_jump",
    "jump": "kernels.transdimensional.jump",
    "by_model": "methods.model_choice",
    "parallel_tempering": "kernels.tempering.parallel_tempering",
    "simulated_tempering": "kernels.tempering.simulated_tempering",
    # Writing a kernel
    "Kernel": "core.kernel",
    "State": "core.kernel",
    "Traits": "core.kernel",
    "VectorKernel": "kernels.base.vector",
    "GradientKernel": "kernels.base.vector",
    "Metric": "core.metric",
    "accept": "core.accept",
    "check_kernel": "methods.check",
    # Whole procedures
    "anneal": "methods.anneal",
    "find_mode": "methods.mode",
    "monte_carlo": "methods.monte_carlo",
    "importance_sampling": "methods.monte_carlo",
    "smc": "methods.smc",
    "particle_filter": "methods.particle_filter",
    "splitting": "methods.splitting",
    "log_evidence": "methods.evidence",
    "coupling_from_the_past": "methods.perfect",
    # Models and data from elsewhere
    "from_numpyro": "models.numpyro_model",
    "from_pymc": "models.pymc_model",
    "read_table": "batch.tables",
    "read_tsplib": "batch.tsplib",
    # Types of results, for annotations and isinstance
    "Estimate": "driver.run",
    "AnnealResult": "methods.anneal",
    "Mode": "methods.mode",
    "Integral": "methods.monte_carlo",
    "SMCResult": "methods.smc",
    "FilterResult": "methods.particle_filter",
    "SplittingResult": "methods.splitting",
    "ExactDraws": "methods.perfect",
    "ModelChoice": "methods.model_choice",
    "KernelCheck": "methods.check",
    "Table": "batch.tables",
    "TsplibProblem": "batch.tsplib",
    # Modules
    "diagnostics": "diagnostics",
    "finite": "finite",
    "models": "models",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("jaxmc")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
    module = _importlib.import_module(f"jaxmc.{_HOMES[name]}")
    return globals().setdefault(name, module if name == _HOMES[name] else getattr(module, name))


def __dir__() -> list[str]:
    return list(__all__)
