"""Results on standard output, their warnings on standard error, and figures in files."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qsmc.errors import QsmcError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qsmc.analysis.scaling.report import Scaling
    from qsmc.analysis.spreading.report import Spreading
    from qsmc.results.result import Result

MOST_PRINTED = 200
"""A command that has saved its results prints no more than this many; `qsmc show` prints all."""


def print_json(value: Any) -> None:
    """Strict JSON, with a line to each row of a list."""
    if isinstance(value, list):
        click.echo("[" + ",\n ".join(json.dumps(row, allow_nan=False) for row in value) + "]")
    else:
        click.echo(json.dumps(value, allow_nan=False))


def print_results(results: "Sequence[Result]", as_json: bool, limit: int | None = None) -> None:
    """As text or as JSON."""
    from qsmc import display

    if as_json:
        print_json(display.json_rows(results))
    elif results:
        click.echo(display.text(results, warnings=False, limit=limit))
    print_warnings(results)


@contextmanager
def printing_on_error(as_json: bool) -> Iterator[None]:
    """A run without a file that ends early prints what it has."""
    try:
        yield
    except QsmcError as error:
        if error.results:
            print_results(error.results, as_json)
        raise


def print_warnings(results: "Sequence[Result]") -> None:
    """A line to each."""
    from qsmc import display

    for line in display.warning_lines(results):
        click.echo(line, err=True)


def print_report(found: "Scaling | Spreading", as_json: bool, image: Path | None) -> None:
    """An analysis as text or as JSON, its warnings, and its figure."""
    if as_json:
        print_json(found.as_json())
    else:
        click.echo("\n\n".join(table.text() for table in found.tables()) or "no peak")
    for line in found.warning_lines():
        click.echo(line, err=True)
    if image:
        save_image(found.plot(), image)


def save_image(figure: "Figure", path: Path) -> None:
    from qsmc.analysis.plots import canvas

    canvas.save(figure, path)
    click.echo(f"wrote {path}", err=True)
