"""NAME=VALUE arguments that pick results from a file."""

import fnmatch
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from qsmc.analysis.collection import Results, some
from qsmc.analysis.realisations import by_size
from qsmc.cli.arguments import swept
from qsmc.errors import InputError
from qsmc.storage.reading import load
from qsmc.study.patterns import FILES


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
