"""Dramatiq, a job queue whose script uses keys that it does not declare. `rig.py` explains the steps."""

import contextlib
import queue

import dramatiq
from dramatiq.brokers.redis import RedisBroker

import rig

JOBS = 8
results = queue.Queue()


def double(n):
    results.put(n * 2)


def actor_at(url, **options):
    return dramatiq.actor(double, broker=RedisBroker(url=url, **options))


@contextlib.contextmanager
def working(actor):
    worker = dramatiq.Worker(actor.broker, worker_threads=2, worker_timeout=100)
    worker.start()
    yield
    actor.broker.join("default")
    worker.stop()


def install(url):
    actor = actor_at(url)
    actor.send(JOBS)
    assert actor.broker.client.llen("dramatiq:default") == 1
    return "the first job waits"


def use(*urls):
    # With that chance, every call also does the upkeep that lists keys.
    actors = [actor_at(url, maintenance_chance=1_000_000) for url in urls]
    with working(actors[0]), working(actors[1]):
        for n in range(JOBS):
            actors[n % 2].send_with_options(args=(n,), delay=100 if n == 1 else None)
        done = [results.get() for _ in range(JOBS + 1)]
    assert sorted(done) == [n * 2 for n in range(JOBS + 1)] and results.empty(), done
    actors[1].send(50)
    return f"{JOBS + 1} jobs ran once each"


def restart(url):
    actor = actor_at(url)
    with working(actor):
        assert results.get() == 100
        actor.send(51)
        assert results.get() == 102
    assert results.empty()
    return "the job that was left has run"


def measure(url):
    actor = actor_at(url)

    def job(n):
        actor.send(n)
        assert results.get() == n * 2

    with working(actor):
        results.get()
        rig.measured("Send a message, and run it", job)


rig.main(install, use, restart, measure)
