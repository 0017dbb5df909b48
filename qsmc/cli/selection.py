"""NAME=VALUE arguments that pick results from a file."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from qsmc.analysis.collection import Results, some
from qsmc.cli.arguments import swept
from qsmc.errors import InputError
from qsmc.storage.reading import load


def selected(path: Path, assignments: Sequence[str]) -> Results:
    """The results that match all the assignments, or an error that says what there is."""
    results = load(path)
    if not results:
        raise InputError(f"{path} holds no results yet")
    texts = {n for result in results for n, v in result.parameters.items() if isinstance(v, str)}
    with_commas = {n for r in results for n in texts if "," in str(r.parameters.get(n, ""))}
    wanted = {
        name: values if name in {"model", "method", *texts} else list(map(_number, values))
        for name, values in swept(assignments, frozenset(with_commas)).items()
    }
    return some(results, **wanted)


def _number(text: str) -> int | float | str:
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text
