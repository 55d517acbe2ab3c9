"""Say, through the logger `jaxset`, when a search starts to compile, and list the searches."""

import contextlib
import contextvars
import functools
import logging
from collections.abc import Iterator

import jax

LOGGER = logging.getLogger("jaxset")
_level = contextvars.ContextVar("level", default=logging.INFO)  # JAX's users expect to compile
_names = contextvars.ContextVar[list[str] | None]("names", default=None)


@contextlib.contextmanager
def as_warnings() -> Iterator[None]:
    """Python shows warnings even if a program has not set up its logging."""
    token = _level.set(logging.WARNING)
    try:
        yield
    finally:
        _level.reset(token)


@contextlib.contextmanager
def listing() -> Iterator[list[str]]:
    """A list that gets the name of each search that is lowered."""
    names: list[str] = []
    token = _names.set(names)
    try:
        yield names
    finally:
        _names.reset(token)


def uses(*searches: str) -> None:
    if (names := _names.get()) is not None:
        names.extend(searches)


def has_a_cache() -> bool:
    return bool(jax.config.values["jax_compilation_cache_dir"])


@functools.cache
def _advise_once(level: int) -> None:
    LOGGER.log(
        level,
        "To keep compiled code between runs, set the environment variable "
        "JAX_COMPILATION_CACHE_DIR to a folder.",
    )


def compiling() -> None:
    if _names.get() is not None:
        return
    level = _level.get()
    LOGGER.log(level, "jaxset is compiling for a new shape. That can take some seconds.")
    if LOGGER.isEnabledFor(level) and not has_a_cache():
        _advise_once(level)
