import json
import os
import threading
import time
from dataclasses import asdict

import pytest

from qsmc.errors import QsmcError
from qsmc.storage import claims
from qsmc.storage.claims import Claim, Holder
from qsmc.storage.disk import create_once

ELSEWHERE = json.dumps(asdict(Holder("node7", 123, table="another boot", born="1", token="x")))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "BEAT", 0.02)
    monkeypatch.setattr(claims, "SILENCE", 0.5)
    return tmp_path / "out.h5"


def test_a_second_claim_is_refused_until_the_first_ends(path):
    with Claim(path), pytest.raises(QsmcError, match=f"process {os.getpid()}"), Claim(path):
        pass
    with Claim(path):
        pass
    assert not list(path.parent.iterdir())


def test_a_writer_on_another_machine_is_known_by_its_beat(path, monkeypatch):
    monkeypatch.setattr(claims, "SILENCE", 30)
    with Claim(path):
        monkeypatch.setattr(claims, "_process_table", lambda: "another boot")
        with pytest.raises(QsmcError, match="being written"), Claim(path):
            pass


@pytest.mark.parametrize("text", [ELSEWHERE, "", "[1]", "\xff{"])
def test_a_silent_or_broken_claim_does_not_block(path, text):
    path.with_suffix(".h5.claim").write_text(text)
    with Claim(path) as claim:
        claim.confirm()


def test_an_old_claim_is_not_even_waited_for(path, monkeypatch):
    path.with_suffix(".h5.claim").write_text(ELSEWHERE)
    os.utime(path.with_suffix(".h5.claim"), (0, time.time() - 3600))
    with Claim(path, check_stop=lambda: pytest.fail("waited")) as claim:
        claim.confirm()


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
