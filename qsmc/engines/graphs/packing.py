"""A configuration with a few bits to each site, in 32-bit words."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.compiling import inline
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites

WORD = uint64(32)


class Packed(NamedTuple):
    words: Sites
    bits: np.uint64


def new_packed(model: GraphModel) -> Packed:
    bits = model.bits_per_site
    return Packed(np.zeros(-(-model.size * bits // 32), dtype=np.uint32), uint64(bits))


@inline
def flip(packed: Packed, site: uint64, difference: uint64) -> None:
    position = site * packed.bits
    packed.words[position // WORD] ^= difference << position % WORD
