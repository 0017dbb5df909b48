import errno
import importlib
import random
import runpy
import sys

import numba
import pytest
from numba.core import caching, dispatcher
from numba.core.caching import IndexDataCacheFile

from exact import compiling
from exact.compiling import cached


def halve(x):
    return x / 2


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Halve a number as a new process would, and say whether the code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def call(x, cached=cached):
        compiled = cached(numba.njit(halve))
        assert compiled(x) == x / 2
        assert compiled.signatures == [(numba.typeof(x),)]
        return bool(compiled.stats.cache_hits)

    return call


def test_a_second_start_does_not_compile(fresh):
    assert [fresh(3), fresh(3), fresh(3.5), fresh(3.5)] == [False, True, False, True]


def test_only_a_change_to_what_it_imports_compiles_again(tmp_path, monkeypatch):
    sources = {
        "kernel": "from parts import (\n    helper,\n)\ndef limit(): return helper.LIMIT",
        "helper": "from parts.values import LIMIT",
        "values": "LIMIT = 1",
        "reader": "from parts.kernel import limit",
    }
    (tmp_path / "parts").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(**changes):
        for name, text in (sources | changes).items():
            (tmp_path / f"parts/{name}.py").write_text(text)
        fresh_cached = runpy.run_path(compiling.__file__)["cached"]
        compiled = fresh_cached(numba.njit(importlib.import_module("parts.kernel").limit))
        found = compiled()  # loading from the cache imports the module, so this comes first
        for name in [name for name in sys.modules if name.partition(".")[0] == "parts"]:
            del sys.modules[name]
        return found, bool(compiled.stats.cache_hits)

    assert start() == (1, False)
    assert start(reader="") == (1, True)
    assert start(values="LIMIT = 2") == (2, False)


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


@pytest.mark.parametrize("kind", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("count", [4, pytest.param(250, marks=pytest.mark.cluster)])
def test_flipped_and_zeroed_bytes_cost_one_compilation(kind, count, fresh, tmp_path, monkeypatch):
    compiler, done = dispatcher._FunctionCompiler, []
    compile_anew = compiler.compile

    def compile_once(*given):
        """Every turn reads and writes the cache, but the code is the same each time."""
        done[:] = done or [compile_anew(*given)]
        done[0].metadata.pop("timers", None)  # numba refuses to time one result twice
        return done[0]

    monkeypatch.setattr(compiler, "compile", compile_once)
    generator = random.Random(1)
    fresh(3)
    for turn in range(count):
        (path,) = tmp_path.rglob(kind)
        sound = path.read_bytes()
        data, at = bytearray(sound), generator.randrange(len(sound))
        if turn % 2:
            data[at] ^= 1 << generator.randrange(8)
        else:
            data[at : at + 512] = bytes(len(data[at : at + 512]))
        path.write_bytes(data)
        assert [fresh(3), fresh(3)] == [data == sound, True]


def fail(*_):
    raise NotImplementedError


def changed_call(name):
    """A dispatcher that gives its cache one more argument."""

    def change(patch):
        method = getattr(caching.NullCache, name)
        patch.setattr(caching.NullCache, name, lambda *given: method(*given[:3]))

        class Relay:
            def __init__(self, cache):
                self.cache = cache

            def __getattr__(self, wanted):
                found = getattr(self.cache, wanted)
                return (lambda *given: found(*given, None)) if wanted == name else found

        def keep(compiled, cache):
            vars(compiled)["relay"] = Relay(cache)

        patch.setattr(dispatcher.Dispatcher, "_cache", property(lambda c: c.relay, keep), False)

    return change


IMPL = caching.CompileResultCacheImpl
UNKNOWN_NUMBAS = {
    "module moved": lambda patch: patch.setitem(sys.modules, "numba.core.caching", None),
    "cache renamed": lambda patch: patch.delattr(caching, "FunctionCache"),
    "files renamed": lambda patch: patch.delattr(caching, "IndexDataCacheFile"),
    "files no class": lambda patch: patch.setattr(caching, "IndexDataCacheFile", fail),
    "other constructor": lambda patch: patch.setattr(IndexDataCacheFile, "__init__", lambda _: 0),
    "reader renamed": lambda patch: patch.delattr(IndexDataCacheFile, "_load_data"),
    "key renamed": lambda patch: patch.delattr(caching.Cache, "_index_key"),
    "other key": lambda patch: patch.setattr(caching.Cache, "_index_key", lambda _: 0),
    "load returns more": lambda patch: patch.setattr(IndexDataCacheFile, "load", lambda *_: (1, 2)),
    "reduce fails": lambda patch: patch.setattr(IMPL, "reduce", fail),
    "rebuild returns more": lambda patch: patch.setattr(IMPL, "rebuild", lambda *_: (1, 2)),
    "other load call": changed_call("load_overload"),
    "other save call": changed_call("save_overload"),
}


@pytest.mark.parametrize("change", UNKNOWN_NUMBAS.values(), ids=UNKNOWN_NUMBAS)
def test_an_unknown_numba_costs_only_the_cache(change, fresh, monkeypatch):
    fresh(3.5)
    change(monkeypatch)
    imported = runpy.run_path(compiling.__file__)["cached"]
    assert [fresh(3, cached=imported), fresh(3, cached=imported)] == [False, False]


def test_an_option_that_numba_has_dropped_is_left_out():
    with pytest.raises(KeyError, match="dropped"):
        numba.njit(dropped=True)(halve)(3)
    compiled = compiling.jit(halve, dropped=True, _nrt=False)
    assert compiled(3) == 1.5 and compiled.targetoptions["_nrt"] is False
