"""Airflow, with a scheduler and an API server in each region. `rig.py` explains the steps."""

import contextlib
import sys
from pathlib import Path

import rig

RUNS = 4
AIRFLOW = [sys.executable, "-m", "airflow"]


def settings(url, port=0):
    named = {
        "DATABASE__SQL_ALCHEMY_CONN": url.replace("postgres://", "postgresql+psycopg2://"),
        "CORE__DAGS_FOLDER": rig.HERE / "dags",
        "CORE__LOAD_EXAMPLES": False,
        "CORE__PARALLELISM": 2,
        "CORE__HOSTNAME_CALLABLE": "socket.gethostname",
        "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": True,
        "API__BASE_URL": f"http://127.0.0.1:{port}",
        "API_AUTH__JWT_SECRET": "only for this test" * 4,
    }
    home = {"AIRFLOW_HOME": str(Path.cwd()), "PYTHONDONTWRITEBYTECODE": "1"}
    return home | {f"AIRFLOW__{name}": str(value) for name, value in named.items()}


@contextlib.contextmanager
def api_server(name, url):
    port = rig.free_port()
    options = ["--host=127.0.0.1", f"--port={port}"]
    with rig.service(f"{name}-api", *AIRFLOW, "api-server", *options, env=settings(url, port)):
        web = rig.Web(port)
        web.headers = {"Authorization": f"Bearer {web.json('/auth/token')['access_token']}"}
        yield web


@contextlib.contextmanager
def region(name, url):
    # The scheduler's server of logs would listen on every address.
    with (
        api_server(name, url) as web,
        rig.service(f"{name}-scheduler", *AIRFLOW, "scheduler", "--skip-serve-logs", env=settings(url, web.port)),
    ):
        yield web


def trigger(web, n):
    web.json("/api/v2/dags/sums/dagRuns", body={"dag_run_id": f"run{n}", "logical_date": None, "conf": {"n": n}})


def await_result(web, n):
    run = f"/api/v2/dags/sums/dagRuns/run{n}"
    rig.wait_until(f"run {n} has ended", lambda: web.json(run)["state"] in ("success", "failed"))
    tasks = web.json(f"{run}/taskInstances")["task_instances"]
    assert [(task["state"], task["try_number"]) for task in tasks] == [("success", 1)] * 4, tasks
    total = web.json(f"{run}/taskInstances/total/xcomEntries/return_value")["value"]
    assert total == n * n + (n + 1) * (n + 1), total


def running_schedulers(web):
    return web.json("/api/v2/jobs?job_type=SchedulerJob&job_state=running")["total_entries"]


def install(url):
    rig.run(*AIRFLOW, "db", "migrate", env=settings(url))
    rig.run(*AIRFLOW, "dags", "reserialize", env=settings(url))
    assert "sums" in rig.run(*AIRFLOW, "dags", "list", "--output=plain", env=settings(url))
    return "its schema is made, and the workflow is stored"


def use(one_url, other_url):
    with region("one", one_url) as one, region("other", other_url) as other:
        rig.wait_until("both schedulers run", lambda: running_schedulers(one) == 2)
        for n in range(RUNS):
            trigger([one, other][n % 2], n)
        for n in range(RUNS):
            await_result([other, one][n % 2], n)
        assert running_schedulers(other) == 2
    return f"two schedulers ran {RUNS} workflows of 4 tasks, each task once"


def restart(url):
    rig.run(*AIRFLOW, "db", "migrate", env=settings(url))
    with region("third", url) as web:
        trigger(web, RUNS)
        for n in range(RUNS + 1):
            await_result(web, n)
    return f"the {RUNS} results are there, and one more workflow has run"


def measure(url):
    """With no scheduler, whose polling would be counted too."""
    with api_server("one", url) as web:
        rig.measured("Trigger a workflow", lambda n: trigger(web, n), times=10)


rig.main(install, use, restart, measure)
