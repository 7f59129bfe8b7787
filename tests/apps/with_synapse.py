"""Synapse, the Matrix server: its main process in one region, and a worker in another. `rig.py` explains the steps."""

import contextlib
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg2

import rig

MESSAGES = 10
MAIN = [sys.executable, "-m", "synapse.app.homeserver"]
WORKER = [sys.executable, "-m", "synapse.app.generic_worker"]
UNLIMITED = {"per_second": 1000, "burst_count": 1000}


def listener(port, resource):
    return {"port": port, "bind_addresses": ["127.0.0.1"], "type": "http", "resources": [{"names": [resource]}]}


def settings(name, url, more):
    """Writes a process's settings, and gives the option that names them."""
    common = {
        "server_name": "localhost",
        "signing_key_path": "signing.key",
        "macaroon_secret_key": "only for this test",
        "database": {"name": "psycopg2", "args": rig.account(url) | {"dbname": "synapse"}},
        "report_stats": False,
        "trusted_key_servers": [],
        "federation_domain_whitelist": [],
        "enable_registration": True,
        "enable_registration_without_verification": True,
        "bcrypt_rounds": 4,
        "rc_message": UNLIMITED,
    }
    Path(f"{name}.yaml").write_text(json.dumps(common | more))
    return f"--config-path={name}.yaml"


@contextlib.contextmanager
def main_process(url, more=None, listeners=()):
    port = rig.free_port()
    config = settings("main", url, {"listeners": [listener(port, "client"), *listeners]} | (more or {}))
    rig.run(*MAIN, config, "--generate-keys")
    with rig.service("main", *MAIN, config):
        rig.Web(port)
        yield port
    assert_no_errors("main")


@contextlib.contextmanager
def main_and_worker(main_url, worker_url):
    """They tell each other of changes through a plain Redis."""
    bus, replication, port = rig.free_port(), rig.free_port(), rig.free_port()
    shared = {
        "redis": {"enabled": True, "host": "127.0.0.1", "port": bus},
        "instance_map": {"main": {"host": "127.0.0.1", "port": replication}},
    }
    own = {"worker_app": WORKER[-1], "worker_name": "worker", "worker_listeners": [listener(port, "client")]}
    with (
        rig.service("bus", "redis-server", "--bind", "127.0.0.1", "--port", bus, "--save", ""),
        main_process(main_url, shared, [listener(replication, "replication")]) as main_port,
        rig.service("worker", *WORKER, settings("worker", worker_url, shared | own)),
    ):
        yield main_port, port
    assert_no_errors("worker")


def assert_no_errors(name):
    """Background jobs fail only in the log."""
    errors = [line for line in Path(f"{name}.log").read_text().splitlines() if "psycopg2." in line]
    assert not errors, "\n".join(errors)


class User:
    def __init__(self, port, name, door="login"):
        self.web = rig.Web(port)
        login = {"type": "m.login.password", "identifier": {"type": "m.id.user", "user": name}}
        registration = {"username": name, "auth": {"type": "m.login.dummy"}}
        reply = self.call(door, (login if door == "login" else registration) | {"password": "secret"})
        self.web.headers = {"Authorization": f"Bearer {reply['access_token']}"}

    def call(self, path, body=None, method=None):
        return self.web.json(f"/_matrix/client/v3/{path}", body=body, method=method)

    def room(self):
        (room,) = self.call("joined_rooms")["joined_rooms"]
        return room

    def say(self, room, text):
        return self.call(f"rooms/{room}/send/m.room.message/{text}", {"msgtype": "m.text", "body": text}, "PUT")

    def history(self, room):
        return texts(self.call(f"rooms/{room}/messages?dir=f&limit=100")["chunk"])

    def hear(self, room, since, count):
        heard = []
        while len(heard) < count:
            news = self.call(f'sync?timeout=60000&since={since}&filter={{"room":{{"timeline":{{"limit":100}}}}}}')
            timeline = news.get("rooms", {}).get("join", {}).get(room, {}).get("timeline", {})
            heard, since = heard + texts(timeline.get("events", [])), news["next_batch"]
        return heard


def texts(events):
    return [event["content"]["body"] for event in events if event["type"] == "m.room.message"]


def count(url, table):
    with contextlib.closing(psycopg2.connect(url, dbname="synapse")) as connection, connection.cursor() as cursor:
        cursor.execute(f"select count(*) from {table}")
        return cursor.fetchone()[0]


def install(url):
    with contextlib.closing(psycopg2.connect(url)) as connection:
        connection.autocommit = True
        connection.cursor().execute("create database synapse encoding 'UTF8' locale 'C' template template0")
    # They build indexes and validate constraints while it serves. By default it rests for a second after each.
    with main_process(url, {"background_updates": {"sleep_enabled": False}}) as port:
        User(port, "ann", "register").call("createRoom", {"preset": "public_chat", "room_alias_name": "lobby"})
        rig.wait_until("the background updates are done", lambda: count(url, "background_updates") == 0)
    return (
        f"{count(url, 'pg_tables where schemaname = current_schema')} tables are made, and the background updates done"
    )


def use(*urls):
    with main_and_worker(*urls) as ports:
        ann, bob = User(ports[0], "ann"), User(ports[1], "bob", "register")
        room = bob.call("join/%23lobby:localhost", {})["room_id"]
        assert room == ann.room()

        def chat(name, user, since):
            for n in range(MESSAGES):
                user.say(room, f"{name}{n}")
            return user.hear(room, since, 2 * MESSAGES)

        starts = [user.call("sync")["next_batch"] for user in (ann, bob)]
        with ThreadPoolExecutor() as pool:
            heard = list(pool.map(chat, ["ann", "bob"], [ann, bob], starts))
        for name in ("ann", "bob"):
            for all_texts in heard:
                assert [text for text in all_texts if name in text] == [f"{name}{n}" for n in range(MESSAGES)], heard
    return f"two users each heard all {2 * MESSAGES} messages"


def restart(url):
    with main_process(url) as port:
        bob = User(port, "bob")
        room = bob.room()
        bob.say(room, "again")
        history = User(port, "ann").history(room)
        assert len(history) == 2 * MESSAGES + 1 and history[-1] == "again", history
        found = bob.call("search", {"search_categories": {"room_events": {"search_term": "ann7"}}})
        assert texts(hit["result"] for hit in found["search_categories"]["room_events"]["results"]) == ["ann7"]
    return f"the room has its {len(history)} messages, and search finds one"


def measure(url):
    with main_process(url) as port:
        ann = User(port, "ann")
        room = ann.room()
        rig.measured("Send a message", lambda n: ann.say(room, f"ann{n}"))


rig.main(install, use, restart, measure)
