"""psycopg 3 in three regions at once. Arguments: a URL for each."""

import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import psycopg

urls = sys.argv[1:]
with psycopg.connect(urls[0]) as connection:
    connection.execute("create table account (id int primary key, balance numeric)")
    connection.execute("create table event (id uuid primary key, account int references account, data bytea)")
    connection.execute("create table bulk (id bigint primary key, note text)")
    connection.cursor().executemany("insert into account values (%s, %s)", [(n, Decimal(0)) for n in range(4)])


def work(number):
    with psycopg.connect(urls[number]) as connection:
        # Often enough for psycopg to prepare these.
        for turn in range(12):
            with connection.transaction():
                query = "select balance from account where id = %s for update"
                (balance,) = connection.execute(query, [turn % 4]).fetchone()
                connection.execute("update account set balance = %s where id = %s", [balance + 1, turn % 4])
                connection.execute("insert into event values (%s, %s, %b)", [uuid.uuid4(), turn % 4, b"\0\xff"])
                try:
                    with connection.transaction():
                        connection.execute("insert into account values (0, 0)")
                    raise AssertionError("a duplicate was accepted")
                except psycopg.errors.UniqueViolation:
                    pass
        with connection.cursor().copy("copy bulk from stdin (format binary)") as copy:
            copy.set_types(["int8", "text"])
            for n in range(500):
                copy.write_row([n * 3 + number, "copied"])
        connection.commit()
        with connection.pipeline():
            for n in range(20):
                connection.execute("update bulk set note = 'piped' where id = %s", [n * 3 + number])
        connection.commit()


with ThreadPoolExecutor(3) as pool:
    list(pool.map(work, range(3)))

for url in urls:
    with psycopg.connect(url) as connection, connection.cursor(name="server_side") as cursor:
        assert connection.execute("select sum(balance), (select count(*) from event) from account").fetchone() == (
            36,
            36,
        )
        notes = [note for (note,) in cursor.execute("select note from bulk")]
        assert (notes.count("piped"), len(notes)) == (60, 1500)
print("ok")
