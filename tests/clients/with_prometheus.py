"""Runs every query of the dashboard and of the alerts against a Prometheus that scrapes a cluster under load."""

import itertools
import json
import math
import pathlib
import re
import socket
import subprocess
import tempfile
import urllib.parse
import urllib.request

from watched import PORTS, ap, eu, until, us

FILES = pathlib.Path(__file__).parents[2] / "helm" / "files"
VARIABLES = {"$job": "rowhome", "$instance": ".*", "$__rate_interval": "30s"}


def get(path, **query):
    with urllib.request.urlopen(f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(query)}") as answer:
        return json.load(answer)["data"]


def is_listening():
    try:
        return get("query", query="up") is not None
    except OSError:
        return False


def queries(panels):
    for panel in panels:
        assert panel["type"] in ["row", "text"] or panel["targets"], panel["title"]
        for target in panel.get("targets", []):
            yield panel["title"], re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], target["expr"])
        yield from queries(panel.get("panels", []))


def has_data(query):
    return any(not math.isnan(float(series["value"][1])) for series in get("query", query=query)["result"])


def load():
    for region in [eu, us, ap]:
        region.execute("insert into own default values")
        region.execute("update shared set v = v + 1 where id = 1")
        region.execute("insert into shared values (%s, 0)", [next(ids)])
        region.execute("select count(*) from own")


def all_have_data():
    load()
    empty[:] = [(title, query) for title, query in empty if not has_data(query)]
    return not empty


dashboard = json.loads((FILES / "dashboard.json").read_text())
empty, ids = list(queries(dashboard["panels"])), itertools.count(1000, 1000)
assert len(empty) >= 15
eu.execute("create table own (id serial primary key); create table shared (id int primary key, v int)")
eu.execute("insert into shared values (1, 0)")
page = urllib.request.urlopen(f"http://127.0.0.1:{PORTS[0]}/metrics").read()
subprocess.run(["promtool", "check", "metrics"], input=page, check=True)

with socket.socket() as free:
    free.bind(("127.0.0.1", 0))
    address = f"127.0.0.1:{free.getsockname()[1]}"
with tempfile.TemporaryDirectory() as folder:
    job = {"job_name": "rowhome", "static_configs": [{"targets": [f"127.0.0.1:{port}" for port in PORTS]}]}
    settings = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(FILES / "alerts.yml")],
        "scrape_configs": [job],
    }
    pathlib.Path(folder, "prometheus.yml").write_text(json.dumps(settings))
    words = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    ]
    with subprocess.Popen(["setpriv", "--pdeathsig=KILL", *words], cwd=folder, stderr=subprocess.DEVNULL) as prometheus:
        try:
            until("Prometheus listens", is_listening)
            until("all three are scraped", lambda: has_data("count(rowhome_info) == 3"))
            try:
                until("every panel has data", all_have_data)
            except AssertionError as late:
                raise AssertionError(f"these are empty: {empty}") from late

            def rules():
                return [rule for group in get("rules")["groups"] for rule in group["rules"]]

            until("every rule has run", lambda: rules() and all(rule["health"] == "ok" for rule in rules()))
            known = get("label/__name__/values")
            named = {name for rule in rules() for name in re.findall(r"rowhome_\w+", rule["query"])}
            assert named and named <= set(known), named - set(known)
        finally:
            prometheus.kill()
print("ok")
