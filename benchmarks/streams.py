"""`online-eb stream` beside a bare Kafka consumer and a River loop, and its memory."""

import csv
import io
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import fastavro
import numpy as np
import pyarrow.csv
from confluent_kafka import Consumer, Message, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from files import rows
from measure import online_eb, seconds, side_by_side
from river import stream as river_stream

from online_eb import MergingMonitor, NewtonPoissonEB, open_source, stream
from online_eb.jobs.stream.process import collecting_less

sys.path.append(str(Path(__file__).resolve().parents[1] / "tools"))
from rigs.brokers import EXTERNAL, Broker
from rigs.registries import RegistryServer

PARTITIONS = 4
LARGE = {"receive.message.max.bytes": 2**30}  # noida-db can answer a fetch with a whole partition
STATES = (f"state-{k}" for k in itertools.count())


def bare_consume(
    broker: Broker, topic: str, n: int, handle: Callable[[list[Message]], object] = len
) -> None:
    """The fastest settings that were found; by default it does not even look at the messages."""
    consumer = Consumer(broker.config | LARGE | {"group.id": "bare", "fetch.queue.backoff.ms": 10})
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(PARTITIONS)])
    with collecting_less():  # as the stream does; it doubles this loop's speed
        while n > 0:
            if not (messages := consumer.consume(min(n, 8192), 30)):
                raise RuntimeError(f"the broker has stopped with {n:,} messages to go")
            handle(messages)
            n -= len(messages)
    consumer.close()


def filled_topic(broker: Broker, n: int) -> str:
    topic = broker.create(PARTITIONS)
    counts = rows(n)["n"].to_pylist()
    broker.send(
        topic, (b'{"id":%d,"n":%d}' % pair for pair in enumerate(counts)), range(PARTITIONS)
    )
    return topic


def kafka(broker: Broker, n: int) -> None:
    topic = filled_topic(broker, n)

    def learn(every: str | None) -> None:
        model = MergingMonitor(NewtonPoissonEB("n"), every=every, background=True)
        if stream(broker.url(topic), model, next(STATES), kafka_config=LARGE).n != n:
            raise RuntimeError("records were lost")

    bare, checked, unchecked = side_by_side(
        lambda: bare_consume(broker, topic, n), lambda: learn(None), lambda: learn("never")
    )
    print(
        f"Kafka to model, {n:,} messages: {n / checked:,.0f} a second, {bare / checked:.0%} of a "
        f"bare loop's {n / bare:,.0f}; with no checks {bare / unchecked:.0%}"
    )
    broker.delete(topic)


def bare_relay(broker: Broker, topic: str, output: str, n: int) -> None:
    """Send each message on as it came, with the guarantees that the stream's producer has."""
    settings = {"enable.idempotence": True, "linger.ms": 20, "delivery.report.only.error": True}
    producer = Producer(broker.config | settings)

    def send(messages: list[Message]) -> None:
        for message in messages:
            try:
                producer.produce(output, message.value())
            except BufferError:
                producer.flush()
                producer.produce(output, message.value())
        producer.poll(0)

    bare_consume(broker, topic, n, send)
    producer.flush()


def relay(broker: Broker, n: int) -> None:
    topic = filled_topic(broker, n)

    def timed(work: Callable[[str], object]) -> float:
        output = broker.create(PARTITIONS)
        time = seconds(lambda: work(output), 1)
        broker.delete(output)
        return time

    def ours(output: str, every: str | None) -> None:
        model = MergingMonitor(NewtonPoissonEB("n"), every=every, background=True)
        stream(
            broker.url(topic), model, next(STATES), output=broker.url(output), kafka_config=LARGE
        )

    works = [
        lambda output: bare_relay(broker, topic, output, n),
        lambda output: ours(output, None),
        lambda output: ours(output, "never"),
    ]
    bare, checked, unchecked = np.min([list(map(timed, works)) for _ in range(3)], axis=0)
    print(
        f"Kafka to Kafka, {n:,} messages: {n / checked:,.0f} a second, {bare / checked:.0%} of a "
        f"bare loop's {n / bare:,.0f}; with no checks {bare / unchecked:.0%}"
    )
    broker.delete(topic)


def avro(broker: Broker, n: int) -> None:
    """Beside the way that needs no registry support: Confluent's deserialiser as a `decoder`."""
    fields = [{"name": "id", "type": "long"}, {"name": "n", "type": ["null", "long"]}]
    schema = {"type": "record", "name": "Count", "fields": fields}
    parsed = fastavro.parse_schema(schema)
    registry = RegistryServer()
    frame = b"\0" + registry.register(json.dumps(schema)).to_bytes(4)

    def encoded(number: int, count: int) -> bytes:
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, parsed, {"id": number, "n": count})
        return frame + buffer.getvalue()

    def learn(**options: object) -> None:
        source = open_source(broker.url(topic), kafka_config=LARGE, **options)
        if stream(source, MergingMonitor(NewtonPoissonEB("n"), every="never"), next(STATES)).n != n:
            raise RuntimeError("records were lost")

    topic = broker.create(PARTITIONS)
    values = itertools.starmap(encoded, enumerate(rows(n)["n"].to_pylist()))
    broker.send(topic, values, range(PARTITIONS))
    deserialiser = AvroDeserializer(SchemaRegistryClient({"url": registry.url}))
    ours = seconds(lambda: learn(schema_registry=registry.url), 2)
    theirs = seconds(lambda: learn(decoder=deserialiser), 2)
    print(
        f"Avro to model, {n:,} messages: {n / ours:,.0f} a second, {theirs / ours:.1f} times as "
        "fast as with Confluent's deserialiser"
    )
    registry.close()
    broker.delete(topic)


def river_loop(path: str) -> None:
    """Do a stream's job in a River loop: score each row, write it, learn it, and monitor."""
    model = MergingMonitor(NewtonPoissonEB("n"), every="never")
    with open("river.csv", "w", newline="") as file:
        writer = csv.writer(file)
        for x, _ in river_stream.iter_csv(path, converters={"n": int}):
            writer.writerow([*x.values(), *model.score_one(x).values()])
            model.learn_one(x)


def files() -> None:
    pyarrow.csv.write_csv(rows(500_000), "few.csv")
    river = seconds(lambda: river_loop("few.csv"), 2) / 500_000
    online_eb(f"stream few.csv --count n --state {next(STATES)} --output few-out.csv")  # compiles
    costs = []
    for n in (10**6, 10**7):
        pyarrow.csv.write_csv(rows(n), "in.csv")
        line = f"stream in.csv --count n --state {next(STATES)} --output out-{n}.csv"
        costs.append(cost := online_eb(line))
        print(
            f"CSV to scored CSV, {n:,} rows: {cost}, {river * n / cost.seconds:.1f} times the "
            f"River loop's {river * 1e6:.0f} µs a row; resuming: {online_eb(line)}"
        )
    print(f"memory at 10^7 over 10^6: {costs[1].megabytes / costs[0].megabytes:.2f}")


def on_a_broker(work: Callable[[Broker, int], None], n: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(folder, EXTERNAL)
        try:
            work(broker, n)
        finally:
            broker.stop()


if __name__ == "__main__":
    parts = {
        "files": files,
        "avro": lambda: on_a_broker(avro, 200_000),
        "kafka": lambda: on_a_broker(kafka, 10**6),
        "long": lambda: on_a_broker(kafka, 10**7),
        "relay": lambda: on_a_broker(relay, 10**6),
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()
