"""A real broker for tests and benchmarks: a `noida-db` process on loopback, or your own."""

import os
import socket
import subprocess
import uuid
from importlib.resources import files

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from rigs.waiting import wait_until

EXTERNAL = os.environ.get("ONLINE_EB_TEST_KAFKA")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Broker:
    def __init__(self, folder, address=None):
        self.folder, self.process, self.topics = folder, None, []
        self.address = address or f"127.0.0.1:{free_port()}"
        self.config = {
            "bootstrap.servers": self.address,
            "enable.metrics.push": False,
            "log_level": 0,
        }
        if address is None:
            self.start()
        self.admin = AdminClient(self.config)

    def start(self):
        host, port = self.address.split(":")
        program = files("noida_db") / "noida-db"  # its launcher would not pass a signal on
        options = f"start --only kafka --host {host} --kafka-port {port} --data-dir".split()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen([program, *options, self.folder], **quiet)

        def listening():
            assert self.process.poll() is None, "the broker did not start"
            with socket.socket() as probe:
                return probe.connect_ex((host, int(port))) == 0

        wait_until(listening)

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()
        else:
            for name in list(self.topics):
                self.delete(name)

    def create(self, partitions=1, name=None, **config):
        name = name or f"online-eb-test-{uuid.uuid4().hex[:8]}"
        self.admin.create_topics([NewTopic(name, partitions, config=config)])[name].result()
        wait_until(lambda: name in self.admin.list_topics(timeout=10).topics)
        self.topics.append(name)
        return name

    def delete(self, name):
        self.admin.delete_topics([name])[name].result()
        wait_until(lambda: name not in self.admin.list_topics(timeout=10).topics)
        self.topics.remove(name)

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def send(self, topic, values, partitions=(0,), keys=None, **options):
        producer = Producer(self.config | {"queue.buffering.max.messages": 0, "linger.ms": 20})
        for i, value in enumerate(values):
            partition = partitions[i % len(partitions)]
            producer.produce(topic, value, keys and keys[i], partition=partition, **options)
            if i % 100_000 == 99_999:
                producer.flush(60)
        assert producer.flush(60) == 0

    def consumer(self, group="reader"):
        return Consumer(self.config | {"group.id": group, "enable.partition.eof": True})

    def read(self, topic):
        """The messages of partition 0."""
        consumer, messages = self.consumer(), []
        consumer.assign([TopicPartition(topic, 0, -2)])
        while (message := consumer.poll(30)).error() is None:
            messages.append(message)
        consumer.close()
        assert message.error().code() == KafkaError._PARTITION_EOF
        return messages
