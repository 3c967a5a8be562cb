"""librdkafka as a foreign client. foreign-client.ts describes the arguments and the lines."""

import sys
import time
from base64 import b64decode, b64encode
from threading import Thread

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition


def decode(word):
    return None if word == "-" else b64decode(word[1:])


def encode(data):
    return "-" if data is None else "b" + b64encode(data).decode()


def write(topic, config):
    producer = Producer(config)
    failures = []
    in_transaction = False

    def on_delivery(error, _):
        if error:
            failures.append(error)

    if "transactional.id" in config:
        producer.init_transactions(60)
    for line in sys.stdin:
        first, *words = line.split()
        if first in ("flush", "commit", "abort"):
            producer.flush()
            if first != "flush":
                getattr(producer, first + "_transaction")(60)
                in_transaction = False
            continue
        if "transactional.id" in config and not in_transaction:
            producer.begin_transaction()
            in_transaction = True
        key, value, *pairs = map(decode, words)
        headers = [(name.decode(), data) for name, data in zip(pairs[::2], pairs[1::2])]
        producer.produce(
            topic, value, key, 0, on_delivery=on_delivery, timestamp=int(first), headers=headers
        )
    producer.flush()
    if failures:
        sys.exit(str(failures[0]))


def read(topic, config):
    defaults = {"group.id": topic, "enable.auto.commit": False, "check.crcs": True}
    consumer = Consumer({**defaults, "enable.partition.eof": True, **config})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    while not (record := consumer.poll()).error():
        fields = [record.key(), record.value()]
        for name, data in record.headers() or []:
            fields += [name.encode(), data]
        print(record.offset(), record.timestamp()[1], *map(encode, fields))
    consumer.close()
    if record.error().code() != KafkaError._PARTITION_EOF:
        sys.exit(str(record.error()))


def join(topic, config):
    consumer = Consumer(config)
    consumer.subscribe([topic])
    waiter = Thread(target=sys.stdin.read, daemon=True)
    waiter.start()
    while waiter.is_alive():
        if (record := consumer.poll(0.1)) is None:
            continue
        if record.error():
            sys.exit(str(record.error()))
        start = time.time_ns() // 1_000_000
        time.sleep(0.01)
        print(record.value().decode(), start, time.time_ns() // 1_000_000, flush=True)
    consumer.close()


mode, topic, *settings = sys.argv[1:]
modes = {"write": write, "read": read, "join": join}
modes[mode](topic, dict(each.split("=", 1) for each in settings))
