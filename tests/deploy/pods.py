"""Runs a rendered pod as plain processes: its volumes become folders, and its ports free ones on loopback."""

import os
import pwd
import re
import shlex
import signal
import socket
import subprocess
import time
from http.client import HTTPConnection
from pathlib import Path

from chart import ROOT, named, variables

ROWHOME = Path(os.environ.get("ROWHOME", ROOT / "target/release/rowhome")).resolve()
PATIENCE_SECONDS = 60
# Neither server runs as root.
NOBODY = pwd.getpwnam("nobody")
UNPRIVILEGED = {"user": NOBODY.pw_uid, "group": NOBODY.pw_gid, "extra_groups": []} if os.getuid() == 0 else {}


def postgres_tool(name):
    return max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), key=lambda path: float(path.parts[-3]))


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [it.getsockname()[1] for it in sockets]
    for it in sockets:
        it.close()
    return ports


def run(*words, **options):
    """Gives what it printed, or fails with its complaint."""
    done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False, **options)
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed: {done.stdout}{done.stderr}")
    return done.stdout.strip()


class Pod:
    """`ports` maps the pod's ports to this machine's, and `secrets` each Secret's name to its keys and their text."""

    def __init__(self, release, folder, ports, secrets):
        self.release, self.folder, self.ports, self.secrets = release, folder, ports, secrets
        self.processes = {}
        for container in release.pod.get("initContainers", []) + release.pod["containers"]:
            for mount in container["volumeMounts"]:
                (folder / mount["name"]).mkdir(parents=True)
                if UNPRIVILEGED:
                    os.chown(folder / mount["name"], NOBODY.pw_uid, NOBODY.pw_gid)
        for volume in release.pod["volumes"]:
            for path, text in self.files(volume).items():
                (folder / volume["name"] / path).write_text(text)

    def files(self, volume):
        if "configMap" in volume:
            return self.release.all("ConfigMap")[volume["configMap"]["name"]]["data"]
        sources = volume["projected"]["sources"] if "projected" in volume else [volume]
        secrets = [source["secret"] for source in sources if "secret" in source]
        return {
            item["path"]: self.secrets[secret.get("name") or secret["secretName"]][item["key"]]
            for secret in secrets
            for item in secret["items"]
        }

    def moved(self, container, text):
        """A path must be in a volume, since the rest of a container cannot be written."""
        if found := re.fullmatch(r"(--[\w-]+=)?(/.*)", text):
            option, path = found[1] or "", Path(found[2])
            [mount] = [it for it in container["volumeMounts"] if path.is_relative_to(it["mountPath"])]
            return f"{option}{self.folder / mount['name'] / path.relative_to(mount['mountPath'])}"
        text = re.sub(r"(?<=[:=])\d+\b", lambda port: str(self.ports.get(int(port[0]), port[0])), text)
        return text.replace("0.0.0.0", "127.0.0.1")

    def arguments(self, container):
        return [self.moved(container, word) for word in container.get("args", [])]

    def environment(self, container):
        given = {name: self.moved(container, value) for name, value in variables(container).items()}
        return {"PATH": os.environ["PATH"]} | given

    def start(self, container, *words, **options):
        with open(self.folder / f"{container['name']}.log", "a") as log:
            self.processes[container["name"]] = subprocess.Popen(
                words, env=self.environment(container), cwd=self.folder, stdout=log, stderr=log, **options
            )

    def start_sidecar(self):
        sidecar = self.release.sidecar
        self.start(sidecar, *sidecar.get("command", [ROWHOME]), *self.arguments(sidecar), start_new_session=True)

    def start_postgres(self, seed=""):
        """Begins as the stock image does, with a pg_hba.conf that trusts loopback."""
        database = self.release.database
        given = self.environment(database)
        options = {"env": given, "cwd": self.folder, **UNPRIVILEGED}
        account = ["--username", given["POSTGRES_USER"], "--pwfile", given["POSTGRES_PASSWORD_FILE"]]
        run(postgres_tool("initdb"), *account, "--no-sync", "--encoding=UTF8", "--locale=C.UTF-8", **options)
        arguments = [*self.arguments(database), "-F"]

        # Its first run is on the socket alone, where it must need no password.
        first = ["-l", self.folder / "database-tmp/log", "-o", shlex.join([*arguments, "--listen_addresses="])]
        login = ["-w", f"-h{self.folder / 'database-socket'}", f"-p{self.ports[5432]}", f"-U{given['POSTGRES_USER']}"]
        run(postgres_tool("pg_ctl"), "start", *first, **options)
        try:
            run(postgres_tool("createdb"), *login, given["POSTGRES_DB"], **options)
            run(postgres_tool("psql"), *login, "-X", "-c", seed, given["POSTGRES_DB"], **options)
        finally:
            run(postgres_tool("pg_ctl"), "stop", **options)
        self.start(database, postgres_tool("postgres"), *arguments, **UNPRIVILEGED)

    def start_mariadb(self):
        """Begins as the stock image does, with root at localhost and at any host."""
        database = self.release.database
        given, arguments = self.environment(database), ["--no-defaults", *self.arguments(database)]
        arguments += [f"--tmpdir={self.folder / 'database-tmp'}", "--innodb-log-file-size=8M"]
        run("mariadb-install-db", *arguments, "--skip-test-db", cwd=self.folder, **UNPRIVILEGED)
        password = Path(given["MARIADB_ROOT_PASSWORD_FILE"]).read_text().rstrip("\n")
        (self.folder / "first.sql").write_text(
            f"grant all on *.* to root@'%' identified by '{password}' with grant option;\n"
            f"alter user root@localhost identified by '{password}';\n"
            f"create database `{given['MARIADB_DATABASE']}`;\n"
        )
        arguments += [f"--init-file={self.folder / 'first.sql'}", f"--socket={self.folder / 'database-socket/socket'}"]
        self.start(database, "/usr/sbin/mariadbd", *arguments, **UNPRIVILEGED)

    def start_redis(self):
        database = self.release.database
        words = [*database["command"], *self.arguments(database), f"--port {self.ports[6379]}"]
        self.start(database, *words, **UNPRIVILEGED)

    def command(self, *words):
        """As `kubectl exec` would run it."""
        return run(ROWHOME, *words, env=self.environment(self.release.sidecar))

    def port(self, name):
        return self.ports[named(self.release.sidecar["ports"])[name]["containerPort"]]

    def get(self, path, port="rowhome-admin"):
        connection = HTTPConnection("127.0.0.1", self.port(port), timeout=PATIENCE_SECONDS)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except ConnectionError:
            return None, ""
        finally:
            connection.close()

    def probe(self, kind):
        return self.get(**self.release.sidecar[f"{kind}Probe"]["httpGet"])[0]

    def wait_for(self, kind):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.probe(kind) != 200:
            if time.monotonic() > deadline or any(it.poll() is not None for it in self.processes.values()):
                logs = "".join(log.read_text() for log in self.folder.glob("*.log"))
                raise AssertionError(f"the {kind} probe of {self.folder.name} fails:\n{logs}")
            time.sleep(0.1)

    def stop_sidecar(self):
        sidecar = self.processes["rowhome"]
        sidecar.terminate()
        return sidecar.wait(self.release.pod["terminationGracePeriodSeconds"])

    def close(self):
        if sidecar := self.processes.get("rowhome"):
            # The whole group, as the end of a container would.
            try:
                os.killpg(sidecar.pid, signal.SIGKILL)
            except ProcessLookupError:
                pass
            sidecar.wait()
        if database := self.processes.get("database"):
            # The SQL servers take the first as an order to stop, and leave nothing behind. Redis has no handler for it,
            # and so ignores it in a background job.
            database.send_signal(signal.SIGQUIT)
            database.terminate()
            database.wait(PATIENCE_SECONDS)
