"""Far states of a reaction model, reached by firing possible reactions whatever their rates.

So conservation laws, caps and parities hold in them, as they would not in states drawn at random.
"""

from qsmc.arrays import Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.fields import MAX_COUNT
from qsmc.sampling.exploring.leaping import Network, copy, fire, total_rate
from qsmc.sampling.support.random import below, load, store

_MOST_MOVES, _MOST_DETOURS = 300, 40


@inline
def _fired(network: Network, state: Ints, channel: int, times: int) -> bool:
    """Fire a channel if the last firing is possible too and is survived. The rates are then set."""
    copy(state, network.before)
    fire(network, state, channel, times - 1)
    if times == 1 or (total_rate(network, state) > 0 and network.rates[channel] > 0):
        fire(network, state, channel, 1)
        if total_rate(network, state) > 0:
            return True
    copy(network.before, state)
    total_rate(network, state)
    return False


@bare_kernel
def push(network: Network, state: Ints, gains: Ints, wanted: int, words: Words) -> None:
    """Gain at least `wanted` if that can be done, where each channel's firing has its gain.

    If no reaction gains, any is fired, since it may make what a gainful one needs.
    """
    generator, times, detours, stalled = load(words), 1, 0, False
    alive = total_rate(network, state) > 0
    for _ in range(_MOST_MOVES):
        if not alive or wanted <= 0 or detours == _MOST_DETOURS:
            break
        chosen, candidates, best = -1, 0, -1
        for channel in range(len(gains)):
            if network.rates[channel] > 0:
                rank = 0 if gains[channel] < 0 else 1 if gains[channel] == 0 else 2
                if stalled:
                    rank = min(rank, 1)
                if rank > best:
                    candidates, best = 0, rank
                if rank == best:
                    candidates += 1
                    draw, generator = below(candidates, generator)
                    chosen = channel if draw == 0 else chosen
        gain = gains[chosen]
        count = max(min(times, (wanted + gain - 1) // max(gain, 1)) * (gain > 0), 1)
        if _fired(network, state, chosen, count):
            wanted -= count * gain
            times, stalled = min(2 * count, MAX_COUNT), False
        else:
            times, stalled = max(count // 4, 1), count == 1
        detours += stalled or gain <= 0
    store(words, generator)
