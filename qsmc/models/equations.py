"""One entry of `[[reactions]]`: its jump and its rate."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qsmc.errors import InputError, quoted, unknown
from qsmc.models.expressions import MAX_LENGTH, NAME
from qsmc.models.fields import checked_table, known_spelling, one_line, within
from qsmc.models.operations import Tree, chain, names_in
from qsmc.models.scope import Scope
from qsmc.numeric import nearest_whole, number

MAX_JUMP = 10**9
ARROW = re.compile("-->|->|=>|→")
_TERM = re.compile(rf"(?:([0-9.]+) ?\*? ?)?({NAME.pattern})")


@dataclass(frozen=True)
class SbmlReaction:
    """What an SBML file says of a reaction beyond its jump and its law."""

    id: str
    reversible: bool
    reactants: Sequence[str]
    """The species that it uses up, boundary species included."""
    products: Sequence[str]


@dataclass(frozen=True)
class Reaction:
    """A change of state and how often it happens."""

    label: str
    """How messages refer to it."""
    jump: Mapping[int, int]
    """The change in each variable that changes, by the variable's index."""
    rate: Tree
    k: Tree | None
    """The rate constant, under mass action with one that does not depend on the state."""
    sbml: SbmlReaction | None = None


def read_reaction(position: int, entry: Any, species: Mapping[str, int], scope: Scope) -> Reaction:
    """The reaction at `position`, counted from 1; `species` gives each one's index."""
    label = f"reaction {position}"
    with within(label):
        checked_table(entry, "it", ("name", "equation", "jump", "rate", "k"))
        if title := entry.get("name", entry.get("equation")):
            label += f" ({one_line(title, 'its name or equation')[:80]})"
    with within(label):
        if ("equation" in entry) == ("jump" in entry):
            raise InputError('give either an equation, such as "A -> 2 A", or a jump')
        if ("rate" in entry) == ("k" in entry):
            raise InputError("give either rate (the whole propensity) or k (mass action)")
        if "jump" in entry:
            if "k" in entry:
                raise InputError("mass action needs an equation; give a jump its whole rate")
            reactants, change = Counter[int](), _jump(entry["jump"], species)
        else:
            reactants, change = _sides(one_line(entry["equation"], "the equation"), species)
            change.subtract(reactants)
        jump = {index: step for index, step in sorted(change.items()) if step}
        if "rate" in entry:
            return Reaction(label, jump, scope.read(entry["rate"]), None)
        k = scope.read(entry["k"])
        rate = _mass_action(k, reactants, list(species))
        return Reaction(label, jump, rate, None if names_in(k) & scope.species else k)


def _mass_action(k: Tree, reactants: Counter[int], species: list[str]) -> Tree:
    factors = [k]
    for index, order in sorted(reactants.items()):
        name = species[index]
        if order > 3:
            factors.append(("falling", name, float(order)))
        else:
            factors += [("-", name, float(taken)) if taken else name for taken in range(order)]
    return chain("*", factors)


def _sides(equation: str, species: Mapping[str, int]) -> tuple[Counter[int], Counter[int]]:
    if len(equation) > MAX_LENGTH:
        raise InputError(f"an equation may have {MAX_LENGTH} characters, not {len(equation)}")
    if re.search("<[-=]|[⇌↔]", equation):
        raise InputError("write a reversible reaction as two, each with ->")
    sides = ARROW.split(equation)
    if len(sides) != 2:
        raise InputError('an equation needs one ->, as in "A + B -> 2 B"')
    return _side(sides[0].strip(), species), _side(sides[1].strip(), species)


def _side(text: str, species: Mapping[str, int]) -> Counter[int]:
    counts = Counter[int]()
    if text in ("", "0", "∅"):
        return counts
    for term in text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or not re.fullmatch(r"[0-9]+(\.[0-9]*)?", match[1] or "1"):
            raise InputError(f"cannot read {quoted(term.strip())}; write terms such as A or 2 A")
        counts[_index(match[2], species)] += _whole_change(float(match[1] or 1))
    return counts


def _jump(entry: Any, species: Mapping[str, int]) -> Counter[int]:
    steps = checked_table(entry, "jump").items()
    return Counter(
        {_index(name, species): _whole_change(number(step, name)) for name, step in steps}
    )


def _index(name: str, species: Mapping[str, int]) -> int:
    if (known := known_spelling(name, species)) is None:
        raise unknown("species", name, list(species)[:50])
    return species[known]


def _whole_change(value: float) -> int:
    if (step := nearest_whole(value)) is None or abs(step) > MAX_JUMP:
        raise InputError(f"a count changes by a whole number up to {MAX_JUMP:g}, not by {value:g}")
    return step
