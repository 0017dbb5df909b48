import shutil

import pytest

import qsmc
from qsmc.cli.main import exit_code


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("plot") / "out.h5"
    study = {"model": "contact", "methods": ["exact"], "parameters": {"size": 9, "lam": [1, 2]}}
    qsmc.run(study, output=path)
    return path


@pytest.fixture(autouse=True)
def folder(stored, tmp_path, monkeypatch):
    shutil.copy(stored, tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_default_is_a_png_beside_the_file(tmp_path):
    assert exit_code(["plot", "out.h5"]) == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_pdf_has_no_type_3_fonts(tmp_path):
    assert exit_code(["plot", "out.h5", "-o", "a.PDF"]) == 0
    image = (tmp_path / "a.PDF").read_bytes()
    assert image.startswith(b"%PDF") and b"/Type3" not in image


def test_a_selection_is_what_is_drawn(tmp_path):
    assert exit_code(["plot", "out.h5", "lambda=2", "-o", "a.svg"]) == 0
    assert "contact: size = 9, λ = 2" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "out.h5"], ".png, .pdf or .svg"),
        (["-o", "nowhere/a.png"], "cannot write nowhere/a.png"),
        (["lam=3"], "the selection has lam=1,2"),
        (["--kind", "joint"], "no joint distribution"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_files_alone(arguments, message, tmp_path, capsys):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert exit_code(["plot", "out.h5", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
