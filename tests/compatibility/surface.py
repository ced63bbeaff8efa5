"""Lists everything that other programs may rely on, as `subject: word word …` lines.

After adding to the public surface on purpose, record it:

    python -m tests.compatibility.surface

That only ever adds to `surface.txt`. Whatever is in that file has been released, and must stay.
A Python name is public only if the manual shows it.
"""

import dataclasses
import importlib
import inspect
import json
import re
import tempfile
from collections import defaultdict
from enum import Enum
from pathlib import Path
from xml.etree import ElementTree

from click.testing import CliRunner
from pydantic import BaseModel

from device_adapters.config import all_fields
from device_adapters.registers.map import RegisterMap
from ems.commitment.terms import CommitmentTerms
from ems.devices import KINDS
from ems.grid.connection import Grid
from gateway.cli import main
from gateway.series import SeriesSpec
from gateway.series.feeds.providers import PROVIDERS
from gateway.site.tables import ControlTable, LikeTable, PublicTable, SiteTable
from gateway.site.validation import _model_in, keys_of

RECORD = Path(__file__).with_name("surface.txt")
MODULES = {
    "device_adapters": (),
    "ems.devices": ("how-to/extend.md",),
    "gateway.series": (),
    "gateway.site": (),
    "sim_ieds.testing": ("how-to/test-with-simulated-ieds.md",),
}
"""The public modules, each with the further pages that show its names."""
_DOCS = Path(__file__).parents[2] / "docs"
_MADE_BY_USERS = ("Fieldbus", "Limits", "Setpoint", "SimulatedSite")
_PACKAGES = ("device_adapters", "ems", "gateway", "sim_ieds")
_SCL = "{http://www.iec.ch/61850/2003/SCL}"
_RESULTS = {
    "plan": ["plan", "microgrid"],
    "simulate": ["simulate", "microgrid", "--duration", "30min"],
    "simulate, committed": ["simulate", "laboratory", "--duration", "30min"],
}


def recorded():
    lines = (line.partition(": ") for line in RECORD.read_text().splitlines())
    return {subject: set(words.split()) for subject, _, words in lines}


def current():
    found = defaultdict(set)
    for part in _python, _commands, _file_keys, _json_keys, _references:
        for subject, words in part():
            found[subject].update(words)
    return {subject: words for subject, words in found.items() if words}


def lacking(wanted, among):
    """The words of each subject that are wanted and not there."""
    missing = {subject: words - among.get(subject, set()) for subject, words in wanted.items()}
    return {subject: sorted(words) for subject, words in missing.items() if words}


def _python():
    for name, pages in MODULES.items():
        module, shown = importlib.import_module(name), _shown(name, pages)
        public = shown.intersection(module.__all__)
        yield f"python {name}", public
        for member in public:
            yield from _describe(f"python {name}.{member}", getattr(module, member), shown)


def _shown(module, pages):
    """The words in code on these pages, and in what `python.md` says of the module."""
    opening, *sections = (_DOCS / "reference/python.md").read_text().split("\n## ")
    texts = [one for one in sections if one.startswith(f"`{module}`")]
    texts += [opening] * (f"from {module} import" in opening)
    texts += [(_DOCS / page).read_text() for page in pages]
    code = re.findall(r"```.*?```|`.*?`", "\n".join(texts), re.DOTALL)
    return set(re.findall(r"\w+", re.sub(r"#.*", "", "\n".join(code))))


def _describe(subject, item, shown):
    if not inspect.isclass(item):
        yield subject, _arguments(item, shown) if inspect.isfunction(item) else ()
        return
    yield subject, (members := _members(item) & shown)
    if item.__name__ in _MADE_BY_USERS:
        yield f"{subject}()", _arguments(item, shown)
    for name in members:
        method = getattr(item, name, None)
        if inspect.isfunction(method) or inspect.ismethod(method):
            yield f"{subject}.{name}()", _arguments(method, shown)


def _members(cls):
    names = set(cls.__members__ if issubclass(cls, Enum) else ())
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] in _PACKAGES:
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return {name for name in names if not name.startswith(("_", "model_"))}


def _arguments(function, shown):
    """A new optional argument only adds a word. Any other change takes one away."""
    arguments = inspect.signature(function).parameters.values()
    arguments = [one for one in arguments if one.name != "self"]
    needed = ",".join(one.name for one in arguments if one.default is one.empty)
    yield f"{'async-' * inspect.iscoroutinefunction(function)}needs({needed})"
    for place, one in enumerate(arguments):
        if one.default is not one.empty and one.name in shown:
            yield f"{one.name}@{'keyword' if one.kind is one.KEYWORD_ONLY else place}"


def _commands():
    for name in main.list_commands(None):
        yield "command dergate", [name]
        for option in main.get_command(None, name).params:
            yield f"command dergate {name}", [*option.opts, *option.secondary_opts]
            choices = getattr(option.type, "choices", ())
            yield f"command dergate {name} {option.opts[0]}", choices


def _file_keys():
    tables = {"site": SiteTable, "site.grid": Grid, "site.commitment": CommitmentTerms}
    tables |= {"site series": SeriesSpec, "map": RegisterMap}
    tables |= {"site device, public": PublicTable, "site device, control": ControlTable}
    tables |= {"site device, like": LikeTable}
    tables |= {f"site feed, {name}": provider for name, provider in PROVIDERS.items()}
    yield "keys site field", all_fields()
    for name, model in tables.items():
        yield from _keys(f"keys {name}", model)
    for kind, model in KINDS.items():
        yield f"keys site device, {kind}", [*keys_of(model), *model.series_keys(kind)]


def _keys(subject, model: type[BaseModel], around=()):
    yield subject, keys_of(model)
    if extras := _model_in(model.__annotations__.get("__pydantic_extra__")):  # Named by the user.
        yield from _keys(subject, extras, (*around, extras))
    for name, field in model.model_fields.items():
        if (inner := _model_in(field.annotation)) and inner not in around:  # A reading may nest.
            yield from _keys(f"{subject}.{name}", inner, (*around, inner))


def _run(*arguments):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def _json_keys():
    def walk(subject, value, by_name=False):
        if isinstance(value, dict):
            yield subject, () if by_name else value
            for key, inner in value.items():
                named = key in ("devices", "buses", "buildings")
                yield from walk(f"{subject}.{'NAME' if by_name else key}", inner, named)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        for name, arguments in _RESULTS.items():
            _run(*arguments, "--json", path)
            yield from walk(f"json {name}", json.loads(path.read_text()))


def _references():
    """The objects of a battery's IED and of the coordinator's own logical device."""
    root = ElementTree.fromstring(_run("scl", "microgrid"))
    types = {one.get("id"): one for one in root.find(f"{_SCL}DataTypeTemplates")}
    for ied, inst in ("BESS", "DER"), ("MICROGRID", "SITE"):
        device = root.find(f"{_SCL}IED[@name='{ied}']//{_SCL}LDevice[@inst='{inst}']")
        for node in device:
            name = "".join(node.get(part, "") for part in ("prefix", "lnClass", "inst"))
            subject = f"iec61850 {inst}/{name}"
            for data in types[node.get("lnType")]:
                yield subject, [data.get("name")]
                attributes = (f"{a.get('name')}[{a.get('fc')}]" for a in types[data.get("type")])
                yield f"iec61850 object {data.get('name')}", attributes
            for tag in "DataSet", "ReportControl":
                yield subject, [one.get("name") for one in node.findall(_SCL + tag)]


if __name__ == "__main__":
    known = recorded()
    for subject, words in current().items():
        known[subject] = known.get(subject, set()) | words
    RECORD.write_text("".join(f"{s}: {' '.join(sorted(known[s]))}\n" for s in sorted(known)))
