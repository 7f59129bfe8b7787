"""BullMQ and Dramatiq: two regions add jobs, and two work on them. The arguments are the regions' URLs."""

import asyncio
import sys
import threading

import bullmq
import dramatiq
from dramatiq.brokers.redis import RedisBroker

JOBS = 8
EU, US, AP = sys.argv[1:]


async def with_bullmq():
    done, tries, all_done = [], [], asyncio.Event()

    async def process(job, _token):
        tries.append(job.data)
        if job.data == 0 and tries.count(0) == 1:
            raise RuntimeError("the first try fails")
        return job.data * 2

    def completed(_job, result):
        done.append(result)
        if len(done) == JOBS:
            all_done.set()

    queues = [bullmq.Queue("mail", {"connection": url}) for url in (US, EU)]
    workers = [bullmq.Worker("mail", process, {"connection": url}) for url in (US, AP)]
    for worker in workers:
        worker.on("completed", completed)
    for n in range(JOBS):
        await queues[n % 2].add("double", n, {"attempts": 2, "delay": 100 * (n == 1), "priority": n % 3})
    await all_done.wait()
    assert sorted(done) == [n * 2 for n in range(JOBS)] and len(tries) == JOBS + 1, (done, tries)
    assert await queues[1].getJobCounts("completed", "failed") == {"completed": JOBS, "failed": 0}
    for worker in workers:
        await worker.close(force=True)
    await queues[0].obliterate()
    assert await queues[1].getJobCounts("completed") == {"completed": 0}
    for queue in queues:
        await queue.close()


def with_dramatiq():
    done, finished = [], threading.Semaphore(0)

    def double(n):
        done.append(n * 2)
        finished.release()

    # With that chance, every call also does the upkeep that lists keys.
    brokers = [RedisBroker(url=url, maintenance_chance=1_000_000) for url in (EU, US, AP)]
    actors = [dramatiq.actor(double, broker=broker) for broker in brokers]
    workers = [dramatiq.Worker(broker, worker_threads=2, worker_timeout=100) for broker in brokers[1:]]
    for worker in workers:
        worker.start()
    for n in range(JOBS):
        actors[n % 2].send_with_options(args=(n,), delay=100 if n == 1 else None)
    for _ in range(JOBS):
        finished.acquire()
    brokers[0].join("default")
    for worker in workers:
        worker.stop()
    assert sorted(done) == [n * 2 for n in range(JOBS)], done


asyncio.run(with_bullmq())
with_dramatiq()
print("ok")
