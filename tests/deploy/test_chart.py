"""The chart's objects are valid and fit each other, in each mode and with each option."""

import functools
import json
import re
import shutil
import tempfile
import unittest
from pathlib import Path

import helm_python
import kubernetes_validate

from chart import CHART, LEAST, ROOT, Release, load, named, variables

KUBERNETES_VERSIONS = ["1.29", "1.37"]
# Kubernetes has no schema for these, so they have tests of their own.
OPERATORS_KINDS = {"ServiceMonitor", "PrometheusRule"}
# It breaks YAML, a template and a container's variable, unless it is quoted for each.
AWKWARD = "a: \"b\" #c {{ d }} $(HOME) 'e'"

MODES = {
    "postgres": {},
    "mariadb": {"database": {"engine": "mysql"}},
    "redis": {"database": {"engine": "redis", "initSecret": ""}},
    "external": {"mode": "external", "database": {"host": "pg.example.com", "port": 5433, "user": "sidecar"}},
    "witness": {"mode": "witness"},
}
OPTIONS = {
    "image": {"repository": "rowhome", "tag": "1", "pullPolicy": "Always"},
    "imagePullSecrets": [{"name": "pull"}],
    "secrets": {"adminToken": {"name": "token"}},
    "database": {"image": "mine:1", "args": ["--a=b"], "env": [{"name": "TZ", "value": "UTC"}], "initSecret": "init"},
    "settings": {"max_labels": 1000000, "placement_off": ["heat", "leases"]},
    "logFormat": "json",
    "listenHost": "[::]",
    "env": [{"name": "RUST_LOG", "value": "debug"}],
    "overwrite": True,
    "paused": True,
    "tls": {"clientSecret": "clients", "required": True, "peerSecret": "peers"},
    "storage": {"size": "1Ti", "className": "fast", "accessMode": "ReadWriteOncePod"},
    "resources": {"limits": {"memory": "1Gi"}},
    "securityContext": {"runAsUser": 20000},
    "pod": {
        "labels": {"tier": "1", "rowhome-sidecar": "not-this"},
        "annotations": {"note": AWKWARD},
        "nodeSelector": {"disk": "true"},
        "affinity": {"podAntiAffinity": {}},
        "tolerations": [{"key": "database", "operator": "Exists"}],
        "priorityClassName": "high",
        "serviceAccountName": "database",
    },
    "clientService": {"type": "NodePort", "port": 6000, "nodePort": 30001},
    "peerService": {
        "type": "LoadBalancer",
        "annotations": {"note": AWKWARD},
        "externalTrafficPolicy": "Local",
        "loadBalancerClass": "internal",
        "loadBalancerSourceRanges": ["192.0.2.0/24"],
    },
    "podDisruptionBudget": {"enabled": True},
    "networkPolicy": {"enabled": True},
    "serviceMonitor": {"enabled": True, "labels": {"release": "metrics"}},
    "prometheusRule": {"enabled": True, "labels": {"release": "metrics"}},
    "dashboard": {"enabled": True, "annotations": {"folder": AWKWARD}},
    "fullnameOverride": "orders",
}


def with_all_options(mode):
    return OPTIONS | mode | {"database": OPTIONS["database"] | mode.get("database", {})}


def examples():
    return re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.DOTALL)


# It is slow, and most objects are the same in many releases.
@functools.cache
def validate(text, version):
    kubernetes_validate.validate(json.loads(text), version, strict=True)


class Sound(unittest.TestCase):
    def assert_sound(self, release, versions=KUBERNETES_VERSIONS[:1]):
        for found in release.objects:
            for version in versions:
                if found["kind"] not in OPERATORS_KINDS:
                    validate(json.dumps(found), version)
        self.assertEqual(release.all("Secret"), {})

        stateful = release.one("StatefulSet")["spec"]
        self.assertEqual(stateful["replicas"], 1)
        selectors = [it["spec"]["selector"] for it in release.all("Service").values()]
        selectors += [it["spec"]["selector"]["matchLabels"] for it in release.all("PodDisruptionBudget").values()]
        selectors += [it["spec"]["podSelector"]["matchLabels"] for it in release.all("NetworkPolicy").values()]
        for selector in [stateful["selector"]["matchLabels"], *selectors]:
            self.assertTrue(selector)
            self.assertLessEqual(selector.items(), stateful["template"]["metadata"]["labels"].items())

        ports = named(release.sidecar["ports"])
        targets = [port["targetPort"] for it in release.all("Service").values() for port in it["spec"]["ports"]]
        self.assertCountEqual(targets, ports)

        volumes = [*named(release.pod["volumes"]), *(it["metadata"]["name"] for it in stateful["volumeClaimTemplates"])]
        containers = release.pod.get("initContainers", []) + release.pod["containers"]
        self.assertCountEqual([mount["name"] for it in containers for mount in it.get("volumeMounts", [])], volumes)
        for volume in release.pod["volumes"]:
            if "configMap" in volume:
                self.assertIn(volume["configMap"]["name"], release.all("ConfigMap"))

    def test_each_mode_with_no_option_and_with_all(self):
        for name, mode in MODES.items():
            for values in [mode, with_all_options(mode)]:
                with self.subTest(mode=name, options=values is not mode):
                    report = helm_python.lint(CHART, LEAST | values, strict=True, kube_version="v1.29.0")
                    self.assertEqual(report["errors"], [])
                    self.assert_sound(Release(values), KUBERNETES_VERSIONS)

    def test_each_option_alone(self):
        plain = Release().objects
        for key, value in OPTIONS.items():
            with self.subTest(key):
                release = Release({key: value})
                self.assertNotEqual(release.objects, plain)
                self.assert_sound(release)

    def test_no_value_is_left_out_of_these_tests(self):
        [defaults] = load((CHART / "values.yaml").read_text())
        self.assertEqual(set(defaults), {*LEAST, *OPTIONS, "mode"})

    def test_the_manuals_values(self):
        [values] = load(examples()[0])
        release = Release({"region": "ap"}, least=values)
        self.assert_sound(release)
        self.assertEqual(release.all("Service")["rowhome-peer"]["spec"]["type"], "LoadBalancer")
        self.assertIn("rowhome.shop.svc:5432", release.notes)

    def test_the_manuals_own_pod(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree(CHART, folder / "charts/rowhome")
        (folder / "Chart.yaml").write_text("{apiVersion: v2, name: shop, version: 1.0.0}")
        (folder / "templates").mkdir()
        (folder / "templates/statefulset.yaml").write_text(examples()[1])
        release = Release({"rowhome": LEAST | {"mode": "embedded"}}, chart=folder, least={})
        self.assert_sound(release)
        self.assertEqual(release.sidecar, Release().sidecar)


class Pod(unittest.TestCase):
    def test_only_clients_wait_until_it_is_ready(self):
        services = Release().all("Service")
        early = {name for name, it in services.items() if it["spec"].get("publishNotReadyAddresses")}
        self.assertEqual(set(services) - early, {"rowhome"})
        self.assertEqual(early, {"rowhome-peer", "rowhome-admin"})

    def test_the_database_outlives_the_drain_and_holds_nothing_up(self):
        release = Release({"settings": {"drain_seconds": 300}, "pod": {"shutdownSeconds": 20}})
        self.assertEqual(release.database["restartPolicy"], "Always")
        self.assertEqual([key for key in release.database if key.endswith("Probe")], [])
        self.assertGreater(release.pod["terminationGracePeriodSeconds"], 320)

    def test_it_meets_the_restricted_standard(self):
        release = Release()
        self.assertEqual(release.pod["securityContext"]["seccompProfile"], {"type": "RuntimeDefault"})
        for context in [release.sidecar["securityContext"], release.database["securityContext"]]:
            self.assertTrue(context["runAsNonRoot"])
            self.assertFalse(context["allowPrivilegeEscalation"])
            self.assertEqual(context["capabilities"], {"drop": ["ALL"]})

    def test_it_agrees_with_the_image(self):
        release, dockerfile = Release(), (ROOT / "Dockerfile").read_text()
        self.assertIn(f"ARG POSTGRES_IMAGE={release.database['image']}\n", dockerfile)
        self.assertIn(f"USER {release.sidecar['securityContext']['runAsUser']}:", dockerfile)
        version = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]
        self.assertEqual(release.sidecar["image"], f"rowhome:{version}")

    def test_a_witness_needs_no_password_and_takes_no_clients(self):
        release = Release({"mode": "witness", "networkPolicy": {"enabled": True}})
        self.assertNotIn("database", json.dumps(release.objects))
        self.assertNotIn("6432", json.dumps(release.objects))

    def test_a_paused_one_is_not_restarted(self):
        self.assertEqual([key for key in Release({"paused": True}).sidecar if "Probe" in key], ["readinessProbe"])

    def test_only_overwrite_overwrites(self):
        self.assertEqual(Release().sidecar["args"], ["run"])
        self.assertEqual(Release({"overwrite": True}).sidecar["args"], ["run", "--overwrite"])

    def test_text_stays_text(self):
        regions = {"no": "a.example.com:1", "1e3": "[2001:db8::1]:2"}
        database = {"name": AWKWARD, "user": "007", "args": [AWKWARD]}
        release = Release({"regions": regions, "region": "1e3", "bootstrapRegion": "no", "database": database})
        settings = variables(release.sidecar)
        self.assertEqual((settings["ROWHOME_REGION"], settings["ROWHOME_BOOTSTRAP_REGION"]), ("1e3", "no"))
        self.assertEqual(named(release.database["env"])["POSTGRES_DB"]["value"], AWKWARD.replace("$", "$$"))
        self.assertEqual(variables(release.database)["POSTGRES_USER"], "007")
        self.assertEqual(release.database["args"][-1], AWKWARD)


class Extras(unittest.TestCase):
    def test_a_port_with_no_sources_is_closed(self):
        def rules(**sources):
            policy = Release({"networkPolicy": {"enabled": True, **sources}}).one("NetworkPolicy")["spec"]
            return {port["port"]: rule["from"] for rule in policy["ingress"] for port in rule["ports"]}

        self.assertEqual(set(rules()), {it["containerPort"] for it in Release().sidecar["ports"]})
        peers = [{"ipBlock": {"cidr": "192.0.2.0/24"}}]
        self.assertEqual(rules(clients=[], admin=[], peers=peers), {7432: peers})

    def test_the_monitor_finds_the_admin_port_once(self):
        release = Release({"serviceMonitor": {"enabled": True}})
        monitor = release.one("ServiceMonitor")["spec"]
        wanted = monitor["selector"]["matchLabels"].items()
        [service] = [it for it in release.all("Service").values() if wanted <= it["metadata"]["labels"].items()]
        [endpoint] = monitor["endpoints"]
        self.assertEqual(named(service["spec"]["ports"])[endpoint["port"]]["targetPort"], "rowhome-admin")

    def test_the_rules_are_the_files_with_the_users_address(self):
        url = "https://wiki.example.com/rowhome"
        rules = Release({"prometheusRule": {"enabled": True, "runbookUrl": url}}).one("PrometheusRule")["spec"]
        self.assertEqual([rules], load((CHART / "files/alerts.yml").read_text().replace("docs/alerts.md", url)))

    def test_the_dashboard_is_the_file(self):
        found = Release({"dashboard": {"enabled": True}}).all("ConfigMap")["rowhome-dashboard"]
        self.assertEqual(found["metadata"]["labels"]["grafana_dashboard"], "1")
        dashboard = json.loads((CHART / "files/dashboard.json").read_text())
        self.assertEqual(json.loads(found["data"]["rowhome.json"]), dashboard)
