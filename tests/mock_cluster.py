"""librdkafka's own mock cluster, which runs on loopback and can be told to fail."""

import ctypes
import enum
from pathlib import Path

import confluent_kafka
from confluent_kafka import KafkaError, Producer

POINTER = ctypes.c_void_p


class Api(enum.IntEnum):
    PRODUCE = 0
    FETCH = 1
    FIND_COORDINATOR = 10
    INIT_PRODUCER_ID = 22


def _library():
    package = Path(confluent_kafka.__file__).parent
    bundled = [*package.parent.glob("confluent_kafka.libs/librdkafka*"), *package.glob(".dylibs/*")]
    library = ctypes.CDLL(str(next(path for path in bundled if "rdkafka" in path.name)))
    for name in ("conf_new", "new", "mock_cluster_new"):
        getattr(library, f"rd_kafka_{name}").restype = POINTER
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    return library


class MockCluster:
    def __init__(self, brokers=1):
        self._library = library = _library()
        settings = POINTER(library.rd_kafka_conf_new())
        library.rd_kafka_conf_set(settings, b"log_level", b"0", None, 0)
        self._owner = POINTER(library.rd_kafka_new(0, settings, None, 0))
        self._cluster = POINTER(library.rd_kafka_mock_cluster_new(self._owner, brokers))
        self.address = self.call("cluster_bootstraps").decode()
        self.config = {
            "bootstrap.servers": self.address,
            "enable.metrics.push": False,
            "log_level": 0,
        }

    def call(self, name, *arguments):
        arguments = [value.encode() if isinstance(value, str) else value for value in arguments]
        return getattr(self._library, f"rd_kafka_mock_{name}")(self._cluster, *arguments)

    def close(self):
        self.call("cluster_destroy")
        self._library.rd_kafka_destroy(self._owner)

    def create(self, name="t", partitions=1, replicas=1):
        assert self.call("topic_create", name, partitions, replicas) == 0
        return self.url(name)

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def send(self, values, partition=0, topic="t"):
        producer = Producer(self.config | {"batch.num.messages": 10})
        for value in values:
            producer.produce(topic, value, partition=partition)
        assert producer.flush(30) == 0

    def fail(self, api, *names):
        """The next requests of a kind get these errors."""
        errors = (ctypes.c_int * len(names))(*(getattr(KafkaError, name) for name in names))
        count = ctypes.c_size_t(len(names))
        self.call("push_request_errors_array", ctypes.c_int16(api), count, errors)

    def hang(self, broker):
        """The broker keeps its connections open, and answers nothing."""
        self.call("broker_set_rtt", broker, 600_000)

    def set_topic_error(self, name, topic="t"):
        self.call("topic_set_error", topic, getattr(KafkaError, name))

    def expire(self, partition, offset, topic="t"):
        assert self.call("partition_delete_records", topic, partition, ctypes.c_int64(offset)) == 0
