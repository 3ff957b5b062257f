"""Checks that a user's cluster runs the same code as this process, and sees the same input."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from ..cohort.read.files import find_files
from ..errors import InputError
from ..redaction import redact
from ..store.provenance import digest, versions

if TYPE_CHECKING:
    from distributed import Client

_THIS_MACHINE = ("127.0.0.1", "::1", "localhost")


class Preflight:
    def __init__(self, client: "Client", data: Any) -> None:
        self._client = client
        self._location = _absolute(os.fspath(data)) if isinstance(data, str | os.PathLike) else None
        # An input that is missing here too is for the reader to report.
        self._input = input_signature(self._location) if self._location else None

    def check_scheduler(self) -> None:
        """The scheduler unpickles the graphs, so it needs the packages as much as a worker does."""
        try:
            found = self._client.run_on_scheduler(versions)
        except Exception as error:
            found = error
        _refuse({"the scheduler": list(_version_faults(found))})

    def check_workers(self, addresses: list[str]) -> None:
        found = self._ask(addresses, versions)
        _refuse({f"worker {address}": list(_version_faults(found[address])) for address in found})
        if self._location and self._input:
            seen = self._ask(addresses, input_signature, self._location)
            _refuse({f"worker {address}": list(self._input_faults(seen[address])) for address in seen})

    def shares_folder(self, folder: Path) -> bool:
        """Say whether the cluster is confined to this machine, and its workers can write in a folder here."""
        answers = self._client.run(os.access, folder, os.W_OK, on_error="return")
        is_local = all(urlsplit(address).hostname in _THIS_MACHINE for address in answers)
        return is_local and bool(answers) and all(answer is True for answer in answers.values())

    def _ask(self, addresses: list[str], question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        answers = self._client.run(question, *arguments, workers=addresses, on_error="return")
        # A worker that has just died is a lost worker, not a faulty one.
        return {address: answer for address, answer in answers.items() if not _is_lost(answer)}

    def _input_faults(self, seen: Any) -> Iterator[str]:
        if seen != self._input:
            fault = "has another size or time" if isinstance(seen, str) else "cannot be read"
            yield redact(
                f"{self._location} {fault} there. Workers read the input themselves: put it on storage that "
                "they share with this machine, under the same path or URL, and give them its credentials."
            )


def input_signature(location: str) -> str | None:
    """The path, size and time of each of the input's files, as one hash; None if none can be seen."""
    try:
        return digest([(file.path, file.stamp) for file in find_files(location, None)])
    except (OSError, InputError):
        return None


def _absolute(location: str) -> str:
    """A worker has a working folder of its own."""
    return location if "://" in location else os.fspath(Path(location).expanduser().absolute())


def _is_lost(answer: Any) -> bool:
    return isinstance(answer, OSError)


def _version_faults(found: Any) -> Iterator[str]:
    if isinstance(found, BaseException):
        yield f"ivsurv {versions()['ivsurv']} cannot be imported ({found!r}). Install it there, and restart."
        return
    ours, theirs = _comparable(versions()), _comparable(found)
    if different := [
        f"{name} is {theirs.get(name)}, not {ours[name]}" for name in ours if theirs.get(name) != ours[name]
    ]:
        yield f"{'; '.join(different)}. Install the same versions as on this machine, and restart."


def _comparable(found: dict[str, str]) -> dict[str, str]:
    return found | {"python": found["python"].rpartition(".")[0]}


def _refuse(faults: dict[str, list[str]]) -> None:
    """Raise each fault once, however many workers share it."""
    places = defaultdict(list)
    for place, found in faults.items():
        for fault in found:
            places[fault].append(place)
    if places:
        raise InputError(
            *(
                f"On {first}{f' and {len(others)} more' if others else ''}: {fault}"
                for fault, (first, *others) in places.items()
            )
        )
