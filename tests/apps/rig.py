"""What the applications' programs share. Each is run as `with_NAME.py FOLDER STEP URL...`, once for each step.

| Step | URLs | Does |
|---|---|---|
| `install` | One | Makes the application's schema and first rows |
| `use` | Two | Runs it in two regions at once |
| `restart` | One | Starts it anew, finds what `use` left, and adds to that |
| `measure` | One | Repeats its typical actions, after `install` alone |
"""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode, urlsplit

HERE = Path(__file__).resolve().parent
# Where `scripts/install-apps` puts them.
INSTALLED = HERE.parents[1] / "target/apps"
WAIT_SECONDS_MAX = 300
WARM_UP = 3

_services = []


def main(*steps):
    folder, name, *urls = sys.argv[1:]
    os.chdir(folder)
    outcome = {step.__name__: step for step in steps}[name](*urls)
    print((asyncio.run(outcome) if asyncio.iscoroutine(outcome) else outcome) or "")


def account(url):
    parts = urlsplit(url)
    return {"user": parts.username, "password": parts.password, "host": parts.hostname, "port": parts.port}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _bound(words):
    """A command that ends when this program does, in whatever way."""
    return ["setpriv", "--pdeathsig", "TERM", "--", *map(str, words)]


def run(*words, env=None):
    """Gives all that a command printed. It must succeed."""
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run(_bound(words), env=os.environ | (env or {}), check=False, **options)
    assert done.returncode == 0, f"{words} failed:\n{done.stdout[-6000:]}"
    return done.stdout


@contextlib.contextmanager
def service(name, *words, env=None):
    """Runs a command for the length of the block, with its output in NAME.log."""
    log = Path(f"{name}.log")
    with log.open("a") as output:
        options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "start_new_session": True}
        process = subprocess.Popen(_bound(words), env=os.environ | (env or {}), **options)
    _services.append(process)
    try:
        yield
    except BaseException:
        print(f"{log} ends:\n{log.read_text()[-3000:]}", file=sys.stderr)
        raise
    finally:
        _services.remove(process)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(20)
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(what, answer):
    """Asks until there is an answer. A service that stops ends the wait."""
    deadline = time.monotonic() + WAIT_SECONDS_MAX
    while not (found := answer()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        assert all(process.poll() is None for process in _services), f"a service stopped before {what}"
        time.sleep(0.1)
    return found


class Web:
    """A browser for one server on loopback, which it waits for."""

    def __init__(self, port):
        self.port, self.headers = port, {}
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor())
        wait_until(f"port {port} answers", self._listens)

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def text(self, path, form=None, body=None, method=None):
        data, headers = form and urlencode(form).encode(), self.headers
        if body is not None:
            data, headers = json.dumps(body).encode(), headers | {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", data, headers, method=method)
        try:
            with self.opener.open(request, timeout=WAIT_SECONDS_MAX) as reply:
                return reply.read().decode()
        except urllib.error.HTTPError as error:
            error.add_note(f"{path}: {error.read().decode()[-2000:]}")
            raise

    def json(self, path, **options):
        return json.loads(self.text(path, **options))


def measured(what, action, times=20):
    """Repeats an action, which is given its number. The test reads its counters while this waits for a line."""
    for n in range(WARM_UP):
        action(n)
    input(f"begin {times} {what}\n")
    for n in range(times):
        action(WARM_UP + n)
    input("end\n")


async def measured_async(what, action):
    loop = asyncio.get_running_loop()
    await asyncio.to_thread(measured, what, lambda n: asyncio.run_coroutine_threadsafe(action(n), loop).result())
