"""What learned coordinates say of the model, in its own names."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmc.core.places import Places
from jaxmc.core.reparameterisation import Level
from jaxmc.core.series import Series
from jaxmc.core.transform import Transform
from jaxmc.core.trees import leaf_names, scalar_names, spans
from jaxmc.kernels.gradient_blocks import GradientBlock


def findings(families: Sequence[Level], block: GradientBlock) -> list[str]:
    transform = block.kernel.transform
    prefix = [part.key for part in block.parts if isinstance(part.key, str)]

    def named(places: list[Places]) -> str:
        indices = np.unique(np.concatenate([np.atleast_1d(each) for each in places]))
        names = list(_names(transform, indices, ".".join(prefix)))
        return ", ".join(names[:-1]) + " and " * (len(names) > 1) + names[-1]

    sentences = []
    for family in families:
        if isinstance(family, Series):
            parents = f", whose shape follows {named([family.parents])}" if np.size(family.parents) else ""
            sentences.append(f"Neighbours in {named([family.children])} form a series{parents}.")
            continue
        scales = [family.parents[parent] for form, parent in family.terms if form < 2]
        centres = [family.parents[parent] for form, parent in family.terms if form >= 2]
        location = f", and its location follows {named(centres)}" if centres else ""
        sentences.append(f"The scale of {named([family.children])} follows {named(scales)}{location}.")
    return sentences


def _names(transform: Transform, indices: np.ndarray, prefix: str) -> Iterator[str]:
    leaves = leaf_names(transform.structure.unflatten(range(len(transform.free_shapes))))
    leaves = [re.sub(r"_[a-z-]+__$", "", name) for name in leaves]  # PyMC calls the logarithm of tau "tau_log__"
    if prefix:
        leaves = [prefix if transform.structure.num_nodes == 1 else f"{prefix}.{name}" for name in leaves]
    for name, shape, span in zip(leaves, transform.free_shapes, spans(transform.free_shapes), strict=True):
        own = indices[(indices >= span.start) & (indices < span.stop)] - span.start
        if len(own) == math.prod(shape) > 0:
            yield name
        elif len(own) <= 3:
            yield from (scalar_names(name, shape)[index] for index in own)
        elif len(shape) == 1 and own[-1] - own[0] == len(own) - 1:
            yield f"{name}[{own[0]}:{own[-1] + 1}]"
        else:
            yield f"{len(own):,} entries of {name}"
