"""Renders the chart, and finds things in what comes out."""

from pathlib import Path

import helm_python
import yaml

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm"

LEAST = {
    "image": {"repository": "rowhome"},
    "region": "us",
    "bootstrapRegion": "eu",
    "regions": {"eu": "db.eu.example.com:7432", "us": "db.us.example.com:7432", "ap": "db.ap.example.com:7432"},
}


def load(text):
    return [found for found in yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) if found]


def named(items):
    return {item["name"]: item for item in items}


def variables(container):
    """As the process gets them: Kubernetes turns $$ into $."""
    return {it["name"]: it["value"].replace("$$", "$") for it in container["env"] if "value" in it}


class Release:
    """A chart's objects. The values are added to the least that it takes."""

    def __init__(self, values=None, name="rowhome", chart=CHART, least=LEAST):
        with helm_python.Chart.load(chart) as loaded:
            files = loaded.render(least | (values or {}), name=name, namespace="shop")
        self.notes = "".join(text for path, text in files.items() if path.endswith("NOTES.txt"))
        self.objects = [found for path, text in files.items() if path.endswith(".yaml") for found in load(text)]

    def all(self, kind):
        return {it["metadata"]["name"]: it for it in self.objects if it["kind"] == kind}

    def one(self, kind):
        [found] = self.all(kind).values()
        return found

    @property
    def pod(self):
        return self.one("StatefulSet")["spec"]["template"]["spec"]

    @property
    def sidecar(self):
        return named(self.pod["containers"])["rowhome"]

    @property
    def database(self):
        return named(self.pod["initContainers"])["database"]
