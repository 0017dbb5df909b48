"""What a check has found, as a value. A warning is a finding put into words."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

Action = Literal["events", "replicas", "start", "method", "option", "sweep", "model", "wait"]
"""What a remedy changes: the budget, the number of replicas, the start, the method, another option,
the points of a sweep, or the model. `wait` is to let a run end."""

OBSERVABLES, LIFETIME, SERIES = "observables", "lifetime", "series"
"""The groups of a result's estimates: the averages and histograms of the QS state, the lifetime and
its logarithm, and the curves against time."""

SENSITIVITIES = "sensitivities"
"""The derivatives. Those that are in doubt are NaN, and the others stand."""

OUTCOMES = "outcomes"
"""Where the process ends. Estimates of it that are in doubt are lower bounds, or NaN."""

NO_LIMIT, NO_OUTCOMES = "no quasi-stationary state", "outcomes not measured"
"""The kinds of finding that only say what the model or the method does not give."""

QS_STATE = (OBSERVABLES, LIFETIME)
EVERYTHING = (*QS_STATE, SERIES)


@dataclass(frozen=True)
class Remedy:
    """One thing that would mend a fault."""

    action: Action
    wording: str = field(compare=False)
    """A format string, which may use `value` and the finding's evidence."""
    value: Any = None
    """The budget, start, method or option to use, where that is known. It is strict JSON."""


@dataclass(frozen=True)
class Finding:
    """A reason to doubt some estimates. Code acts on its fields, and only people read its text."""

    kind: str
    """What is wrong, in a few words that are the same for every finding of the kind."""
    wording: str = field(compare=False)
    """A format string that states the evidence. Users' text belongs in the evidence, never here."""
    evidence: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The numbers and names that it rests on, as JSON's types."""
    remedies: tuple[Remedy, ...] = field(default=(), hash=False)
    """Alternatives, the best first."""
    touches: tuple[str, ...] = QS_STATE
    """The estimates in doubt: groups of a result's, or the names of an analysis's."""
    covered_by: float | None = None
    """If the evidence is mild, the factor on the errors that allows for it."""

    def __str__(self) -> str:
        statement, *advice = self._sentences()
        text = f"{self.kind}: {statement}" if statement else self.kind
        return f"{text}; {', or '.join(advice)}" if advice else text

    @property
    def is_expected(self) -> bool:
        """Whether it is part of the answer, and no fault of the run."""
        return self.kind in (NO_LIMIT, NO_OUTCOMES)

    def is_mended_by(self, *actions: Action) -> bool:
        return any(remedy.action in actions for remedy in self.remedies)

    @property
    def events_needed(self) -> float | None:
        """The budget that would mend it: 0 if that is not known, and None if none would."""
        return next((each.value or 0 for each in self.remedies if each.action == "events"), None)

    def as_json(self) -> dict[str, Any]:
        """The finding with its wordings filled in, so that a file holds no format string."""
        statement, *advice = self._sentences()
        remedies = [
            {"action": remedy.action, "value": remedy.value, "text": text}
            for remedy, text in zip(self.remedies, advice, strict=True)
        ]
        return {
            "kind": self.kind,
            "text": statement,
            "evidence": dict(self.evidence),
            "remedies": remedies,
            "touches": list(self.touches),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        remedies = tuple(
            Remedy(each["action"], literal(each["text"]), each["value"])
            for each in stored["remedies"]
        )
        wording, touches = literal(stored["text"]), tuple(stored["touches"])
        return cls(stored["kind"], wording, stored["evidence"], remedies, touches)

    def _sentences(self) -> list[str]:
        advice = (
            remedy.wording.format_map({**self.evidence, "value": remedy.value})
            for remedy in self.remedies
        )
        return [self.wording.format_map(self.evidence), *advice]


RIVAL_COMPONENTS = "the network has rival components"
MORE_EVENTS = Remedy("events", "raise events")


def literal(text: str) -> str:
    """The wording that gives `text`."""
    return text.replace("{", "{{").replace("}", "}}")


def touching(findings: Iterable[Finding], estimates: Collection[str]) -> list[Finding]:
    """Those that put any of these estimates in doubt."""
    return [each for each in findings if not set(each.touches).isdisjoint(estimates)]
