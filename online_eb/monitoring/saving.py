"""The parts of a monitor's file that are more than plain data, and its older pickles."""

from __future__ import annotations

import dataclasses
from typing import Any

from online_eb.batch import NPMLE, BetaBinomial, DirichletProcessEB, GammaPoisson
from online_eb.errors import InputError
from online_eb.monitoring.references import Reference
from online_eb.records.builder import SnapshotBuilder
from online_eb.records.labels import group_label
from online_eb.records.records import Record, Records

_REFERENCES = {cls.__name__: cls for cls in (DirichletProcessEB, NPMLE, GammaPoisson, BetaBinomial)}


def can_save(reference: Reference | None) -> bool:
    """Whether a file can hold a reference. It holds no code, so it must be one of ours."""
    return reference is None or type(reference) in _REFERENCES.values()


def reference_state(reference: Any) -> dict[str, Any] | None:
    """A reference's kind and parameters."""
    if not can_save(reference):
        raise InputError(f"only these references can be saved: {', '.join(_REFERENCES)}")
    if reference is None:
        return None
    params = reference._get_params()  # noqa: SLF001 (River's protocol has no public name for it)
    return {"kind": type(reference).__name__, "params": params}


def reference_from_state(state: dict[str, Any] | None) -> Reference | None:
    """The reference that `reference_state` described."""
    return None if state is None else _REFERENCES[state["kind"]](**state["params"])


def upgraded_pickle(attributes: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A document and its objects, from a monitor that format version 1 pickled as attributes."""
    old = dict(attributes)
    if "_ledger" in old:
        ledger = vars(old.pop("_ledger"))
    else:  # release 0.1 had only the snapshot
        ledger = {"_snapshot": old.pop("_snapshot"), "_latest": None, "_window": 0, "_pending": []}
    latest = ledger["_latest"] and ledger["_latest"].get_state()
    state = {"snapshot": ledger["_snapshot"].get_state(), "recent": latest}
    builder = SnapshotBuilder(ledger["_snapshot"], ledger["_window"])
    builder.set_state(state)
    for records in ledger["_pending"]:
        builder.add(Records.from_state(records.get_state()))
    for counts, exposure, label in old.pop("_buffer"):
        builder.add_one(Record(counts, exposure, group_label(label)))
    oracle = old.pop("oracle")
    section = {
        "reference": None,
        "oracle": oracle and oracle.get_state(),
        "every": old.pop("every"),
        "background": old.pop("background"),
        "history": [dataclasses.asdict(check) for check in old.pop("_history")],
        **builder.get_state(),
    }
    for name in ("_waiting", "_last_fit", "_worker", "_due", "_room"):
        old.pop(name, None)
    return {"monitor": section}, old
