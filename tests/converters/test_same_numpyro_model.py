"""NumPyro models that are easy to convert into other models, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.core.numerics import precision
from jaxmc.core.origin import origin_of
from jaxmc.core.xla import dependence
from tests.converters.libraries import library
from tests.harness import assert_mean

numpyro, dist = library("numpyro"), library("numpyro.distributions")
scan = library("numpyro.contrib.control_flow").scan
sample, plate, mask = numpyro.sample, numpyro.plate, numpyro.handlers.mask

Y = np.array([-1.9, 0.4, 2.5])
SITE = np.array([0, 0, 1])
SHUFFLED = pandas.Series([1.0, 2.0, 4.0], index=[2, 0, 1])


def compiled(converted, function=None):
    """As `sample` runs it: with the data traced."""
    function = jax.jit(function or converted["logdensity"])
    return lambda **position: function(converted["init"] | jax.tree.map(np.asarray, position), converted["data"])


def normalised(converted, **position):
    """The density whose integral is the evidence."""
    excess = origin_of(converted["logdensity"]).excess
    return compiled(converted, lambda *given: converted["logdensity"](*given) - excess(*given))(**position)


def test_large_integers_in_default_precision(default_precision):
    income = np.linspace(20_000, 90_000, 40).astype(np.int64)

    def model(income, y):
        sample("y", dist.Normal(sample("b", dist.Normal(0, 10)) * (income**2 / 1e9), 1), obs=y)

    x = income**2 / 1e9
    run = jaxmc.sample(**jaxmc.from_numpyro(model, income, 2 * x))
    assert_mean(run.draws["b"], 2 * (x @ x) / (x @ x + 0.01))
    with pytest.raises(jaxmc.JaxmcError, match="overflows JAX's 32 bits"):
        jaxmc.sample(**jaxmc.from_numpyro(model, income, 2 * x), dtype="float32")


def test_large_counts_in_default_precision(default_precision):
    counts = np.random.default_rng(0).poisson(1e6, 50)

    def model(counts):
        sample("y", dist.Poisson(jnp.exp(sample("log_mean", dist.Normal(0, 100)))), obs=counts)

    draws = jaxmc.sample(**jaxmc.from_numpyro(model, counts)).draws["log_mean"]
    errors = (draws - special.digamma(counts.sum()) + np.log(50)) * np.sqrt(counts.sum())
    assert_mean(np.stack([errors, errors**2], -1), [0, 1])


def test_a_conversion_rounds_nothing_and_traces_in_either_precision(default_precision):
    def model(y):
        label = sample("label", dist.Categorical(sample("weights", dist.Dirichlet(np.full(2, 0.5)))))
        sample("y", dist.Normal(label), obs=y, obs_mask=np.array(True))

    converted = jaxmc.from_numpyro(model, np.array(0.1))
    assert converted["data"]["0"].dtype == converted["init"]["weights"].dtype == np.float64
    single = compiled(converted)()
    with precision(float64=True):
        double = compiled(converted)()
    assert (single.dtype, double.dtype) == (np.float32, np.float64) and float(single) == pytest.approx(float(double))


def test_a_model_that_runs_only_in_float32(default_precision):
    def model(y):
        step = sample("step", dist.Normal())
        _, levels = jax.lax.scan(lambda level, _: (level + step, level), np.float32(0), length=3)
        sample("y", dist.Normal(levels), obs=y)

    assert_mean(jaxmc.sample(**jaxmc.from_numpyro(model, Y)).draws["step"], (Y[1] + 2 * Y[2]) / 6)


@pytest.mark.parametrize(
    ("given", "use"),
    [
        (SHUFFLED, lambda x: jnp.asarray(x[SITE])),
        (SHUFFLED, lambda x: x[SITE]),
        (SHUFFLED, lambda x: (x - x.mean()) / x.std()),
        (SHUFFLED, lambda x: x[0] * Y),
        (SHUFFLED, lambda x: x.std() * Y),
        (SHUFFLED, lambda x: x.values),
        (pandas.Series([1.0, np.nan, 4.0]), lambda x: x.mean() * Y),
        (np.array([3, 1, 2]), lambda x: x * (1 + isinstance(x, np.ndarray))),
    ],
)
def test_an_argument_keeps_its_meaning(given, use):
    def model(x, y):
        sample("y", dist.Normal(use(x) * sample("b", dist.Normal())), obs=y)

    converted = jaxmc.from_numpyro(model, given, Y)
    assert compiled(converted)(b=0.7) == pytest.approx(
        stats.norm.logpdf([0.7, *(Y - 0.7 * np.asarray(use(given)))]).sum()
    )
    assert ("1" in converted["data"]) == isinstance(given, pandas.Series)


def test_an_argument_keeps_its_meaning_in_what_is_only_recorded():
    def model(x, y):
        numpyro.deterministic("scaled", sample("b", dist.Normal()) / x.std())
        sample("y", dist.Normal(), obs=y)

    converted = jaxmc.from_numpyro(model, SHUFFLED, SHUFFLED)
    assert compiled(converted, converted["track"])(b=1.0)["scaled"] == pytest.approx(1 / SHUFFLED.std())


def test_a_series_keeps_its_meaning_beside_one_that_is_an_index():
    def model(site, y):
        sample("y", dist.Normal(sample("b", dist.Normal().expand([2]))[site], y.std()), obs=y)

    exact = stats.norm.logpdf([1, 2]).sum() + stats.norm.logpdf(Y, [1, 1, 2], Y.std(ddof=1)).sum()
    converted = jaxmc.from_numpyro(model, pandas.Series(SITE), pandas.Series(Y))
    assert compiled(converted)(b=np.array([1.0, 2.0])) == pytest.approx(exact)


def test_a_series_that_acts_as_an_array_becomes_data():
    def model(x, y):
        sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=y)

    converted = jaxmc.from_numpyro(model, SHUFFLED, pandas.Series(Y))
    assert list(converted["data"]) == ["0", "1"]
    assert compiled(converted)(b=1.0) == pytest.approx(stats.norm.logpdf([1, *(Y - [1, 2, 4])]).sum())


def test_a_model_that_no_route_gives_is_refused():
    counter = itertools.count()
    with pytest.raises(jaxmc.JaxmcError, match="the log-density of 'b' is .* and should be .* keep a state"):
        jaxmc.from_numpyro(lambda: sample("b", dist.Normal(next(counter))))


def logit_beta(a, b):
    return lambda u: a * special.log_expit(u) + b * special.log_expit(-u) - special.betaln(a, b)


def sticks(shapes):
    """Each break of a Dirichlet's stick is an independent beta."""
    breaks = [logit_beta(shape, sum(shapes[place + 1 :])) for place, shape in enumerate(shapes[:-1])]
    return lambda u: sum(each(u[place] - np.log(len(breaks) - place)) for place, each in enumerate(breaks))


def in_a_scan():
    scan(lambda _, __: (None, sample("x", dist.Beta(0.05, 0.02))), None, None, length=2)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (lambda: sample("x", dist.Dirichlet(np.array([3, 0.01, 0.002]))), sticks([3, 0.01, 0.002])),
        (lambda: sample("x", dist.Beta(0.001, 0.05).expand([2]).to_event()), logit_beta(0.001, 0.05)),
        (in_a_scan, logit_beta(0.05, 0.02)),
        (lambda: sample("x", dist.Kumaraswamy(1.0, 0.05), sample_shape=(2,)), logit_beta(1, 0.05)),
        (
            lambda: sample("x", dist.LKJCholesky(2, 0.05).expand([2])),
            lambda u: logit_beta(0.05, 0.05)(2 * u) + np.log(2),
        ),
        (lambda: sample("x", dist.Gamma(0.001, 1).expand([2])), lambda u: stats.loggamma.logpdf(u, 0.001)),
    ],
    ids=["dirichlet", "beta", "scan", "kumaraswamy", "lkj", "gamma"],
)
def test_the_density_is_exact_where_a_value_rounds_to_its_bound(model, exact, request):
    converted = jaxmc.from_numpyro(model)
    both = compiled(converted, jax.value_and_grad(converted["logdensity"]))
    name = request.node.callspec.id
    for depth in (0.5, 25, 35, 40, 300, *(() if name == "lkj" else (3000,))):
        u = np.reshape([1 if name == "gamma" else depth, -depth], converted["init"]["x"].shape).astype(float)
        value, gradient = both(x=u)
        assert value == pytest.approx(np.sum(exact(u)), abs=1e-5)
        slope = (np.sum(exact(u + 1e-4)) - np.sum(exact(u - 1e-4))) / 2e-4
        assert gradient["x"].sum() == pytest.approx(slope, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "counts"), [(0.05, [40, 25, 15, 0]), (0.01, [40, 0, 25, 15, 5, 0, 0, 0])])
def test_a_sparse_dirichlet_in_default_precision(prior, counts, default_precision):
    def model(counts):
        p = sample("p", dist.Dirichlet(jnp.full(len(counts), prior)))
        sample("counts", dist.Multinomial(counts.sum(), p), obs=counts)

    shapes = prior + np.array(counts)
    p = jaxmc.sample(**jaxmc.from_numpyro(model, np.array(counts))).draws["p"]
    assert_mean(p, shapes / shapes.sum())
    assert_mean(p[..., -1] < 1e-10, stats.beta(prior, shapes.sum() - prior).cdf(1e-10))


def test_padded_rows_of_a_mixture_add_nothing_to_the_evidence():
    def model(y, real):
        mu = sample("mu", dist.Normal())
        with plate("rows", len(y)), mask(mask=real):
            label = sample("label", dist.Categorical(jnp.ones(3) / 3))
            sample("y", dist.Normal(numpyro.deterministic("mean", mu + label)), obs=y)

    converted = jaxmc.from_numpyro(model, np.append(Y, np.zeros(10)), np.arange(13) < 3)
    rows = np.log(stats.norm.pdf(Y[:, None], 0.3 + np.arange(3)).mean(axis=1))
    assert normalised(converted, mu=0.3) == pytest.approx(stats.norm.logpdf(0.3) + rows.sum())


def test_a_masked_discrete_latent_keeps_its_bounds():
    def model(trials):
        sample("y", dist.Normal(sample("k", dist.Binomial(trials, 0.5).mask(False)), 3), obs=0.0)

    density = compiled(jaxmc.from_numpyro(model, np.array(3)))
    expected = [-np.inf, *stats.norm.logpdf(np.arange(4), scale=3), -np.inf]
    np.testing.assert_allclose([density(k=k) for k in range(-1, 5)], expected)


@pytest.mark.parametrize("prior", [dist.Normal, dist.LogNormal])
def test_real_padding_beside_a_discrete_latent_is_proper(prior):
    def model(real):
        effects = sample("effects", prior().expand([3]).mask(real))
        sample("y", dist.Normal(effects + sample("k", dist.Bernoulli(0.5))).mask(real), obs=Y)

    converted = jaxmc.from_numpyro(model, np.array([True, False, False]))
    effect = 0.2 if prior is dist.Normal else np.exp(0.2)
    exact = stats.norm.logpdf([0.2, 3, -1]).sum() + np.log(stats.norm.pdf(Y[0], effect + np.arange(2)).mean())
    assert normalised(converted, effects=np.array([0.2, 3, -1])) == pytest.approx(exact)


def test_padding_that_a_latent_decides_leaves_that_latent_as_it_is():
    def model():
        used = sample("used", dist.Bernoulli(0.3))
        with mask(mask=used == 1):
            sample("real", dist.Normal())
            sample("count", dist.Poisson(2.0))
            sample("label", dist.Bernoulli(0.9))

    converted = jaxmc.from_numpyro(model)
    grid = dict(zip(("used", "label", "count"), np.indices((2, 2, 20)).reshape(3, -1), strict=True))
    joint = jax.jit(jax.vmap(lambda point: converted["logdensity"](point | {"real": 0.0}, {})))(grid)
    excess = origin_of(converted["logdensity"]).excess(converted["init"], {})
    np.testing.assert_allclose(
        np.exp(joint - excess).reshape(2, -1).sum(axis=1), np.array([0.7, 0.3]) * stats.norm.pdf(0)
    )


def labels_through_a_reference():
    mu = sample("mu", dist.Normal())
    held = jax.new_ref(jnp.zeros(3))
    held[...] = sample("labels", dist.Bernoulli(0.5).expand([3])).astype(float)
    sample("y", dist.Normal(mu + 2 * held[...]), obs=Y)


@pytest.mark.parametrize("blind", [False, True])
def test_labels_that_pass_through_a_reference_count(blind, monkeypatch):
    """Even if the analysis of the program were to miss them."""
    if blind:
        spans = dependence.spans
        unseen = dependence.Span(np.full(3, -1), np.full(3, -1))
        monkeypatch.setattr(dependence, "spans", lambda *given: [*spans(*given)[:2], unseen])
    density = compiled(converted := jaxmc.from_numpyro(labels_through_a_reference))
    assert set(converted["init"]) == {"mu", "labels"}
    exact = stats.norm.logpdf([0.3, *(Y - 0.3 - [0, 2, 2])]).sum() - np.log(8)
    assert density(mu=0.3, labels=np.array([0, 1, 1])) == pytest.approx(exact)


@pytest.mark.parametrize("suffixes", [("_observed", "_unobserved"), ("_factor", "_unwrapped")])
def test_sites_with_the_names_of_numpyros_own_are_as_written(suffixes):
    seen, latent = ("x" + suffix for suffix in suffixes)

    def model():
        value = sample(latent, dist.Normal())
        sample(seen, dist.Normal(numpyro.deterministic("x", 2 * value + sample("k", dist.Bernoulli(0.5)))), obs=1.0)

    converted = jaxmc.from_numpyro(model)
    assert compiled(converted, converted["track"])(**{latent: 5.0})[latent] == 5
    exact = stats.norm.logpdf(5) + np.log(stats.norm.pdf([9, 10]).mean())
    assert normalised(converted, **{latent: 5.0}) == pytest.approx(exact)


COUNTS = np.array([[3, 0, 1], [2, 5, 2]])


def test_multinomial_rows_beside_a_discrete_latent():
    shares = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])

    def model(counts):
        labels = sample("labels", dist.Bernoulli(logits=sample("u", dist.Normal())).expand([2]))
        sample("y", dist.Multinomial(counts.sum(axis=1), jnp.asarray(shares)[labels]), obs=counts)

    rows = [np.mean([stats.multinomial.pmf(row, row.sum(), each) for each in shares]) for row in COUNTS]
    assert compiled(jaxmc.from_numpyro(model, COUNTS))(u=0.0) == pytest.approx(
        stats.norm.logpdf(0) + np.log(rows).sum()
    )


@pytest.mark.parametrize("total", [lambda row: row.sum(), lambda row: 4])
def test_a_dirichlet_multinomial_in_a_scan(total):
    def model(counts):
        shapes = jnp.exp(sample("u", dist.Normal())) * jnp.ones(3)
        scan(lambda _, row: (None, sample("y", dist.DirichletMultinomial(shapes, total(row)), obs=row)), None, counts)

    counts = COUNTS if total(COUNTS[1]) == 9 else np.array([[3, 0, 1], [1, 1, 2]])
    exact = stats.norm.logpdf(0) + stats.dirichlet_multinomial.logpmf(counts, np.ones(3), counts.sum(axis=1)).sum()
    converted = jaxmc.from_numpyro(model, counts)
    assert converted["data"] and compiled(converted)(u=0.0) == pytest.approx(exact)


def test_a_censored_student_t_has_a_gradient():
    def model(y):
        student = dist.StudentT(sample("nu", dist.LogNormal()))
        sample("y", dist.RightCensoredDistribution(student, y > 1), obs=jnp.minimum(y, 1))

    def exact(u):
        return stats.norm.logpdf(u) + stats.t.logpdf(Y[:2], np.exp(u)).sum() + stats.t.logsf(1, np.exp(u))

    converted = jaxmc.from_numpyro(model, Y)
    slope = compiled(converted, jax.grad(converted["logdensity"]))(nu=0.8)["nu"]
    assert slope == pytest.approx((exact(0.8001) - exact(0.7999)) / 2e-4)
