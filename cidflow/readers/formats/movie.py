"""Movies in MP4, QuickTime, AVI and Matroska containers, decoded by FFmpeg through PyAV.

A container holds one or more streams of compressed packets. Each image of the main video stream is
a frame, rotated as the file says, with its time in seconds.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.thresholding import brightness, check_two_dimensional, indexed_picture_values

_SIGNATURE = re.compile(
    rb"""
      .{4}                              # MP4 and QuickTime: the size and type of the first box,
      ( ftyp (?!hei|mif1|avi[fs])       # except for HEIF and AVIF, which are still images
      | moov | mdat | wide )
    | RIFF .{4} AVI[ ]                  # AVI
    | \x1a\x45\xdf\xa3                  # Matroska
    """,
    re.DOTALL | re.VERBOSE,
)
# The ID of Matroska's Segment element, which holds all the data, and its length in seven bytes.
_MATROSKA_SEGMENT = re.compile(rb"\x18\x53\x80\x67\x01(.{7})", re.DOTALL)
_MATROSKA_HEADER_BYTES = 64
# A writer that does not know the length sets all of its bits, which gives a value above this.
_MATROSKA_UNKNOWN_LENGTH = 2**55

# Other containers, such as playlists, could make FFmpeg open further files.
_ALLOWED_CONTAINERS = "mov,avi,matroska"


def matches(source: InputFile) -> bool:
    """Return whether the file starts like a movie, and is not text that happens to do so."""
    return bool(_SIGNATURE.match(source.start)) and b"\0" in source.start


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the frames of a movie, up to the first one that is damaged."""
    check_two_dimensional(source)
    av = import_optional("av")
    with source.path.open("rb") as file:
        try:
            container = av.open(file, options={"format_whitelist": _ALLOWED_CONTAINERS})
        except av.FFmpegError as error:
            raise InputError(f"this movie is cut short or damaged: {error.strerror}") from None
        with container:
            stream = _choose_stream(source, container)
            frame_count = 0
            try:
                for frame in _decode_frames(source, container, stream):
                    values, description = _pixel_values(source, frame)
                    source.describe([description, stream.codec_context.name])
                    time = math.nan if frame.time is None else frame.time
                    quarter_turns = round(frame.rotation / 90)
                    yield Lattice(np.rot90(values, quarter_turns), grey=True, time=time)
                    frame_count += 1
            except (av.FFmpegError, EOFError):
                source.report_truncation(frame_count)


def _choose_stream(source: InputFile, container: Any) -> Any:
    """Return the video stream that FFmpeg considers the main one."""
    if not container.streams.video:
        raise InputError("the file has no video")
    stream = container.streams.best("video")
    if len(container.streams.video) > 1:
        source.warn(f"it has several videos, and number {stream.index} is taken")
    return stream


def _decode_frames(source: InputFile, container: Any, stream: Any) -> Iterator[Any]:
    """Yield the intact frames of a stream, and raise EOFError at any damage or truncation.

    Left to itself, a decoder would fill in the missing part of a frame.
    """
    packet_count = 0
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise EOFError
        if packet.size:  # An empty packet only flushes the decoder.
            packet_count += 1
        for frame in packet.decode():
            if frame.is_corrupt:
                raise EOFError
            yield frame
    if _is_truncated(source, container, lacks_frames=packet_count < stream.frames):
        raise EOFError


def _is_truncated(source: InputFile, container: Any, *, lacks_frames: bool) -> bool:
    """Return whether a file holds less than its header declares.

    `lacks_frames` says whether it had fewer packets than its declared number of frames.
    """
    file_size = source.path.stat().st_size
    if lacks_frames:
        if container.format.name != "avi":
            return True
        # AVI counts dropped frames too, so its declared length must confirm the truncation.
        if int.from_bytes(source.start[4:8], "little") > file_size:
            return True
    # Matroska declares only its length.
    segment = _MATROSKA_SEGMENT.search(source.start[:_MATROSKA_HEADER_BYTES])
    if segment is None:
        return False
    declared_size = segment.end() + int.from_bytes(segment[1], "big")
    return file_size < declared_size < _MATROSKA_UNKNOWN_LENGTH


def _pixel_values(source: InputFile, frame: Any) -> tuple[Array, str]:
    """Return a value for each pixel, at the stored depth, and a description of those values."""
    pixel_format = frame.format
    if pixel_format.name == "pal8":
        indices, argb_palette = frame.to_ndarray()
        return indexed_picture_values(source, indices, argb_palette[:, 1:])
    if pixel_format.name.startswith("gray"):
        return brightness(source, frame.to_ndarray())
    bits = max(component.bits for component in pixel_format.components)
    if bits > 8:  # The conversion stretches the values to 16 bits, which the shift undoes.
        return brightness(source, frame.to_ndarray(format="rgb48le") >> (16 - bits))
    return brightness(source, frame.to_ndarray(format="rgb24"))


FORMAT = Format(
    name="movie",
    read=read,
    matches=matches,
    suffixes=(".mp4", ".m4v", ".avi", ".mov", ".mkv"),
    takes=("channel",),
)
