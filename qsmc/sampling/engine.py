"""What a kind of model supplies so that the two samplers can run it.

The samplers own the schedule and the tallies; an engine makes the jumps. Its state is arrays,
generator included, and how its work is cut into calls never changes a bit of what it produces.
Reading from an engine does not change it either. An engine raises `InputError` on reaching a
state in which the model is wrong.
"""

from typing import NamedTuple, Protocol

from qsmc.arrays import Arrays, Floats, Ints

TIME, ABSORPTIONS, FLUX, TERMS = range(4)
"""The columns of a block's sums: time spent; absorptions counted; the time integral of the rate
into the absorbing set; then the time integral of each of the model's `averaged` functions."""


class Bins(NamedTuple):
    """A sparse histogram: `weights[row]` lies in the cell that holds `points[row]`."""

    points: Ints
    weights: Floats
    width: int = 1
    """A power of two. The cells start at its multiples."""


class Walker(Protocol):
    """A process that restarts from its own memory whenever it is absorbed."""

    def walk(self, events: int) -> int:
        """Make up to `events` changes of state, and return how many were made.

        The call returns early rather than last more than a fraction of a second.
        """

    def sums(self) -> Floats:
        """The sums of the open block, in the columns above."""

    def end_block(self, keep: float) -> None:
        """Zero the sums, and scale the weight of all that is in the memory by `keep` <= 1."""

    def histograms(self) -> dict[str, Bins]:
        """Time spent in each bin since the last clearing, named as in `Result.histograms`."""

    def clear_histograms(self) -> None:
        """Zero the histograms. Only called straight after `end_block`."""

    def memory_limit(self) -> int:
        """The most states that the memory can hold, or 0 where it is an exact histogram."""

    def return_to_start(self, share: float) -> None:
        """Go back to the start. Only called after `end_block`, under the scheme `history`.

        A memory that is an exact histogram also gives the start `share` of its weight. A list is
        left alone: it is too short to keep a mode that needs such help.
        """

    def state(self) -> Arrays:
        """A copy of everything that is needed to go on."""


class Sightings(NamedTuple):
    """What a stretch of trials saw, in order."""

    events: int
    ticks: Ints
    """For each sighting of a living trial, its index into the times."""
    states: Ints
    """`[sighting, variable]`: the state at that time, before any later jump."""
    end_times: Floats
    """For each trial that ended, when it was absorbed, or `inf` if it outlived the last time."""
    end_states: Ints
    """`[trial, variable]`: the state in which it ended."""
    end_rows: Ints
    """For each trial that ended, how many of these sightings had been made by then."""
    terms: Floats | None = None
    """The model's `terms` of the sighted states, from an engine that has them at hand."""


class Trials(Protocol):
    """Independent trials in real time from the model's start, one after another.

    It is built for fixed, increasing `times`, the first of which is 0.
    """

    def run(self, events: int, trials: int) -> Sightings:
        """Go on until `events` changes of state are made or `trials` trials have ended.

        The call also returns early to bound its memory and to last a fraction of a second.
        """

    def state(self) -> Arrays:
        """A copy of everything that is needed to go on, in mid-trial too."""
