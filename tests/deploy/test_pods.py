"""Real sidecars and databases run from what the chart renders."""

import json
import os
import re
import subprocess
import tempfile
import tomllib
import unittest
from pathlib import Path

from chart import CHART, Release
from pods import Pod, free_ports, postgres_tool, run

# A URL would need it escaped, and `openssl rand > file` ends a secret with a newline.
PASSWORD = "p@ss/w:rd #?%"
SECRETS = {"rowhome": {"cluster-secret": "0123456789abcdef" * 4 + "\n", "database-password": PASSWORD + "\n"}}
PORTS = [6432, 7432, 9432, 5432, 3306, 6379]


def psql(pod, *statements, password=PASSWORD):
    given = pod.environment(pod.release.database)
    login = {"PGUSER": given["POSTGRES_USER"], "PGDATABASE": given["POSTGRES_DB"], "PGPASSWORD": password}
    words = ["-XqAt", "-v", "ON_ERROR_STOP=1", "-h", "127.0.0.1", "-p", str(pod.port("rowhome-client"))]
    return run(postgres_tool("psql"), *words, *(f"--command={it}" for it in statements), env=login)


def redis(pod, *words, login=("--no-auth-warning", "-a", PASSWORD)):
    return run("redis-cli", "-h", "127.0.0.1", "-p", str(pod.port("rowhome-client")), *login, *words)


def mariadb(pod, sql):
    words = ["--no-defaults", "-BN", "-h127.0.0.1", f"-P{pod.port('rowhome-client')}", "-uroot", f"-p{PASSWORD}"]
    return run("mariadb", *words, "app", "-e", sql)


class Pods(unittest.TestCase):
    def setUp(self):
        # The databases' account must be able to read what is written here.
        self.addCleanup(os.umask, os.umask(0o022))
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o755)

    def pods(self, secrets=SECRETS, **values_by_region):
        free = iter(free_ports(len(PORTS) * len(values_by_region)))
        ports = {region: {port: next(free) for port in PORTS} for region in values_by_region}
        regions = {region: f"127.0.0.1:{it[7432]}" for region, it in ports.items()}
        for region, values in values_by_region.items():
            release = Release({"region": region, "regions": regions} | values)
            pod = Pod(release, self.folder / region, ports[region], secrets)
            self.addCleanup(pod.close)
            yield pod

    def test_two_postgres_regions_and_a_witness(self):
        values = {"database": {"name": "my shop+$1", "user": "own@er"}}
        eu, us, ap = self.pods(eu=values, us=values | {"logFormat": "json"}, ap={"mode": "witness"})

        # With no database and no majority it must be left alive, and get no clients.
        eu.start_sidecar()
        eu.wait_for("startup")
        self.assertEqual((eu.probe("liveness"), eu.probe("readiness")), (200, 503))

        # The row makes us begin with a copy.
        eu.start_postgres(seed="create table cart (id int primary key, items int); insert into cart values (1, 1)")
        us.start_postgres()
        us.start_sidecar()
        ap.start_sidecar()
        for pod in [eu, us, ap]:
            pod.wait_for("readiness")

        psql(us, "begin isolation level serializable", "update cart set items = items + 1", "commit")
        self.assertEqual(psql(eu, "select items from cart"), "2")
        self.assertEqual(psql(eu, "show listen_addresses"), "127.0.0.1")
        with self.assertRaisesRegex(RuntimeError, "password authentication failed"):
            psql(eu, "select 1", password="wrong")
        self.assertRegex(us.command("status"), r"(?s)\beu\b.*witness")
        self.assertIsInstance(json.loads((us.folder / "rowhome.log").read_text().splitlines()[0]), dict)
        self.assert_exports_what_the_alerts_read(eu)

        self.assertEqual(eu.stop_sidecar(), 0)
        psql(us, "update cart set items = items + 1")
        self.assertEqual(psql(us, "select items from cart"), "3")

    def assert_exports_what_the_alerts_read(self, pod):
        exported = set(re.findall(r"^rowhome_\w+", pod.get("/metrics")[1], re.MULTILINE))
        self.assertEqual(set(re.findall(r"rowhome_\w+", (CHART / "files/alerts.yml").read_text())) - exported, set())

    def test_a_mariadb_region(self):
        [eu] = self.pods(eu={"database": {"engine": "mysql"}})
        eu.start_mariadb()
        eu.start_sidecar()
        eu.wait_for("readiness")
        mariadb(eu, "create table cart (id int primary key, items int); insert into cart values (1, 7)")
        self.assertEqual(mariadb(eu, "select items from cart"), "7")
        # An account at localhost would be denied to every client in another pod.
        self.assertEqual(mariadb(eu, "select current_user(), @@bind_address"), "root@%\t127.0.0.1")

    def test_a_redis_region(self):
        account = ["--user", "app", "on", ">secret", "~cart:*", "+@hash"]
        [eu] = self.pods(eu={"database": {"engine": "redis", "args": account}})
        eu.start_redis()
        eu.start_sidecar()
        eu.wait_for("readiness")
        self.assertEqual(redis(eu, "hincrby", "cart:1", "items", "7"), "7")
        app = ("--no-auth-warning", "--user", "app", "-a", "secret")
        self.assertEqual(redis(eu, "hincrby", "cart:1", "items", "1", login=app), "8")
        self.assertIn("NOAUTH", redis(eu, "del", "cart:1", login=()))

    def test_the_sidecar_understands_every_setting(self):
        key, certificate = self.folder / "key", self.folder / "certificate"
        new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key]
        run("openssl", "req", "-x509", *new_key, "-subj", "/CN=localhost", "-out", certificate)
        files = {"tls.key": key.read_text(), "tls.crt": certificate.read_text(), "ca.crt": certificate.read_text()}

        schema = json.loads((CHART / "values.schema.json").read_text())
        settings = dict.fromkeys(schema["properties"]["settings"]["properties"], 2000000)
        # It is for PostgreSQL only, and has the next test.
        del settings["databases"]
        settings["writes"] = "optimistic"
        settings["placement_off"] = ["heat", "leases"]
        settings["verify_ignore"] = ["watcher", 'index public."by name"']
        values = {
            "mode": "external",
            "database": {"engine": "mysql", "host": "db.example.com", "port": 3307, "user": "a b", "name": "c/d"},
            "settings": settings,
            "secrets": {"adminToken": {"name": "token"}},
            "tls": {"clientSecret": "tls", "peerSecret": "tls", "databaseSecret": "tls", "required": False},
        }
        [eu] = self.pods(SECRETS | {"tls": files, "token": {"admin-token": "t" * 16}}, eu=values)
        understood = tomllib.loads(eu.command("config"))
        self.assertEqual({key: understood[key] for key in settings}, settings)
        self.assertEqual(understood["backend"], "mysql://a b:<hidden>@db.example.com:3307/c/d")
        self.assertIs(understood["tls_required"], False)
        self.assertIn("admin_token", understood)
        for name in ["tls_cert", "peer_tls_cert", "peer_tls_ca", "backend_tls_ca"]:
            self.assertEqual(Path(understood[name]).read_text(), files["tls.crt"])

    def test_more_databases_can_be_named_for_adoption(self):
        database = {"engine": "postgres", "host": "db.example.com"}
        [eu] = self.pods(eu={"mode": "external", "database": database, "settings": {"databases": ["jobs", "a b"]}})
        self.assertEqual(tomllib.loads(eu.command("config"))["databases"], ["jobs", "a b"])

    def test_a_paused_pod_runs_no_sidecar_and_stops_when_told(self):
        [eu] = self.pods(eu={"paused": True})
        eu.start_sidecar()
        with self.assertRaises(subprocess.TimeoutExpired):
            eu.processes["rowhome"].wait(1)
        self.assertIsNone(eu.probe("readiness"))
        self.assertEqual(eu.stop_sidecar(), 0)
