import json
import os
import threading
import time
from dataclasses import asdict

import pytest

import qsmc
from qsmc.errors import QsmcError
from qsmc.results.status import status
from qsmc.store import claims
from qsmc.store.claims import Claim, Holder
from qsmc.store.disk import create_once

ELSEWHERE = json.dumps(asdict(Holder("node7", 123, table="another boot", born="1", token="x")))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "HEARTBEAT", 0.02)
    monkeypatch.setattr(claims, "TIMEOUT", 0.3)
    monkeypatch.setattr(claims, "SHORT_TIMEOUT", 0.1)
    return tmp_path / "out.h5"


def test_a_second_claim_is_refused_until_the_first_ends(path):
    with Claim(path), pytest.raises(QsmcError, match=f"process {os.getpid()}"), Claim(path):
        pass
    with Claim(path):
        pass
    assert not list(path.parent.iterdir())


def test_a_writer_on_another_machine_is_known_by_its_beat(path, monkeypatch):
    monkeypatch.setattr(claims, "TIMEOUT", 30)
    with Claim(path):
        monkeypatch.setattr(claims, "_process_table", lambda: "another boot")
        with pytest.raises(QsmcError, match="being written"), Claim(path):
            pass


@pytest.mark.parametrize("text", [ELSEWHERE, "", "[1]", "\xff{"])
def test_a_silent_or_broken_claim_does_not_block(path, text):
    path.with_suffix(".h5.claim").write_text(text)
    with Claim(path) as claim:
        claim.confirm()


@pytest.fixture
def beating():
    """Keep up a claim from another machine, whose time stamps are off by so many seconds."""
    ended, threads = threading.Event(), []

    def start(path, skew):
        file = path.with_suffix(".h5.claim")
        file.write_text(ELSEWHERE)

        def beat():
            os.utime(file, (0, time.time() + skew))

        def keep_on():
            while not ended.wait(0.02):
                beat()

        beat()
        threads.append(threading.Thread(target=keep_on))
        threads[-1].start()

    yield start
    ended.set()
    for thread in threads:
        thread.join()


@pytest.mark.parametrize("skew", [-86400, -100, 86400])
def test_a_live_writer_is_seen_whatever_its_clock_says(path, skew, beating, monkeypatch):
    monkeypatch.setattr(claims, "TIMEOUT", 30)
    monkeypatch.setattr(claims, "SHORT_TIMEOUT", 30)
    beating(path, skew)
    assert claims.probable_writers([path])[path].host == "node7"
    with pytest.raises(QsmcError, match="node7"), Claim(path):
        pass


@pytest.mark.parametrize("skew", [-86400, 0, 86400])
def test_a_dead_writer_is_not_seen_whatever_its_clock_said(path, skew):
    path.with_suffix(".h5.claim").write_text(ELSEWHERE)
    os.utime(path.with_suffix(".h5.claim"), (0, time.time() + skew))
    assert not claims.probable_writers([path])
    with Claim(path) as claim:
        claim.confirm()


def test_status_needs_no_common_clock(path, beating, monkeypatch):
    monkeypatch.setattr(claims, "SHORT_TIMEOUT", 30)
    skew, model = -86400, qsmc.model("contact", size=20, lam=1)
    qsmc.simulate(model, events=1e4, output=path)
    os.utime(path, (0, time.time() + skew - 1000))
    beating(path, skew)
    run = status(path)
    assert run.state == "running" and 1000 <= run.unsaved < 1100


def test_a_reused_process_id_does_not_block(path):
    namesake = Holder("here", os.getpid(), table=claims._process_table(), born="-1")
    path.with_suffix(".h5.claim").write_text(json.dumps(asdict(namesake)))
    with Claim(path) as claim:
        claim.confirm()


def test_a_writer_that_was_taken_over_finds_out_and_leaves_the_new_claim(path):
    with Claim(path) as claim:
        path.with_suffix(".h5.claim").write_text(ELSEWHERE)
        with pytest.raises(QsmcError, match="taken over"):
            claim.confirm()
    assert path.with_suffix(".h5.claim").read_text() == ELSEWHERE


@pytest.mark.parametrize("has_links", [True, False])
def test_one_of_many_creates_a_file(path, has_links, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    winners = []

    def contend(name):
        if create_once(path, name):
            winners.append(name)

    threads = [threading.Thread(target=contend, args=(str(n),)) for n in range(16)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert winners == [path.read_text()] and list(path.parent.iterdir()) == [path]
