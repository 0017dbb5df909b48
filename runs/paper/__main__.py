"""`python -m runs.paper`: compute the data, draw the figures and write the tables."""

import io
import time
from pathlib import Path

import click
from matplotlib.figure import Figure
from PIL import Image

from qsmc import QsmcError
from qsmc.analysis.plots import canvas
from runs.paper import figures, tables
from runs.paper.data import Data

DOCS = Path(__file__).resolve().parents[2] / "docs"


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="out/paper",
    show_default=True,
    help="The folder for the data, the figures and the tables.",
)
@click.option("--overwrite", is_flag=True, help="Compute again what the folder already holds.")
@click.option("--docs", is_flag=True, help="Also refresh docs/images and docs/paper.md.")
def main(output: Path, overwrite: bool, docs: bool) -> None:
    """Redo the figures and numbers of Dickman and Vidigal's paper."""
    try:
        output.mkdir(parents=True, exist_ok=True)
        _redo(Data(output, overwrite), docs)
    except (QsmcError, OSError) as error:
        raise click.ClickException(str(error)) from None


def _redo(data: Data, docs: bool) -> None:
    began = time.monotonic()

    def report(path: Path) -> None:
        click.echo(f"{time.monotonic() - began:4.0f} s  {path}")

    for figure in figures.FIGURES:
        sheet, path = figures.drawn(figure, data), data.folder / f"{figure.__name__}.png"
        canvas.save(sheet, path)
        canvas.save(sheet, path.with_suffix(".pdf"))
        if docs:
            _save_small(sheet, DOCS / "images" / path.name)
        report(path)

    text, path = tables.markdown(data), data.folder / "claims.md"
    path.write_text(text, encoding="utf-8")
    if docs:
        page = DOCS / "paper.md"
        page.write_text(tables.spliced(page.read_text(encoding="utf-8"), text), encoding="utf-8")
    report(path)


def _save_small(sheet: Figure, path: Path) -> None:
    """A PNG with a palette, which is a third of the size of a true-colour one."""
    buffer = io.BytesIO()
    sheet.savefig(buffer, format="png", dpi=100)
    path.parent.mkdir(exist_ok=True)
    image = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


if __name__ == "__main__":
    main()
