"""What a command loads. Each import costs time and memory on an edge box."""

import subprocess
import sys

import click
from click.testing import CliRunner

from gateway.cli import main


def loaded_by(code):
    check = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


def test_help_imports_no_command():
    loaded = loaded_by("from gateway.cli import main; main(['--help'], standalone_mode=False)")
    assert "gateway.cli" in loaded
    assert not loaded & {"numpy", "pydantic", "gateway.cli.run", "sim_ieds.cli.demo"}


def test_help_sums_up_each_command_as_the_command_does():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    assert {"run", "simulate"} <= commands.keys()
    listed, expected = (
        CliRunner().invoke(group, ["--help"]).output.partition("Commands:")[2]
        for group in (main, click.Group(commands=commands))
    )
    assert listed == expected != ""


def test_a_controller_alone_loads_no_coordinator_and_no_parser():
    loaded = loaded_by("import gateway.cli.run")
    assert "gateway.controller.service" in loaded
    unused = {"gateway.coordinator", "gateway.series.parsing.load", "aiohttp", "pyiec61850"}
    assert not loaded & unused


def test_a_site_loads_only_the_field_protocols_that_it_names():
    table = "FieldConfig(protocol='datagram', url='udp://127.0.0.1')"
    loaded = loaded_by(f"from device_adapters import *; Fieldbus().open({table}, Role.LOAD)")
    assert "device_adapters.datagram" in loaded
    assert not loaded & {f"device_adapters.{one}" for one in ("mms", "modbus", "sunspec")}
    assert not loaded_by("import gateway.cli.run") & {"pymodbus", "device_adapters.registers"}
