"""Which format a file has, and reading it in that."""

import dataclasses
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import error_context
from cidflow.readers import unsupported
from cidflow.readers.compression import plain_copy
from cidflow.readers.formats import BINARY, FORMATS, TEXT, zarr
from cidflow.readers.frames import Elsewhere, Format, Frame, InputFile

_OWN_OPTIONS = ("key", "channel", "columns", "frame_column")


def read_frames(source: InputFile, *, alone: bool = True) -> Iterator[Frame]:
    """A file's frames. Whatever is wrong with it is an InputError that names it.

    Unless it is `alone`, it may be a part of a set that has nothing to give.
    """
    with error_context(source.path), ExitStack() as stack:
        try:
            format = (
                format_named(source.options.format) if source.options.format else _detect(source)
            )
            source.reading.format = format.name
            warn_of_idle_options(source, format.takes, f'a file of the format "{format.name}"')
            if not format.streams:
                path = stack.enter_context(plain_copy(source.path))
                source = dataclasses.replace(source, path=path)
            frames = format.read(source)
            if (first := next(frames, None)) is None:
                raise InputError("the file holds no frames")
            yield first
            del first
            yield from frames
        except Elsewhere:
            if alone:
                raise
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(getattr(error, "strerror", None) or str(error)) from None
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # The formats' libraries meet damage with errors of any kind.
            raise InputError(f"cannot be read, and may be damaged ({error!r})") from error


def format_named(name: str) -> Format:
    if name not in FORMATS:
        raise InputError(unknown_name_message("format", name, FORMATS))
    return FORMATS[name]


def warn_of_idle_options(source: InputFile, takes: tuple[str, ...], what: str) -> None:
    for option in _OWN_OPTIONS:
        if getattr(source.options, option) is not None and option not in takes:
            source.warn(f"--{option.replace('_', '-')} has no effect on {what}")


def _detect(source: InputFile) -> Format:
    """By the content first, since names lie."""
    if zarr.is_zarr(source.path):
        return zarr.FORMAT
    if not source.path.is_file():
        raise InputError("not a file; a pipe cannot be read twice, and folders are not nested")
    if not source.start:
        raise InputError("the file is empty")
    if found := next((format for format in BINARY if format.matches(source)), None):
        return found
    unsupported.refuse_binary(source)
    if found := next((format for format in BINARY if source.suffix in format.suffixes), None):
        return found
    unsupported.refuse_text(source)
    return next(f for f in TEXT if source.suffix in f.suffixes or f.matches(source))
