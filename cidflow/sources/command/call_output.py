"""Reading the output file of a call, whose last frame is the snapshot.

A program's schema is not known until it has written a frame. The first task to read one proposes a
schema in the store, and all the other tasks of that label adopt it.
"""

import collections
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from cidflow.core.errors import CidflowError, InputError
from cidflow.readers.frames import Frame
from cidflow.readers.series import QuantizedFrame, Series
from cidflow.sources.command.call import Call
from cidflow.sources.command.program import NEW_LABEL_ADVICE, Program
from cidflow.sources.frames import schema_of, snapshot_arrays, warn_if_bin_size_differs
from cidflow.sources.slice_context import NewSnapshot, SliceContext
from cidflow.store.format.layout import schema_folder
from cidflow.store.format.model_entry import SnapshotSchema
from cidflow.store.segments import propose_once, read_proposal


class OutputSnapshot(NamedTuple):
    """The snapshot in a call's output."""

    snapshot: NewSnapshot
    frame_time: float | None
    """The time that the frame states, by the program's own clock, if it states one."""


def read_snapshot(
    program: Program, context: SliceContext, call: Call, output: Path, moment: float
) -> OutputSnapshot:
    """Read the last frame of a call's output as the run's snapshot at time `moment`."""

    def without_folder(message: str) -> str:
        return message.replace(f"{call.folder}/", "")

    def warn(message: str) -> None:
        context.warn(without_folder(message))

    try:
        quantized, schema = _quantize_with_shared_schema(program, context, output, warn)
        arrays = snapshot_arrays(quantized, schema)
    except InputError as error:
        problem = f"wrote an output that cannot be used: {without_folder(str(error))}"
        raise call.failure(problem) from None
    warn_if_bin_size_differs(quantized, program.read, context.warn)

    is_already_stored = context.snapshots.path(context.index(moment), "grid").exists()
    if is_already_stored and context.files.segments.last() is None:
        raise CidflowError(
            f"this run has snapshots, but its restart files are gone; {NEW_LABEL_ADVICE}"
        )
    return OutputSnapshot(context.new_snapshot(moment, arrays), _stated_time(quantized.frame))


def read_setup_time(output: Path, options: dict[str, Any]) -> float | None:
    """Return the time that the first call's output states, if any.

    This is for a sweep that does not request time 0, so the output need not be readable.
    """
    try:
        series = Series(output, options, warn=lambda message: None, whole=True)
        last_frames = collections.deque(series.read(series.paths[-1]), maxlen=1)
    except InputError:
        return None
    return _stated_time(last_frames[0]) if last_frames else None


def load_schema(context: SliceContext) -> SnapshotSchema | None:
    """Return the label's schema, or None if no task has proposed one yet.

    If the driver does not know the schema, it is also put into the slice's output.
    """
    if context.files.schema is not None:
        return context.files.schema
    table = read_proposal(schema_folder(context.files.source_folder))
    if table:
        context.output.schema = SnapshotSchema.from_table(table)
    return context.output.schema


def _quantize_with_shared_schema(
    program: Program, context: SliceContext, output: Path, warn: Callable[[str], None]
) -> tuple[QuantizedFrame, SnapshotSchema]:
    """Return the output's last frame, quantized by the label's schema, and that schema."""
    schema = load_schema(context)
    if schema is None:
        quantized = _quantize_last_frame(output, program.read, warn)
        if quantized.choice.fitted:
            raise InputError(
                f"give {quantized.choice.fitted} under read, to quantize all runs alike"
            )
        proposal = schema_of(quantized, program.read, positions=program.positions)
        accepted = propose_once(schema_folder(context.files.source_folder), proposal.to_table())
        schema = SnapshotSchema.from_table(accepted)
        context.output.schema = schema
        if schema == proposal:
            return quantized, schema
    return _quantize_last_frame(output, schema.options, warn), schema


def _quantize_last_frame(
    output: Path, options: dict[str, Any], warn: Callable[[str], None]
) -> QuantizedFrame:
    series = Series(output, options, warn=warn, whole=True)
    path = series.paths[-1]
    [(index, frame)] = collections.deque(enumerate(series.read(path)), maxlen=1)
    quantized = series.quantize(path, index, frame)
    series.conclude()
    return quantized


def _stated_time(frame: Frame) -> float | None:
    return frame.time if math.isfinite(frame.time) else None
