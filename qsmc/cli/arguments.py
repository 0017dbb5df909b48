"""Options and argument types that several commands share."""

import fnmatch
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from qsmc.errors import InputError
from qsmc.results.collection import Results, some
from qsmc.results.loading import load
from qsmc.results.realisations import by_size
from qsmc.study.points import FILES

# NAME=VALUE arguments that pick results from a file.


def selected(path: Path, assignments: Sequence[str], average: bool = False) -> Results:
    """The results that match all the assignments, or an error that says what there is."""
    results = load(path)
    if not results:
        raise InputError(f"{path} holds no results yet")
    texts = {n for result in results for n, v in result.parameters.items() if isinstance(v, str)}
    with_commas = {n for r in results for n in texts if "," in str(r.parameters.get(n, ""))}
    wanted: dict[str, Sequence[int | float | str]] = {
        name: values if name in {"model", "method", *texts} else list(map(_number, values))
        for name, values in swept(assignments, frozenset(with_commas)).items()
    }
    for name in wanted.keys() & FILES:
        held = {str(result.parameters.get(name)) for result in results}
        wanted[name] = [x for text in wanted[name] for x in _matches(str(text), held)]
    if "nodes" in wanted and any("edges" in result.parameters for result in results):
        sizes = wanted.pop("nodes")
        named = some(Results(by_size(results)), nodes=sizes)
        kept = {result.model.size for result in named}
        results = Results([result for result in results if result.model.size in kept])
    return some(results, **wanted).average() if average else some(results, **wanted)


def _matches(text: str, held: set[str]) -> list[str]:
    """The names that a pattern such as `nets/*.txt` stands for."""
    return [text] if text in held else sorted(fnmatch.filter(held, text)) or [text]


def _number(text: str) -> int | float | str:
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text


PATH = click.Path(path_type=Path, readable=False)


class Number(click.ParamType):
    """An integer or a float, so that `1e8` and a seed of 19 digits both arrive whole."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        for read in (int, float):
            try:
                return read(value)
            except ValueError:
                continue
        self.fail(f"{value!r} is not a number", param, ctx)


class Numbers(Number):
    """Numbers between commas."""

    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [Number.convert(self, part, param, ctx) for part in value.split(",")]


NUMBER = Number()

as_json = click.option("--json", "as_json", is_flag=True, help="Print strict JSON.")
result_file = click.argument("path", metavar="OUT.h5", type=PATH)
assignments = click.argument("assignments", metavar="[NAME=VALUE]...", nargs=-1)
selection = click.argument("selection", metavar="[NAME=VALUE]...", nargs=-1)
average = click.option(
    "--average", is_flag=True, help="Average over the networks or site tables of each size."
)
seed = click.option("--seed", type=NUMBER, metavar="S", help="Default: one is drawn, and reported.")
time_limit = click.option(
    "--time-limit", metavar="T", help="Save and stop after this long: seconds, H:MM:SS or D-HH."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output, and start afresh.")
workers = click.option(
    "--workers", type=NUMBER, metavar="W", help="Threads. Default: the CPUs given to this process."
)
checkpoint_every = click.option(
    "--checkpoint-every",
    type=NUMBER,
    metavar="SECONDS",
    help="Default: a minute, or more if saving would take over 1% of the time.",
)
study_output = click.option(
    "-o", "--output", type=PATH, metavar="OUT.h5", help="Default: STUDY.h5, beside the run file."
)


def swept(assignments: Sequence[str], unswept: frozenset[str]) -> dict[str, list[str]]:
    """Each `name=value` as the values of a sweep. The model reads the text."""
    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise InputError(f"expected name=value, as in lam=1.2, not {assignment!r}")
        if name in values:
            raise InputError(f"{name} is given twice; sweep it as {name}=1,2")
        whole = name in unswept or (name == "edges" and Path(text).is_file())
        values[name] = [text] if whole else [part.strip() for part in text.split(",")]
        if not all(values[name]):
            raise InputError(f"{assignment!r} lacks a value")
    return values


def single(assignments: Sequence[str], model: str) -> dict[str, str]:
    """Each `name=value`, for a command that takes one model and no sweep."""
    from qsmc.catalogue.sources import unswept
    from qsmc.study.points import FILES, is_pattern

    values = swept(assignments, unswept(model))
    for name in [name for name, each in values.items() if len(each) > 1]:
        raise InputError(f"this command takes one value of {name}, not a list")
    for name in [name for name in FILES & values.keys() if is_pattern(values[name][0], None)]:
        raise InputError(f"this command takes one file as {name}, not a pattern")
    return {name: value for name, (value,) in values.items()}
