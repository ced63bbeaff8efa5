"""`dergate maps`."""

import click

from device_adapters.modbus.address import MODBUS_PORT
from device_adapters.registers.loader import load_map
from device_adapters.registers.map import RegisterMap
from gateway.bundled import MAPS
from gateway.cli.display import console, print_table
from gateway.errors import InputError
from gateway.site.validation import suggest


@click.command("maps")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled register maps, or print one to read or to copy."""
    paths = {path.stem: path for path in sorted(MAPS.glob("*.toml"), key=lambda path: path.stem)}
    if name in paths:
        click.echo(paths[name].read_text(encoding="utf-8"), nl=False)
        return
    if name is not None:
        raise InputError(f"no bundled map is called {name!r}; {suggest(name, paths)}")
    maps = {stem: load_map(path) for stem, path in paths.items()}
    rows = [_row(stem, one) for stem, one in maps.items() if one.kind]
    print_table(["map", "device", "reads", "drives", "port", "unit_id"], rows, text_columns=4)
    out, others = console(), ", ".join(stem for stem, one in maps.items() if not one.kind)
    out.print("None has been tried on real hardware. `dergate maps NAME` shows its sources.")
    out.print(f"For emulated devices, and to copy from: {others}.")


def _row(name: str, one: RegisterMap) -> list[str]:
    reads = ", ".join(one.kind_in(role) for role in one.roles)
    uses = [
        (one.kind_in(role), use) for role in one.roles if (use := one.serving(role)) and use.write
    ]
    drives = ", ".join(kind if use.has_timer else f"{kind} (no timer)" for kind, use in uses)
    unit_id = 1 if one.defaults.unit_id is None else one.defaults.unit_id
    return [
        name,
        one.description,
        reads,
        drives or "no",
        f"{one.defaults.port or MODBUS_PORT}",
        f"{unit_id}",
    ]
