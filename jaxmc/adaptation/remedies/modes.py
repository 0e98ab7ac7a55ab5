"""Chains that have settled in separate modes: leave those of no mass, and jump between the rest.

The weights decide only which modes are too light to keep, and how often each is proposed. An exact accept test gives
the rest their shares.
"""

import functools

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate, in_units
from jaxmc.adaptation.mixtures import mirrors, weighing
from jaxmc.adaptation.mixtures.peaks import Survey, normals_of
from jaxmc.adaptation.mixtures.weighing import Weighed
from jaxmc.adaptation.remedies import aids, mapped
from jaxmc.adaptation.remedies.events import Event, ManyModes, MinorMode, Modes
from jaxmc.adaptation.remedies.protocol import (
    Adopt,
    Evidence,
    MoveChains,
    Outcome,
    Outcomes,
    Phase,
    Search,
    TryKernel,
    for_each,
)
from jaxmc.adaptation.remedies.separation import are_apart, groups
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.kernel import KernelState
from jaxmc.core.per_set import apart
from jaxmc.core.trees import taken

_NUDGE = 0.1  # standard deviations


def review(evidence: Evidence) -> Outcomes:
    samples = evidence.history.samples[-limits.MODE_ROUNDS :]
    if len(samples) < limits.WATCHED_ROUNDS or evidence.is_on_trial:
        return []

    def review_set(row: int) -> Outcome | None:
        events = [type(event) for event in evidence.events[row]]
        if events.count(MinorMode) >= limits.MOST_MODE_MOVES or ManyModes in events:
            return None
        if not evidence.block.path:
            return _Bare(evidence, row).outcome()
        move = _out_of_minor_modes(evidence, row)
        return move and _going_on(evidence, row, taken(evidence.chains.states(), (row, move.sources)), move.event)

    return for_each(are_apart(samples), review_set)


def review_under_aid(evidence: Evidence) -> Outcomes:
    samples = evidence.history.samples[-limits.MODE_ROUNDS :]
    return for_each(are_apart(samples), functools.partial(_out_of_minor_modes, evidence))


def _out_of_minor_modes(evidence: Evidence, row: int) -> MoveChains | None:
    """For a gradient kernel that is part of another, by the last rounds' draws."""
    samples = evidence.history.samples[-limits.MODE_ROUNDS :]
    x = np.array([each.x[row] for each in samples], float)
    scale = np.median(x.std(axis=0), axis=0)
    if len(scale) > limits.LARGEST_WEIGHED or not scale.all():
        return None
    evaluate = in_units(evidence.chains.slopes(row), scale)
    found = _weighed_groups(evaluate, x / scale, evidence.chains.generator(row))
    event = found and _leaving(found)
    return found and event and MoveChains(_destinations(found)[0], event)


class _Bare:
    """One set's chains under a gradient kernel alone. Points are in the coordinates that it moves in, over `scale`."""

    def __init__(self, evidence: Evidence, row: int) -> None:
        self.evidence = evidence
        self.row = row
        self.generator = evidence.chains.generator(row)
        self.states = taken(evidence.chains.states(), row)
        self.scale = aids.narrowest_widths(self.states)
        self.evaluate = in_units(evidence.chains.moved_slopes(row), self.scale)

    def outcome(self) -> Outcome | None:
        survey = Survey(len(self.scale))
        labels = survey.climb(self.evaluate, self.states.inner[0].position / self.scale)
        if labels.min() < 0:
            return self._remedy(self._by_draws())
        if len(survey.peaks) == 1:
            return None
        if len(self.scale) <= limits.LARGEST_WEIGHED:
            self.evaluate = in_units(self.evidence.chains.moved_slopes(self.row, many=True), self.scale)
            if not survey.search(self.evaluate, 1 / self.scale, self.generator):
                return self._giving_up(len(survey.peaks))
        samples = self.evidence.history.samples[-limits.MODE_ROUNDS :]
        levels = np.mean([each.logdensity[self.row] for each in samples], axis=0, dtype=float)
        return self._remedy(weighing.of_peaks(self.evaluate, survey.peaks, labels, levels, self.generator))

    def _by_draws(self) -> Weighed | None:
        """Where climbs find no peak, as when a scale can shrink to 0 or against a wall."""
        rows = np.array([self.row])
        x = np.array([each.x[self.row] for each in self.evidence.history.samples[-limits.MODE_ROUNDS :]], float)
        if len(self.scale) > limits.LARGEST_WEIGHED or not groups(x).any():
            return None
        steps = self.evidence.chains.try_steps(rows, taken(self.evidence.kernels, rows), limits.MODE_STEPS)
        path = [taken(states, 0) for states, _ in steps]
        self.states = path[-1]
        x = np.array([states.inner[0].position for states in path], float)
        return _weighed_groups(self.evaluate, x / self.scale, self.generator)

    def _remedy(self, found: Weighed | None) -> Outcome | None:
        if found is None:
            return None
        if len(found.kept()) > 1 and found.is_complete and self.evidence.may_aid:
            return self._jumping(found)
        event = _leaving(found)
        return event and _going_on(self.evidence, self.row, self._placed(found), event)

    def _giving_up(self, count: int) -> Adopt:
        """With modes unfound, any remedy would only hide that the chains disagree."""
        return Adopt(apart([taken(self.evidence.kernels, self.row)]), event=ManyModes(count))

    def _jumping(self, found: Weighed) -> Outcome:
        kept = found.kept()
        most = limits.most_jumped(len(self.scale))
        if found.weights[kept[most:]].sum() > limits.MOST_LEFT_OUT:
            return self._giving_up(len(found.peaks))
        kept = kept[:most]
        peaks = [found.peaks[number] for number in kept]
        weights, means, factors = normals_of(peaks, found.weights[kept] / found.weights[kept].sum())
        modes, originals = mirrors.matched(
            lambda x: self.evaluate(x / self.scale)[0],
            mirrors.Matched(weights, means * self.scale, self.scale[:, None] * factors),
            np.array([peak.height for peak in peaks]),
            self.generator,
        )
        if coordinates := mapped.coordinates_of(self.evidence.block, taken(self.evidence.kernels, self.row)):
            originals = np.minimum(originals, self._originals_as_written(coordinates, modes))
        event = Modes(modes.weights.tolist(), int(np.sum(np.bincount(originals)[originals] > 1)))
        return aids.tried(self.evidence, self.row, aids.jumps(*modes), event, self._placed(found))

    def _originals_as_written(self, coordinates: ConditionalMap, modes: mirrors.Matched) -> np.ndarray:
        """A map that was fitted to the draws need not keep a symmetry, so look for one in the user's coordinates."""
        z = modes.means[:, None] + np.pad(_NUDGE * modes.factors.mT, ((0, 0), (1, 0), (0, 0)))
        rows = z.reshape(-1, z.shape[-1])
        x = np.reshape(self.evidence.chains.pulled_back(coordinates, rows, rows, are_original=False).x, z.shape)
        written = mirrors.Matched(modes.weights, x[:, 0], (x[:, 1:] - x[:, :1]).mT / _NUDGE)
        evaluate = self.evidence.chains.slopes(self.row)
        return mirrors.matched(lambda x: evaluate(x)[0], written, evaluate(written.means)[0], self.generator)[1]

    def _placed(self, found: Weighed) -> KernelState:
        sources, unheld = _destinations(found)
        states = taken(self.states, sources)
        if unheld:
            x = np.array([found.peaks[number].centre for number in unheld.values()])
            values, gradients = self.evaluate(x)
            (inner,) = states.inner
            inner.position[[*unheld]] = x * self.scale
            inner.logdensity[[*unheld]] = values
            inner.gradient[[*unheld]] = gradients / self.scale
        return states


def _weighed_groups(evaluate: Evaluate, x: np.ndarray, generator: np.random.Generator) -> Weighed | None:
    labels = groups(x)
    return weighing.of_groups(evaluate, x, labels, generator) if labels.any() else None


def _leaving(found: Weighed) -> MinorMode | None:
    kept = found.kept()
    lost = np.flatnonzero(~np.isin(found.labels, kept))
    if not lost.size:
        return None
    drop = found.peaks[kept[0]].height - max(found.peaks[number].height for number in found.labels[lost])
    return MinorMode(lost.tolist(), float(drop), float(found.gaps[found.labels[lost]].min()))


def _destinations(found: Weighed) -> tuple[np.ndarray, dict[int, int]]:
    """The chain that each goes on from; and for those that go to a mode with no chain, its number.

    A chain whose mode is not kept goes to the one that is shortest of chains, and a crowded mode gives one to any
    heavy mode that has none. The others stay. So if the jumps fail, the run still shows that its chains disagree.
    """
    kept = found.kept()
    counts = np.sum(found.labels == kept[:, None], axis=1)
    sources = np.arange(len(found.labels))
    unheld = {}
    for chain in np.flatnonzero(~np.isin(found.labels, kept)).tolist():
        place = np.argmax(found.weights[kept] / (counts + 1))
        hosts = np.flatnonzero(found.labels == kept[place])
        if hosts.size:
            sources[chain] = hosts[counts[place] % len(hosts)]
        else:
            unheld[chain] = int(kept[place])
        counts[place] += 1
    for place in np.flatnonzero((counts == 0) & (found.weights[kept] > limits.HEAVY_MODE)):
        labels = np.where(np.isin(np.arange(len(sources)), [*unheld]), -1, found.labels[sources])
        crowd = np.flatnonzero(labels == kept[np.argmax(np.sum(labels == kept[:, None], axis=1))])
        if len(crowd) > 1:
            unheld[int(crowd[0])] = int(kept[place])
    return sources, unheld


def _going_on(evidence: Evidence, row: int, states: KernelState, event: Event) -> TryKernel | Adopt:
    """From `states`. A warm-up of free length tunes anew, without the modes that were left."""
    if not evidence.is_free:
        return Adopt(apart([taken(evidence.kernels, row)]), taken(states, None), event)
    search = evidence.searches[row] if evidence.phase.is_open else Search(Phase.SETTLED)
    return TryKernel(aids.untuned(evidence, row), states, search, event)
