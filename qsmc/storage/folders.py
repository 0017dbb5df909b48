"""The files that make up one run: the output, its previous checkpoint and its shards."""

import logging
import re
import time
from contextlib import suppress
from pathlib import Path

from qsmc.errors import Damaged, InputError, QsmcError
from qsmc.storage.disk import beside, cannot_write, create_once
from qsmc.storage.snapshot import Snapshot

log = logging.getLogger("qsmc")

_SHARD_FILE = re.compile(r"(\d+)-of-(\d+)\.h5(\.claim)?")


def shard_folder(output: Path) -> Path:
    """Where the shards of `output` live until they are merged."""
    return beside(output, "shards")


def shard_path(output: Path, shard: tuple[int, int]) -> Path:
    """The file that shard I of N writes."""
    return shard_folder(output) / "{}-of-{}.h5".format(*shard)


def shard_paths(output: Path) -> list[Path]:
    """The shards that are written or claimed."""
    try:
        names = [path.name for path in shard_folder(output).iterdir()]
    except OSError:
        return []
    found = {(int(m[2]), int(m[1])) for name in names if (m := _SHARD_FILE.fullmatch(name))}
    return [shard_path(output, (index, count)) for count, index in sorted(found)]


def open_latest(path: Path) -> Snapshot:
    """The file, or the checkpoint before it if the file is damaged."""
    try:
        return Snapshot(path)
    except Damaged as damage:
        try:
            previous = Snapshot(beside(path, "previous"))
        except InputError:
            raise Damaged(f"{damage}, and there is no earlier checkpoint beside it") from None
        log.warning("%s; using the checkpoint before it, %s", damage, previous.path)
        return previous


def open_run(output: Path) -> dict[Path, Snapshot]:
    """Whichever there are of `output` and its shards. A shard that is beyond help is left out."""
    shards = shard_paths(output)
    _allow_open_files(len(shards) + 256)
    found = {}
    for path in shards:
        try:
            found[path] = open_latest(path)
        except Damaged as damage:
            log.warning("%s; its work must be done again", damage)
        except InputError:
            if path.exists():
                raise
    # A merge writes the output before it removes the shards, so reading in this order misses none.
    if output.exists():
        found[output] = open_latest(output)
    return found


def agreed_seed(output: Path, proposal: int) -> int:
    """The seed that the first of the shards proposed."""
    path = shard_folder(output) / "seed"
    try:
        create_once(path, f"{proposal}\n")
        for _ in range(50):  # without hard links, the file appears before its text
            if (text := path.read_text()).endswith("\n") and text.strip().isdecimal():
                return int(text)
            time.sleep(0.1)
    except OSError as error:
        raise cannot_write(path, error) from None
    raise QsmcError(f"{path} does not hold a seed; remove it, or set a seed in the run file")


def remove_shards(output: Path, shards: list[Path]) -> None:
    """Remove shards with all that they left beside them, and the folder after the last."""
    folder = shard_folder(output)
    with suppress(OSError):
        names = {shard.name for shard in shards}
        for path in list(folder.iterdir()):
            if "".join(path.name.partition(".h5")[:2]) in names:
                path.unlink(missing_ok=True)
        if not shard_paths(output):
            (folder / "seed").unlink(missing_ok=True)
            folder.rmdir()


def _allow_open_files(count: int) -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
