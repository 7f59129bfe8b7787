"""PyMySQL in three regions, and packet by packet against one plain server. Arguments: a URL for each of the four."""

import struct
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pymysql
from pymysql import _auth
from pymysql.constants import CLIENT, COMMAND


def connect(url, **options):
    parts = urlsplit(url)
    account = {"user": parts.username, "password": parts.password, "database": "app"}
    return pymysql.connect(host=parts.hostname, port=parts.port, **(account | {"autocommit": True} | options))


def query(connection, sql, *arguments):
    with connection.cursor() as cursor:
        cursor.execute(sql, arguments or None)
        return list(cursor.fetchall())


def error_of(action):
    try:
        action()
    except pymysql.Error as error:
        return error.args[0]


def exchange(connection, command, body=b""):
    """Every packet of the reply. A ping, whose own reply begins again at number 1, shows where that ends."""
    connection._execute_command(command, body)
    connection._write_bytes(b"\x01\x00\x00\x00" + bytes([COMMAND.COM_STATISTICS]))
    packets = []
    while True:
        header = connection._read_bytes(4)
        packet = connection._read_bytes(int.from_bytes(header[:3], "little"))
        if packet.startswith(b"Uptime"):
            return packets
        packets.append((header[3], packet))


def conversation(first, second):
    """What a client sees of commands that drivers seldom send. `second` is in another region than `first`."""
    query(connect(first), "create table t (id int primary key, v blob, n tinyint)")
    query(connect(first), "insert into t values (1, 'a', 0), (2, 'b', 0), (3, 'c', 0)")
    connection, seen = connect(second, client_flag=CLIENT.MULTI_STATEMENTS | CLIENT.FOUND_ROWS), []

    def say(command, body=b""):
        seen.append((command, body, exchange(connection, command, body)))

    def prepare(sql):
        (_, head), *rest = exchange(connection, COMMAND.COM_STMT_PREPARE, sql)
        seen.append((sql, head[5:], rest))
        return head[1:5]

    def execute(statement, values=b"", cursor=0):
        body = bytes([cursor]) + b"\x01\x00\x00\x00" + values
        seen.append((body, exchange(connection, COMMAND.COM_STMT_EXECUTE, statement + body)))

    for sql in (
        "update t set n = 1 where v = 'a'; select row_count(); insert ignore into t values (1, '', 0); show warnings",
        "begin; update t set n = n where id = 2; savepoint s; select id from t where v = 'c' for update; commit",
        "start transaction read only; select 1; rollback; set autocommit = 0; do 1; select n from t; commit",
        "set autocommit = 1; delete from t where id = 9 /*M! returning v */; select nothing; select 2",
    ):
        say(COMMAND.COM_QUERY, sql)

    # Long data must be there again when the statement is run again, and so must types that were sent once.
    update, counts = prepare("update t set v = ? where n + id = ?"), prepare("select row_count(), found_rows()")
    query(connect(first), "update t set n = 0")
    for piece in (b"long ", b"data"):
        exchange(connection, COMMAND.COM_STMT_SEND_LONG_DATA, update + b"\x00\x00" + piece)
    execute(update, b"\x00\x01\xfc\x00\x03\x00" + struct.pack("<i", 2))
    execute(update, b"\x00\x00\x05short" + struct.pack("<i", 3))
    say(COMMAND.COM_QUERY, "select sql_calc_found_rows 1 from t limit 1; update t set n = 1 where id < 3")
    execute(counts)
    exchange(connection, COMMAND.COM_STMT_SEND_LONG_DATA, update + b"\x00\x00" + b"forgotten")
    seen.append(exchange(connection, COMMAND.COM_STMT_RESET, update))
    execute(update, b"\x01\x00" + struct.pack("<i", 2))

    cursor = prepare("select id, v from t order by id for update")
    query(connect(first), "update t set n = 2")
    execute(cursor, cursor=1)
    seen.extend(exchange(connection, COMMAND.COM_STMT_FETCH, cursor + struct.pack("<i", 2)) for _ in range(2))
    for sql in ("begin", "insert into t values (4, '', 0)", "commit", "alter table t add w int"):
        execute(prepare(sql))
    seen.append(exchange(connection, COMMAND.COM_STMT_CLOSE, cursor))
    assert exchange(connection, COMMAND.COM_STMT_EXECUTE, cursor + bytes(5))[0][1][:3] == b"\xff\xdb\x04"

    say(COMMAND.COM_FIELD_LIST, b"t\0")
    say(COMMAND.COM_INIT_DB, "nowhere")
    say(COMMAND.COM_PING)
    # Or MySQL would count that error among the next command's warnings, where the proxy gives none.
    say(COMMAND.COM_QUERY, "do 0")
    say(COMMAND.COM_SET_OPTION, b"\x01\x00")
    assert exchange(connection, COMMAND.COM_QUERY, "select 1; delete from t")[0][1][:3] == b"\xff\x28\x04"
    say(COMMAND.COM_TIME)

    # A reset and a change of user end the transaction and free the locks.
    other, password = connect(first), urlsplit(second).password.encode()
    scramble = _auth.scramble_native_password(password, connection.salt)
    change = b"app\0" + bytes([len(scramble)]) + scramble + b"app\0\x2d\x00mysql_native_password\0\0"
    for number, (command, body) in enumerate([(0x1F, b""), (COMMAND.COM_CHANGE_USER, change)]):
        for sql in ("select get_lock('l', 0)", "begin", "delete from t"):
            query(connection, sql)
        connection._execute_command(command, body)
        reply = connection._read_packet()
        if reply.is_auth_switch_request():
            method, salt = reply.get_all_data()[1:].split(b"\0", 1)
            answer = _auth.scramble_caching_sha2 if b"sha2" in method else _auth.scramble_native_password
            connection.write_packet(answer(password, salt[:20]))
            while not connection._read_packet().is_ok_packet():
                pass
        seen.append(query(other, "select get_lock('l', 5), release_lock('l')"))
        query(other, "insert into t (id, n) values (%s, 9)", 10 + number)
        seen.append(query(connection, "select id, v from t where n > -1 order by id"))
    assert query(connection, "select @@auto_increment_increment") == query(other, "select @@auto_increment_increment")
    query(other, "drop table t")
    return seen


def garbage(url):
    """A command that is cut short gets an error, and the session goes on."""
    connection = connect(url)
    statement = exchange(connection, COMMAND.COM_STMT_PREPARE, "select ?, ?")[0][1][1:5]
    whole = statement + b"\x00\x01\x00\x00\x00\x00\x01\x0c\x00\xfd\x00\x04\xe8\x07\x01\x01\x01a"
    for length in range(len(whole) - 2):
        assert exchange(connection, COMMAND.COM_STMT_EXECUTE, whole[:length])[0][1][0] == 0xFF, length
    for command in (COMMAND.COM_STMT_SEND_LONG_DATA, COMMAND.COM_STMT_CLOSE, COMMAND.COM_STMT_RESET, 0xFA):
        exchange(connection, command, b"\x01")
    assert error_of(lambda: query(connection, "select " + "(" * 100_000)) in (1064, 1436, 3950)
    assert query(connection, "select 1") == [(1,)]


def sizes(regions):
    """Statements and rows around the 16 MB at which a packet is split."""
    writer, reader = (connect(url, max_allowed_packet=1 << 26) for url in regions[1:])
    query(writer, "create table big (id int primary key, v longblob)")
    statement = "insert into big values ({}, '{}')"
    for number, length in enumerate([16_384, 0xFFFFFF - 1 - len(statement.format(1, "")), 0xFFFFFF - 4]):
        query(writer, statement.format(number, "x" * length))
        assert query(reader, "select v from big where id = %s", number) == [(b"x" * length,)]
    query(reader, "update big set v = concat(v, v, v) where id = 2")
    assert query(writer, "select length(v) from big where id = 2") == [(3 * (0xFFFFFF - 4),)]
    assert error_of(lambda: query(writer, "do '" + "x" * (1 << 26) + "'")) in (1153, 2006, 2013)
    query(reader, "drop table big")


def load(regions):
    """The file is the client's. One of its rows replaces a row of another region."""
    loader, owner = connect(regions[0], local_infile=True), connect(regions[1])
    query(owner, "create table loaded (id int primary key, v text)")
    query(owner, "insert into loaded values (7, 'old')")
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("".join(f"{number}\tline {number}\n" for number in range(5000)))
        file.flush()
        query(loader, "load data local infile %s replace into table loaded", file.name)
    assert query(owner, "select count(*), max(if(id = 7, v, '')) from loaded") == [(5000, "line 7")]


def increments(url):
    with connect(url, autocommit=False) as connection:
        for _ in range(10):
            [(value,)] = query(connection, "select v from counter where name = %s for update", "é")
            query(connection, "update counter set v = %s where name = %s", value + 1, "É")
            connection.commit()


*regions, plain = sys.argv[1:]
for ours, right in zip(conversation(*regions[:2]), conversation(plain, plain), strict=True):
    assert ours == right, f"\n{ours}\n{right}"
assert error_of(lambda: connect(regions[0], password="wrong")) == 1045
assert error_of(lambda: connect(regions[0], database="nowhere")) == 1044
garbage(regions[0])
sizes(regions)
load(regions)
query(connect(regions[0]), "create table counter (name varchar(9) primary key, v int) select 'é' name, 0 v")
with ThreadPoolExecutor(3) as pool:
    list(pool.map(increments, regions))
assert query(connect(regions[2]), "select v from counter") == [(30,)]
print("ok")
