"""BullMQ, a job queue of Lua scripts. `rig.py` explains the steps."""

import asyncio
import contextlib

import bullmq

import rig

JOBS = 8


@contextlib.asynccontextmanager
async def queue_at(url):
    queue = bullmq.Queue("mail", {"connection": url})
    yield queue
    await queue.close()


@contextlib.asynccontextmanager
async def workers_at(*urls):
    """Gives the jobs that were tried, and their results as they come."""
    tries, results = [], asyncio.Queue()

    async def process(job, _token):
        tries.append(job.data)
        if job.data == 0 and tries.count(0) == 1:
            raise RuntimeError("the first try fails")
        return job.data * 2

    workers = [bullmq.Worker("mail", process, {"connection": url}) for url in urls]
    for worker in workers:
        worker.on("completed", lambda _job, result: results.put_nowait(result))
    yield tries, results
    for worker in workers:
        await worker.close(force=True)


async def install(url):
    async with queue_at(url) as queue:
        assert (await queue.add("double", JOBS)).id == "1"
    return "the first job waits"


async def use(*urls):
    async with queue_at(urls[0]) as one, queue_at(urls[1]) as other:
        async with workers_at(*urls) as (tries, results):
            for n in range(JOBS):
                await [one, other][n % 2].add("double", n, {"attempts": 2, "delay": 100 * (n == 1), "priority": n % 3})
            done = [await results.get() for _ in range(JOBS + 1)]
            assert sorted(done) == [n * 2 for n in range(JOBS + 1)] and len(tries) == JOBS + 2, (done, tries)
            assert await other.getJobCounts("completed", "failed") == {"completed": JOBS + 1, "failed": 0}
            # A worker that is closing might still take the job that is left for the next step.
            await one.pause()
        await other.add("double", 50)
    return f"{JOBS + 1} jobs ran once each, and one was retried"


async def restart(url):
    async with queue_at(url) as queue:
        assert await queue.isPaused()
        await queue.resume()
        async with workers_at(url) as (_, results):
            assert await results.get() == 100
            assert (await queue.add("double", 51)).id == str(JOBS + 3)
            assert await results.get() == 102
        assert await queue.getJobCounts("completed") == {"completed": JOBS + 3}
        await queue.obliterate()
        assert await queue.getJobCounts("completed") == {"completed": 0}
        await queue.add("double", 52)
    return "the job that was left has run"


async def measure(url):
    async with queue_at(url) as queue, workers_at(url) as (_, results):

        async def job(n):
            await queue.add("double", n + 1)
            assert await results.get() == (n + 1) * 2

        await results.get()
        await rig.measured_async("Add a job, and run it", job)


rig.main(install, use, restart, measure)
