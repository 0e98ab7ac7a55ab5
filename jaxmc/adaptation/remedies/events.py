"""What warm-up did that a user may want to know, and the notes that say it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

_MOST_SHOWN = 8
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


class Modes(NamedTuple):
    weights: list[float]
    """Heaviest first."""
    mirrored: int
    """How many of them have a mirror image."""

    def note(self) -> str:
        shown = ", ".join(f"{weight:.2g}" for weight in self.weights[:_MOST_SHOWN])
        rest = f", and {sum(self.weights[_MOST_SHOWN:]):.2g} in all the rest" * (len(self.weights) > _MOST_SHOWN)
        mirrors = (
            f" {self.mirrored} of them are mirror images, as when labels can switch or a sign can turn. A mean over "
            "them says little; track a quantity that they share, or remove the symmetry with a constraint."
        )
        return (
            f"Chains settled in separate modes. Warm-up found {len(self.weights)} that matter, with weights of about "
            f"{shown}{rest}. The chains jump between them, under an exact accept test."
            f"{mirrors * (self.mirrored > 0)}"
        )


class ManyModes(NamedTuple):
    found: int

    def note(self) -> str:
        return (
            f"Chains settled in separate modes. A search found {self.found:,}, with too many left to find or to jump "
            "between, so the chains stayed where they were."
        )


class Steps(NamedTuple):
    names: list[str]

    def note(self) -> str:
        return (
            f"The log-density jumps as {', '.join(self.names)} changes, which its gradient does not show. Slice "
            "sampling moved those scalars, and trajectories any others."
        )


class FollowedWall(NamedTuple):
    name: str

    def note(self) -> str:
        return (
            "The posterior lies against a wall that no support declares. The chains moved in the logarithm of "
            f"{self.name}'s distance to it, which takes some 50 evaluations for each gradient. If you can, make that "
            "distance a positive parameter."
        )


class CoarseWall(NamedTuple):
    def note(self) -> str:
        return (
            "The posterior lies against a wall that no support declares, which slows the chains. float32 is too coarse "
            'to follow it; try dtype="float64".'
        )


class HeavyTails(NamedTuple):
    names: list[str]

    def note(self) -> str:
        return (
            f"The tails of {', '.join(self.names)} are very heavy, so the chains moved on a scale that is logarithmic "
            "there. The draws are of your own parameters."
        )


class LightProposal(NamedTuple):
    def note(self) -> str:
        return (
            "The independence sampler's proposal seldom reaches the target's tails, so each step also proposed from a "
            "Cauchy of the same location and scale. The statistics are of your own proposal. num_warmup=0 turns this "
            "off."
        )


class Retuned(NamedTuple):
    kinds: list[str]

    def note(self) -> str:
        return (
            f"The first draws ended with problems ({', '.join(self.kinds)}), and were dropped. The chains warmed up "
            "again from where they stood, and drew afresh. num_draws turns this off."
        )


class NewCoordinates(NamedTuple):
    has_funnel: bool
    findings: list[str]
    cost_before: float
    cost_after: float

    def note(self) -> str:
        what = "a funnel" if self.has_funnel else "a strong correlation among the effects"
        gain = (
            f" In a trial, an effective draw then took about {self.cost_after:,.0f} gradients, not "
            f"{self.cost_before:,.0f}."
        )
        return (
            f"Warm-up found {what}, and the chains moved in coordinates without it. {' '.join(self.findings)}"
            f"{gain * (self.cost_after < self.cost_before)} The draws are of your own parameters. reparameterise=False "
            "turns this off."
        )


class OwnCoordinates(NamedTuple):
    """The chains went back to the user's."""

    def note(self) -> str:
        return ""


Coordinates: TypeAlias = NewCoordinates | OwnCoordinates


class Noted(NamedTuple):
    """An event of a stored run that kept only its note."""

    text: str

    def note(self) -> str:
        return self.text


Aided: TypeAlias = Modes | Steps | FollowedWall | HeavyTails | LightProposal
Event: TypeAlias = StuckChains | MinorMode | ManyModes | CoarseWall | Retuned | Aided | Coordinates | Noted


def notes(events: Sequence[Event]) -> list[str]:
    """All the stuck chains share the first. Only the last coordinates count."""
    stuck = sorted({chain for event in events if isinstance(event, StuckChains) for chain in event.chains})
    others = [event.note() for event in events if not isinstance(event, StuckChains | Coordinates)]
    others += filter(None, [event.note() for event in events if isinstance(event, Coordinates)][-1:])
    return [StuckChains(stuck).note(), *others] if stuck else others
