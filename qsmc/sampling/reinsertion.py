"""The reinsertion sampler: one replica's blocks, histograms and fading memory.

Its tallies are:

`blocks` [block, column]
    The sums of `engine`'s columns. The last block is the open one.
`block_edges` [block + 1]
    The events made when each block began, and then all the events made.
`histograms/NAME/points` [row, 1 + axis], `weights` [row], `width` [1]
    Time spent in each bin. The first column is the octave.
`frozen` [row]
    The octaves in which a variable that used to change came to a standstill, or near to one.
`facts` [2]
    Whether the replica began at the second start, and the most states its memory holds.
"""

import numpy as np

from qsmc.arrays import Arrays
from qsmc.sampling import modes, schedule
from qsmc.sampling.bins import joined, labelled, packed, unpacked, with_labels
from qsmc.sampling.engine import ABSORPTIONS, Bins, Walker
from qsmc.sampling.pacing import Pacer


class Reinsertion:
    """Plain state plus `advance`. Build it with `replica.start` or `replica.restore`."""

    def __init__(self, walker: Walker, second_start: bool, reseeding: bool) -> None:
        self._walker, self._second_start, self._reseeding = walker, second_start, reseeding
        self._pacer = Pacer()
        self.events = 0
        self._absorptions = 0.0
        self._edges = [0]
        self._blocks: list[np.ndarray] = []
        self._octaves: dict[int, dict[str, Bins]] = {}
        self._frozen: list[int] = []
        self._most_varied = 0

    @classmethod
    def restore(cls, walker: Walker, state: Arrays, reseeding: bool) -> "Reinsertion":
        sampler = cls(walker, bool(state["facts"][0]), reseeding)
        *sampler._edges, sampler.events = state["block_edges"].tolist()
        sampler._blocks = list(state["blocks"][:-1])
        sampler._frozen = state["frozen"].tolist()
        absorptions, sampler._most_varied = state["progress"].tolist()
        sampler._absorptions = float(absorptions)
        histograms, current = unpacked("histograms", state), schedule.octave(sampler.events)
        for octave in range(max(0, current - schedule.KEPT_OCTAVES), current):
            sampler._octaves[octave] = {
                name: with_labels(bins, octave, octave + 1) for name, bins in histograms.items()
            }
        return sampler

    def advance(self, budget: int) -> bool:
        """Work for one slice towards `budget` events in all, and say whether it is reached."""

        def step(most: int) -> bool:
            if self.events < budget:
                end = schedule.block_end(self.events)
                self.events += self._walker.walk(min(most, min(end, budget) - self.events))
                if self.events == end:
                    self._end_block()
            return self.events >= budget

        return self._pacer.slice(step)

    def tallies(self) -> Arrays:
        octaves = self._octaves | {schedule.octave(self.events): self._walker.histograms()}
        histograms = {
            name: joined([labelled(at, kept[name]) for at, kept in octaves.items() if name in kept])
            for name in sorted(set().union(*octaves.values()))
        }
        return {
            "blocks": np.array([*self._blocks, self._walker.sums()]),
            "block_edges": np.array([*self._edges, self.events]),
            "frozen": np.array(self._frozen, dtype=np.int64),
            "facts": np.array([self._second_start, self._walker.memory_limit()], dtype=np.int64),
            **packed("histograms", histograms),
        }

    def state(self) -> Arrays:
        """The tallies, and all else that is needed to go on."""
        progress = np.array([self._absorptions, self._most_varied], dtype=np.int64)
        engine = {f"engine/{key}": array for key, array in self._walker.state().items()}
        return self.tallies() | engine | {"progress": progress}

    def _end_block(self) -> None:
        sums = self._walker.sums()
        before, self._absorptions = self._absorptions, self._absorptions + sums[ABSORPTIONS]
        self._walker.end_block(
            schedule.fading((self._edges[-1], self.events), (before, self._absorptions))
        )
        self._blocks.append(sums)
        self._edges.append(self.events)
        current = schedule.octave(self.events)
        if self.events == schedule.octave_start(current):
            self._end_octave(current - 1)

    def _end_octave(self, octave: int) -> None:
        self._octaves[octave] = self._walker.histograms()
        self._walker.clear_histograms()
        self._octaves.pop(octave - schedule.KEPT_OCTAVES, None)
        first = self._edges.index(schedule.octave_start(min(self._octaves)))
        del self._edges[:first], self._blocks[:first]

        # A variable that stands still has fallen into a class of states that it cannot leave.
        # The rest may have been lost by chance, so it gets a new trial in every such octave.
        varied = modes.varied(self._octaves[octave])
        self._most_varied = max(self._most_varied, varied)
        if octave >= modes.FIRST_OCTAVE and (varied < self._most_varied or self._withers(octave)):
            self._frozen.append(octave)
            if self._reseeding:
                self._walker.return_to_start(modes.share_for_the_start(self._absorptions))

    def _withers(self, octave: int) -> bool:
        blocks = self._blocks[: self._edges.index(schedule.octave_start(octave))]
        if sum(block[ABSORPTIONS] for block in blocks) < modes.LEAST_ABSORPTIONS:
            return False
        earlier = [kept for at, kept in self._octaves.items() if at < octave]
        return modes.is_withering(self._octaves[octave], earlier)
