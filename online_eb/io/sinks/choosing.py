"""Picking a stream's outlet, and deciding whether it goes on or begins anew."""

from __future__ import annotations

import os
import threading
from pathlib import Path

from online_eb.atomic import StrPath, is_same_file
from online_eb.errors import InputError, StateError
from online_eb.io.kafka import Config, is_kafka
from online_eb.io.rejects import REJECTS
from online_eb.io.rows import Position
from online_eb.io.sinks.kafka import KafkaOutlet
from online_eb.io.sinks.outlets import LinesOutlet, Outlet, file_outlet
from online_eb.io.sources.base import Source


def outlet_for(
    output: StrPath | None, source: Source, state: Path, config: Config, stop: threading.Event
) -> Outlet:
    """The outlet that an address names, unless it would destroy or feed the stream's own input."""
    inputs = Path(getattr(source, "path", None) or os.devnull).resolve()
    if state.resolve() == inputs:
        raise InputError(f"the state needs a folder of its own, and {state} is the input")
    if output is None:
        return Outlet()
    if os.fspath(output) == "-":
        return LinesOutlet()
    if is_kafka(output):
        outlet = KafkaOutlet(str(output), config, stop.is_set)
        if outlet.name == source.identity["source"]:
            raise InputError(f"the output would be read as input: both are {outlet.name}")
        return outlet
    path = Path(output)
    target, own = path.resolve(), (state / REJECTS).resolve()
    if target in (inputs, own, *inputs.parents, *own.parents) or target.parent == inputs:
        raise InputError(f"writing {path} would overwrite the input or the state, or be read back")
    if is_same_file(path, inputs):
        raise InputError(f"writing {path} would overwrite the input, which it is a link to")
    return file_outlet(path)


def open_outlet(outlet: Outlet, position: Position | None, new_output: bool) -> bool:
    """Whether the output goes on from the position."""
    if position and not outlet.can_resume(position):
        if not new_output:
            same = position["output"] == outlet.name
            problem = "has since been changed or removed" if same else f"is not {outlet.name}"
            raise StateError(
                f"this state's output goes to {position['output']}, which {problem}. Resume with "
                "that output as it was, or pass --new-output to start another from here"
            )
        position = None
    outlet.open(position)
    return position is not None
