"""Errors that a real cluster gives now and then, from a mock that gives them on demand."""

import json
import threading
import time
from pathlib import Path

import pytest
from confluent_kafka import Consumer, TopicPartition
from login_proxy import LoginProxy
from mock_cluster import Api, MockCluster
from processes import done, json_lines, run
from rigs.waiting import wait_until

from online_eb import NewtonPoissonEB, StateError, StateFolder, load, open_source, stream
from online_eb.io.kafka.settings import Settings

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.slow]

FOLLOW = "--follow --checkpoint-seconds 0.1"
HASTY = """
import online_eb.io.kafka.complaints as complaints, online_eb.io.sinks.kafka as sink
complaints.LOGIN_SECONDS = sink.PATIENCE = 2
"""


@pytest.fixture
def cluster():
    cluster = MockCluster()
    yield cluster
    cluster.close()


@pytest.fixture
def three_brokers():
    cluster = MockCluster(brokers=3)
    yield cluster
    cluster.close()


def counts(values):
    return [json.dumps({"n": n}) for n in values]


def line_for(url, more="", output="out.jsonl"):
    return f"stream {url} --count n --state s --no-check --output {output} {more}"


def written():
    return [row["n"] for row in json_lines("out.jsonl")]


def messages_in(cluster, topic):
    consumer = Consumer(cluster.config | {"group.id": "reader", "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, 0, 0)])
    messages = []
    while (message := consumer.poll(30)).error() is None:
        messages.append(message)
    consumer.close()
    return messages


# Wrong or lost data


@pytest.mark.parametrize(("controller", "sign"), [(1, "topic id differs"), (-1, "partition 0")])
def test_a_topic_recreated_under_a_follower_adds_no_row(cluster, start, controller, sign):
    cluster.call("set_controller_id", controller)  # without one, a topic's id cannot be had
    url = cluster.create()
    cluster.send(counts([1] * 5))
    process = start(line_for(url, FOLLOW))
    wait_until(lambda: done("s") == 5)
    cluster.call("topic_delete", "t")
    cluster.create()
    cluster.send(counts([9] * 50))
    assert process.finish() == 1
    assert "recreated" in process.said
    assert sign in process.said
    assert (done("s"), written()) == (5, [1] * 5)


def test_a_loss_is_noticed_in_a_partition_that_was_not_yet_reached(cluster):
    url = cluster.create(partitions=2)
    for partition in (0, 1):
        cluster.send(counts([partition] * 50), partition)
    with open_source(url) as source, StateFolder("s") as state:
        model = state.resume(source, NewtonPoissonEB("n"))
        first = next(source)
        model.learn_one(first)
        state.save(model, source)
    other = 1 - first["n"]
    cluster.expire(other, 50)
    with open_source(url) as source, StateFolder("s") as state:
        state.resume(source, NewtonPoissonEB("n"))
        with pytest.raises(StateError, match=f"offsets 0 to 49 of t, partition {other}"):
            next(source)


@pytest.mark.parametrize("skip", ["", "--skip-lost"])
def test_a_loss_under_a_running_stream(cluster, start, skip):
    url = cluster.create()
    cluster.send(counts([1, 2]))
    process = start(line_for(url, f"{FOLLOW} {skip}"))
    wait_until(lambda: done("s") == 2)
    cluster.fail(Api.FETCH, *["REQUEST_TIMED_OUT"] * 1000)
    # The first fetch to fail may be one that confirms the topic.
    wait_until(lambda: "again after an error" in process.said or "cannot be read" in process.said)
    cluster.send(counts(range(10, 30)))
    cluster.expire(0, 12)
    cluster.call("clear_request_errors", Api.FETCH)
    if skip:
        wait_until(lambda: done("s") == 12)
        process.terminate()
    assert process.finish() == (0 if skip else 1)
    assert "offsets 2 to 11" in process.said
    assert written() == ([1, 2, *range(20, 30)] if skip else [1, 2])


def test_keys_differ_after_a_rotation_and_repeat_after_a_crash(cluster):
    line = line_for("log.csv", output=cluster.create())
    Path("log.csv").write_text("n,at\n1,a\n1,a\n")
    assert run(line) == 0
    before_crash = Path("s/checkpoint.oeb").read_bytes()
    with Path("log.csv").open("a") as log:
        log.write("1,a\n")
    assert run(line) == 0
    Path("s/checkpoint.oeb").write_bytes(before_crash)
    Path("log.csv").rename("log.csv.1")
    Path("log.csv").write_text("n,at\n1,b\n1,a\n")
    assert run(line) == 0
    keys = [message.key() for message in messages_in(cluster, "t")]
    assert (len(keys), len(set(keys)), load("s").n) == (6, 5, 5)
    assert keys[2] == keys[3]


def test_keys_differ_between_runs_on_standard_input(cluster, start):
    line = line_for("-", output=cluster.create())
    Path("in.csv").write_text("n\n1\n2\n")
    for number in range(3):
        if number == 1:
            before_crash = Path("s/checkpoint.oeb").read_bytes()
        elif number == 2:
            Path("s/checkpoint.oeb").write_bytes(before_crash)
        with Path("in.csv").open() as file:
            assert start(line, stdin=file).finish() == 0
    assert len({message.key() for message in messages_in(cluster, "t")}) == 6


# Stops that should not happen


@pytest.mark.parametrize("group", ["", "--group lag"])
def test_no_right_on_a_group_is_needed(cluster, group, capsys):
    url = cluster.create()
    cluster.send(counts([1, 2]))
    cluster.fail(Api.FIND_COORDINATOR, *["GROUP_AUTHORIZATION_FAILED"] * 1000)
    assert run(line_for(url, group)) == 0
    assert written() == [1, 2]
    assert ("not committed to the group" in capsys.readouterr().err) == bool(group)


def test_fetches_that_fail_in_passing_lose_nothing(cluster):
    url = cluster.create()
    cluster.send(counts(range(100)))
    errors = ["REQUEST_TIMED_OUT", "NETWORK_EXCEPTION", "UNKNOWN", "NOT_LEADER_FOR_PARTITION"]
    cluster.fail(Api.FETCH, *(name for error in errors for name in (error, "NO_ERROR")))
    assert run(line_for(url)) == 0
    assert written() == list(range(100))


def test_a_topic_that_is_unknown_for_a_while_is_waited_for(cluster, start):
    url = cluster.create()
    cluster.send(counts([1]))
    process = start(line_for(url, FOLLOW))
    wait_until(lambda: done("s") == 1)
    cluster.set_topic_error("UNKNOWN_TOPIC_OR_PART")
    wait_until(lambda: "does not exist; waiting" in process.said)
    time.sleep(3)
    cluster.set_topic_error("NO_ERROR")
    cluster.send(counts([2]))
    wait_until(lambda: done("s") == 2)
    process.terminate()
    assert (process.finish(), written()) == (0, [1, 2])


def test_a_partition_with_no_leader_is_named_and_the_others_are_read(cluster, start):
    url = cluster.create(partitions=2)
    cluster.send(counts([1]), 0)
    cluster.send(counts([2]), 1)
    cluster.call("partition_set_leader", "t", 1, -1)
    process = start(line_for(url, "--checkpoint-seconds 0.1"))
    wait_until(lambda: done("s") == 1)
    assert "Partition 1 of t has no leader" in process.said
    cluster.call("partition_set_leader", "t", 1, 1)
    assert (process.finish(), written()) == (0, [1, 2])


def test_a_stream_can_be_stopped_while_it_waits_to_confirm_its_topic(cluster, monkeypatch):
    url = cluster.create()
    cluster.send(counts([1, 2]))
    stop = threading.Event()

    def unanswered(*_):
        stop.set()
        raise TimeoutError("no answer")

    with monkeypatch.context() as patch:
        patch.setattr("online_eb.io.sources.kafka.KafkaSource._confirm", unanswered)
        assert stream(url, NewtonPoissonEB("n"), "s", stop=stop).n == 0
    assert stream(url, NewtonPoissonEB("n"), "s").n == 2


def test_a_record_too_large_for_the_output_is_rejected(cluster):
    rows = [{"n": 1}, {"n": 2, "text": "x" * 1_010_000}, {"n": 3, "text": "x" * 900_000}]
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("in.csv").write_text(f"n,text\n1,\n2,{chr(1) * 200_000}\n3,{'x' * 900_000}\n")
    for name in ("in.jsonl", "in.csv"):
        url = cluster.create(name)
        assert run(f"stream {name} --count n --state {name}-state --output {url}") == 0
        assert [int(json.loads(m.value())["n"]) for m in messages_in(cluster, name)] == [1, 3]
        (reject,) = json_lines(f"{name}-state/rejects.jsonl")
        assert "limit of 1,000,000" in reject["reason"]
        assert load(f"{name}-state").n == 2


def test_the_same_topic_name_on_another_cluster_is_another_topic(cluster):
    other = MockCluster()
    try:
        url = cluster.create()
        cluster.send(counts([1, 2]))
        assert run(line_for(url, output=other.create())) == 0
        assert len(messages_in(other, "t")) == 2
    finally:
        other.close()


def test_a_companys_usual_properties_are_taken(cluster, capsys):
    cluster.create()
    cluster.create("scored")
    cluster.send(counts([1, 2]))
    Path("client.properties").write_text(
        f"metadata.broker.list={cluster.address}\nacks=1\ngroup.id=billing\n"
        "enable.auto.commit=true\nauto.offset.reset=latest\ncompression.type=lz4\n"
        "key.serializer=org.apache.kafka.common.serialization.StringSerializer\n"
        "schema.registry.url=http://127.0.0.1:1\nbasic.auth.credentials.source=USER_INFO\n"
    )
    assert run(line_for("kafka:///t", "--kafka-config client.properties", "kafka:///scored")) == 0
    assert len(messages_in(cluster, "scored")) == 2
    assert "no use here: key.serializer" in capsys.readouterr().err


def test_a_login_in_javas_spelling_is_understood():
    Path("java.properties").write_text(
        "sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \\\n"
        '    username="a" \\\n'
        "    password='p \"q\" r';\n"
        "ssl.key.password=ends\\\n"
    )
    settings = Settings("java.properties")
    login = {"sasl.username": "a", "sasl.password": 'p "q" r'}
    assert settings.client == login | {"ssl.key.password": "ends\\"}
    assert settings.hidden('a bad p "q" r') == "[hidden] bad [hidden]"


# Stalls and tracebacks that should be plain stops


@pytest.mark.parametrize("api", [Api.FETCH, None])
def test_no_right_to_read_is_named(cluster, api, capsys):
    url = cluster.create()
    cluster.send(counts([1]))
    if api is None:
        cluster.set_topic_error("TOPIC_AUTHORIZATION_FAILED")
    else:
        cluster.fail(api, *["TOPIC_AUTHORIZATION_FAILED"] * 100)
    assert run(line_for(url)) == 1
    assert "needs the right READ" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("api", "error", "advice"),
    [
        (Api.PRODUCE, "TOPIC_AUTHORIZATION_FAILED", "needs the right WRITE"),
        (Api.INIT_PRODUCER_ID, "CLUSTER_AUTHORIZATION_FAILED", "enable.idempotence=false"),
        (Api.PRODUCE, "MSG_SIZE_TOO_LARGE", "Set message.max.bytes"),
    ],
)
def test_a_producers_lasting_error_is_explained_and_loses_nothing(
    cluster, api, error, advice, capsys
):
    line = line_for("in.csv", output=cluster.create())
    Path("in.csv").write_text("n\n1\n2\n")
    cluster.fail(api, *[error] * 100)
    assert run(line) == 1
    assert advice in capsys.readouterr().err
    cluster.call("clear_request_errors", api)
    assert run(line) == 0
    assert len(messages_in(cluster, "t")) == 2


def test_a_missing_right_is_named_when_the_first_row_comes_later(cluster, start):
    cluster.fail(Api.INIT_PRODUCER_ID, *["CLUSTER_AUTHORIZATION_FAILED"] * 100)
    Path("in.csv").write_text("n\n")
    process = start(line_for("in.csv", "--follow --checkpoint-seconds 60", cluster.create()))
    wait_until(lambda: Path("s/checkpoint.oeb").exists() or process.poll() is not None)
    time.sleep(2)
    Path("in.csv").write_text("n\n1\n")
    assert process.finish() == 1
    assert "needs the right WRITE" in process.said


def test_an_output_topic_that_is_deleted_is_named(cluster, start):
    Path("in.csv").write_text("n\n1\n")
    process = start(line_for("in.csv", FOLLOW, cluster.create()), HASTY)
    wait_until(lambda: done("s") == 1)
    cluster.set_topic_error("UNKNOWN_TOPIC_OR_PART")
    cluster.fail(Api.PRODUCE, *["UNKNOWN_TOPIC_OR_PART"] * 100)
    with open("in.csv", "a") as file:
        file.write("2\n")
    assert process.finish() == 1
    assert "the topic t has been deleted" in process.said


def test_reading_aborted_records_is_announced(cluster, capsys):
    Path("shared").write_text("isolation.level=read_uncommitted\n")
    url = cluster.create()
    cluster.send(counts([1]))
    assert run(line_for(url, "--kafka-config shared")) == 0
    assert "aborted transactions are learnt too" in capsys.readouterr().err


def test_a_broker_that_hangs_holds_windows_open_until_its_successor_is_read(three_brokers, start):
    def send(partition, seconds):
        values = [json.dumps({"host": partition, "at": at}) for at in seconds]
        cluster.send(values, partition)

    cluster = three_brokers
    url = cluster.create(partitions=2, replicas=3)
    for partition in (0, 1):
        cluster.call("partition_set_leader", "t", partition, partition + 2)
        send(partition, range(100))
    flags = "--events --unit host --time at --window 10 --idle-seconds 3 --no-check"
    process = start(f"stream {url} {flags} --state s --output out.jsonl {FOLLOW}")
    wait_until(lambda: done("s") == 18)
    cluster.hang(3)
    send(0, range(100, 200))
    wait_until(lambda: "Broker 3 does not answer" in process.said)
    assert done("s") == 18
    cluster.call("partition_set_leader", "t", 1, 1)
    send(1, range(100, 200))
    wait_until(lambda: done("s") == 38)
    assert {row["count"] for row in json_lines("out.jsonl")} == {10}


def test_a_reader_that_spoke_only_to_a_broker_that_hangs_finds_its_successor(three_brokers, start):
    cluster = three_brokers
    url = cluster.create(replicas=3)
    cluster.call("partition_set_leader", "t", 0, 3)
    cluster.send(counts([1, 2]))
    Path("patient").write_text("socket.timeout.ms=300000\n")  # so that waiting is no way out
    process = start(line_for(url, f"{FOLLOW} --kafka-config patient"))
    wait_until(lambda: done("s") == 2)
    cluster.hang(3)
    time.sleep(1)  # until the fetch that is under way has been answered
    cluster.call("partition_set_leader", "t", 0, 1)
    cluster.send(counts([3, 4]))
    wait_until(lambda: done("s") == 4)
    process.terminate()
    assert (process.finish(), written()) == (0, [1, 2, 3, 4])


@pytest.fixture
def proxy(cluster):
    cluster.create()
    cluster.send(counts([1]))
    proxy = LoginProxy(cluster, "first-secret")
    Path("login").write_text(
        "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
        "sasl.username=reader\nsasl.password=first-secret\n"
    )
    yield proxy
    proxy.close()


def test_a_password_changed_under_a_follower_stops_it(proxy, start):
    process = start(line_for(f"kafka://{proxy.address}/t", f"{FOLLOW} --kafka-config login"), HASTY)
    wait_until(lambda: done("s") == 1)
    proxy.change_password("second-secret")
    assert process.finish() == 1
    assert "the login to Kafka is refused" in process.said
    assert "Invalid username or password" in process.said
    assert "first-secret" not in process.said


def test_a_password_changed_under_a_writer_stops_it(proxy, start):
    Path("in.csv").write_text("n\n1\n")
    output = f"kafka://{proxy.address}/t"
    process = start(line_for("in.csv", f"{FOLLOW} --kafka-config login", output), HASTY)
    wait_until(lambda: done("s") == 1)
    proxy.change_password("second-secret")
    with Path("in.csv").open("a") as file:
        file.write("2\n")
    assert (process.finish(), done("s")) == (1, 1)
    assert "the login to Kafka is refused" in process.said


def test_a_login_that_fails_for_a_moment_is_waited_for(proxy, start):
    process = start(line_for(f"kafka://{proxy.address}/t", f"{FOLLOW} --kafka-config login"))
    wait_until(lambda: done("s") == 1)
    proxy.change_password("second-secret")
    wait_until(lambda: "refuses the login" in process.said)
    proxy.change_password("first-secret")
    wait_until(lambda: "is back" in process.said)
    process.terminate()
    assert process.finish() == 0


@pytest.mark.usefixtures("impatient")
def test_a_port_that_wants_a_login_says_so_at_the_start(proxy, capsys):
    line = line_for(f"kafka://{proxy.address}/t")
    assert run(line) == 1
    assert "If that port wants TLS or SASL" in capsys.readouterr().err
    proxy.change_password("second-secret")
    assert run(f"{line} --kafka-config login") == 1
    assert "the login to Kafka is refused" in capsys.readouterr().err
