"""Picking a stream's sink, and deciding whether it goes on or begins anew."""

from __future__ import annotations

import os
import threading
from pathlib import Path

from online_eb.errors import InputError, StateError
from online_eb.io.kafka import is_kafka
from online_eb.io.kafka.settings import Config
from online_eb.io.kafka.topic import Topic
from online_eb.io.rejects import REJECTS
from online_eb.io.rows import Position
from online_eb.io.sinks.formats import TableFormat, format_of
from online_eb.io.sinks.kafka import KafkaSink
from online_eb.io.sinks.parts import PartsSink
from online_eb.io.sinks.streams import FileSink, LinesSink, Sink
from online_eb.io.sources.base import Source
from online_eb.io.sources.kafka import KafkaSource
from online_eb.messages import option
from online_eb.storage.atomic import StrPath, is_same_file
from online_eb.storage.stores import local


def sink_for(
    output: StrPath | None, source: Source, state: Path, config: Config, stop: threading.Event
) -> Sink:
    """The sink that an address names, unless it would destroy or feed the stream's own input."""
    source_path = getattr(source, "path", None)
    inputs = (source_path if isinstance(source_path, Path) else Path(os.devnull)).resolve()
    if state.resolve() == inputs:
        raise InputError(f"the state needs a folder of its own, and {state} is the input")
    if output is None:
        return Sink()
    if os.fspath(output) == "-":
        return LinesSink()
    if is_kafka(output):
        topic = Topic(str(output), config, "WRITE")
        if isinstance(source, KafkaSource) and source.topic.is_same(topic):
            raise InputError(f"the output would be read as input: both are the topic {topic.name}")
        return KafkaSink(topic, source.replays, stop.is_set)
    path = local(output, "a stream's output file")
    target = path.resolve()
    own = (state / REJECTS).resolve()
    if target in (inputs, own, *inputs.parents, *own.parents) or target.parent == inputs:
        raise InputError(f"writing {path} would overwrite the input or the state, or be read back")
    if is_same_file(path, inputs):
        raise InputError(f"writing {path} would overwrite the input, which it is a link to")
    output_format = format_of(path)
    if isinstance(output_format, TableFormat):
        return PartsSink(path, output_format)
    return FileSink(path, output_format)


def open_sink(sink: Sink, position: Position | None, new_output: bool) -> bool:
    """Whether the output goes on from the position."""
    if position and not sink.can_resume(position):
        if not new_output:
            same = position["output"] == sink.name
            problem = "has since been changed or removed" if same else f"is not {sink.name}"
            raise StateError(
                f"this state's output goes to {position['output']}, which {problem}. Resume with "
                f"that output as it was, or pass {option('new_output', True)} to start another "
                "from here"
            )
        position = None
    sink.open(position)
    return position is not None
