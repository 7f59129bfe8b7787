"""asyncpg in three regions at once. Arguments: a URL for each."""

import asyncio
import sys

import asyncpg


async def work(url, number):
    # A pool resets each connection with a string of several statements.
    async with asyncpg.create_pool(url, min_size=2, max_size=2) as pool:
        await asyncio.gather(
            *(pool.execute("update counter set n = n + $1 where name = $2", 1, "hits") for _ in range(10))
        )
        async with pool.acquire() as connection:
            await connection.executemany("insert into point (tags) values ($1)", [([number, n],) for n in range(20)])
            await connection.copy_records_to_table("point", columns=["tags"], records=[([number],)] * 30)
            taken = []
            while job := await connection.fetchval(
                "delete from job where id = (select id from job order by id limit 1 for update skip locked) returning id"
            ):
                taken.append(job)
            async with connection.transaction():
                mine = connection.cursor("select id from point where tags[1] = $1 for update", number, prefetch=7)
                assert len([row async for row in mine]) == 50
            return taken


async def main(urls):
    connection = await asyncpg.connect(urls[0])
    await connection.execute("""
        create table counter (name text primary key, n int); insert into counter values ('hits', 0);
        create table point (id bigserial primary key, tags int[]);
        create table job (id int primary key); insert into job select generate_series(1, 30)""")
    heard = asyncio.Queue()
    await connection.add_listener("done", lambda *notification: heard.put_nowait(notification[3]))
    taken = await asyncio.gather(*(work(url, number) for number, url in enumerate(urls)))
    assert sorted(job for jobs in taken for job in jobs) == list(range(1, 31)), taken
    assert tuple(await connection.fetchrow("select n, (select count(*) from point) from counter")) == (30, 150)
    other = await asyncpg.connect(urls[2])
    await other.execute("select pg_notify('done', $1)", "all")
    assert await asyncio.wait_for(heard.get(), 30) == "all"
    print("ok")


asyncio.run(main(sys.argv[1:]))
