"""Movies, through PyAV. A frame's time is in seconds."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.thresholding import brightness, check_flat, under_table

_START = re.compile(
    rb".{4}(ftyp(?!hei|mif1|avi[fs])|moov|mdat|wide)|RIFF.{4}AVI |\x1a\x45\xdf\xa3", re.DOTALL
)
_SEGMENT = re.compile(rb"\x18\x53\x80\x67\x01(.{7})", re.DOTALL)
_CONTAINERS = "mov,avi,matroska"  # Others, such as playlists, could make FFmpeg open more files.


def matches(source: InputFile) -> bool:
    return bool(_START.match(source.start)) and b"\0" in source.start


def read(source: InputFile) -> Iterator[Lattice]:
    check_flat(source)
    av, count = import_optional("av"), 0
    with source.path.open("rb") as file:
        try:
            container = av.open(file, options={"format_whitelist": _CONTAINERS})
        except av.FFmpegError as error:
            raise InputError(f"this movie is cut short or damaged: {error.strerror}") from None
        with container:
            if not container.streams.video:
                raise InputError("the file has no video")
            stream = container.streams.best("video")
            if len(container.streams.video) > 1:
                source.warn(f"it has several videos, and number {stream.index} is taken")
            try:
                for frame in _decoded(source, container, stream):
                    values, what = _values(source, frame)
                    source.describe([what, stream.codec_context.name])
                    time = math.nan if frame.time is None else frame.time
                    yield Lattice(np.rot90(values, round(frame.rotation / 90)), True, time)
                    count += 1
            except (av.FFmpegError, EOFError):
                source.cut_short(count)


def _decoded(source: InputFile, container: Any, stream: Any) -> Iterator[Any]:
    """A decoder would patch up a frame that it has only a part of."""
    packets = 0
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise EOFError
        packets += bool(packet.size)
        for frame in packet.decode():
            if frame.is_corrupt:
                raise EOFError
            yield frame
    # An AVI file counts the frames that were dropped too, but it also notes its own length.
    short = int.from_bytes(source.start[4:8], "little") > source.path.stat().st_size
    if packets < stream.frames and (short or container.format.name != "avi"):
        raise EOFError
    if segment := _SEGMENT.search(source.start[:64]):  # Matroska notes only its length.
        end = segment.end() + int.from_bytes(segment[1])
        if source.path.stat().st_size < end < 2**55:
            raise EOFError


def _values(source: InputFile, frame: Any) -> tuple[Array, str]:
    kind = frame.format
    if kind.name == "pal8":
        indices, table = frame.to_ndarray()
        return under_table(source, indices, table[:, 1:])
    if kind.name.startswith("gray"):
        return brightness(source, frame.to_ndarray())
    bits = max(component.bits for component in kind.components)
    if bits > 8:
        return brightness(source, frame.to_ndarray(format="rgb48le") >> (16 - bits))
    return brightness(source, frame.to_ndarray(format="rgb24"))


FORMAT = Format("movie", read, matches, (".mp4", ".m4v", ".avi", ".mov", ".mkv"), ("channel",))
