"""What warm-up did that a user may want to know, and the notes that say it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

_TO_FOLLOW = "To follow them instead, give the starts with jaxmc.per_chain."


class StuckChains(NamedTuple):
    chains: list[int]

    def note(self) -> str:
        return (
            f"Chains {self.chains} fell far behind early in warm-up, and went on from other chains' positions. "
            f"{_TO_FOLLOW}"
        )


class MinorMode(NamedTuple):
    chains: list[int]
    drop: float
    """How far the highest of their modes lies below the main one, in mean log-density."""
    gap: float
    """The least by which those modes' log masses are below the main one's."""

    def note(self) -> str:
        return (
            f"Chains {self.chains} settled in warm-up in a mode of next to no mass, and went on from the main mode. "
            f"The gap is {self.drop:,.1f} in log-density, and at least {self.gap:,.1f} in log mass. {_TO_FOLLOW}"
        )


class NewCoordinates(NamedTuple):
    has_funnel: bool
    findings: list[str]
    cost_before: float
    cost_after: float

    def note(self) -> str:
        what = "a funnel" if self.has_funnel else "a series' correlation"
        gain = (
            f" In a trial, an effective draw then took about {self.cost_after:,.0f} gradients, not "
            f"{self.cost_before:,.0f}."
        )
        return (
            f"Warm-up found {what}, and the chains moved in coordinates without it. {' '.join(self.findings)}"
            f"{gain * (self.cost_after < self.cost_before)} The draws are of your own parameters. reparameterise=False "
            "turns this off."
        )


class Noted(NamedTuple):
    """An event of a stored run that kept only its note."""

    text: str

    def note(self) -> str:
        return self.text


Event: TypeAlias = StuckChains | MinorMode | NewCoordinates | Noted


def notes(events: Sequence[Event]) -> list[str]:
    """All the stuck chains share the first."""
    stuck = sorted({chain for event in events if isinstance(event, StuckChains) for chain in event.chains})
    others = [event.note() for event in events if not isinstance(event, StuckChains)]
    return [StuckChains(stuck).note(), *others] if stuck else others
