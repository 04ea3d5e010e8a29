"""All of deploy/ that can be checked with no Docker engine, Grafana or running systemd."""

import json
import re
import subprocess
import sys
import tomllib
import urllib.parse
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from sim_camera.bench.load import fetch
from sim_camera.processes import free_addresses
from support import BIN, ROOT, Rig, eventually
from tracker.acquisition.states import NAMES

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/fringe-tracker.json").read_text())
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
PANEL_QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]


def check(*words, **options):
    done = subprocess.run(words, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@contextmanager
def running(*words, **options):
    process = subprocess.Popen(words, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def test_compose_fits_its_schema(tool):
    assert "ok" in check(
        tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )


@pytest.mark.parametrize("name", COMPOSE["services"])
def test_each_container_is_pinned_checked_unprivileged_and_local(name):
    service = COMPOSE["services"][name]
    image = service.get("image") or (ROOT / service["build"]["dockerfile"]).read_text().split()[1]
    assert re.search(r":v?\d+\.\d+\.\d+", image)
    assert service["healthcheck"]["test"]
    assert int(service["user"]) > 0
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert not any("PASSWORD" in key for key in service.get("environment", {}))
    assert all((ROOT / volume.split(":")[0]).exists() for volume in service["volumes"] if volume.startswith("."))


def test_the_dashboard_uses_the_provisioned_data_source():
    (source,) = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())["datasources"]
    scraping = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["global"]
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"] if "targets" in panel} == {source["uid"]}
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


def test_the_dashboards_states_have_the_daemons_words_and_a_colour_each_and_no_panels_overlap():
    mapped = [panel for panel in DASHBOARD["panels"] if "state_code" in json.dumps(panel)]
    assert len(mapped) == 4
    for panel in mapped:
        shown = panel["fieldConfig"]["defaults"]["mappings"][0]["options"]
        assert tuple(shown[str(code)]["text"] for code in range(len(NAMES))) == NAMES
        assert len({each["color"] for each in shown.values()}) == len(shown)
    places = [panel["gridPos"] for panel in DASHBOARD["panels"]]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert len(cells) == len(set(cells))


def test_each_alert_says_what_to_do_and_has_a_passing_case(tool):
    cases = yaml.safe_load((DEPLOY / "prometheus/alerts_test.yml").read_text())["tests"]
    assert {rule["alert"] for rule in RULES if rule["annotations"]["action"]} == {
        test["alertname"] for case in cases for test in case["alert_rule_test"] if test["exp_alerts"]
    }
    check(tool("promtool"), "test", "rules", DEPLOY / "prometheus/alerts_test.yml")


def test_each_alert_fires_at_a_scrape_interval_of_a_minute(tool, tmp_path):
    tests = yaml.safe_load((DEPLOY / "prometheus/alerts_test.yml").read_text())
    tests |= {"rule_files": [str(DEPLOY / "prometheus/alerts.yml")], "evaluation_interval": "1m"}
    for case in tests["tests"]:
        case["interval"] = "1m"
        for test in case["alert_rule_test"]:
            test["eval_time"] = "9m" if test["exp_alerts"] else "6m"
    (tmp_path / "slow.yml").write_text(yaml.safe_dump(tests))
    check(tool("promtool"), "test", "rules", tmp_path / "slow.yml")


def test_no_volume_hides_the_images_kernels():
    kernels = re.search(r"NUMBA_CACHE_DIR=(\S+)", (DEPLOY / "Dockerfile").read_text())[1]
    mounts = [volume.split(":")[1] for volume in COMPOSE["services"]["tracker"]["volumes"]]
    assert not any(kernels.startswith(mount) or mount.startswith(kernels) for mount in mounts)


def test_the_recipe_uses_an_interpreter_that_the_unit_can_see():
    (interpreter,) = re.findall(r"(\S+) -m venv /opt", (ROOT / "docs/how-to/deploy.md").read_text())
    assert interpreter.startswith("/usr/")


def test_systemd_has_nothing_to_say_of_the_unit(tool, tmp_path):
    unit = (DEPLOY / "systemd/fringe-tracker@.service").read_text().replace("/opt/fringe-tracker/bin", str(BIN))
    (tmp_path / "fringe-tracker@north.service").write_text(unit)
    assert check(tool("systemd-analyze"), "verify", tmp_path / "fringe-tracker@north.service") == ""


@pytest.mark.long
def test_the_containers_commands_lock_and_prometheus_answers_every_query(tool, tmp_path_factory):
    prometheus, promtool, folder = tool("prometheus"), tool("promtool"), tmp_path_factory.mktemp("up")
    metrics, web = free_addresses(2)

    def local(text):
        """Only paths and addresses differ from the containers'."""
        text = re.sub(r"/(var/lib|etc)/fringe-tracker|/etc/prometheus", str(folder), text).replace(
            "=/prometheus", f"={folder}/data"
        )
        return re.sub(r"(0\.0\.0\.0|tracker|127\.0\.0\.1):9550", metrics, text)

    def query(expression):
        of_array = re.search("fringe_(telescope|pair|triangle)", expression)
        for variable, value in {
            "$baseline": "default" if of_array else name,
            "$__rate_interval": "8s",
            "$__range": "1m",
        }.items():
            expression = expression.replace(variable, value)
        return json.loads(fetch(f"http://{web}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"))["data"][
            "result"
        ]

    for source, target in {
        "testbed.toml": "tracker.toml",
        "prometheus/prometheus.yml": "prometheus.yml",
        "prometheus/alerts.yml": "alerts.yml",
    }.items():
        (folder / target).write_text(local((DEPLOY / source).read_text()))
    name, services = (tomllib.loads((folder / "tracker.toml").read_text())["service"]["name"], COMPOSE["services"])
    with ExitStack() as stack:
        rig = stack.enter_context(Rig({"array": {"telescopes": ["A", "B", "C"]}, "average": {"strokes": 5}}))
        scraping = folder / "prometheus.yml"
        scraping.write_text(scraping.read_text().replace(metrics, f'{metrics}", "{rig.endpoints["metrics"]}'))
        for program, *words in (services[service]["command"] for service in ("camera", "tracker")):
            stack.enter_context(running(BIN / program, *map(local, words)))
        stack.enter_context(
            running(prometheus, *map(local, services["prometheus"]["command"]), f"--web.listen-address={web}")
        )
        rig.run(10)
        eventually(
            lambda: (
                query("fringe_pair_snr")
                and query('fringe_state{state="tracking"} == 1')
                and query("rate(fringe_channel_flux_electrons[8s])")
            )
        )
        for service in ("camera", "tracker"):
            check(sys.executable, *map(local, services[service]["healthcheck"]["test"][2:]))
        assert check(promtool, "check", "metrics", input=fetch(f"http://{metrics}/metrics").decode()) == ""

        expressions = PANEL_QUERIES + [rule["expr"] for rule in RULES]
        for metric in set(
            re.findall(r"fringe_\w+", " ".join([*expressions, DASHBOARD["templating"]["list"][0]["query"]]))
        ):
            assert query(metric), metric
        for expression in PANEL_QUERIES:
            assert query(expression.removesuffix(" > 0")), expression
        for title, label in [("SNR of", "pair"), ("Flux of", "pair"), ("Delay lines", "telescope")]:
            (expression,) = (p["targets"][0]["expr"] for p in DASHBOARD["panels"] if p["title"].startswith(title))
            assert len({series["metric"][label] for series in query(expression)}) == 3
            assert len(query(expression.replace("$baseline", name))) == 1
        loaded = json.loads(fetch(f"http://{web}/api/v1/rules"))["data"]["groups"][0]["rules"]
        assert [rule["health"] for rule in loaded] == ["ok"] * len(RULES)
