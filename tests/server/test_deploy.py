"""What can be checked of the deployment files without a container engine or a cluster."""

import json
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

from krylane_server.cli import parser
from krylane_server.limits import Limits

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
UNIT = (DEPLOY / "krylane.service").read_text().replace("\\\n", "")
SHUTDOWN_SECONDS = Limits().drain_timeout + Limits().stop_timeout


def instruction(name):
    return re.findall(rf"^{name} (.*)$", DOCKERFILE, re.MULTILINE)


def image_arguments(extra):
    program, *flags = json.loads(*instruction("ENTRYPOINT"))
    assert program == "krylane-server"
    return parser().parse_args([*flags, *extra])


def secret_files(arguments):
    return [arguments.tls_certificate, arguments.tls_key, arguments.token_file]


def test_the_image():
    assert instruction("USER") == ["10001:10001"] and "krylane warmup" in instruction("RUN")
    sources = [
        part for line in instruction("COPY") if "--from" not in line for part in line.split()[:-1]
    ]
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert all((ROOT / source).exists() and f"!{source}" in allowed for source in sources)
    arguments = image_arguments([])
    assert arguments.data_dir.is_relative_to(*instruction("VOLUME")) and not arguments.insecure
    assert arguments.health_listen in instruction("HEALTHCHECK")[0]


def test_the_images_health_check(server):
    probe = [sys.executable, "-m", "krylane_server.probe"]
    assert subprocess.run([*probe, server.address]).returncode == 0
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert subprocess.run([*probe, f"127.0.0.1:{silent.getsockname()[1]}"]).returncode == 1


def test_the_compose_file():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    service = compose["services"]["krylane"]
    mounted = [Path("/run/secrets", name) for name in service["secrets"]]
    assert secret_files(image_arguments(service["command"])) == mounted
    assert set(service["secrets"]) == set(compose["secrets"])
    assert int(service["stop_grace_period"].rstrip("s")) > SHUTDOWN_SECONDS


def test_the_kubernetes_manifests():
    service, stateful = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    template = stateful["spec"]["template"]
    (container,) = template["spec"]["containers"]
    arguments = image_arguments(container["args"])
    assert service["spec"]["selector"] == template["metadata"]["labels"]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert arguments.health_listen == f"0.0.0.0:{container[probe]['grpc']['port']}"
    mounts = {mount["name"]: Path(mount["mountPath"]) for mount in container["volumeMounts"]}
    (claim,) = stateful["spec"]["volumeClaimTemplates"]
    assert arguments.data_dir.is_relative_to(mounts[claim["metadata"]["name"]])
    assert {file.parent for file in secret_files(arguments)} == {mounts["secrets"]}
    assert template["spec"]["terminationGracePeriodSeconds"] > SHUTDOWN_SECONDS


def test_the_kubernetes_manifests_with_dask():
    from distributed.cli import dask_scheduler, dask_worker

    listed = list(yaml.safe_load_all((DEPLOY / "kubernetes-dask.yaml").read_text()))
    specs = {(each["kind"], each["metadata"]["name"]): each["spec"] for each in listed}
    templates = {name: spec["template"] for (_, name), spec in specs.items() if "template" in spec}
    containers = {name: each["spec"]["containers"][0] for name, each in templates.items()}
    front = image_arguments(containers["krylane"]["args"])
    scheduler, worker = (
        module.main.make_context("dask", containers[name]["command"][2:]).params
        for module, name in ((dask_scheduler, "krylane-scheduler"), (dask_worker, "krylane-worker"))
    )
    (port,) = specs["Service", "krylane-scheduler"]["ports"]
    assert front.scheduler == worker["scheduler"] == f"tcp://krylane-scheduler:{port['port']}"
    assert int(scheduler["port"]) == port["port"]
    for name in ("krylane", "krylane-worker"):
        (mount,) = (m for m in containers[name]["volumeMounts"] if m["name"] == "shared")
        (volume,) = (v for v in templates[name]["spec"]["volumes"] if v["name"] == "shared")
        claim = specs["PersistentVolumeClaim", volume["persistentVolumeClaim"]["claimName"]]
        assert front.shared_dir.is_relative_to(mount["mountPath"])
        assert claim["accessModes"] == ["ReadWriteMany"]
    policy = specs["NetworkPolicy", "krylane-dask"]
    assert {*policy["podSelector"]["matchExpressions"][0]["values"], "krylane"} == templates.keys()
    allowed = policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]
    assert all(allowed.items() <= each["metadata"]["labels"].items() for each in templates.values())


def test_the_units_command():
    arguments = parser().parse_args(
        re.search(r"^ExecStart=\S+ (.*)", UNIT, re.MULTILINE)[1].split()
    )
    loaded = re.findall(r"^LoadCredential=(.*):", UNIT, re.MULTILINE)
    assert [file.name for file in secret_files(arguments)] == loaded


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "krylane.service"
    unit.write_text(UNIT.replace("/opt/krylane/bin/krylane-server", sys.executable))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0 and "krylane.service" not in checked.stderr, checked.stderr


def test_the_operators_page_states_every_flag_and_default():
    page = (ROOT / "docs/server.md").read_text()
    assert all(
        f"`{flag}" in page for flag in set(re.findall(r"--[a-z-]{5,}", parser().format_usage()))
    )
    for limit in fields(Limits):
        assert f"| `--{limit.name.replace('_', '-')}` | {limit.metadata['default']} |" in page
