"""No command replaces a file of another kind, whatever its name."""

import shutil
from pathlib import Path

import h5py
import pytest

import qsmc
from qsmc.analysis.plots import canvas
from qsmc.cli.main import exit_code

STUDY = 'model = "voter"\nmethods = "exact"\nparameters = { size = 5 }\n'
FOREIGN = {
    "run file": STUDY.encode(),
    "edge list": b"source,target\r\n1,2\r\n",
    "user's table": b"model,method,score\nsis,exact,1\n",
    "UTF-16 text": STUDY.encode("utf-16"),
    "SBML": b'<?xml version="1.0"?>\n<!-- <svg> -->\n<sbml><notes><svg /></notes></sbml>',
    "paper": b"%PDF-1.5\n1 0 obj << /Creator (TeX) >> endobj",
    "archive": b"\x1f\x8b\x08\x00\x00\x00",
}
COMMANDS = {
    "table": ["export result.h5 -o x.csv"],
    "image": ["plot result.h5 -o x.svg", "plot result.h5 -o x.pdf", "scaling result.h5 -o x.png"],
    "result": [
        "solve voter size=5 --overwrite -o x.h5",
        "simulate voter size=5 --overwrite -o x.hdf5",
        "run study.toml --overwrite -o x.h5",
        "run study.toml --shard 0/2 -o x.h5",
        "submit study.toml --dry-run -o x.h5",
        "merge x.h5",
        "merge result.h5 --overwrite x.h5",
    ],
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The bytes of a file of each kind."""
    folder = tmp_path_factory.mktemp("samples")
    (folder / "study.toml").write_text(STUDY)
    qsmc.run(folder / "study.toml", output=folder / "result")
    exit_code(["export", str(folder / "result"), "-o", str(folder / "table")])
    canvas.save(canvas.panels(1)[0], folder / "image.png")
    with h5py.File(folder / "measurements", "w") as file:
        file["counts"], file.attrs["kind"] = [1, 2], [3, 4]
    return FOREIGN | {path.stem: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(autouse=True)
def folder(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    Path("result.h5").write_bytes(samples["result"])


@pytest.mark.parametrize(("kind", "line"), [(k, x) for k in COMMANDS for x in COMMANDS[k]])
def test_a_file_of_another_kind_stays(kind, line, samples, capsys):
    command, *rest, output = line.split()
    arguments = [command, output, *rest] if command == "merge" else line.split()
    for other in samples.keys() - {kind}:
        Path(output).write_bytes(samples[other])
        assert exit_code(arguments) == 2, other
        (message,) = capsys.readouterr().err.splitlines()
        assert f"{output} is " in message and "stays" in message, other
        assert Path(output).read_bytes() == samples[other] and len(list(Path().iterdir())) == 3


def test_default_names_links_and_python_calls_are_checked_too(samples):
    shutil.copy("result.h5", "result.png")
    shutil.copy("study.toml", "study.h5")
    Path("link.csv").symlink_to("study.toml")
    for line in ("plot result.png", "run study.h5 --overwrite", "export result.h5 -o link.csv"):
        assert exit_code(line.split()) == 2
    for call in (
        lambda: qsmc.simulate(qsmc.model("voter", size=5), output="study.h5", overwrite=True),
        lambda: qsmc.run("study.toml", overwrite=True),
        lambda: canvas.save(canvas.panels(1)[0], "result.png"),
    ):
        with pytest.raises(qsmc.InputError, match="stays"):
            call()
    assert Path("result.png").read_bytes() == samples["result"]
    assert Path("study.h5").read_text() == Path("study.toml").read_text() == STUDY


def test_a_table_replaces_ours_even_after_a_spreadsheet_saved_it(samples):
    text = samples["table"].decode()
    quoted = '"' + text.replace(",", '";"')
    for older in (b"", text.encode("utf-8-sig"), text.encode("utf-16"), quoted.encode()):
        Path("x.csv").write_bytes(older)
        for table in ("histograms", "observables"):
            assert exit_code(["export", "result.h5", "--table", table, "-o", "x.csv"]) == 0
        assert Path("x.csv").read_bytes() == samples["table"]


@pytest.mark.parametrize("name", ["x.png", "x.pdf", "x.svg"])
def test_a_plot_replaces_an_older_one(name):
    figure, (axes,) = canvas.panels(1)
    canvas.save(figure, name)
    older = Path(name).read_bytes()
    axes.plot([1, 2])
    canvas.save(figure, name)
    assert len(Path(name).read_bytes()) != len(older)


def test_what_a_crash_left_of_a_result_can_be_overwritten(samples):
    for remains in (b"", samples["result"][:3], samples["result"][:-200]):
        Path("x.dat").write_bytes(remains)
        assert len(qsmc.run("study.toml", output="x.dat", overwrite=True)) == 1


def test_a_file_that_begins_with_zeros_passes_for_a_result_only_by_its_name(samples):
    for name in ("x.h5", "x.dat"):
        Path(name).write_bytes(bytes(5000))
    assert len(qsmc.run("study.toml", output="x.h5", overwrite=True)) == 1
    with pytest.raises(qsmc.InputError, match="not a qsmc result"):
        qsmc.run("study.toml", output="x.dat", overwrite=True)
