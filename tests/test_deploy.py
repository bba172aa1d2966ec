"""The deployment files that cannot be run here: their schema, and what they expose."""

import re
import subprocess
import sys

import yaml

from tests.support import ROOT

DEPLOY = ROOT / "deploy"


def test_the_compose_file_meets_its_schema_and_publishes_nothing():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        assert "ports" not in service
        assert service["environment"]["RAY_AUTH_MODE"] == "token"
        assert all(compose["networks"][name]["internal"] for name in service["networks"])


def test_the_ray_job_authenticates_and_names_the_locked_ray():
    job, policy = yaml.safe_load_all((DEPLOY / "rayjob.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    locked = re.search(r"^ray==(\S+)", (ROOT / "requirements.lock").read_text(), re.M)[1]
    assert (cluster["authOptions"], cluster["rayVersion"]) == ({"mode": "token"}, locked)
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        labels = group["template"]["metadata"]["labels"]
        assert labels == policy["spec"]["podSelector"]["matchLabels"]
