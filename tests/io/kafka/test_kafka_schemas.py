"""Avro and Protobuf, and the fields that come from beside a message's value."""

import base64
import datetime
import decimal
import io
import json
import struct
import uuid
from pathlib import Path

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from google.protobuf.timestamp_pb2 import DESCRIPTOR as TIMESTAMPS
from processes import done, json_lines, run
from rigs.brokers import free_port
from rigs.registries import RegistryServer
from rigs.waiting import wait_until

from online_eb import load, open_source
from online_eb.storage import container

pytestmark = pytest.mark.usefixtures("scratch")

NOON = datetime.datetime(2024, 1, 31, 12, tzinfo=datetime.UTC)


def record(name="Report", **types):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": k, "type": v} for k, v in types.items()],
    }


FIRST = record(host="string", n="long")
SECOND = record(
    host="string",
    n=["null", "int"],
    at=["null", {"type": "long", "logicalType": "timestamp-micros"}],
    hours={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3},
)
PLACES = """
name: "places.proto" package: "shop" syntax: "proto3"
message_type { name: "Place" field { name: "city" number: 1 type: TYPE_STRING } }
"""
REPORTS = """
name: "reports.proto" package: "shop" syntax: "proto3"
dependency: ["places.proto", "google/protobuf/timestamp.proto"]
message_type { name: "Plain" field { name: "n" number: 1 type: TYPE_INT32 } }
message_type {
  name: "Outer"
  nested_type {
    name: "Report"
    field { name: "n" number: 2 type: TYPE_INT64 }
    field { name: "at" number: 3 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
    field { name: "place" number: 4 type: TYPE_MESSAGE type_name: ".shop.Place" }
    field { name: "tags" number: 5 type: TYPE_STRING label: LABEL_REPEATED }
  }
}
"""


@pytest.fixture
def registry():
    registry = RegistryServer()
    yield registry
    registry.close()


def avro(schema, value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()


def frame(number):
    return struct.pack(">bi", 0, number)


def line_for(broker, topic, registry, more=""):
    flags = f"--state s --output out.jsonl --no-check --schema-registry {registry.url} {more}"
    return f"stream {broker.url(topic)} --count n {flags}"


def protobuf_files():
    """Two files' descriptors, and the classes of a plain message and a nested one."""
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(TIMESTAMPS.serialized_pb)
    files = [text_format.Parse(t, descriptor_pb2.FileDescriptorProto()) for t in (PLACES, REPORTS)]
    for file in files:
        pool.Add(file)
    kinds = map(pool.FindMessageTypeByName, ["shop.Plain", "shop.Outer.Report"])
    texts = [base64.b64encode(file.SerializeToString()).decode() for file in files]
    return *texts, *map(message_factory.GetMessageClass, kinds)


def test_avro_whose_schema_evolves(broker, registry):
    topic = broker.create()
    first, second = (frame(registry.register(json.dumps(schema))) for schema in (FIRST, SECOND))
    later = {"host": "b", "n": 2, "at": NOON, "hours": decimal.Decimal("1.500")}
    good = first + avro(FIRST, {"host": "a", "n": 1})
    bad = {
        second + avro(SECOND, later | {"n": None}): "'n' is empty or missing",
        good[:-2]: "cannot be decoded",
        good + b"\0": "goes on after its Avro schema",
        frame(99) + good[5:]: "has no schema 99",
        b"\0\0": "no whole Schema Registry frame",
    }
    by_guid = b"\1" + uuid.UUID(int=1).bytes
    broker.send(topic, [good, second + avro(SECOND, later), *bad, '{"n": 3}', by_guid + good[5:]])
    broker.send(topic, [good[5:]], headers={"__value_schema_id": by_guid})
    broker.send(topic, [good] * 500)
    assert run(line_for(broker, topic, registry)) == 0
    rows = json_lines("out.jsonl")
    assert [row["n"] for row in rows] == [1, 2, 3] + [1] * 502
    assert (rows[1]["at"], rows[1]["hours"]) == ("2024-01-31T12:00:00+00:00", 1.5)
    for words, reject in zip(bad.values(), json_lines("s/rejects.jsonl"), strict=True):
        assert words in reject["reason"]
    assert registry.requests == 5
    assert f"subject={topic}-value" in registry.paths[0]


def test_avro_with_references_keys_and_times(broker, registry):
    topic = broker.create()
    place = record("Place", city="string")
    times = {"type": "long", "logicalType": "timestamp-millis"}
    number = registry.register(
        json.dumps(record(n="int", at=times, place="Place")),
        Place=registry.register(json.dumps(place)),
    )
    whole = record(n="int", at=times, place=place)
    value = frame(number) + avro(whole, {"n": 4, "at": NOON, "place": {"city": "Oslo"}})
    key = record("Key", id="long")
    keys = [frame(registry.register(json.dumps(key))) + avro(key, {"id": 17})]
    broker.send(topic, [value], keys=keys)
    flags = "--unit kafka.key.id --time at --by place.city"
    assert run(line_for(broker, topic, registry, flags)) == 0
    (unit,) = load("s").table().to_pylist()
    assert (unit["kafka.key.id"], unit["place.city"], unit["n"]) == ("17", "Oslo", 4)


def test_protobuf_keeps_zeros_and_finds_nested_types(broker, registry):
    topic = broker.create()
    places, reports, plain, nested = protobuf_files()
    references = {"places.proto": registry.register(places, "PROTOBUF")}
    start = frame(registry.register(reports, "PROTOBUF", **references))
    report = nested(n=2**40, at=NOON, place={"city": "Oslo"}, tags=["x"])
    values = [b"\0" + plain(n=n).SerializeToString() for n in (0, 7)]
    values += [b"\4\2\0" + report.SerializeToString(), b"\4\2\0", b"\2\x0a", b"\0\xff"]
    broker.send(topic, [start + value for value in values])
    with open_source(broker.url(topic), schema_registry=registry.url) as source:
        assert list(source) == [
            {"n": 0},
            {"n": 7},
            {"n": 2**40, "at": "2024-01-31T12:00:00Z", "place.city": "Oslo", "tags": ["x"]},
            {"n": 0, "at": None, "place": None, "tags": []},
        ]
        assert source.rejected == 2


def test_what_confluents_own_serializers_write(broker, monkeypatch):
    topic = broker.create()
    client = SchemaRegistryClient.new_client({"url": "mock://registry"})
    monkeypatch.setattr(SchemaRegistryClient, "new_client", lambda _: client)
    nested = protobuf_files()[-1]
    contexts = [SerializationContext(name, MessageField.VALUE) for name in "ab"]
    naming = {"subject.name.strategy.type": "TOPIC"}
    values = [
        AvroSerializer(client, json.dumps(FIRST), conf=naming)({"host": "a", "n": 1}, contexts[0]),
        ProtobufSerializer(nested, client, naming)(nested(n=2, at=NOON), contexts[1]),
    ]
    broker.send(topic, values)
    with open_source(broker.url(topic), schema_registry="mock://registry") as source:
        assert [x["n"] for x in source] == [1, 2]


def test_a_registry_that_is_down_is_waited_for_and_rejects_nothing(broker, registry, start):
    topic = broker.create()
    numbers = [registry.register(json.dumps(FIRST)) for _ in range(2)]
    values = [frame(number) + avro(FIRST, {"host": "a", "n": number}) for number in numbers]
    line = line_for(broker, topic, registry, "--follow --checkpoint-seconds 0.1")
    broker.send(topic, values[:1])
    unanswered = start(line.replace(registry.url, f"http://127.0.0.1:{free_port()}"))
    wait_until(lambda: "which does not answer" in unanswered.said)
    unanswered.terminate()
    assert (unanswered.finish(), done("s")) == (0, 0)
    process = start(line)
    wait_until(lambda: done("s") == 1)
    registry.outage = 503
    broker.send(topic, values[1:])
    wait_until(lambda: "Waiting for the Schema Registry" in process.said)
    registry.outage = None
    wait_until(lambda: done("s") == 2)
    assert (load("s").n, load("s").n_skipped) == (2, 0)


def test_a_registrys_credentials_are_used_and_never_shown(broker, registry, capfd):
    topic = broker.create()
    number = registry.register(json.dumps(FIRST))
    broker.send(topic, [frame(number) + avro(FIRST, {"host": "a", "n": 1})])
    registry.login = b"me:hunter2-hunter2"
    url = f"schema.registry.url={registry.url}"
    with_login = url.replace("//", "//me:hunter2-hunter2@")
    cases = [
        (f"{url}\nbasic.auth.user.info=me:hunter2-wrong", "", "401. Check basic.auth.user.info"),
        (f"{with_login}/elsewhere", "", "404. Check its address"),
        ("", f"--schema-registry {with_login.partition('=')[2]}", "credentials in --kafka-config"),
        (with_login, "", "1 records learnt"),
        (f"{url}\nschema.registry.basic.auth.user.info=me:hunter2-hunter2", "", "1 records learnt"),
    ]
    for state, (settings, flag, message) in enumerate(cases):
        Path("client").write_text(settings)
        run(f"stream {broker.url(topic)} --count n --state s{state} --kafka-config client {flag}")
        said = "".join(capfd.readouterr())
        assert message in said
        assert "hunter2" not in said
    assert "hunter2" not in str(container.read("s4/checkpoint.oeb"))


@pytest.mark.parametrize(
    ("message", "count"),
    [
        ({"before": None, "after": {"n": 1}, "op": "u", "source": {}}, "after.n"),
        ({"payload": {"before": None, "after": {"n": 1}, "op": "c"}}, "payload.after.n"),
        ({"n": 1, "__op": "u"}, "n"),
        ({"n": 1, "op": "login", "type": "user"}, None),
    ],
)
def test_change_events_get_a_note(broker, message, count, capsys):
    topic = broker.create()
    broker.send(topic, [json.dumps(message)] * 2)
    assert run(f"stream {broker.url(topic)} --count {count or 'n'} --state s --no-check") == 0
    assert capsys.readouterr().err.count("change-data-capture") == (1 if count else 0)


def keys_in(broker, topic, **options):
    with open_source(broker.url(topic), message_fields=["kafka.key"], **options) as source:
        return [x.get("kafka.key") for x in source]


@pytest.mark.parametrize(
    "keys",
    [
        {
            "web-é".encode(): "web-é",
            b'"quoted"': "quoted",
            b'{"id": 5}': 5,
            b'{"b": 1, "a": 2}': '{"a":2,"b":1}',
            None: None,
        },
        {b"1234": 825373492, struct.pack(">i", 1234): 1234},
        {struct.pack(">q", 300): 300},
        {b"\xff\xfe": "fffe", b"ab": "6162"},
    ],
)
def test_all_keys_are_read_as_one_type(broker, keys):
    topic = broker.create()
    broker.send(topic, ["1"] * len(keys), keys=list(keys))
    assert keys_in(broker, topic) == list(keys.values())


def test_the_type_of_keys_can_be_given_and_outlasts_a_run(broker):
    topic = broker.create()
    broker.send(topic, ['{"n": 1}'], keys=[b"1234"])
    assert keys_in(broker, topic, key_type="integer") == [825373492]
    line = f"stream {broker.url(topic)} --count n --unit kafka.key --state s --no-check --no-output"
    assert run(line) == 0
    broker.send(topic, ['{"n": 1}'], keys=[struct.pack(">i", 1234)])
    assert run(line) == 0
    assert load("s").table()["records"].to_pylist() == [1]
    assert "--key-type" in json_lines("s/rejects.jsonl")[0]["reason"]


def test_no_unused_avro_field_rejects_a_message(broker, registry):
    plain = record(n="int", note="string", at="long", id="string", raw="bytes", day="int")
    registered = record(
        n="int",
        note="string",
        at={"type": "long", "logicalType": "timestamp-millis"},
        id={"type": "string", "logicalType": "uuid"},
        raw="string",
        day={"type": "int", "connect.name": "io.debezium.time.Date"},
    )
    registered["fields"][1]["default"] = None
    value = {"n": 3, "note": "x", "at": 2**63 - 1, "id": "", "raw": b"\xff", "day": 19753}
    topic = broker.create()
    broker.send(topic, [frame(registry.register(json.dumps(registered))) + avro(plain, value)])
    with open_source(broker.url(topic), schema_registry=registry.url) as source:
        assert list(source) == [value | {"raw": "\ufffd", "day": "2024-01-31"}]


def test_no_unused_protobuf_field_rejects_a_message(broker, registry):
    text = """
    name: "a.proto" syntax: "proto3"
    dependency: ["google/protobuf/any.proto", "google/protobuf/timestamp.proto"]
    message_type {
      name: "Report"
      field { name: "n" number: 1 type: TYPE_INT32 }
      field { name: "extra" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Any" }
      field { name: "at" number: 3 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
    }
    """
    file = text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString()
    start = frame(registry.register(base64.b64encode(file).decode(), "PROTOBUF"))
    never = b"\x08" + b"\xff" * 8 + b"\x7f"
    topic = broker.create()
    broker.send(topic, [start + b"\0\x08\x03\x12\x05\x0a\x03a/b\x1a\x0a" + never])
    with open_source(broker.url(topic), schema_registry=registry.url) as source:
        (x,) = source
    assert (x["n"], x["extra.type_url"], x["at.seconds"]) == (3, "a/b", 2**63 - 1)


def test_windows_from_the_key_and_the_timestamp_alone(broker):
    topic = broker.create(**{"retention.ms": "-1"})  # these messages are old by their timestamps
    noon = int(NOON.timestamp() * 1000)
    for seconds, hosts in [(1, "aab"), (61, "ab"), (119.999, "b")]:
        broker.send(topic, ["{}"] * len(hosts), keys=hosts, timestamp=noon + int(seconds * 1000))
    flags = "--events --unit kafka.key --time kafka.timestamp --window 1m --flush --no-check"
    assert run(f"stream {broker.url(topic)} {flags} --state s --output out.jsonl") == 0
    rows = [
        (row["kafka.key"], row["window"][11:16], row["count"]) for row in json_lines("out.jsonl")
    ]
    assert rows == [("a", "12:00", 2), ("b", "12:00", 1), ("a", "12:01", 1), ("b", "12:01", 2)]


def test_the_count_is_found_when_the_unit_is_the_key(broker):
    topic = broker.create()
    broker.send(topic, ['{"errors": 2}'] * 3, keys="aab")
    assert run(f"stream {broker.url(topic)} --unit kafka.key --state s --no-check") == 0
    assert load("s").table()["errors"].to_pylist() == [4, 2]
