"""What librdkafka's error codes mean for a stream.

`KafkaError.retriable` cannot say: it is false for every error that comes in place of a message.
"""

from __future__ import annotations

from typing import Any

# These are names, so that confluent-kafka need not be imported to know them.
END_OF_PARTITION = {"_PARTITION_EOF"}
OFFSET_GONE = {"_AUTO_OFFSET_RESET", "OFFSET_OUT_OF_RANGE"}
NO_SUCH_TOPIC = {"UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC"}
TOPIC_GONE = {*NO_SUCH_TOPIC, "UNKNOWN_TOPIC_ID", "_UNKNOWN_PARTITION"}
AFTER_FATAL = {"_FATAL", "_PURGE_QUEUE", "_PURGE_INFLIGHT"}
LOGIN_FAILED = {"_AUTHENTICATION", "_SSL", "SASL_AUTHENTICATION_FAILED"}
TOPIC_DENIED = {"TOPIC_AUTHORIZATION_FAILED"}
GROUP_DENIED = {"GROUP_AUTHORIZATION_FAILED"}
CLUSTER_DENIED = {"CLUSTER_AUTHORIZATION_FAILED"}
TOO_LARGE = {"MSG_SIZE_TOO_LARGE", "RECORD_LIST_TOO_LARGE"}
TIMED_OUT = {"_TIMED_OUT", "_TIMED_OUT_QUEUE"}
ALL_BROKERS_DOWN = {"_ALL_BROKERS_DOWN"}

_LASTING_AT_THE_BROKER = {
    *TOPIC_DENIED,
    *CLUSTER_DENIED,
    "TOPIC_EXCEPTION",
    "UNSUPPORTED_COMPRESSION_TYPE",
    "UNSUPPORTED_VERSION",
}
_PASSING_IN_THE_CLIENT = {
    *ALL_BROKERS_DOWN,
    *LOGIN_FAILED,
    *NO_SUCH_TOPIC,
    *TIMED_OUT,
    "_RESOLVE",
    "_TRANSPORT",
    "_UNKNOWN_PARTITION",
    "_WAIT_COORD",
}


def is_lasting(error: Any) -> bool:
    """Whether waiting will not help.

    librdkafka repeats a fetch that a broker has refused, so nothing is lost by waiting. It steps
    over messages that it cannot unpack itself, so an unknown error of its own must stop a stream.
    """
    if error.fatal():
        return True
    if error.name().startswith("_"):
        return error.name() not in _PASSING_IN_THE_CLIENT
    return error.name() in _LASTING_AT_THE_BROKER
