"""Recognising change-data-capture events, in which one database row appears again and again."""

from __future__ import annotations

from online_eb.io.cells import Fields
from online_eb.messages import Notes

# For each kind of envelope: the field that names the operation, and others that it has.
_ENVELOPES = [
    ("op", {"after", "before"}),  # Debezium
    ("op", {"after", "source"}),  # the same in Protobuf, which leaves out a null
    ("__op", set()),  # Debezium, unwrapped
    ("op_type", {"op_ts", "table"}),  # GoldenGate
    ("type", {"data", "database", "table"}),  # Maxwell and Canal
]


def note_change_events(record: Fields, notes: Notes) -> None:
    """Say so if this record is such an event."""
    payload = record.get("payload")  # as Kafka Connect's JSON has it
    fields = payload if isinstance(payload, dict) else record
    for operation, others in _ENVELOPES:
        if operation in fields and others <= fields.keys():
            notes.add(
                f"These messages look like change-data-capture events, with their kind in "
                f"{operation!r}. Each is learnt as a new record, so a row that is updated counts "
                "again, and one that is deleted still counts. If rows change, stream a topic of "
                "the inserts alone, or fit an export of the table."
            )
