"""What a conditional map says of the model, in its own names."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmc.adaptation.conditional.quadratic import Fit
from jaxmc.adaptation.conditional.roles import Scaling
from jaxmc.core.trees import leaf_names, scalar_names, spans
from jaxmc.kernels.gradient_blocks import GradientBlock


def findings(fit: Fit, hierarchies: Sequence[Scaling], block: GradientBlock) -> list[str]:
    """A sentence for each set of effects that some hyperparameters scale."""
    is_used = fit.is_scale
    scales_of: dict[tuple[str, ...], np.ndarray] = {}
    for effects, scales in hierarchies:
        if (effects & fit.is_effect).any() and (scales & is_used).any():
            names = tuple(_names(block, effects & fit.is_effect))
            scales_of[names] = scales_of.get(names, False) | (scales & is_used)
    sentences = []
    for (first, *others), scales in scales_of.items():
        location = f", and its location follows {_listed(others)}" if others else ""
        sentences.append(f"The scale of {first} follows {_listed(list(_names(block, scales)))}{location}.")
    return sentences


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:-1]) + " and " * (len(names) > 1) + names[-1]


def _names(block: GradientBlock, flags: np.ndarray) -> Iterator[str]:
    """The leaves with most of these entries come first."""
    transform = block.kernel.transform
    prefix = ".".join(part.key for part in block.parts if isinstance(part.key, str))
    leaves = leaf_names(transform.structure.unflatten(range(len(transform.free_shapes))))
    leaves = [re.sub(r"_[a-z-]+__$", "", name) for name in leaves]  # PyMC calls the logarithm of tau "tau_log__"
    if prefix:
        leaves = [prefix if transform.structure.num_nodes == 1 else f"{prefix}.{name}" for name in leaves]
    parts = zip(leaves, transform.free_shapes, spans(transform.free_shapes), strict=True)
    for name, shape, span in sorted(parts, key=lambda part: -flags[part[2]].sum()):
        own = np.flatnonzero(flags[span])
        if len(own) == math.prod(shape) > 0:
            yield name
        elif len(own) <= 1:
            yield from (scalar_names(name, shape)[index] for index in own)
        elif len(shape) == 1 and own[-1] - own[0] == len(own) - 1:
            yield f"{name}[{own[0]}:{own[-1] + 1}]"
        else:
            yield f"{len(own):,} entries of {name}"
