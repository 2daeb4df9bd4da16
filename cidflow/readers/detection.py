"""Detecting the format of a file, and reading its frames with that format's reader."""

import dataclasses
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import error_context
from cidflow.readers import unsupported
from cidflow.readers.compression import uncompressed_path
from cidflow.readers.formats import BINARY, FORMATS, TEXT, zarr
from cidflow.readers.frames import DataInOtherFileError, Format, Frame, InputFile

# The options that only some formats use.
_FORMAT_SPECIFIC_OPTIONS = ("key", "channel", "columns", "frame_column")


def read_frames(source: InputFile, *, is_only_file: bool = True) -> Iterator[Frame]:
    """Yield the frames of a file. Any fault of the file raises an InputError that names it.

    A file may belong to a set, such as an OME-TIFF set, in which another file holds the requested
    data. That is an error if `is_only_file` is true, and otherwise the file yields no frames.
    """
    with error_context(source.path), ExitStack() as stack:
        try:
            if source.options.format:
                format = get_format(source.options.format)
            else:
                format = _detect_format(source)
            source.reading.format = format.name
            warn_of_unused_options(source, format.takes, f'a file of the format "{format.name}"')
            if not format.streams:
                path = stack.enter_context(uncompressed_path(source.path))
                source = dataclasses.replace(source, path=path)
            frames = format.read(source)
            first = next(frames, None)
            if first is None:
                raise InputError("the file holds no frames")
            yield first
            del first  # Only one frame should be in memory at a time.
            yield from frames
        except DataInOtherFileError:
            if is_only_file:
                raise
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(getattr(error, "strerror", None) or str(error)) from None
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # The formats' libraries raise all kinds of errors for damage.
            raise InputError(f"cannot be read, and may be damaged ({error!r})") from error


def get_format(name: str) -> Format:
    """Return the format of this name, or raise InputError if there is none."""
    if name not in FORMATS:
        raise InputError(unknown_name_message("format", name, FORMATS))
    return FORMATS[name]


def warn_of_unused_options(source: InputFile, supported: tuple[str, ...], what: str) -> None:
    """Warn about each format-specific option that is set but is not in `supported`.

    `what` describes the input in the message, as in "an array".
    """
    for option in _FORMAT_SPECIFIC_OPTIONS:
        if getattr(source.options, option) is not None and option not in supported:
            source.warn(f"--{option.replace('_', '-')} has no effect on {what}")


def _detect_format(source: InputFile) -> Format:
    """Return the file's format. The content is tried first, because a suffix can mislead."""
    if zarr.is_zarr(source.path):
        return zarr.FORMAT
    if not source.path.is_file():
        raise InputError("not a file; a pipe cannot be read twice, and folders are not nested")
    if not source.start:
        raise InputError("the file is empty")

    for format in BINARY:
        if format.matches(source):
            return format
    unsupported.refuse_binary(source)
    for format in BINARY:
        if source.suffix in format.suffixes:
            return format

    unsupported.refuse_text(source)
    # The last of the text formats matches any text.
    return next(
        format for format in TEXT if source.suffix in format.suffixes or format.matches(source)
    )
