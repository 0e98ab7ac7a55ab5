"""Whatever `jit(vmap(grad(f)))` can run, `sample` can run; and a second fit follows its own model and data."""

import functools
import time

import diffrax
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from scipy import stats

import jaxmc
from jaxmc.core.xla import compilation
from tests.core.test_compilation import aligned
from tests.harness import assert_follows

SHORT = {"num_chains": 8, "num_draws": 500}


def on_grid(logdensity, low, high):
    """The distribution of one parameter, by quadrature."""
    edges = np.linspace(low, high, 4001)
    values = np.array([logdensity(x) for x in (edges[1:] + edges[:-1]) / 2])
    return stats.rv_histogram((np.exp(values - values.max()), edges), density=True)


def number(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.slow
def test_a_second_fit_after_the_first_array_was_edited_in_place():
    values = np.random.default_rng(0).normal(5, 1, 1000)

    def fit(y):
        return jaxmc.sample(lambda mu: -0.5 * jnp.sum((y - mu) ** 2), 0.0, **SHORT).draws

    fit(y := aligned(values))
    y -= y.mean()
    assert_follows(fit(aligned(values)), stats.norm(values.mean(), 1000**-0.5))
    assert_follows(fit(y), stats.norm(0, 1000**-0.5))


def test_a_run_keeps_the_data_that_it_was_fitted_to():
    y = aligned(np.full(1000, 5.0))
    run = jaxmc.sample(lambda mu, y: -0.5 * jnp.sum((y - mu) ** 2), 0.0, data=y, **SHORT)
    y -= 5
    np.testing.assert_array_equal(run.data, 5)


@pytest.mark.parametrize("kernel", [None, jaxmc.nuts(), jaxmc.slice_sampler()])
def test_new_data_of_the_same_shape_compile_nothing(monkeypatch, kernel):
    def fit(seed):
        rng = np.random.default_rng(seed)
        data = {"g": rng.integers(3, size=30), "y": rng.normal(size=30)}
        jaxmc.sample(lambda a, d: -jnp.sum((d["y"] - a[d["g"]]) ** 2), np.zeros(3), data=data, kernel=kernel, **SHORT)

    fit(0)
    monkeypatch.setattr(compilation, "_compile", lambda *arguments: pytest.fail("compiled again"))
    monkeypatch.setattr(compilation, "lowering_for", lambda *arguments: pytest.fail("lowered again"))
    fit(1)


def log_likelihood(y, mu):
    return -0.5 * np.sum((y - np.asarray(mu)) ** 2)


def differing_in_the_middle(shift):
    y = np.zeros(1200)
    y[100:1100] = shift
    return functools.partial(number, functools.partial(log_likelihood, y))


def test_each_fit_through_a_callback_follows_its_own_data():
    for shift in (0.0, 1.2):
        options = {"num_chains": 4, "num_warmup": 200, "num_draws": 1000, "kernel": jaxmc.random_walk()}
        run = jaxmc.sample(differing_in_the_middle(shift), 0.0, **options)
        assert_follows(run.draws, stats.norm(shift / 1.2, 1200**-0.5))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (differing_in_the_middle(1.0), differing_in_the_middle(1.0 + 1e-10)),
        (lambda x: -(x**2) - (x > 1e6) - 2.0 * (x < -1e7), lambda x: -(x**2) - (x > 1e7) - 2.0 * (x < -1e6)),
        (lambda x: -(x**2) - jnp.where(x > 1e6, x - 1e9, 0), lambda x: -(x**2) - jnp.where(x > 1e6, 1e9 - x, 0)),
    ],
)
def test_a_stored_run_goes_on_only_with_its_own_model(tmp_path, first, second):
    options = {"num_chains": 2, "num_warmup": 10, "kernel": jaxmc.random_walk(), "directory": tmp_path}
    jaxmc.sample(first, 0.0, num_draws=20, **options)
    with pytest.raises(jaxmc.JaxmcError, match="holds a different run: the model"):
        jaxmc.sample(second, 0.0, num_draws=30, **options)
    assert jaxmc.sample(first, 0.0, num_draws=30, **options).draws.shape == (2, 30)


@pytest.mark.parametrize("vmap_method", ["sequential", None])
def test_a_callback_with_one_work_array(vmap_method):
    work, inside = np.zeros(1), []

    def through_work_array(x):
        inside.append(x)
        work[0] = x
        time.sleep(1e-5)
        assert len(inside) == 1
        inside.pop()
        return -0.5 * (work[0] - 2) ** 2

    def logdensity(x):
        return jax.pure_callback(through_work_array, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method=vmap_method)

    run = jaxmc.sample(logdensity, 0.0, kernel=jaxmc.random_walk(), num_chains=4, num_warmup=200, num_draws=1000)
    assert_follows(run.draws, stats.norm(2, 1))


def test_a_shared_index_below_minus_the_length_reads_what_vmap_reads():
    def logdensity(x, i):
        return -0.5 * jnp.sum(x**2) + 3 * lax.dynamic_index_in_dim(x, i, keepdims=False)

    with pytest.warns(jaxmc.SamplingWarning, match="index -6 is out of range"):
        run = jaxmc.sample(logdensity, np.zeros(5), data=np.array(-6), **SHORT)
    means = jax.vmap(jax.grad(logdensity), (0, None))(np.zeros((1, 5)), -6)[0]
    assert_follows((run.draws - means)[..., 0], stats.norm())
    assert_follows((run.draws - means)[..., 4], stats.norm())


TIMES = np.linspace(0.5, 6, 8)


def growth(rate):
    return 1 / (1 + 9 * np.exp(-rate * TIMES))


OBSERVED = growth(0.8) + np.random.default_rng(1).normal(0, 0.05, TIMES.size)


def misfit(path):
    return -0.5 * (((path - OBSERVED) / 0.05) ** 2).sum()


def through_diffrax(rate, **options):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: rate * y * (1 - y)),
        diffrax.Tsit5(),
        0.0,
        6.0,
        0.1,
        0.1,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
        max_steps=128,
        throw=False,
        **options,
    )
    return misfit(solution.ys)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"adjoint": diffrax.ForwardMode()}], ids=["default adjoint", "forward mode"])
def test_logistic_growth_through_diffrax(options):
    logdensity = functools.partial(through_diffrax, **options)
    run = jaxmc.sample(logdensity, 1.0, support=jaxmc.interval(0, 3), num_chains=4, num_draws=500)
    assert_follows(run.draws, on_grid(lambda rate: misfit(growth(rate)), 0.5, 1.2))


def with_a_reference(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] += -0.5 * (x - 1) ** 2
    return total[...]


def with_equinox(x):
    layer = equinox.nn.Linear("scalar", "scalar", key=jax.random.key(0))
    layer = equinox.tree_at(lambda each: (each.weight, each.bias), layer, (jnp.ones((1, 1)), -jnp.ones(1)))
    checked = equinox.error_if(x, jnp.isnan(x), "x is NaN")
    loop = functools.partial(equinox.internal.while_loop, max_steps=4, kind="checkpointed")
    return loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] - 0.25 * layer(checked) ** 2), (0, 0.0 * x))[1]


def cube_root(x):
    """Of 8 + exp(x), by Newton's method."""
    target = 8 + jnp.exp(x)
    return lax.while_loop(lambda r: abs(r**3 - target) > 1e-11 * target, lambda r: (2 * r + target / r**2) / 3, target)


def with_newton(x):
    return -0.5 * jnp.sum((jnp.log(cube_root(x) ** 3 - 8) - 1) ** 2)


@pytest.mark.parametrize(
    ("logdensity", "kernel"),
    [(with_a_reference, None), (with_equinox, None), (with_newton, None), (with_newton, jaxmc.nuts())],
)
def test_a_normal_written_the_hard_way(logdensity, kernel):
    assert_follows(jaxmc.sample(logdensity, 0.0, kernel=kernel, **SHORT).draws, stats.norm(1, 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_forward_mode_in_many_dimensions_and_for_a_mode():
    def logdensity(x):
        return jax.vmap(with_newton)(x).sum()

    run = jaxmc.sample(logdensity, np.zeros(70), kernel=jaxmc.mala(), num_chains=1, num_warmup=0, num_draws=1)
    np.testing.assert_allclose(run.kernel.init(logdensity, np.full(70, 3.0)).inner[0].gradient, -2, rtol=1e-6)
    mode = jaxmc.find_mode(with_newton, 0.0)
    assert mode.converged and mode.position == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_a_scipy_sparse_matrix_in_the_data(form):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 3)) * (rng.random((40, 3)) < 0.4)
    data = {"X": form(design), "y": design @ [1, -2, 0.5] + rng.normal(size=40)}
    run = jaxmc.sample(lambda b, d: -0.5 * jnp.sum((d["y"] - d["X"] @ b) ** 2), np.zeros(3), data=data, **SHORT)
    covariance = np.linalg.inv(design.T @ design)
    assert_follows(run.draws[..., 1], stats.norm((covariance @ design.T @ data["y"])[1], covariance[1, 1] ** 0.5))
    with pytest.raises(jaxmc.JaxmcError, match=r"arrives as .*BCOO.*toarray"):
        jaxmc.sample(lambda b, d: d["X"].dot(b).sum(), np.zeros(3), data=data)
