import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc


@pytest.mark.parametrize(("gap", "kept", "found"), [(20, True, True), (20, False, False), (0, True, False)])
def test_two_groups_of_likelihoods_are_a_problem_only_if_chains_keep_to_them(gap, kept, found):
    generator = np.random.default_rng(0)
    upper = np.arange(16)[:, None] < 5 if kept else generator.random((16, 1000)) < 0.3
    values = -generator.gamma(5, size=(16, 1000, 3))
    values[..., 0] += gap * upper
    stats = {"log_likelihoods": values, "round_trips": np.tile(np.arange(1000), (16, 1))}
    problems = jaxmc.parallel_tempering(jaxmc.random_walk()).problems(stats)
    assert ["nested_sampling" in problem.message for problem in problems] == [True] * found


def spiked(size, spike, slab_sd=0.5, spike_sd=0.1):
    """A prior, and a posterior in which a narrow spike may hold most of the mass."""

    def prior(x):
        return norm.logpdf(x).sum()

    def logdensity(x):
        wide, narrow = norm.logpdf(x, 0, slab_sd).sum(), norm.logpdf(x, 0, spike_sd if spike else slab_sd).sum()
        return prior(x) + jnp.logaddexp(np.log(0.1) + wide, np.log(0.9) + narrow)

    return prior, logdensity, lambda key: jax.random.normal(key, (size,))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("spike", [True, False])
def test_a_ladder_that_passes_a_spike_by_says_so(spike, tmp_path):
    prior, logdensity, _ = spiked(10, spike, slab_sd=0.3, spike_sd=0.05)
    kernel = jaxmc.parallel_tempering(jaxmc.random_walk(), reference=prior, num_rungs=8)
    run = jaxmc.sample(logdensity, np.ones(10), kernel=kernel, num_draws=2000, directory=tmp_path)
    assert ("phase_transition" in [problem.kind for problem in jaxmc.log_evidence(run).problems]) == spike


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("spike", [True, False])
def test_it_is_found_when_the_draws_are_not_positions(spike):
    prior, logdensity, _ = spiked(30, spike)
    kernel = jaxmc.parallel_tempering(jaxmc.mala(), [1, 0.7], reference=prior)
    run = jaxmc.sample(logdensity, jaxmc.per_chain(np.ones((16, 30))), kernel=kernel, num_draws=100, track=jnp.sum)
    assert ("phase_transition" in [problem.kind for problem in run.problems]) == spike


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize(
    ("size", "spike", "kinds"), [(150, True, ["phase_transition"]), (150, False, []), (520, False, ["unchecked"])]
)
def test_smc_finds_it_in_many_dimensions_or_says_that_it_did_not_look(size, spike, kinds):
    prior, logdensity, draw = spiked(size, spike)
    result = jaxmc.smc(logdensity, draw, prior, num_particles=128, num_replicates=4, ess_fraction=0.5)
    assert [each.kind for each in result.problems if each.kind != "replicates_disagree"] == kinds
