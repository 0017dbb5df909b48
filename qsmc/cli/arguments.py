"""Options and argument types that several commands share, and reading NAME=VALUE."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from qsmc.errors import InputError

PATH = click.Path(path_type=Path, readable=False)


def as_number(text: str) -> int | float | str:
    """An integer or a float, so that `1e8` and a seed of 19 digits arrive whole; else the text."""
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text


class Number(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str) and isinstance(value := as_number(value), str):
            self.fail(f"{value!r} is not a number", param, ctx)
        return value


class Numbers(Number):
    """Numbers between commas."""

    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [Number.convert(self, part, param, ctx) for part in value.split(",")]


NUMBER = Number()

as_json = click.option("--json", "as_json", is_flag=True, help="Print strict JSON.")
result_file = click.argument("path", metavar="OUT.h5", type=PATH)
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


def image(default: str) -> Callable[[Any], Any]:
    """The option that names the image to write."""
    text = f"A .png, .pdf or .svg file. Default: {default}."
    return click.option("-o", "--output", type=PATH, metavar="IMAGE", help=text)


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
    for name, (value, *others) in values.items():
        if others:
            raise InputError(f"this command takes one value of {name}, not a list")
        if name in FILES and is_pattern(value, None):
            raise InputError(f"this command takes one file as {name}, not a pattern")
    return {name: value for name, (value,) in values.items()}
