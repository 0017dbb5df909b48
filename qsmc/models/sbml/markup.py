"""Reduces an SBML file to what can bear on the dynamics, so that no error in the rest stops it."""

import re
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from qsmc.errors import InputError

MAX_XML_DEPTH = 200

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_WITHOUT_DYNAMICS = ("layout", "render", "groups", "annot", "req")
_WITH_DYNAMICS = ("comp", "multi", "qual", "spatial", "distrib", "arrays", "dyn")
_IGNORED_ELEMENTS = ("notes", "annotation", "annotation-xml", "listOfUnitDefinitions")
_IGNORED_ATTRIBUTES = re.compile(r"metaid|sboTerm|(.*:)?units|\w+Units(?<!OnlySubstanceUnits)")


def core_markup(text: str) -> str:
    """The XML without notes, annotations, units and packages, each element on its own line still.

    Refuses packages that carry dynamics, and nesting too deep for libSBML, which has no limit.
    """
    try:
        return _Filter().run(text)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}") from None


class _Filter:
    def __init__(self) -> None:
        self._parser = expat.ParserCreate()
        self._output: list[str] = []
        self._line = 1
        self._scopes: list[dict[str, str | None]] = [{}]
        """For each open element that is kept, the package that each prefix stands for."""
        self._skipped = 0
        """How many elements that are left out are open."""
        self._optional: set[str] = set()

    def run(self, text: str) -> str:
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, _refuse_doctype
        parser.Parse(text, True)
        return "".join(self._output)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if self._skipped:
            self._skipped += 1
            return
        prefix, _, name = tag.rpartition(":")
        if len(self._scopes) == 1 and name != "sbml":
            raise InputError(f"this is XML, but it begins with <{tag[:40]}> and not <sbml>")
        if len(self._scopes) > MAX_XML_DEPTH:
            raise InputError(f"the XML may be nested {MAX_XML_DEPTH} deep at most")
        packages = self._scopes[-1] | {
            key[6:]: _package(uri) for key, uri in attributes.items() if key.startswith("xmlns")
        }
        if name in _IGNORED_ELEMENTS or self._is_ignored(packages.get(prefix)):
            self._skipped = 1
            return
        self._scopes.append(packages)
        kept = "".join(
            f" {key}={quoteattr(value)}"
            for key, value in attributes.items()
            if self._keeps(key, value)
        )
        breaks = max(self._parser.CurrentLineNumber - self._line, 0)
        self._write(f"<{tag}{kept}" + "\n" * breaks + ">")

    def _keeps(self, key: str, value: str) -> bool:
        if key.startswith("xmlns"):
            return _package(value) is None
        prefix, _, name = key.rpartition(":")
        package = self._scopes[-1].get(prefix) if prefix else None
        if package and name == "required":
            if value.strip() in ("false", "0"):
                self._optional.add(package)
            elif package not in _WITHOUT_DYNAMICS:
                raise _unsupported(package)
            return False
        return not (self._is_ignored(package) or _IGNORED_ATTRIBUTES.fullmatch(key))

    def _is_ignored(self, package: str | None) -> bool:
        """Whether markup belongs to a package, which must then be one that can be ignored."""
        if package in _WITH_DYNAMICS or package not in (None, *_WITHOUT_DYNAMICS, *self._optional):
            raise _unsupported(str(package))
        return package is not None

    def _end(self, tag: str) -> None:
        if self._skipped:
            self._skipped -= 1
        else:
            self._scopes.pop()
            self._write(f"</{tag}>")

    def _text(self, text: str) -> None:
        if not self._skipped:
            self._write(escape(text))

    def _write(self, text: str) -> None:
        self._output.append(text)
        self._line += text.count("\n")


def _package(uri: str) -> str | None:
    """The package that a namespace belongs to. The mathematics of version 2 counts as core."""
    if uri.startswith("http://projects.eml.org/bcb/sbml/"):  # layout and render, in level 2
        return "layout"
    match = _PACKAGE.fullmatch(uri)
    return match[1] if match and match[1] != "l3v2extendedmath" else None


def _unsupported(package: str) -> InputError:
    return InputError(f"the SBML package {package} is not supported")


def _refuse_doctype(*_: object) -> None:
    raise InputError("an SBML file may not have a DOCTYPE")
