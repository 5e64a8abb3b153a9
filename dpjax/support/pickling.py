"""Sending users' objects to another process. What cannot go stops the run, and is never left behind."""

import pickle
from typing import Any

from dpjax.errors import InputError


def packed(value: Any, what: str) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except InputError:
        raise
    except Exception as error:  # users' objects may hold anything, and pickling may fail in any way
        raise InputError(
            f"{what} cannot be pickled for another process ({type(error).__name__}: {error}). Define it at the top "
            "level of a module, with no open file, lock or connection among its members. Or use workers=1."
        ) from error


def unpacked(pickled: bytes, what: str) -> Any:
    try:
        return pickle.loads(pickled)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{what} cannot be restored in another process ({type(error).__name__}: {error}). "
            "Install its module there too, or use workers=1."
        ) from error
