"""Reversible jump (Green, 1995): propose a jump to another model, then take one step within the model.

A jump chosen with probability j(x), whose reverse has probability j′(y), is accepted with probability
min(1, f(y) j′(y) q′(v | y) |∂(y, v) / ∂(x, u)| / f(x) j(x) q(u | x)).
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept
from jaxmc.core.combinator import nested_kernels
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State, Traits, require_kernel
from jaxmc.core.struct import static
from jaxmc.core.trees import Position, PyTree, is_float, select
from jaxmc.core.xla.compilation import run_once
from jaxmc.kernels.compose import substeps
from jaxmc.kernels.compose.substeps import SubstepState
from jaxmc.kernels.tempering.ladder import is_ensemble
from jaxmc.kernels.transdimensional.jump import Jump
from jaxmc.kernels.transdimensional.padding import INDEX, ModelPart, check_support, model_parts


class ReversibleJump(substeps.Substepping):
    parts: tuple[ModelPart, ...] = static()
    moves: tuple[Jump, ...] = static()
    """Each jump, followed by its reverse."""

    padded = True

    def traits(self) -> Traits:
        # For a gradient kernel warm-up restarts the chains of low log-density, but models' values are not comparable.
        return super().traits()._replace(space="any", gradient=False, trajectory=False)

    def step(self, key: Array, logdensity: LogDensity, state: SubstepState) -> tuple[SubstepState, Info]:
        keys = random.split(key, len(self.parts) + 1)
        state, info = self._jump(keys[-1], as_density(logdensity), state)
        infos = [info]
        for part in self.parts:
            info = {}
            if part.of(state.position):
                within = functools.partial(self._within, part, keys[part.key], logdensity)
                state, info = substeps.step_if(state.position[INDEX] == part.key, within, state)
            infos.append(info)
        return state, substeps.report(("jump", *self.names), infos)

    def _jump(self, key: Array, density: Density, state: SubstepState) -> tuple[SubstepState, Info]:
        choice_key, draw_key, accept_key = random.split(key, 3)
        log_choice, valid_weights = self._log_choices(density, state.position)
        chosen = random.categorical(choice_key, log_choice)
        proposals = [move.propose(draw_key, density, self.parts, state.position) for move in self.moves]
        proposal = substeps.choose(chosen, proposals)

        possible = proposal.inside & (log_choice[chosen] > -jnp.inf)
        proposed = State(proposal.position, jnp.where(possible, density(proposal.position), -jnp.inf))
        log_return = self._log_choices(density, proposal.position)[0][chosen ^ 1]
        log_ratio = proposed.logdensity - state.logdensity + proposal.log_factor + log_return - log_choice[chosen]
        current = State(state.position, state.logdensity)
        moved, info = accept(accept_key, log_ratio, proposed, current)
        info["invalid"] = ~valid_weights | (info["accepted"] & ~proposal.reversible)
        return SubstepState(*moved, state.inner, jnp.where(info["accepted"], substeps.NOBODY, state.latest)), info

    def _log_choices(self, density: Density, position: Position) -> tuple[Array, Array]:
        """The log-probability of choosing each move, and whether the weights were all finite and not negative."""
        ends = [move.source for move in self.moves]
        weights = jnp.stack([end.weight_at(density, position, self.parts[end.model].of(position)) for end in ends])
        weights = jnp.where(np.array([end.model for end in ends]) == position[INDEX], weights, 0)
        valid_weights = ((weights >= 0) & (weights < jnp.inf)).all()
        return jnp.where(weights > 0, jnp.log(weights / weights.sum()), -jnp.inf), valid_weights

    def _within(
        self, part: ModelPart, key: Array, logdensity: LogDensity, state: SubstepState
    ) -> tuple[SubstepState, Info]:
        # In a batch, chains in other models take this step too, and discard it. From a point that the model has
        # never seen, a search could run to its cap and hold up the rest, so they take it from their last visit.
        last = state.inner[part.key]
        params, value = select(
            state.position[INDEX] == part.key,
            (part.of(state.position), state.logdensity),
            (last.position, last.logdensity),
        )
        state = state._replace(position=part.put(state.position, params), logdensity=value)
        return substeps.step_part(self.kernels[part.key], part, part.key, key, logdensity, state, may_repeat=True)

    def init(self, logdensity: LogDensity, position: Position) -> SubstepState:
        position, inner = substeps.strongly_typed(self.cast(logdensity, position)), []
        for kernel, part in zip(self.kernels, self.parts, strict=True):
            state = part.call(kernel.init, logdensity, position) if part.of(position) else ()
            # The start need not suit the other models, whose states are refreshed before they are used.
            finite = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf) if is_float(leaf) else leaf, state)
            inner.append(select(position[INDEX] == part.key, state, finite))
        known = (position[INDEX] >= 0) & (position[INDEX] < len(self.parts))
        repadded = [part.put(position, part.of(position)) for part in self.parts]
        position = substeps.choose(jnp.clip(position[INDEX], 0, len(self.parts) - 1), repadded)
        value = jnp.where(known, as_density(logdensity)(position), -jnp.inf)
        return SubstepState(position, value, tuple(inner), substeps.NOBODY)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        self._check_layout(position)
        for kernel, part in zip(self.kernels, self.parts, strict=True):
            params = part.of(position)
            cast = part.call(kernel.cast, logdensity, position) if params else params
            if changed := [name for name in params if is_float(cast[name]) and not is_float(params[name])]:
                raise JaxmcError(
                    f"In model {part.key}: Leaf {changed[0]!r} is an integer, but its kernel moves real numbers. If it "
                    "is continuous, start it at a float (0.0, not 0); if not, give it a discrete kernel in `blocks`."
                )
        return position

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        supports = tuple((name, support[name]) for name in position if name != INDEX)
        for name, each in supports:
            check_support(name, each, jnp.shape(position[name]), self.parts)
        parts = tuple(dataclasses.replace(part, supports=supports) for part in self.parts)
        kernels = tuple(
            kernel.prepare(params, part.support(params)) if (params := part.of(position)) else Kernel()
            for kernel, part in zip(self.kernels, parts, strict=True)
        )
        return self.replace(kernels=kernels, parts=parts)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        model_key, scatter_key, kernel_key = random.split(key, 3)
        starts = []
        for kernel, part in zip(self.kernels, self.parts, strict=True):
            params = part.of(position)
            if params:
                params = kernel.disperse(kernel_key, part.conditional(logdensity, position), params, spread)
            starts.append(part.put(position, params))
        scattered = random.uniform(scatter_key) < spread
        return substeps.choose(jnp.where(scattered, random.integers(model_key, len(starts)), position[INDEX]), starts)

    def conditionals(self, logdensity: LogDensity, position: Position) -> Iterator[tuple[Kernel, LogDensity, Position]]:
        """A model that the chain is not in has no density here."""

        def if_current(part: ModelPart) -> Density:
            density = part.conditional(logdensity, position)
            return density.with_function(lambda x: jnp.where(position[INDEX] == part.key, density(x), -jnp.inf))

        for kernel, part in zip(self.kernels, self.parts, strict=True):
            yield kernel, if_current(part), part.of(position)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        self._check_layout(position)

        def with_two_paddings(position: Position) -> Array:
            trials = [part.put(position, part.of(position), filler) for filler in (0.0, 0.7) for part in self.parts]
            return jax.vmap(as_density(logdensity))(jax.tree.map(lambda *each: jnp.stack(each), *trials))

        usual, other = run_once(with_two_paddings, position).reshape(2, -1)
        if (wrong := np.flatnonzero(np.isfinite(usual) & ~np.isclose(usual, other, rtol=1e-6, atol=1e-6))).size:
            raise JaxmcError(
                f"The log-density must ignore padding, but in model {wrong[0]} it went from {usual[wrong[0]]:.6g} to "
                f"{other[wrong[0]]:.6g} when only the padding changed. Mask it with jnp.where, in the prior too."
            )
        part = self.parts[int(position[INDEX])]
        if part.of(position):
            part.call(self.kernels[part.key].check_start, logdensity, position)

    def record(self, position: Position) -> PyTree:
        def without_padding(name: str, leaf: Array) -> Array:
            masks = np.stack([part.mask(name, leaf.shape) for part in self.parts])
            return leaf if masks.all() else jnp.where(jnp.asarray(masks)[position[INDEX]], leaf, jnp.nan)

        return {name: without_padding(name, leaf) for name, leaf in position.items()}

    @property
    def default_warmup(self) -> int:
        return max(1000, super().default_warmup)

    def _check_layout(self, position: Position) -> None:
        flat = isinstance(position, dict) and all(
            jax.tree_util.treedef_is_leaf(jax.tree.structure(leaf)) for leaf in position.values()
        )
        if not flat or INDEX not in position or jnp.ndim(position[INDEX]) or is_float(position[INDEX]):
            raise JaxmcError(
                f"reversible_jump needs a flat dict of arrays with one integer {INDEX!r}, such as "
                f"{{{INDEX!r}: 0, 'b': np.zeros(3)}}, got {position!r:.200}."
            )
        if not validation.is_traced(position[INDEX]) and not 0 <= int(position[INDEX]) < len(self.parts):
            raise JaxmcError(
                f"Leaf {INDEX!r} must start from 0 to {len(self.parts) - 1}, the models' places in their list, "
                f"got {position[INDEX]}."
            )
        for part in self.parts:
            part.check(position)


@validation.strict_keywords
def reversible_jump(
    models: Sequence[dict[str, Any]], jumps: Sequence[Jump], kernel: Kernel | Sequence[Kernel]
) -> Kernel:
    """Reversible-jump (trans-dimensional) MCMC: sample models of different dimension together with their parameters.

    The position is a dict: the integer "model", and each parameter padded to its largest shape. The log-density must
    ignore padding, and keep every constant that differs between models, those of the priors among them. `by_model`
    reads the run, and gives the posterior model probabilities.

    Args:
        models: for each model, numbered from 0, the shapes of its parameters: `[{"b": 1}, {"b": 2, "nu": ()}]`. They
            are the leading entries of the padded leaves. A leaf that no model names is shared by all.
        jumps: `jaxmc.jump`s that connect all the models.
        kernel: the kernel within a model, which sees a dict of that model's parameters and is tuned for each model;
            or a list of one for each. It cannot be an ensemble.

    Returns:
        A `Kernel`, whose draws have NaN for padding. Its statistics are "jump.accepted", "jump.acceptance_rate",
        "jump.invalid" and "jump.nonfinite", each model's own under its number ("0.step_size"), and their mean
        "acceptance_rate".

    Example:
        >>> import jax, jaxmc, jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> def logdensity(p):  # model 0 has no parameter, and model 1 has b ~ N(0, 1)
        ...     return jnp.where(p["model"] == 0, jnp.log(0.3), jnp.log(0.7) + norm.logpdf(p["b"]))
        >>> birth = jaxmc.jump(
        ...     0,
        ...     1,
        ...     forward=lambda x, u: {"b": 2 * u},
        ...     backward=lambda y: ({}, y["b"] / 2),
        ...     propose=lambda key, x: jax.random.normal(key),
        ...     log_proposal=lambda u, x: norm.logpdf(u),
        ... )
        >>> kernel = jaxmc.reversible_jump([{}, {"b": ()}], [birth], jaxmc.random_walk(2.0))
        >>> run = jaxmc.sample(logdensity, {"model": 0, "b": 0.0}, kernel=kernel, num_draws=2000)
        >>> print(jaxmc.by_model(run).probabilities.round(1))
        [0.3 0.7]

    References:
        Green (1995), Reversible jump Markov chain Monte Carlo computation and Bayesian model determination.
    """
    parts = model_parts(models)
    listed = kernel if isinstance(kernel, list | tuple) else [kernel] * len(parts)
    kernels = tuple(require_kernel("kernel", each) for each in listed)
    if len(kernels) != len(parts):
        raise JaxmcError(f"kernel must be one kernel, or one for each of the {len(parts)} models, got {len(kernels)}.")
    if not isinstance(jumps, list | tuple) or not jumps or not all(isinstance(each, Jump) for each in jumps):
        raise JaxmcError(f"jumps must be a list of one or more jaxmc.jump(...), got {jumps!r:.80}.")
    moves = tuple(move for each in jumps for move in (each, each.reversed()))
    _require_connected(moves, len(parts))
    if any(is_ensemble(inner) for each in kernels for inner in nested_kernels(each)):
        raise JaxmcError(
            "An ensemble cannot go inside reversible_jump: its walkers move only while the chain is in their model, "
            "so warm-up may leave them at the start and bias the draws. Use jaxmc.slice_sampler()."
        )
    return ReversibleJump(kernels=kernels, names=tuple(str(part.key) for part in parts), parts=parts, moves=moves)


def _require_connected(moves: Sequence[Jump], count: int) -> None:
    for move in moves:
        if max(move.source.model, move.target.model) >= count:
            raise JaxmcError(f"{move} has no such model: the {count} models are numbered from 0 to {count - 1}.")
    reached = {0}
    for _ in range(count):
        reached |= {move.target.model for move in moves if move.source.model in reached}
    if missing := sorted(set(range(count)) - reached):
        raise JaxmcError(f"No jumps lead from model 0 to model {missing[0]}. Add a jump that reaches it.")
