"""What batch methods work on."""

from online_eb.mixing.snapshot import Snapshot

__all__ = ["Snapshot"]
