"""The alert rules pass their unit tests, and each has those and a procedure."""

import re
import unittest
from pathlib import Path

from chart import CHART, ROOT, load
from pods import run

RULES = CHART / "files/alerts.yml"
CASES = Path(__file__).with_name("alert-cases.yml")
MANUAL = ROOT / "docs/alerts.md"


def alerts():
    [rules] = load(RULES.read_text())
    return {rule["alert"]: rule for group in rules["groups"] for rule in group["rules"]}


class Alerts(unittest.TestCase):
    def test_promtool_accepts_them(self):
        self.assertIn(f"{len(alerts())} rules found", run("promtool", "check", "rules", RULES))

    def test_their_cases_pass(self):
        self.assertIn("SUCCESS", run("promtool", "test", "rules", CASES))

    def test_each_has_a_case_that_fires_and_one_that_does_not(self):
        [cases] = load(CASES.read_text())
        checks = [check for case in cases["tests"] for check in case["alert_rule_test"]]
        found = {(check["alertname"], bool(check["exp_alerts"])) for check in checks}
        self.assertEqual(found, {(name, fires) for name in alerts() for fires in [True, False]})

    def test_each_points_to_its_procedure(self):
        self.assertEqual(re.findall(r"^## (.*)", MANUAL.read_text(), re.MULTILINE), list(alerts()))
        for name, rule in alerts().items():
            self.assertEqual(rule["annotations"]["runbook_url"], f"docs/alerts.md#{name.lower()}")

    def test_the_procedures_links_lead_somewhere(self):
        for page, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", MANUAL.read_text()):
            headings = re.findall(r"^#+ (.*)", (MANUAL.parent / (page or MANUAL.name)).read_text(), re.MULTILINE)
            self.assertIn(anchor, [heading.lower().replace(" ", "-") for heading in headings])
