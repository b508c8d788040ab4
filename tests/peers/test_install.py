"""The configs that ``gpjc gadgetron`` writes, and the files in docker/."""

import json
import re
from pathlib import Path
from xml.etree.ElementTree import canonicalize, parse

import pytest
import yaml

import gadgets.gadgetron as targets
from gpjc_stream._cli.main import build_parser, main

ROOT = Path(__file__).resolve().parents[2]


def content(path):
    return canonicalize(from_file=path, strip_text=True)


def properties(element):
    return {each.get("name"): each.get("value") for each in element.iter("property")}


def test_the_shipped_configs_are_installed_and_name_our_targets(tmp_path):
    assert main(["gadgetron", str(tmp_path)]) == 0
    shipped = sorted((ROOT / "config_xml" / "gadgetron").iterdir())
    assert [each.name for each in shipped] == sorted(each.name for each in tmp_path.iterdir())
    for path in shipped:
        if "distributed" not in path.name:  # whose workers also get default.xml's explicit defaults
            assert content(tmp_path / path.name) == content(path)
    used = {each.get("target") for path in shipped for each in parse(path).iter("execute")}
    assert used == set(targets.__all__)


def test_each_setting_goes_to_the_module_or_gadget_that_has_it(tmp_path):
    options = "--server [::1]:7 -c gpjc_fista --set compression=rf --set iterations=9 --compressed --prefix x"
    assert main(["gadgetron", str(tmp_path), *options.split()]) == 0
    connect = parse(tmp_path / "x_connect.xml")
    assert connect.find(".//connect").attrib == {"address": "::1", "port": "7"}
    assert connect.findtext("readers/reader/classname") == "GadgetIsmrmrdAcquisitionMessageReader"
    chain = {"chain": "gpjc_fista"}
    assert properties(connect) == chain | {"compression": "rf", "iterations": "9"}
    assert list(map(properties, parse(tmp_path / "x_execute_split.xml").iter("external"))) == [
        chain,
        chain | {"compression": "rf"},
        chain | {"iterations": "9"},
    ]
    wanted = {"peer": "gadgetron", "compression": "rf", "solver": "fista", "iterations": "9"}
    assert wanted.items() <= properties(parse(tmp_path / "x_distributed.xml")).items()


def test_workers_that_would_scale_differently_are_not_configured(tmp_path, capsys):
    assert main(["gadgetron", str(tmp_path), "-c", "gpjc_scanner"]) == 0
    assert "set intensity_scale" in capsys.readouterr().err
    assert sorted(each.stem for each in tmp_path.iterdir()) == [
        "gpjc_connect",
        "gpjc_execute",
        "gpjc_execute_split",
    ]


@pytest.mark.parametrize(
    ("options", "reason"), [([], "already exists"), (["--set", "x=1"], "unknown property")]
)
def test_nothing_is_written_after_a_mistake(tmp_path, capsys, options, reason):
    (tmp_path / "gpjc_connect.xml").write_text("mine")
    assert main(["gadgetron", str(tmp_path), *options]) == 1
    assert reason in capsys.readouterr().err
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_compose_leads_gadgetron_to_the_images_spooling_server(tmp_path):
    dockerfile = (ROOT / "docker" / "Dockerfile").read_text()
    serve = build_parser().parse_args(json.loads(re.search(r"^ENTRYPOINT (.*)", dockerfile, re.M)[1])[1:])
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    assert f"gpjc-data:{serve.spool}" in services["gpjc"]["volumes"]
    assert f"'127.0.0.1', {serve.metrics_port})" in dockerfile
    assert [len(each.get("ports", ())) for each in services.values()] == [1, 0]
    assert main(["gadgetron", str(tmp_path), "--server", f"gpjc:{serve.port}", "--compressed"]) == 0
    assert content(ROOT / "docker" / "gpjc_connect.xml") == content(tmp_path / "gpjc_connect.xml")
