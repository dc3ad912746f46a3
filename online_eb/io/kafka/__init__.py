"""What reading from Kafka and writing to it are built from."""

from __future__ import annotations


def is_kafka(address: object) -> bool:
    """Whether a source or an output is a topic."""
    return isinstance(address, str) and address.startswith("kafka:")
