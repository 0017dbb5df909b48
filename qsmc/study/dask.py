"""Tasks on a Dask cluster.

A turn carries its replica's state with it, so the scheduler can repeat it on another worker if one
is lost. Workers write no files: the states come back to the one process that holds the claim.
"""

import logging
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import qsmc
from qsmc.errors import InputError, QsmcError
from qsmc.models.base import Model

try:
    import distributed
except ImportError:
    raise InputError("running on Dask needs the package distributed, in the extra dask") from None

log = logging.getLogger("qsmc")

POLL_SECONDS = 0.3
CONNECT_SECONDS = 10


class RemoteFlag:
    """A Dask event that a worker asks about at most every `POLL_SECONDS`."""

    def __init__(self, name: str, client: Any = None) -> None:
        self._name, self._client = name, client
        self._asked = -POLL_SECONDS
        self._set = False

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFlag, (self._name,)

    def set(self) -> None:
        self._set = True
        threading.Thread(target=self._announce, daemon=True).start()  # the scheduler may hang

    def is_set(self) -> bool:
        if not self._set and time.monotonic() - self._asked >= POLL_SECONDS:
            self._set, self._asked = self._event().is_set(), time.monotonic()
        return self._set

    def _announce(self) -> None:
        with suppress(Exception):  # a lost scheduler shows in the tasks
            self._event().set()

    def _event(self) -> Any:
        return distributed.Event(self._name, client=self._client)


class Dask:
    """A runner on a client, which is closed at the end only if it was made here from an address."""

    remote = True
    patience = 0.9

    def __init__(self, client: Any) -> None:
        self._owned = isinstance(client, str)
        self._client = _connect(client) if self._owned else client
        if not isinstance(self._client, distributed.Client):
            raise InputError(f"client must be a Dask client or an address, not {client!r}")
        prefix = secrets.token_hex(6)
        self._names = (f"qsmc-{prefix}{number:06x}" for number in count())
        self._futures: set[Any] = set()
        self._counted = time.monotonic()
        with self._reaching():
            self._threads = sum(self._client.nthreads().values())
        if self._threads == 0:
            log.info("the Dask cluster has no workers yet; waiting for them")

    def workers(self) -> int:
        if time.monotonic() - self._counted > 2:
            with self._reaching(), suppress(TimeoutError):  # a slow answer must not delay a stop
                self._threads = sum(self._client.nthreads(callback_timeout=0.2).values())
            self._counted = time.monotonic()
        return self._threads

    def flag(self) -> RemoteFlag:
        return RemoteFlag(next(self._names), self._client)

    def share(self, model: Model) -> Any:
        # Unlike scattered data, the result of a task is made again when its worker is lost.
        return self._submit(partial(_arrived, model, qsmc.__version__))

    def submit(self, task: Callable[[Model], Any], model: Any, done: Callable[[Any], None]) -> None:
        future = self._submit(partial(_guarded, task), model)
        self._futures.add(future)
        future.add_done_callback(partial(self._report, done))

    def close(self) -> None:
        self._futures.clear()  # Dask forgets a task once its future is released
        if self._owned:
            with suppress(Exception):
                self._client.close(timeout=0.2)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._reaching(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=next(self._names))

    def _report(self, done: Callable[[Any], None], future: Any) -> None:
        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = QsmcError("its Dask workers died again and again; do they have the memory?")
        except CancelledError:
            outcome = _lost()
        except Exception as error:
            reason = " ".join(str(error).split())[:200]
            outcome = QsmcError(f"a Dask worker failed ({reason}); is qsmc installed there?")
        self._futures.discard(future)
        future.release()
        done(outcome)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        if self._client.status != "running":
            raise _lost()
        try:
            yield
        except (OSError, distributed.client.ClosedClientError):
            raise _lost() from None


def _connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot reach a Dask scheduler at {address}: {reason}") from None


def _lost() -> QsmcError:
    return QsmcError("lost the connection to the Dask scheduler")


def _arrived(model: Model, version: str) -> Model:
    if version != qsmc.__version__:
        raise QsmcError(f"it has qsmc {qsmc.__version__}, not {version}")
    return model


def _guarded(task: Callable[[Model], Any], model: Model) -> Any:
    """The task's own errors travel as values, which tells them from the cluster's."""
    try:
        return task(model)
    except Exception as error:
        return error
