"""Procrastinate, a job queue of PL/pgSQL functions, row locks and notifications. `rig.py` explains the steps."""

import asyncio
import collections
import contextlib
import logging

import procrastinate

import rig

JOBS = 12
WAITING = 3
# It warns of an application in the main module, which a worker in another process could not import.
logging.getLogger("procrastinate.blueprints").setLevel(logging.ERROR)


class Queue:
    """One region's application, and what its worker has done."""

    def __init__(self, url):
        self.app = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=url, min_size=2))
        self.tries = asyncio.Queue()
        self.task = self.app.task(name="note", retry=1, pass_context=True)(self.note)

    async def note(self, context, n):
        await self.tries.put(n)
        if n == 0 and context.job.attempts == 0:
            raise RuntimeError("the first try fails")

    @contextlib.asynccontextmanager
    async def working(self, **options):
        # In a group, a worker that fails ends the block.
        async with asyncio.TaskGroup() as group:
            worker = group.create_task(self.app.run_worker_async(install_signal_handlers=False, **options))
            yield
            worker.cancel()

    async def counts(self):
        return collections.Counter(job.status for job in await self.app.job_manager.list_jobs_async())


async def install(url):
    async with (app := Queue(url).app).open_async():
        await app.schema_manager.apply_schema_async()
        assert await app.check_connection_async()
    return "its schema is made"


async def use(one_url, other_url):
    one, other = Queue(one_url), Queue(other_url)
    other.tries = one.tries
    async with one.app.open_async(), other.app.open_async():
        assert [await one.task.configure(queue="later").defer_async(n=-n) for n in range(1, WAITING)] == [1, 2]
        await one.task.configure(queue="later", queueing_lock="once").defer_async(n=-WAITING)
        try:
            await other.task.configure(queue="later", queueing_lock="once").defer_async(n=-WAITING)
            raise AssertionError("a queueing lock did not hold across regions")
        except procrastinate.exceptions.AlreadyEnqueued:
            pass

        options = {"queues": ["default"], "concurrency": 2, "fetch_job_polling_interval": 0.5}
        async with one.working(**options), other.working(**options):
            # Odd jobs share a lock, so they run one at a time, in order.
            for n in range(JOBS):
                await [one, other][n // 2 % 2].task.configure(lock="odd" if n % 2 else None).defer_async(n=n)
            tries = [await one.tries.get() for _ in range(JOBS + 1)]
        assert sorted(tries) == [0, *range(JOBS)] and one.tries.empty(), tries
        assert [n for n in tries if n % 2] == list(range(1, JOBS, 2)), tries
        assert await other.counts() == {"succeeded": JOBS, "todo": WAITING}
    return f"{JOBS} jobs ran once each, and one was retried"


async def restart(url):
    queue = Queue(url)
    async with queue.app.open_async():
        await queue.task.defer_async(n=JOBS)
        await queue.app.run_worker_async(wait=False, install_signal_handlers=False)
        assert [queue.tries.get_nowait() for _ in range(WAITING + 1)] == [-1, -2, -3, JOBS]
        assert await queue.counts() == {"succeeded": JOBS + WAITING + 1}
        await queue.app.job_manager.delete_old_jobs(nb_hours=0, queue="later")
        assert await queue.counts() == {"succeeded": JOBS + 1}
    return f"the {WAITING} jobs that were left have run"


async def measure(url):
    """The two are apart, since a worker that is looking for a job drops any notification that comes meanwhile."""
    queue = Queue(url)
    async with queue.app.open_async():
        await rig.measured_async("Defer a job", lambda n: queue.task.defer_async(n=n + 1))
        async with queue.working():
            await rig.measured_async("Fetch and finish a job", lambda _: queue.tries.get())


rig.main(install, use, restart, measure)
