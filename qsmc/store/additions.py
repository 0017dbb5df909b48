"""What a user has added to a result file with another program. Each new version gets it too."""

import io
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import h5py

from qsmc.store.contents import FORMATS
from qsmc.store.groups import is_own, link_name, true_name

DISPLACED = "displaced"
"""The group for additions whose place is gone, as are the estimates of a point that goes on."""

_ATTRIBUTES = {0: {"kind", *FORMATS, "versions"}, 2: {"model", "parameters", "method"}}
"""Those that qsmc gives the root and a point, by their depth."""
_OF_HISTOGRAMS = {"width", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


class Additions:
    """Copies in memory, in a group for each path that has some."""

    def __init__(self) -> None:
        self._file = h5py.File(io.BytesIO(), "w")

    def __len__(self) -> int:
        return len(self._file)

    def collect(self, file: h5py.File, groups: Mapping[str, str], records: Collection[str]) -> None:
        """Take those of a file. `groups` has today's key for the group of each point."""
        own = {"points": groups, "models": records}
        for path, holder, names in _holders(file, [], own):
            if path[:1] == ["points"] and path[1:]:
                path = ["points", groups[path[1]], *path[2:]]
            attributes = set(holder.attrs) - _ATTRIBUTES.get(len(path), _OF_HISTOGRAMS)
            if names or attributes:
                kept = self._file.require_group(link_name("/".join(["root", *path])))
                _copy(holder, kept, names, attributes)
        for name in file.get(DISPLACED, ()):
            holder = file[DISPLACED][name]
            _copy(holder, self._file.require_group(name), list(holder), list(holder.attrs))

    def restore(self, file: h5py.File) -> None:
        for name in self._file:
            holder, path = self._file[name], true_name(name).removeprefix("root") or "/"
            place = file[path] if path in file else file.require_group(f"{DISPLACED}/{name}")
            _copy(holder, place, list(holder), list(holder.attrs))


def _holders(
    item: Any, path: list[str], own: Mapping[str, Collection[str]]
) -> Iterator[tuple[list[str], Any, list[str]]]:
    """Each of qsmc's groups and datasets, with the names of its members that are not qsmc's."""
    names = list(item) if isinstance(item, h5py.Group) else []
    listed = own.get("/".join(path))
    ours = [x for x in names if (is_own(item, x) if listed is None else x in listed)]
    yield path, item, [x for x in sorted(set(names).difference(ours)) if path or x != DISPLACED]
    for name in ours:
        yield from _holders(item[name], [*path, name], own)


def _copy(source: Any, target: Any, names: Collection[str], attributes: Collection[str]) -> None:
    for name in names:
        target.pop(name, None)
        if isinstance(link := source.get(name, getlink=True), h5py.HardLink):
            source.copy(name, target, expand_refs=True)
        else:
            target[name] = link
    for name in attributes:
        target.attrs.create(name, source.attrs[name], dtype=source.attrs.get_id(name).dtype.base)
