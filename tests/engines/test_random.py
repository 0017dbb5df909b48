import numba
import numpy as np
from scipy import stats

from qsmc.engines import random


def test_the_stream_is_numpys_sfc64():
    sequence = np.random.SeedSequence(5)

    @numba.njit
    def draws(words, out):
        generator = random.load(words)
        for index in range(len(out)):
            out[index], generator = random.raw(generator)

    out = np.zeros(1000, dtype=np.uint64)
    draws(random.seeded(sequence), out)
    assert (out == np.random.SFC64(sequence).random_raw(1000)).all()


def test_the_ziggurat_is_exponential_into_its_tail():
    @numba.njit
    def draws(words, waits):
        generator = random.load(words)
        for index in range(len(waits)):
            waits[index], generator = random.exponential(generator)

    waits = np.zeros(4_000_000)
    draws(random.seeded(np.random.SeedSequence(1)), waits)
    edges = np.append(np.linspace(0, 11, 221), np.inf)

    def p_value(mean):
        expected = -np.diff(np.exp(-edges / mean)) * len(waits)
        return stats.chisquare(np.histogram(waits, edges)[0], expected).pvalue

    assert p_value(1) > 1e-3
    assert p_value(1.01) < 1e-9
