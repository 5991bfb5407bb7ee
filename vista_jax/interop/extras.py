"""The error for a missing optional dependency."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(feature: str, extra: str) -> Iterator[None]:
    """Turns a failed import into an error that names the extra to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{feature} needs the extra vista-jax[{extra}] ({error}). "
            f'In a clone of the repository, run: pip install ".[{extra}]"'
        ) from error
