"""Known answers: those of `jaxmc selftest`, each family of kernels, two remedies, and a kill with resume."""

import itertools
import multiprocessing
import os
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxmc
from benchmarks.gpu.results import record
from jaxmc.batch import selftest_checks
from jaxmc.batch.selftest_checks import against
from jaxmc.core import numerics
from jaxmc.kernels.base.reparameterised import Reparameterised

_CUTS = np.array([0.02, 0.3, 0.7, 0.98])
_START = {"share": 0.5, "x": 0.0}
_SUPPORT = {"share": jaxmc.interval(0, 1)}
_SCORES = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = {"start": {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, "support": {"tau": jaxmc.positive}}


def _skewed(p):
    """share ~ Beta(2, 5), and x | share ~ N(5 share, 1)."""
    return jnp.log(p["share"]) + 4 * jnp.log1p(-p["share"]) - 0.5 * (p["x"] - 5 * p["share"]) ** 2


def _follows(values, distribution):
    return values[..., None] <= distribution.ppf(_CUTS), _CUTS


def _is_skewed(run):
    share, x = np.asarray(run.draws["share"]), np.asarray(run.draws["x"])
    return against([_follows(share, stats.beta(2, 5)), _follows(x - 5 * share, stats.norm())], run.problems)


def continuous(kernel):
    return lambda: _is_skewed(jaxmc.sample(_skewed, _START, support=_SUPPORT, kernel=kernel()))


def tempering():
    def logdensity(x):
        return jnp.logaddexp(np.log(0.3) - 0.5 * (x + 6) ** 2, np.log(0.7) - 0.5 * (x - 6) ** 2)

    run = jaxmc.sample(logdensity, 0.0, kernel=jaxmc.parallel_tempering(jaxmc.mala()))
    return against([(run.draws > 0, 0.7), _follows(np.abs(run.draws), stats.norm(6))], run.problems)


def spins(kernel):
    """A 3 × 3 torus, by enumeration."""
    model = jaxmc.models.ising((3, 3), 3.0)
    every = np.array(list(itertools.product([-1, 1], repeat=9))).reshape(-1, 3, 3)
    bonds = sum((every * np.roll(every, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))
    exact = np.average(every.mean(axis=(1, 2)) ** 2, weights=np.exp(bonds / 3.0))
    run = jaxmc.sample(model, model.start, kernel=kernel(model), track=lambda spins: jnp.mean(spins) ** 2)
    return against([(run.draws, exact)], run.problems)


def permutations():
    weights = np.arange(4)
    every = np.array(list(itertools.permutations(range(4))))
    exact = np.average(every, axis=0, weights=np.exp(-0.3 * every @ weights))
    run = jaxmc.sample(lambda order: -0.3 * jnp.sum(order * weights), np.arange(4), kernel=jaxmc.transposition())
    return against([(run.draws, exact)], run.problems)


def reversible_jump():
    """One standard normal or two, with odds of 1 to 2."""

    def logdensity(p):
        return jnp.sum(jax.scipy.stats.norm.logpdf(p["b"]), where=jnp.arange(2) <= p["model"]) + np.log(2) * p["model"]

    birth = jaxmc.jump(
        0,
        1,
        lambda x, u: {"b": jnp.append(x["b"], u)},
        lambda y: ({"b": y["b"][:1]}, y["b"][1]),
        propose=lambda key, x: 2 * jax.random.normal(key),
        log_proposal=lambda u, x: jax.scipy.stats.norm.logpdf(u, scale=2),
    )
    kernel = jaxmc.reversible_jump([{"b": 1}, {"b": 2}], [birth], jaxmc.mala())
    run = jaxmc.sample(logdensity, {"model": 0, "b": np.zeros(2)}, kernel=kernel)
    return against([(run.draws["model"], 2 / 3), _follows(run.draws["b"][..., 0], stats.norm())], run.problems)


def schools(p):
    """The eight of Rubin (1981), centred."""
    normal = jax.scipy.stats.norm.logpdf
    prior = normal(p["mu"], scale=5) + normal(p["tau"], scale=5) + normal(p["theta"], p["mu"], p["tau"]).sum()
    return prior + normal(_SCORES, p["theta"], _ERRORS).sum()


def conditional_map():
    """Against quadrature over the schools' scale."""

    def marginal(tau):
        covariance = 25 + np.diag(_ERRORS**2 + tau**2)
        return stats.norm.pdf(tau, scale=5) * stats.multivariate_normal.pdf(_SCORES, cov=covariance)

    cuts = np.array([0.1, 1, 4, 10])
    masses = np.array([integrate.quad(marginal, 0, cut, epsabs=0)[0] for cut in (*cuts, 60)])
    run = jaxmc.sample(schools, SCHOOLS["start"], support=SCHOOLS["support"])
    if not isinstance(run.kernel, Reparameterised):
        return False, "warm-up took no conditional map"
    return against([(run.draws["tau"][..., None] <= cuts, masses[:-1] / masses[-1])], run.problems)


def retries():
    """A normal whose second scale is expit(x[0]), in steps that are unstable where that is under a quarter."""

    def logdensity(x):
        return jax.scipy.stats.norm.logpdf(x, scale=jnp.array([1, jax.nn.sigmoid(x[0])])).sum()

    kernel = jaxmc.hmc(0.5, 4).replace(retry_share=0.75)
    run = jaxmc.sample(logdensity, np.zeros(2), kernel=kernel, num_chains=256, num_warmup=100, num_draws=1000)
    if run.stats["n_steps"].max() == 4:
        return False, "no trajectory was retried"
    first, second = np.moveaxis(run.draws, -1, 0)
    return against([_follows(first, stats.norm()), _follows(second / special.expit(first), stats.norm())], run.problems)


def nested_sampling():
    def prior(x):
        return jnp.sum(jax.scipy.stats.norm.logpdf(x))

    result = jaxmc.nested_sampling(lambda x: prior(x) + prior(2 - x), lambda key: jax.random.normal(key, (2,)), prior)
    exact = 2 * stats.norm.logpdf(2, scale=np.sqrt(2))
    return selftest_checks.outcome(abs(result.log_evidence - exact) / result.log_evidence_mcse, result.problems)


def _stored_run(folder, **options):
    return jaxmc.sample(_skewed, _START, support=_SUPPORT, directory=folder, num_chains=64, thin=20, **options)


def _stored_draws(folder):
    try:
        return np.array(jaxmc.load(folder).draws["x"])
    except jaxmc.JaxmcError:  # none yet
        return np.zeros((0, 0))


def killed():
    """A process gets SIGKILL once it has stored some draws. They stay, and the run goes on from them."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "run"
        options = {"num_draws": 10**6, "dtype": numerics.default_dtype.get()}
        victim = multiprocessing.get_context("spawn").Process(target=_stored_run, args=[folder], kwargs=options)
        victim.start()
        while victim.is_alive() and not _stored_draws(folder).size:
            time.sleep(0.2)
        victim.kill()
        victim.join()
        before = _stored_draws(folder)
        run = _stored_run(folder, num_draws=before.shape[1] + 100)
        if not (before.size and np.array_equal(before, run.draws["x"][:, : before.shape[1]])):
            return False, "the stored draws were lost or changed"
        return _is_skewed(run)


_KERNELS = ("hmc", "mala", "random_walk", "slice_sampler", "differential_evolution", "stretch", "learned_proposal")
SELFTEST = {name: check for name, check in selftest_checks.CHECKS.items() if name != "speed"}
CHECKS = {
    "killed": killed,
    "conditional map": conditional_map,
    "retries": retries,
    "tempering": tempering,
    "reversible jump": reversible_jump,
    "nested sampling": nested_sampling,
    **SELFTEST,
    **{name: continuous(getattr(jaxmc, name)) for name in _KERNELS},
    "blocks": continuous(lambda: jaxmc.blocks({"share": jaxmc.slice_sampler(), "x": jaxmc.hmc()})),
    "spin_sweep": lambda: spins(jaxmc.spin_sweep),
    "swendsen_wang": lambda: spins(jaxmc.swendsen_wang),
    "permutations": permutations,
}


def check_unclaimed(names, dtype, claims, path):
    """Those of the checks that no other process has claimed, by making a file of that name in the folder `claims`."""
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    for name in names or CHECKS:
        try:
            os.close(os.open(Path(claims) / f"{name} {dtype}", os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            continue
        began = time.perf_counter()
        try:
            with numerics.by_default(dtype):
                passed, detail = CHECKS[name]()
        except ModuleNotFoundError as error:
            record(path, "gap", name, dtype, why=f"{error.name} is not installed")
            continue
        except Exception as error:
            passed, detail = False, f"{type(error).__name__}: {str(error).strip()[:400]}"
        record(path, "check", name, dtype, passed=passed, detail=detail, seconds=time.perf_counter() - began)
