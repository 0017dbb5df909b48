"""The examples of the README and the manual run, in order, as a reader would type them."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(
    r"^(?P<skip>[ ]*<!-- not run -->\s*\n)?(?P<indent>[ ]*)```(?P<language>\w*)\n"
    r"(?P<body>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
SAVED_AS = re.compile(r"# ([\w./-]+\.\w+)\n")
EXIT_CODE = re.compile(r"#.*\bexit code (\d)")
SHELL_SYNTAX = re.compile(r"[#&|;<>$`*?]")
LINK = re.compile(r"\]\((?!\w+:)([^)\s]+)\)|src=\"(?!\w+:)([^\"]+)\"")


class Block(NamedTuple):
    language: str
    body: str
    line: int


def blocks(text):
    for match in FENCE.finditer(text):
        if not match["skip"]:
            body = re.sub(f"(?m)^{match['indent']}", "", match["body"])
            yield Block(match["language"], body, text.count("\n", 0, match.start("body")))


def run_command(command):
    """Starting Python costs more than most examples do, so plain commands run in this process."""
    if SHELL_SYNTAX.search(command):
        run_in_a_shell(command)
        return
    with patch.object(sys, "argv", shlex.split(command)), pytest.raises(SystemExit) as ended:
        runpy.run_module("qsmc", run_name="__main__")
    assert not ended.value.code, command


def run_in_a_shell(command):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-c", command],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    expected = int(match[1]) if (match := EXIT_CODE.search(command)) else 0
    assert done.returncode == expected, f"{command}\n{done.stdout}{done.stderr}"
    assert "Traceback" not in done.stderr, f"{command}\n{done.stderr}"


def run_page(page):
    """Run Python blocks and `qsmc` lines. Another block that opens with `# NAME.EXT` is a file."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page.read_text(encoding="utf-8")):
        if block.language == "python":
            # The blank lines make a traceback name the page's own line.
            exec(compile("\n" * block.line + block.body, str(page), "exec"), namespace)
        elif block.language == "sh":
            for line in block.body.replace("\\\n", " ").splitlines():
                if line.startswith("qsmc "):
                    run_command(line)
        elif name := SAVED_AS.match(block.body):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(block.body, encoding="utf-8")


def anchors(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    titles = re.findall(r"(?m)^#+ (.*)$", prose)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for match in LINK.finditer(prose):
        link = match[1] or match[2]
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "runs", tmp_path / "runs", ignore=shutil.ignore_patterns("*.h5*"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield tmp_path
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, folder):
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    "text",
    [
        "```python\nx = 1\n```\n\n```python\nassert x == 2\n```\n",
        "1. In a list:\n\n   ```python\n   assert False\n   ```\n",
        "```sh\nqsmc --help \\\n  && false\n```\n",
        "```sh\nqsmc --help  # exit code 2\n```\n",
        "```sh\nqsmc solve contcat\n```\n",
        "```toml\n# a.toml\nx = 1\n```\n```python\nassert 'x' not in open('a.toml').read()\n```\n",
    ],
)
def test_a_wrong_example_fails(text, folder):
    (folder / "page.md").write_text(text)
    with pytest.raises(AssertionError):
        run_page(folder / "page.md")


def test_a_marked_block_is_skipped_and_the_next_is_not():
    text = "<!-- not run -->\n```python\na\n```\n\n```python\nb\n```\n"
    assert [block.body for block in blocks(text)] == ["b\n"]


def test_a_wrong_link_is_found(tmp_path):
    (tmp_path / "page.md").write_text("# A b\n[x](#a-b) [x](#c) [x](no.md) [x](https://a.example)")
    assert list(broken_links(tmp_path / "page.md")) == ["#c", "no.md"]
