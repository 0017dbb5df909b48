from qsmc.study.dask import CALM_SECONDS, LONGEST_WAIT, Retries


def running(*tasks):
    retries = Retries()
    for task in tasks:
        retries.add(task)
    assert retries.due(0) == list(tasks) and retries.due(0) == []
    return retries


def test_a_task_waits_until_workers_have_ceased_to_end():
    retries = running("turn")
    assert retries.will_retry("turn", 2)
    for now in range(2, 30):
        retries.note_death(now)
        assert retries.due(now + 0.5) == []
    retries.add("new")
    assert retries.due(30) == ["new"]
    assert retries.due(29 + CALM_SECONDS) == ["turn"]


def test_it_does_not_wait_for_ever():
    retries = running("turn")
    retries.will_retry("turn", 0)
    retries.note_death(LONGEST_WAIT)
    assert retries.due(LONGEST_WAIT) == ["turn"]


def test_only_a_task_that_fails_alone_is_blamed():
    retries = running("bystander", "killer", "other")
    for now in (0, 100):
        assert retries.will_retry("bystander", now) and retries.will_retry("killer", now)
        assert retries.due(now + 50) == ([] if now else ["bystander", "killer"])
    retries.end("other")
    retries.add("new")
    assert retries.due(200) == ["bystander"] and retries.due(201) == []
    retries.end("bystander")
    assert retries.due(202) == ["killer"]
    assert not retries.will_retry("killer", 203)
    retries.end("killer")
    assert retries.due(204) == ["new"]
