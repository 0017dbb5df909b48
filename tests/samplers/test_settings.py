import math
from dataclasses import dataclass

import pytest

import qsmc
from qsmc.errors import InputError
from qsmc.samplers.options import OPTIONS, ReinsertionOptions, checked, option


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "reinsert"}, "did you mean 'reinsertion'"),
        ({"evnts": 1}, "did you mean 'events'"),
        ({"scheme": "dickman"}, "oliveira-dickman"),
        ({"events": 0}, "events must be a whole number"),
        ({"events": 100.5}, "events must be a whole number"),
        ({"events": math.nan}, "events must be a whole number"),
        ({"events": True}, "events must be a whole number"),
        ({"events": 3}, "at least the number of replicas"),
        ({"replicas": 10**6}, "replicas must be"),
        ({"target_error": -1}, "target_error must be a positive"),
        ({"t_max": 5}, "belongs to the method surviving"),
        ({"list_size": 5}, "belongs to the scheme"),
        ({"method": "surviving", "t_max": math.inf}, "t_max must be a positive, finite"),
        ({"method": "surviving", "times": [2, 1]}, "must increase"),
        ({"method": "surviving", "times": [-1, 1]}, "not negative"),
        ({"method": "surviving", "times": [0]}, "reach past 0"),
        ({"method": "surviving", "times": range(10**9)}, "1 to 10000"),
        ({"method": "surviving", "times": [1, 9], "t_max": 5}, "past t_max"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        checked(options)


def test_settings_survive_json():
    settings = checked({"method": "surviving", "events": 1e6, "times": range(3), "seed": None})
    assert checked(settings.in_force) == settings
    assert settings.events == 10**6 and "scheme" not in settings.in_force


def test_a_new_option_leaves_the_keys_of_stored_runs_alone(monkeypatch, tmp_path):
    @dataclass(frozen=True)
    class Later(ReinsertionOptions):
        flavour: str = option("name", "anything.", "plain")

    study = {"model": "contact", "parameters": {"size": 9, "lam": 1}, "events": 1e4}
    qsmc.run(study, output=(path := tmp_path / "a.h5"))
    before = path.read_bytes()
    monkeypatch.setitem(OPTIONS, "reinsertion", Later)
    assert len(qsmc.run(study, output=path)) == 1 and path.read_bytes() == before
    qsmc.simulate(qsmc.load(path)[0].model, flavour="hot", events=1e4, output=path, overwrite=True)
    with pytest.raises(InputError, match="flavour was hot and is now plain"):
        qsmc.run(study, output=path)
