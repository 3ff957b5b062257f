"""Which errors of a disk or a store are worth another try, and botocore's errors as `OSError`s."""

import errno
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from ..errors import ServiceError
from ..redaction import redact

T = TypeVar("T")

RETRY_DELAYS = (0.5, 2.0, 8.0)
_LASTING_ERRORS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = (errno.EACCES, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG)


class StorageError(OSError, ServiceError):
    """A disk or a store failed. Made from an `errno` code and a message, which holds nothing from a file."""

    def __str__(self) -> str:
        return str(self.strerror)


def is_transient(error: BaseException) -> bool:
    """Whether the same read or write may succeed in a moment."""
    return (
        isinstance(error, OSError)
        and not isinstance(error, _LASTING_ERRORS)
        and error.errno not in _LASTING_CODES
    )


def in_plain_words(error: BaseException) -> BaseException:
    """s3fs translates what S3 answers, and lets through botocore's errors from before any answer."""
    # Whoever has such an error has imported the module, which is not one of our dependencies.
    botocore = sys.modules.get("botocore.exceptions")
    if botocore is None or not isinstance(error, botocore.BotoCoreError):
        return error
    reason = redact(" ".join(str(error).split()))
    passing = (botocore.ConnectionError, botocore.HTTPClientError, botocore.IncompleteReadError)
    if isinstance(error, passing) and not isinstance(error, botocore.SSLError):
        return StorageError(errno.EHOSTUNREACH, f"S3 does not answer. {reason}")
    return StorageError(errno.EACCES, f"S3 cannot be used with these credentials and settings. {reason}")


def retrying(action: Callable[[], T]) -> T:
    delays = iter(RETRY_DELAYS)
    while True:
        try:
            return action()
        except Exception as caught:
            error = in_plain_words(caught)
            if not is_transient(error) or (delay := next(delays, None)) is None:
                if error is caught:
                    raise
                raise error from None
        time.sleep(delay)
