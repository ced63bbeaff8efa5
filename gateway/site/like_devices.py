"""A `[devices.NAME]` table with a `count`, written out as so many devices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from device_adapters.toml_places import Key
from gateway.site.document import Document, assigned_key
from gateway.site.parts import within
from gateway.site.tables import MOST_DEVICES, LikeTable
from gateway.site.validation import keys_of, validate

LIKE_KEYS = keys_of(LikeTable)
_NUMBER = "{n}"
_PHASES = [1, 2, 3]
_STANDS_ALONE = {"kind", "file", "size_kw"}
"""A table with none of these can only be meant to change one of the like devices."""


@dataclass(frozen=True)
class Like:
    """One of the devices that a table with a `count` gives."""

    family: str
    """The name of that table."""
    number: int
    rotates_phases: bool

    @property
    def name(self) -> str:
        return f"{self.family}{self.number}"

    def keys(self, common: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
        """Its keys, from those that all have in common and those that it has alone."""
        keys = {key: value for key, value in common.items() if key not in LIKE_KEYS}
        if self.rotates_phases and isinstance(field := keys.get("field"), dict):
            phases = _rotated(field.get("phases", _PHASES), self.number - 1)
            keys["field"] = field | {"phases": phases}
        keys = _merged(keys, own)
        if isinstance(field := keys.get("field"), dict):
            # A unit's or a connector's number is no text.
            keys["field"] = {k: self.number if v == _NUMBER else v for k, v in field.items()}
        return {key: _numbered(value, self.number) for key, value in keys.items()}


@dataclass(frozen=True)
class LikeDevices:
    """Those of a site, by name."""

    by_name: Mapping[str, Like]

    def names_for(self, names: Iterable[Any]) -> list[Any]:
        """These names, with all of its devices in place of the name of a table with a `count`."""
        members: dict[str, list[str]] = {}
        for name, like in self.by_name.items():
            members.setdefault(like.family, []).append(name)
        each = (members.get(name, [name]) if isinstance(name, str) else [name] for name in names)
        return [name for some in each for name in some]


def write_out(document: Document, overrides: Iterable[str]) -> LikeDevices:
    """Apply each `--set`, and give each like device a table of its own in the document."""
    as_written = _counted(document)
    for_one = []
    for assignment in overrides:
        # These wait, so that they can change or remove what a device has from the common table.
        if _is_for_one(assigned_key(assignment), _counted(document)):
            for_one.append(assignment)
        else:
            document.override(assignment)
    likes = _find_likes(document)
    _drop_orphans(document, as_written, likes)
    if likes:
        _write_tables(document, likes)
    for assignment in for_one:
        like = likes.get(str(assigned_key(assignment)[1]))
        document.override(assignment.replace(_NUMBER, str(like.number)) if like else assignment)
    _check_strays(document, likes)
    found = LikeDevices({name: one for name, one in likes.items() if name in _devices(document)})
    _name_members(document.table, found)
    return found


def _devices(document: Document) -> dict[str, Any]:
    """Nothing here may rely on the file's shape, which is checked later."""
    devices = document.table.get("devices")
    return devices if isinstance(devices, dict) else {}


def _counted(document: Document) -> list[str]:
    tables = _devices(document).items()
    return [name for name, table in tables if isinstance(table, dict) and "count" in table]


def _family_of(name: str, families: Iterable[str]) -> str | None:
    numbered = (one for one in families if name.startswith(one) and name[len(one) :].isdecimal())
    return max(numbered, key=len, default=None)


def _is_for_one(key: Key, families: list[str]) -> bool:
    if len(key) < 2 or key[0] != "devices" or key[1] in families:
        return False
    return _family_of(str(key[1]), families) is not None


def _find_likes(document: Document) -> dict[str, Like]:
    devices, families = _devices(document), _counted(document)
    likes: dict[str, Like] = {}
    for family in families:
        given = {key: value for key, value in devices[family].items() if key in LIKE_KEYS}
        table = validate(LikeTable, given, within(document.place, "devices", family))
        for number in range(1, table.count + 1):
            like = Like(family, number, table.rotate_phases)
            if like.name in likes or like.name in families:
                other = likes[like.name].family if like.name in likes else like.name
                raise document.error(
                    ("devices", family, "count"),
                    f"gives a device {like.name}, and [devices.{other}] has a count and uses that "
                    "name too; rename one of the tables",
                )
            likes[like.name] = like
        total = len(likes.keys() | devices.keys()) - len(families)
        if total > MOST_DEVICES:
            raise document.error(
                ("devices", family, "count"),
                f"makes {total} devices, and the limit is {MOST_DEVICES}; lower it",
            )
    return likes


def _drop_orphans(document: Document, families: list[str], likes: Mapping[str, Like]) -> None:
    """A `--set` that takes devices away takes the tables that changed them too."""
    devices = _devices(document)
    changed = [one for one in families if document.is_overridden(("devices", one, "count"))]
    for name in list(devices):
        if name not in likes and _family_of(name, changed) and _only_changes(devices[name]):
            del devices[name]


def _only_changes(table: object) -> bool:
    return isinstance(table, dict) and not _STANDS_ALONE & table.keys()


def _write_tables(document: Document, likes: Mapping[str, Like]) -> None:
    devices = _devices(document)
    tables: dict[str, Any] = {}
    for name, table in devices.items():
        members = [like for like in likes.values() if like.family == name]
        for like in members:
            own, key = devices.get(like.name, {}), ("devices", like.name)
            if not isinstance(own, dict):
                raise document.error(key, f"must be a table of what differs from [devices.{name}]")
            tables[like.name] = like.keys(table, own)
            document.inherit(key, ("devices", name), own)
        if not members and name not in likes:
            tables[name] = table
    document.table["devices"] = tables


def _check_strays(document: Document, likes: Mapping[str, Like]) -> None:
    last = {like.family: name for name, like in likes.items()}
    for name, table in _devices(document).items():
        if name not in likes and (family := _family_of(name, last)) and _only_changes(table):
            raise document.error(
                ("devices", name),
                f"[devices.{family}] gives only {family}1 to {last[family]}; "
                "raise its count, or give this device a kind and all its keys",
            )
        for key in LIKE_KEYS:
            if isinstance(table, dict) and key in table:
                cure = (
                    f"[devices.{likes[name].family}]" if name in likes else "a table with a count"
                )
                raise document.error(("devices", name, key), f"belongs in {cure}; remove it here")


def _name_members(top: dict[str, Any], likes: LikeDevices) -> None:
    """Wherever other tables list devices, the common table's name stands for all of its own."""
    groups = top.get("groups")
    lists = [(one, "devices") for one in groups.values()] if isinstance(groups, dict) else []
    for table, key in (*lists, (top.get("laboratory"), "buildings")):
        if isinstance(table, dict) and isinstance(table.get(key), list):
            table[key] = likes.names_for(table[key])
    commitment = top.get("commitment")
    if isinstance(commitment, dict) and isinstance(weights := commitment.get("weights"), dict):
        commitment["weights"] = {
            name: weights.get(name, weight)
            for key, weight in weights.items()
            for name in likes.names_for([key])
        }


def _merged(common: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**common, **own}
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(common.get(key), dict):
            merged[key] = _merged(common[key], value)
    return merged


def _numbered(value: Any, number: int) -> Any:
    if isinstance(value, dict):
        return {key: _numbered(item, number) for key, item in value.items()}
    if isinstance(value, list):
        return [_numbered(item, number) for item in value]
    return value.replace(_NUMBER, str(number)) if isinstance(value, str) else value


def _rotated(phases: object, steps: int) -> object:
    """What is no list of phases stays as it is, to be refused as it was written."""
    if not isinstance(phases, list) or any(type(p) is not int or p not in _PHASES for p in phases):
        return phases
    return [(phase - 1 + steps) % 3 + 1 for phase in phases]
