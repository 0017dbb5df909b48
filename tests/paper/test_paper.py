import re
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.study.runfiles import read_study
from runs.paper import claims, figures, fits, tables
from runs.paper.data import RUNS, Data

DOCS = Path(__file__).resolve().parents[2] / "docs"
CAPTIONS = {
    "figure02": {100, 200, 500, 1000, 2000},
    "figure03": {20, 50, 100, 200, 500, 1000},
    "figure04": {100, 500, 1000, 5000},
    "figure06": {100, 1000, 10000},
    "figure07": {1000, 10000},
    "figure08": {100, 500, 1000, 5000},
    "figure10": {20, 40, 80, 160, 320, 640},
    "figure11": {640, 1000, 2560},
    "figure13": {20, 50, 100, 200, 500, 1000},
    "figure09": {1000},
    "figure12": {40},
    **{name: {100} for name in ("figure01", "figure01-master", "figure05", "figure05-pseudo")},
}


@pytest.mark.parametrize("name", CAPTIONS)
def test_a_run_file_has_the_sizes_of_its_caption(name):
    points = read_study(RUNS / f"{name}.toml").points
    assert {point.model.parameters["size"] for point in points} == CAPTIONS[name]


@pytest.mark.parametrize(("figure", "files"), [(figures.figure05, 2), (figures.figure07, 2)])
def test_a_figure_stores_its_data_and_draws_it(figure, files, tmp_path):
    ax = figures.drawn(figure, Data(tmp_path)).axes[0]
    assert len([*tmp_path.glob("*.h5"), *tmp_path.glob("*.csv")]) == files
    # In both figures, the paper's point is that the line and the points coincide.
    line, points = ax.lines[:2]
    expected = np.interp(points.get_xdata(), *line.get_data())
    assert np.abs(points.get_ydata() - expected).max() < 0.02 * expected.max()


def test_the_page_shows_thirteen_small_figures_and_every_table():
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    images = re.findall(r"images/(figure\d\d)\.png", page)
    assert images == [figure.__name__ for figure in figures.FIGURES] and len(images) == 13
    assert all((DOCS / "images" / f"{name}.png").stat().st_size < 30_000 for name in images)
    assert re.findall(r"(?m)^### (.*)", page) == list(claims.SECTIONS)


def test_fits_recover_the_contact_process():
    def sweep(sizes, rates):
        return [qsmc.solve(qsmc.model("contact", size=n, lam=lam)) for n in sizes for lam in rates]

    assert fits.local_exponent(sweep([10**5, 10**6], [1]), "lifetime") == pytest.approx(0.5, 0.01)
    rates = np.linspace(0.98, 1.02, 9)
    crossing = fits.crossing(sweep([1000], rates), sweep([2000], rates), near=1)
    small, large = fits.column(sweep([1000, 2000], [crossing]), "moment_ratio")
    assert small == pytest.approx(large, abs=1e-5)


def test_new_tables_replace_only_the_marked_part():
    page = f"above\n{tables.BEGIN}\nold\n{tables.END}\nbelow"
    assert tables.spliced(page, "new\n") == page.replace("old", "\nnew\n")
    with pytest.raises(ValueError, match="lacks the marks"):
        tables.spliced("no marks", "new")
