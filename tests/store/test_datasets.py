import io

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmc.store.groups import link_name, put_stacked, stacked, true_name

names = st.text("ab/.%2Eβ ", min_size=1, max_size=6)


@given(names)
def test_any_name_becomes_one_link_and_comes_back(name):
    assert "/" not in link_name(name) and true_name(link_name(name)) == name


@given(st.lists(st.dictionaries(names.map("k{}".format), st.integers(0, 300)), min_size=1))
def test_replicas_come_back_with_their_own_keys_and_lengths(lengths):
    generator = np.random.default_rng(1)
    replicas = [
        {key: generator.integers(2**64, size=(n, 2), dtype=np.uint64) for key, n in each.items()}
        for each in lengths
    ]
    with h5py.File(io.BytesIO(), "w") as file:
        put_stacked(file, replicas)
        np.testing.assert_equal(stacked(file, len(replicas)), replicas)


@pytest.mark.parametrize(("count", "is_table"), [(655, True), (656, False)])
def test_more_names_than_a_table_can_hold_come_back(count, is_table):
    replicas = [{f"{key:085}": np.arange(key % 3) for key in range(count)}, {}]
    with h5py.File(io.BytesIO(), "w", libver="v110") as file:
        put_stacked(file, replicas)
        assert bool(file[".rows"].dtype.names) == is_table
        np.testing.assert_equal(stacked(file, 2), replicas)
