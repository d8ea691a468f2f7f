"""The objects that `kubectl apply -k` would send. Rendering them needs no cluster."""

import os
import subprocess
from functools import cache
from pathlib import Path

from tests.support.tools import deploy_tool

ROOT = Path(__file__).parents[2]


@cache
def rendered():
    kubectl, apart = deploy_tool("kubectl"), os.environ | {"KUBECONFIG": os.devnull}
    return "---\n".join(
        subprocess.check_output([kubectl, "kustomize", ROOT / folder], text=True, env=apart)
        for folder in ("k8s", "k8s/example")
    )


def objects(*kinds):
    text = rendered()
    import yaml  # it comes with kubectl, in the same extra

    return {o["metadata"]["name"]: o for o in yaml.safe_load_all(text) if o["kind"] in kinds}


def pods():
    """The pod template of each workload, by the workload's name."""
    return {name: each["spec"]["template"] for name, each in objects("Deployment", "Job").items()}


def container(pod):
    (only,) = pod["spec"]["containers"]
    return only


def option(pod, name):
    return dict(each.partition("=")[::2] for each in container(pod)["args"])[name]
