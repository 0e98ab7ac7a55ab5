"""A multinomial logit from a table with one row for each choice, described in a config."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmc.batch.config import Section, validated
from jaxmc.batch.formulas import evaluate
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Keywords
from jaxmc.models.logit import multinomial_logit
from jaxmc.readers.files import quote


class Alternative(Section):
    """One entry of model.alternatives.

    Attributes:
        code: what the choice column holds when this one is chosen.
        utility: for each coefficient, the formula that it multiplies.
    """

    code: int | str
    utility: dict[str, float | str] = {}
    available: float | str = 1


def logit_from_table(
    data: Mapping[str, Any],
    *,
    choice: str,
    alternatives: dict[str, Any],
    keep: str | None = None,
    prior_sd: float = 10.0,
) -> Keywords:
    """Keywords for `sample`. `choice` names a column, and `keep` is a formula that picks the rows."""
    described = {
        name: validated(Alternative, each, f"model.alternatives.{name}") for name, each in alternatives.items()
    }
    codes = [each.code for each in described.values()]
    if len(codes) < 2 or len(set(codes)) < len(codes):
        raise JaxmcError(f"model.alternatives needs two or more alternatives, each with its own code, got {codes}.")
    outcomes = np.asarray(data[choice])

    def column(formula: str | float, where: str) -> np.ndarray:
        values = evaluate(formula, data, f"model.{where}")
        if outcomes.ndim != 1 or values.shape not in ((), outcomes.shape):
            raise JaxmcError(f"model.{where} has shape {values.shape}, but {choice!r} has {outcomes.shape}.")
        return np.broadcast_to(values, outcomes.shape)

    def truth(formula: str | float, where: str, among: Any) -> np.ndarray:
        values = column(formula, where)
        _refuse(among & np.isnan(values), f"model.{where} is NaN")
        return among & (values != 0)

    kept = truth(1 if keep is None else keep, "keep", True)
    if not kept.any():
        raise JaxmcError(f"model.keep, {quote(keep)}, leaves none of the {kept.size:,} rows.")
    chosen = np.stack([outcomes.astype(object) == code for code in codes], axis=1)
    unknown = kept & ~chosen.any(axis=1)
    _refuse(unknown, f"{choice!r} is none of the alternatives' codes, {codes}, but {quote(outcomes[unknown.argmax()])}")

    available, attributes = np.zeros(chosen.shape, bool), dict[str, np.ndarray]()
    for index, (name, each) in enumerate(described.items()):
        offered = available[:, index] = truth(each.available, f"alternatives.{name}.available", kept)
        _refuse(kept & chosen[:, index] & ~offered, f"{name!r} is chosen but not available")
        for coefficient, formula in each.utility.items():
            values = column(formula, where := f"alternatives.{name}.utility.{coefficient}")
            _refuse(offered & ~np.isfinite(values), f"model.{where} is not finite")
            attributes.setdefault(coefficient, np.zeros(chosen.shape))[:, index] = values
    return multinomial_logit(
        {name: values[kept] for name, values in attributes.items()},
        chosen[kept].argmax(axis=1),
        available=available[kept],
        prior_sd=prior_sd,
    )


def _refuse(bad: np.ndarray, fault: str) -> None:
    if bad.any():
        raise JaxmcError(
            f"In data row {bad.argmax() + 1} (the first of {bad.sum():,}), {fault}. Mend such rows, or leave them out "
            "with model.keep."
        )
