"""The Dockerfile, the proto and the manifests pass their linters, and agree with each other."""

import re
import subprocess
import tomllib

import pytest

from tests.deploy.manifests import ROOT, container, objects, option, pods, rendered
from tests.support.tools import deploy_tool

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
DOCKERFILE = (ROOT / "Dockerfile").read_text("utf-8")


def run(tool, *arguments):
    done = subprocess.run([deploy_tool(tool), *arguments], cwd=ROOT, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize("command", ["hadolint Dockerfile", "buf lint proto"])
def test_the_linter_has_nothing_to_say(command):
    assert run(*command.split()) == (0, "")


def test_the_manifests_meet_the_schemas(tmp_path):
    misspelt = rendered().replace("readinessProbe", "readynessProbe", 1)
    (tmp_path / "all.yaml").write_text(f"{rendered()}---\n{misspelt}", "utf-8")
    _, output = run("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    # One failure, that of the misspelt copy, shows that the schemas are really applied.
    assert output.count(" passed for ") == 2 * len(re.findall("^kind:", rendered(), re.M)) - 1
    assert "readynessProbe" in output


def test_the_image_gets_all_that_the_package_is_built_from():
    copied = {
        source
        for line in re.findall(r"^COPY (?!--from)(.*)", DOCKERFILE, re.M)
        for source in line.split()[:-1]
    }
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    texts = [PROJECT["project"]["readme"], *PROJECT["project"]["license-files"]]
    needed = {path.split("/")[0] for path in [*packages, *texts]}
    assert copied == needed | {"pyproject.toml", "constraints.txt"}
    assert copied == set(re.findall("^!(.*)", (ROOT / ".dockerignore").read_text("utf-8"), re.M))


def test_every_pod_is_confined_and_has_the_token():
    assert set(pods()) == {"em-workers", "em-coordinator", "em-example"}
    for pod in pods().values():
        main, user = container(pod), pod["spec"]["securityContext"]["runAsUser"]
        assert f"\nUSER {user}:" in DOCKERFILE
        assert main["image"].endswith(f"multinode-em:{PROJECT['project']['version']}")
        assert main["securityContext"]["readOnlyRootFilesystem"]
        assert main["resources"]["limits"]["memory"]
        assert "secretKeyRef" in {e["name"]: e for e in main["env"]}["EM_TOKEN"]["valueFrom"]
        volumes = {volume["name"] for volume in pod["spec"]["volumes"]}
        assert volumes == {mount["name"] for mount in main["volumeMounts"]}


def test_the_job_streams_through_a_volume_whose_room_it_can_see():
    pod = pods()["em-example"]
    folder = {each["name"]: each.get("value") for each in container(pod)["env"]}["TMPDIR"]
    name = {each["mountPath"]: each["name"] for each in container(pod)["volumeMounts"]}[folder]
    assert "ephemeral" in {each["name"]: each for each in pod["spec"]["volumes"]}[name]


def selected(selector):
    wanted = {key: [value] for key, value in selector.get("matchLabels", {}).items()}
    wanted |= {each["key"]: each["values"] for each in selector.get("matchExpressions", ())}
    return {
        name
        for name, pod in pods().items()
        if all(pod["metadata"]["labels"].get(key) in values for key, values in wanted.items())
    }


@pytest.mark.parametrize("name", ["em-workers", "em-coordinator"])
def test_a_server_is_reached_probed_and_drained_as_its_arguments_say(name):
    pod, service = pods()[name], objects("Service")[name]["spec"]
    ports = {each["name"]: str(each["containerPort"]) for each in container(pod)["ports"]}
    assert selected({"matchLabels": service["selector"]}) == {name}
    assert selected(objects("Deployment")[name]["spec"]["selector"]) == {name}
    (port,) = service["ports"]
    assert ports[port["targetPort"]] == str(port["port"]) == option(pod, "--port")
    assert pod["metadata"]["annotations"]["prometheus.io/port"] == option(pod, "--metrics-port")
    for probe in "startupProbe", "readinessProbe", "livenessProbe":
        assert str(container(pod)[probe]["grpc"]["port"]) == option(pod, "--health-port")
    assert pod["spec"]["terminationGracePeriodSeconds"] > float(option(pod, "--drain-seconds"))


def test_the_workers_are_headless_scaled_and_budgeted():
    assert objects("Service")["em-workers"]["spec"]["clusterIP"] == "None"
    assert "replicas" not in objects("Deployment")["em-workers"]["spec"]
    (scaler,) = objects("HorizontalPodAutoscaler").values()
    (budget,) = objects("PodDisruptionBudget").values()
    assert selected(budget["spec"]["selector"]) == {scaler["spec"]["scaleTargetRef"]["name"]}
    assert container(pods()["em-workers"])["resources"]["limits"]["cpu"]


def test_the_policies_admit_to_the_workers_exactly_those_that_call_them():
    def peers(name, direction, side):
        policies = [each["spec"] for each in objects("NetworkPolicy").values()]
        applying = [each for each in policies if name in selected(each["podSelector"])]
        assert any(direction.title() in each["policyTypes"] for each in applying)
        return {
            (other, str(port["port"]))
            for policy in applying
            for rule in policy.get(direction, ())
            for peer in rule.get(side, ())
            if "podSelector" in peer
            for other in selected(peer["podSelector"])
            for port in rule["ports"]
        }

    port = option(pods()["em-workers"], "--port")
    assert peers("em-workers", "ingress", "from") == {
        ("em-coordinator", port),
        ("em-example", port),
    }
    assert peers("em-coordinator", "egress", "to") == {("em-workers", port)}
    assert peers("em-workers", "egress", "to") == set()
