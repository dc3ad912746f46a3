import json
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions
from places import ROOT
from processes import assert_same_model, done, json_lines, kill_at_random_moments, run
from rigs.brokers import Broker, free_port
from rigs.waiting import wait_until

from online_eb import NewtonPoissonEB, StateError, StateFolder, load, open_source, stream
from online_eb.batch import Snapshot
from online_eb.io.kafka.topic import Topic
from online_eb.storage import container

pytestmark = pytest.mark.usefixtures("scratch")


def events(counts, first=0):
    return [json.dumps({"id": i, "n": int(n)}) for i, n in enumerate(counts, first)]


def line_for(broker, topic, more=""):
    return f"stream {broker.url(topic)} --count n --state s --output out.jsonl {more}"


def written(name="n"):
    return [row[name] for row in json_lines("out.jsonl")]


def test_every_kind_of_value(broker):
    topic, value = broker.create(), b'{"a": {"n": %d}}'
    good = [value % 1, b"2", b"\0\0\0\0\7" + value % 3, b"\1" + bytes(range(16)) + value % 4]
    bad = {
        None: "tombstone",
        b"": "not JSON",
        value % 1 + value % 1: "not JSON",
        b"\0\0\0\0\7\x06abc": "Avro and Protobuf",
        b"\0\0\0\0\7" + b"2": "Avro and Protobuf",
        b"\x08\x96\x01": "Avro, Protobuf",
        b'{"a": 1}': "missing",
    }
    broker.send(topic, [*good, *bad, value % 5])
    broker.send(topic, [b"6"], headers={"__value_schema_id": b"\1" + bytes(16)})
    for _ in range(2):
        assert run(line_for(broker, topic).replace("--count n", "--count a.n")) == 0
    assert load("s").snapshot == Snapshot.from_counts([1, 2, 3, 4, 5])
    assert (written("offset"), written("partition")) == ([0, 1, 2, 3, 11], [0] * 5)
    rejects = json_lines("s/rejects.jsonl")
    assert [entry["position"]["offset"] for entry in rejects] == [*range(4, 11), 12]
    for words, entry in zip([*bad.values(), "Avro and Protobuf"], rejects, strict=True):
        assert words in entry["reason"]


def test_a_binary_topic_is_named_and_a_decoder_reads_it(broker, capsys):
    topic = broker.create()
    broker.send(topic, [struct.pack(">biq", 0, 7, n) for n in range(5)] + [b"\0short"])
    assert run(line_for(broker, topic)) == 1
    assert "Avro and Protobuf need a decoder" in capsys.readouterr().err
    source = open_source(broker.url(topic), decoder=lambda v: {"n": struct.unpack(">5xq", v)[0]})
    monitor = stream(source, NewtonPoissonEB("n"), "s")
    assert (monitor.snapshot, monitor.n_skipped) == (Snapshot.from_counts(range(5)), 1)


def test_opening_records_without_the_count_stop_a_follower(broker, capsys):
    topic = broker.create()
    broker.send(topic, ['{"user": {"visits": 1}}'] * 5)
    assert run(line_for(broker, topic, "--follow --checkpoint-seconds 0.2")) == 1
    assert "the fields they have are ['user.visits']" in capsys.readouterr().err


@pytest.mark.parametrize("partitions", [1, 4])
@pytest.mark.slow
def test_killed_at_random_moments(broker, partitions, start, rng):
    topic, counts = broker.create(partitions), rng.negative_binomial(2, 0.4, 60_000)
    counts[::1000] = -1
    broker.send(topic, events(counts), range(partitions))
    line = f"stream {broker.url(topic)} --count n --check-every 25000"
    command = f"{line} --state s --output out.csv --checkpoint-every 300"
    kill_at_random_moments(start, command, rng, times=3)
    assert run(command) == 0
    out = pd.read_csv("out.csv")
    assert sorted(out.id) == np.flatnonzero(counts >= 0).tolist()
    assert (out.offset * partitions + out.partition).tolist() == out.id.tolist()
    assert len(json_lines("s/rejects.jsonl")) == 60
    replay = NewtonPoissonEB("n")
    replay.learn_many(out)
    assert load("s").prior == replay.prior
    if partitions == 1:
        assert run(f"{line} --state whole --output whole.csv") == 0
        assert_same_model("s", "whole")
        assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_aborted_transactions_are_not_read_and_markers_are_no_records(broker):
    topic = broker.create()
    producer = Producer(broker.config | {"transactional.id": topic})
    producer.init_transactions(30)
    for count, keep in [(1, True), (2, False), (3, True), (4, False)]:
        producer.begin_transaction()
        producer.produce(topic, events([count])[0], partition=0)
        producer.flush(30)
        (producer.commit_transaction if keep else producer.abort_transaction)(30)
        assert run(line_for(broker, topic)) == 0
    assert (written(), written("offset"), load("s").n_skipped) == ([1, 3], [0, 4], 0)


def test_compaction_leaves_gaps_that_are_no_loss(broker):
    settings = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0.001"}
    topic = broker.create(**{"cleanup.policy": "compact", **settings})
    broker.send(topic, events([0, 1]), keys="ab")
    assert run(line_for(broker, topic)) == 0
    broker.send(topic, events([2, 3, 4]), keys="bcb")

    def compacted():
        time.sleep(0.3)
        broker.send(topic, events([9]), keys="z")  # only closed segments are compacted
        return [message.offset() for message in broker.read(topic)][:3] == [0, 3, 4]

    wait_until(compacted)
    assert run(line_for(broker, topic)) == 0
    assert written("offset")[:4] == written()[:4] == [0, 1, 3, 4]


@pytest.mark.slow
def test_added_partitions_are_found_while_following_and_on_resuming(broker, start):
    topic = broker.create()
    broker.send(topic, events([1]))
    process = start(line_for(broker, topic, "--follow --checkpoint-seconds 0.1"))
    wait_until(lambda: done("s") == 1)
    broker.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
    broker.send(topic, events([2]), [1])
    wait_until(lambda: done("s") == 2)
    process.terminate()
    assert process.finish() == 0
    broker.admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
    broker.send(topic, events([3]), [2])
    assert run(line_for(broker, topic)) == 0
    assert (written(), written("partition")) == ([1, 2, 3], [0, 1, 2])


def test_disjoint_partitions_merge_and_overlapping_ones_do_not(broker, rng, capsys):
    topic, counts = broker.create(4), rng.poisson(3, 2000)
    broker.send(topic, events(counts), range(4))
    line = f"stream {broker.url(topic)} --count n --no-output --no-check"
    for state, chosen in {"a": "0,3", "b": "1-2", "c": "2"}.items():
        assert run(f"{line} --state {state} --partitions {chosen}") == 0
    assert run("merge a b --model m") == 0
    pd.DataFrame({"n": counts}).to_csv("all.csv")
    assert run("fit all.csv --count n --model whole") == 0
    assert_same_model("m", "whole")
    for wrong, message in {
        "merge a b c --model x": f"both have read topic {topic}, partition 2",
        "merge m c --model x": "overlap",
        f"{line} --state a --partitions 0": "partitions = [0, 3]",
        f"{line} --state d --partitions 4": "has partitions 0 to 3, and no 4",
    }.items():
        assert run(wrong) == 1
        assert message in capsys.readouterr().err


def test_a_group_sees_the_checkpointed_offsets_but_does_not_set_them(broker):
    topic = broker.create(2)
    broker.send(topic, events(range(5)), [0, 1])
    assert run(line_for(broker, topic, f"--group {topic}")) == 0
    consumer = broker.consumer(topic)
    found = consumer.committed([TopicPartition(topic, p) for p in (0, 1)], 30)
    consumer.close()
    assert [place.offset for place in found] == [3, 2]
    assert run(f"stream {broker.url(topic)} --count n --state other --group {topic}") == 0
    assert load("other").n == 5


def test_offsets_lost_to_retention_stop_the_stream(broker, capsys):
    topic = broker.create()

    def expire(offset):
        for future in broker.admin.delete_records([TopicPartition(topic, 0, offset)]).values():
            future.result()

    broker.send(topic, events([0, 1]))
    expire(1)
    assert run(line_for(broker, topic)) == 0
    broker.send(topic, events([2]))
    expire(2)
    assert run(line_for(broker, topic)) == 0
    broker.send(topic, events([3, 4, 5]))
    expire(5)
    before = Path("s/checkpoint.oeb").read_bytes()
    assert run(line_for(broker, topic)) == 1
    assert "offsets 3 to 4" in capsys.readouterr().err
    assert Path("s/checkpoint.oeb").read_bytes() == before
    assert run(line_for(broker, topic, "--skip-lost")) == 0
    assert written() == [1, 2, 5]


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("refill", [None, 1, 3, 9])
def test_a_missing_or_recreated_topic_stops_the_stream(broker, refill, capsys):
    topic = broker.create()
    broker.send(topic, events([1, 2, 3]))
    assert run(line_for(broker, topic)) == 0
    broker.delete(topic)
    if refill:
        broker.create(name=topic)
        broker.send(topic, events([7] * refill))
    assert run(line_for(broker, topic)) == 1
    assert ("recreated" if refill else "does not exist") in capsys.readouterr().err
    assert (written(), done("s")) == ([1, 2, 3], 3)


def test_a_topic_id_that_changes_stops_the_stream(broker, monkeypatch, capsys):
    topic = broker.create()
    broker.send(topic, events([1]))
    for name, code in [("first", 0), (None, 0), ("second", 1)]:
        monkeypatch.setattr(Topic, "id", lambda *_, name=name: name)
        assert run(line_for(broker, topic)) == code
    assert "topic id differs" in capsys.readouterr().err


@pytest.mark.slow
def test_a_topic_deleted_under_a_follower_stops_it(broker, start):
    topic = broker.create()
    broker.send(topic, events([1]))
    hasty = "import online_eb.io.kafka.outage as outage; outage.MISSING_SECONDS = 1"
    process = start(line_for(broker, topic, "--follow --checkpoint-seconds 0.1"), hasty)
    wait_until(lambda: done("s") == 1)
    broker.delete(topic)
    assert (process.finish(), done("s")) == (1, 1)
    assert topic in process.said.splitlines()[-1]


def test_a_topic_recreated_between_two_fetches_adds_no_row(broker, monkeypatch):
    topic = broker.create()
    broker.send(topic, events([1] * 5))
    monkeypatch.setattr(Topic, "id", lambda *_: None)  # as with an older broker
    with open_source(broker.url(topic), follow=True) as source:
        assert [next(source)["n"] for _ in range(5)] == [1] * 5
        broker.delete(topic)
        broker.create(name=topic)
        broker.send(topic, events([9] * 50))
        with pytest.raises(StateError, match="recreated"):
            next(source)


def test_a_partition_that_was_added_and_lost_while_down_is_noticed(broker, capsys):
    topic = broker.create()
    broker.send(topic, events([1]))
    assert run(line_for(broker, topic)) == 0
    broker.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
    broker.send(topic, events([2, 3]), [1])
    broker.admin.list_topics(topic, timeout=10)
    (deleting,) = broker.admin.delete_records([TopicPartition(topic, 1, 2)]).values()
    deleting.result()
    assert run(line_for(broker, topic)) == 1
    assert "offsets 0 to 1" in capsys.readouterr().err


def test_an_output_topic_must_exist_and_its_own_limit_counts(broker, monkeypatch, capsys):
    monkeypatch.setattr("online_eb.io.sinks.kafka.PATIENCE", 1)
    Path("in.csv").write_text(f"n,text\n1,a\n2,{'b' * 6000}\n3,c\n")
    line = "stream in.csv --count n --state s --output"
    assert run(f"{line} {broker.url('online-eb-test-mistyped')}") == 1
    assert "does not exist; create it" in capsys.readouterr().err
    assert "online-eb-test-mistyped" not in broker.admin.list_topics(timeout=10).topics
    small = broker.create(**{"max.message.bytes": "5000"})
    assert run(f"{line} {broker.url(small)}") == 0
    assert (len(broker.read(small)), load("s").n_skipped) == (2, 1)


def test_clusters_that_share_an_id_are_told_apart(broker, tmp_path):
    other = Broker(tmp_path / "broker")
    try:
        topic = other.create(name=broker.create())
        broker.send(topic, events([1, 2]))
        assert (
            run(f"stream {broker.url(topic)} --count n --state s --output {other.url(topic)}") == 0
        )
        assert len(other.read(topic)) == 2
    finally:
        other.stop()


@pytest.mark.slow
def test_a_broker_that_goes_away_is_waited_for(tmp_path, start):
    own = Broker(tmp_path / "broker")
    try:
        topic, scored = own.create(), own.create()
        own.send(topic, events([1, 2]))
        line = f"stream {own.url(topic)} --count n --state s --output {own.url(scored)}"
        process = start(f"{line} --follow --checkpoint-seconds 0.1 --group lag")
        wait_until(lambda: done("s") == 2)
        own.stop()
        wait_until(lambda: "does not answer" in process.said)
        own.start()
        own.send(topic, events([3]))
        wait_until(lambda: done("s") == 3)
        assert [json.loads(message.value())["n"] for message in own.read(scored)] == [1, 2, 3]
        own.stop()
        process.terminate()
        assert process.finish() == 0
    finally:
        own.stop()


@pytest.mark.usefixtures("impatient")
def test_secrets_reach_no_log_checkpoint_or_report(broker, capfd):
    topic, secret = broker.create(), "hunter2-hunter2"
    broker.send(topic, events([1, 2]))
    nowhere = f"kafka://127.0.0.1:{free_port()}/t"
    sasl = (
        f"# mine\nsasl.username = me2\nsasl.password={secret}\nsasl.mechanisms=PLAIN\ndebug=conf\n"
    )
    for url, settings, message in [
        (broker.url(topic), sasl, "2 records learnt"),
        (nowhere, sasl + "security.protocol=SASL_PLAINTEXT", "cannot reach a Kafka broker"),
        (broker.url(topic), f"{secret} oops", "line 1: expected key=value"),
        (broker.url(topic), f"sasl.jaas.config=password={secret}", "setting is refused"),
        (nowhere.replace("//", f"//me:{secret}@"), "", "credentials in --kafka-config"),
    ]:
        Path("client.properties").write_text(settings)
        state = "s" if "learnt" in message else "other"
        run(f"stream {url} --count n --state {state} --kafka-config client.properties")
        said = "".join(capfd.readouterr())
        assert message in said
        assert secret not in said
    assert run("report s --output report.html") == 0
    assert secret not in str(container.read("s/checkpoint.oeb")) + Path("report.html").read_text()


def test_output_to_a_topic_has_the_place_of_each_record(broker, capsys):
    topic, scored = broker.create(), broker.create()
    line = f"stream {broker.url(topic)} --count n --state s --output"
    for counts in ([4, 5], [6]):
        broker.send(topic, events(counts))
        assert run(f"{line} {broker.url(scored)}") == 0
    messages = broker.read(scored)
    assert [message.key().decode() for message in messages] == [f"{topic}:0:{k}" for k in range(3)]
    last = json.loads(messages[-1].value())
    assert list(last.items())[:4] == [("id", 0), ("n", 6), ("partition", 0), ("offset", 2)]
    assert last["rate_low"] < last["rate"] < last["rate_high"]
    assert run(f"{line} {broker.url(topic)}") == 1
    assert "would be read as input" in capsys.readouterr().err


@pytest.mark.slow
def test_the_example_runs_and_resumes(broker):
    topic, script = broker.create(), ROOT / "examples" / "kafka_loop.py"
    for counts, ending in [([1, 2] * 100, "200 messages in all"), ([90], "201 messages in all")]:
        broker.send(topic, [json.dumps({"host": "web-7", "errors": n}) for n in counts])
        said = subprocess.check_output([sys.executable, script, broker.url(topic)], text=True)
        assert said.strip().endswith(ending)
    assert "web-7: 90 errors is unusual" in said


def test_a_users_own_loop_sees_each_record_once(broker):
    topic, seen = broker.create(3), []
    broker.send(topic, events(range(90)), range(3))
    for size in (1, 40, 99):
        with open_source(broker.url(topic)) as source, StateFolder("s") as state:
            model = state.resume(source, NewtonPoissonEB("n"))
            for _, x in zip(range(size), source, strict=False):
                model.learn_one(x)
                seen.append(x["id"])
            state.save(model, source)
    assert (sorted(seen), load("s").n) == (list(range(90)), 90)


WINDOWS = "--events --unit host --time ts --window 1m --no-check"


def timed(hosts, minutes):
    return [
        json.dumps({"host": host, "ts": f"2024-01-01T00:{minute:02}:{second:02}Z"})
        for minute in minutes
        for second in (10, 40)
        for host in hosts
    ]


def test_windows_wait_for_the_slowest_partition(broker):
    topic = broker.create(3)  # the last one stays empty
    line = f"stream {broker.url(topic)} {WINDOWS} --idle-seconds 1000"
    broker.send(topic, timed("ab", range(30)), [0])
    broker.send(topic, timed("c", range(4)), [1])
    assert run(f"{line} --state s --output out.jsonl") == 0
    assert {row["window"][-6:] for row in json_lines("out.jsonl")} == {"00:00Z", "01:00Z", "02:00Z"}
    broker.send(topic, timed("c", range(4, 30)), [1])
    assert run(f"{line} --state s --output out.jsonl --flush") == 0
    assert run(f"{line} --state whole --output whole.jsonl --flush") == 0
    assert [row["count"] for row in json_lines("out.jsonl")] == [2] * 90
    assert json_lines("out.jsonl") == json_lines("whole.jsonl")


@pytest.mark.slow
def test_a_partition_behind_an_open_transaction_is_not_idle(broker, start):
    topic = broker.create(2)
    broker.send(topic, timed("a", range(5)), [0])
    broker.send(topic, timed("b", range(5)), [1])
    producer = Producer(broker.config | {"transactional.id": topic})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(topic, timed("b", [5])[0], partition=1)
    producer.flush(30)
    broker.send(topic, timed("a", range(5, 20)), [0])
    broker.send(topic, timed("b", range(5, 20))[1:], [1])
    flags = f"{WINDOWS} --idle-seconds 0.2 --follow --checkpoint-seconds 0.1"
    process = start(f"stream {broker.url(topic)} {flags} --state s --output out.jsonl")
    wait_until(lambda: done("s") >= 8)
    time.sleep(2)
    producer.commit_transaction(30)
    wait_until(lambda: done("s") >= 38)
    assert {row["count"] for row in json_lines("out.jsonl")} == {2}
    assert "late" not in process.said


def test_an_idle_partition_does_not_hold_alerts_back(broker, start):
    topic, alerts = broker.create(3), broker.create()
    broker.send(topic, timed("c", range(2)), [1])
    broker.send(topic, timed("abde", range(20)) + timed("a" * 20, [20]) + timed("ab", [22]), [0])
    flags = f"{WINDOWS} --idle-seconds 0.3 --alert 4 --follow --output {broker.url(alerts)}"
    process = start(f"stream {broker.url(topic)} {flags} --state s")
    wait_until(lambda: broker.read(alerts))
    process.terminate()
    assert process.finish() == 0
    (message,) = broker.read(alerts)
    assert message.key().startswith(b"a:2024-01-01T00:20:00Z:")
    assert json.loads(message.value())["count"] == 40


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ('192.0.2.1 - - [31/Jan/2024:09:30:00 +0000] "GET / HTTP/1.1" 200 {}', "--count bytes"),
        ("<13>1 2024-01-31T09:30:00Z web1 shop {} - - sold", "--count pid"),
        ("svc=shop n={}\n", "--count n"),
        ("sold {} items", r"--count n --pattern 'sold (?P<n>\d+)'"),
    ],
)
def test_messages_may_be_the_lines_of_a_log(line, flags, broker, capsys):
    topic = broker.create()
    for counts in ([1, 2, 9], [], [3]):
        broker.send(topic, ["\tat a.b(C.java:1)", *map(line.format, counts)])
        name = flags.split()[1]
        command = f"stream {broker.url(topic)} {flags} --where '{name}<9' --state s --no-check"
        assert run(f"{command} --output out.jsonl") == 0
    assert written(name) == [1, 2, 3]
    assert json_lines("s/rejects.jsonl") == []
    assert "3 of 7 lines did not match" in capsys.readouterr().err
