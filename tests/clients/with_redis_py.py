"""redis-py in three regions at once. The arguments are their URLs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis

ROUNDS = 10


def add_one(pipeline):
    value = int(pipeline.get("watched") or 0)
    pipeline.multi()
    pipeline.set("watched", value + 1)


def work(client):
    script = client.register_script("return redis.call('hincrby', KEYS[1], ARGV[1], 2)")
    for _ in range(ROUNDS):
        with client.lock("lock", timeout=600, sleep=0.01) as lock:
            client.set("locked", int(client.get("locked") or 0) + 1)
            lock.extend(1)
        client.transaction(add_one, "watched")
        script(keys=["scripted"], args=["n"])
        for is_transaction in (True, False):
            pipeline = client.pipeline(transaction=is_transaction)
            count, seen, _ = pipeline.incr("piped").get("piped").zincrby("scores", 0.5, "m").execute()
            assert int(seen) == count
    client.rpush("done", "x")


clients = [redis.Redis.from_url(url, protocol=2 + at % 2, socket_timeout=600) for at, url in enumerate(sys.argv[1:])]
listener = clients[1].pubsub()
listener.subscribe("news")
assert listener.get_message(timeout=600)["type"] == "subscribe"
with ThreadPoolExecutor() as pool:
    workers = [pool.submit(work, client) for client in clients]
    for worker in workers:
        worker.result()

total = ROUNDS * len(clients)
for client in clients:
    assert client.blpop(["done"], timeout=600)[1] == b"x"
    assert [int(value) for value in client.mget("locked", "watched", "piped")] == [total, total, 2 * total]
    assert client.hgetall("scripted") == {b"n": str(2 * total).encode()}
    assert client.zscore("scores", "m") == total
clients[2].publish("news", b"\xff")
assert listener.get_message(timeout=600)["data"] == b"\xff"
clients[0].set("session", "s", ex=600)
assert 0 < clients[2].ttl("session") <= 600
print("ok")
