"""The `dergate` command. Each subcommand is the `command` of a module, loaded when used."""

import io
import signal
import sys
from importlib import import_module
from importlib.metadata import entry_points

import click

from gateway.errors import InputError, WorkError

_OWN_COMMANDS = (
    *("certs", "check", "commission", "maps", "operate", "plan"),
    *("probe", "read", "run", "scl", "series"),
)
_INTERRUPTED = 130


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_OWN_COMMANDS, *entry_points(group="dergate.commands").names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = None
        if cmd_name in _OWN_COMMANDS:
            command = import_module(f"gateway.cli.{cmd_name}").command
        else:
            for plugin in entry_points(group="dergate.commands", name=cmd_name):
                command = plugin.load()
        return command

    def invoke(self, ctx: click.Context) -> object:
        # Until a service takes the signals over, SIGTERM unwinds as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A name may not suit the locale.
        try:
            return super().invoke(ctx)
        except (InputError, WorkError) as error:
            click.echo(f"dergate: {error}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED)


@click.group(cls=_LazyGroup, name="dergate")
@click.version_option(package_name="dergate")
def main() -> None:
    """An IEC 61850 and field-protocol gateway with distributed energy management."""
