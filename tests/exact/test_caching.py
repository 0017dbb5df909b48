import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from exact.caching import cached, digest


def halve(x):
    return x / 2


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Halve a number as a new process would, and say whether the code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def call(x, sources="first"):
        compiled = cached(numba.njit(halve), sources)
        assert compiled(x) == x / 2
        assert compiled.signatures == [(numba.typeof(x),)]
        return bool(compiled.stats.cache_hits)

    return call


def test_a_second_start_does_not_compile(fresh):
    assert [fresh(3), fresh(3), fresh(3.5), fresh(3.5)] == [False, True, False, True]


def test_a_change_to_another_file_compiles_again(fresh, tmp_path):
    found = []
    for text in ("LIMIT = 1", "LIMIT = 1", "LIMIT = 2"):
        (helper := tmp_path / "helper.py").write_text(text)
        found.append(fresh(3, digest([helper])))
    assert found == [False, True, False]


def test_code_under_another_key_is_not_run(fresh, tmp_path):
    fresh(3)
    fresh(3.5)
    whole, real = sorted(tmp_path.rglob("*.nbc"))
    real.write_bytes(whole.read_bytes())
    assert [fresh(3.5), fresh(3.5)] == [False, True]


@pytest.mark.parametrize("kind", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 100])
def test_a_truncated_file_is_replaced(kind, kept, fresh, tmp_path):
    fresh(3)
    (path,) = tmp_path.rglob(kind)
    path.write_bytes(path.read_bytes()[:kept])
    assert [fresh(3), fresh(3)] == [False, True]


def test_a_full_disk_only_costs_time(fresh, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert [fresh(3), fresh(3)] == [False, False]
