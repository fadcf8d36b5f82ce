"""What can be checked of docker/ without an engine."""

import json
import re
import shlex
import shutil
import stat
import subprocess

import pytest
import yaml
from cryptography.fernet import Fernet

from tests.packaging.installs import CHECKOUT, Install, run

pytestmark = pytest.mark.xdist_group("airflow")

DOCKER = CHECKOUT / "docker"
BASE_IMAGE = CHECKOUT / "tests/packaging/image.in"

# Parses, and so opens no connection.
ASK_AIRFLOW = """
import json, sys
from airflow.cli.cli_parser import get_parser
from airflow.configuration import conf
from airflow.providers_manager import ProvidersManager

for command in json.loads(sys.argv[1]):
    get_parser().parse_args(command)
providers = ProvidersManager()
sections = [*conf.configuration_description.items()]
sections += [section for _, config in providers.provider_configs for section in config.items()]
settings = [f"AIRFLOW__{name}__{key}".upper() for name, s in sections for key in s["options"]]
print(json.dumps({"settings": settings, "providers": list(providers.providers)}))
"""


@pytest.fixture(scope="module")
def env_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    run(shutil.copy(DOCKER / "make-env.sh", folder))
    return folder / ".env"


@pytest.fixture(scope="module")
def secrets(env_file):
    return dict(line.split("=", 1) for line in env_file.read_text().splitlines())


@pytest.fixture(scope="module")
def services(secrets):
    """With their variables filled in as Compose would. A secret that is missing raises."""
    text = (DOCKER / "compose.yaml").read_text()
    text = re.sub(r"\$\{(\w+):\?[^}]*}", lambda match: secrets[match[1]], text)
    return yaml.safe_load(re.sub(r"\$\{\w+:-([^}]*)}", r"\1", text))["services"]


@pytest.fixture
def image(tmp_path):
    """The Dockerfile's steps, with a folder for its root and a venv for its Python."""
    text = (DOCKER / "Dockerfile").read_text().replace("/opt/", f"{tmp_path}/")
    text = text.replace("${AIRFLOW_VERSION}", re.search("ARG AIRFLOW_VERSION=(.*)", text)[1])
    in_context = re.findall("^!(.*)", (DOCKER / "Dockerfile.dockerignore").read_text(), re.M)
    (tmp_path / "skynomad").mkdir()
    for step in re.findall(r"^COPY --chown=\S+ (.*)", text, re.M):
        *sources, target = step.split()
        assert set(sources) <= set(in_context)
        run("cp", "-R", *sources, target)
    [step] = re.findall("^RUN pip install --no-cache-dir (.*)", text, re.M)
    yield Install(tmp_path, BASE_IMAGE.with_suffix(".txt"), "-r", BASE_IMAGE, *shlex.split(step))
    shutil.rmtree(tmp_path / "venv")


def test_images_airflow_knows_every_command_and_setting(image, services):
    ours = [service for service in services.values() if "build" in service]
    commands, env = [service["command"] for service in ours], ours[0]["environment"]
    assert all(service["environment"] == env for service in ours)

    answer = image.run("python", "-c", ASK_AIRFLOW, json.dumps(commands), env=env)

    known = json.loads(answer.splitlines()[-1])
    assert set(env) <= set(known["settings"])
    clouds = {"apache-airflow-providers-amazon", "apache-airflow-providers-google"}
    assert {"airflow-skynomad", *clouds} <= set(known["providers"])


def test_only_the_api_server_is_published_and_only_on_loopback(services):
    published = {name: service["ports"] for name, service in services.items() if "ports" in service}

    assert published == {"api-server": ["127.0.0.1:8080:8080"]}


def test_services_wait_only_for_what_can_become_ready(services):
    for service in services.values():
        for name, wait in service.get("depends_on", {}).items():
            if wait["condition"] == "service_healthy":
                assert "healthcheck" in services[name]
            else:
                assert "restart" not in services[name]


def test_secrets_are_distinct_private_and_ignored_by_git(env_file, secrets):
    fernet = Fernet(secrets["FERNET_KEY"])

    assert fernet.decrypt(fernet.encrypt(b"password")) == b"password"
    assert len(set(secrets.values())) == len(secrets)
    assert stat.S_IMODE(env_file.stat().st_mode) == 0o600
    assert run("git", "check-ignore", "docker/.env") == "docker/.env\n"


def test_secrets_are_never_overwritten(env_file):
    before = env_file.read_text()

    again = subprocess.run([env_file.with_name("make-env.sh")], capture_output=True)

    assert again.returncode == 1
    assert env_file.read_text() == before
