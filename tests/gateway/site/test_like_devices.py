import pytest

from gateway.errors import InputError
from gateway.site import load_site

KEYS = """\
kind = "dump_load"
max_kw = 9
field.protocol = "registers"
field.url = "tcp://127.0.0.1:502{n}"
field.map = "heater"
field.unit_id = "{n}"
"""
BAYS = f"[devices.bay]\ncount = 4\nrotate_phases = true\n{KEYS}"
THIRD = "[devices.bay3]\nmax_kw = 6\nfield.phases = [1]\n"
GROUP = '[groups.feeder]\ndevices = ["bay"]\nmax_take_kw = 20\n'
PRIVATE = '[devices.bay]\ncount = 4\nrotate_phases = true\nsize_kw = 9\nfile = "{}"\n'


def sizes(site):
    return {name: device.model.max_kw for name, device in site.owned.items()}


def phases(site):
    return [device.field.phases for device in site.owned.values()]


def test_each_device_has_its_number_and_the_next_phases(write_site):
    site = load_site(write_site(BAYS + GROUP))
    assert list(site.devices) == site.groups["feeder"].devices == ["bay1", "bay2", "bay3", "bay4"]
    assert phases(site) == [(1, 2, 3), (2, 3, 1), (3, 1, 2), (1, 2, 3)]
    third = site.owned["bay3"]
    assert (third.keys["field"]["url"], third.field.unit_id) == ("tcp://127.0.0.1:5023", 3)


def test_one_phase_moves_on_too(write_site):
    site = load_site(write_site(BAYS), overrides=["devices.bay.field.phases=[2]"])
    assert phases(site) == [(2,), (3,), (1,), (2,)]


@pytest.mark.parametrize("text", [BAYS + THIRD, THIRD + BAYS])
def test_a_table_beside_it_changes_single_keys_of_one(write_site, text):
    site = load_site(write_site(text))
    assert list(sizes(site).items()) == [("bay1", 9), ("bay2", 9), ("bay3", 6), ("bay4", 9)]
    assert (site.owned["bay3"].field.phases, site.owned["bay3"].field.unit_id) == ((1,), 3)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["devices.bay.max_kw=5"], {"bay1": 5, "bay2": 5, "bay3": 6, "bay4": 5}),
        (["devices.bay2.max_kw=5"], {"bay1": 9, "bay2": 5, "bay3": 6, "bay4": 9}),
        (["devices.bay2=", "devices.bay3="], {"bay1": 9, "bay4": 9}),
        (["devices.bay.count=2"], {"bay1": 9, "bay2": 9}),
        (["devices.bay2.max_kw=1", "devices.bay.count=2"], {"bay1": 9, "bay2": 1}),
    ],
)
def test_set_changes_all_or_one(write_site, overrides, expected):
    site = load_site(write_site(BAYS + THIRD + GROUP), overrides=overrides)
    assert (sizes(site), site.groups["feeder"].devices) == (expected, list(expected))


def test_set_removes_a_common_key_from_one_or_the_whole_table(write_site):
    path = write_site(BAYS + THIRD + '[devices.bay9]\nkind = "dump_load"\nmax_kw = 1\n')
    site = load_site(path, overrides=["devices.bay2.field="])
    assert [name for name, one in site.owned.items() if not one.field] == ["bay2", "bay9"]
    assert sizes(load_site(path, overrides=["devices.bay="])) == {"bay9": 1}


def test_only_takes_all_or_one(write_site):
    path = write_site(BAYS)
    assert len(load_site(path, ["bay"]).owned) == 4
    assert list(load_site(path, ["bay2"]).owned) == ["bay2"]


def test_a_higher_count_leaves_the_others_as_they_were_written(write_site):
    before = load_site(write_site(BAYS))
    after = load_site(write_site(BAYS.replace("count = 4", "count = 5")))
    assert [one.keys for one in after.owned.values()][:-1] == [
        one.keys for one in before.owned.values()
    ]


@pytest.mark.parametrize("private", [KEYS, BAYS])
def test_one_private_file_serves_all(write_site, tmp_path, private):
    (tmp_path / "bays.toml").write_text(private)
    path = write_site(PRIVATE.format("bays.toml"))
    site = load_site(path, ["bay2"], ["devices.bay.max_kw=4"])
    assert (sizes(site), phases(site)) == ({"bay2": 4}, [(2, 3, 1)])
    assert site.owned["bay2"].field.unit_id == 2


def test_a_private_file_for_each_and_a_mistake_in_a_common_one(write_site, tmp_path):
    (tmp_path / "bay2.toml").write_text("[devices.bay2]\n" + KEYS)
    assert sizes(load_site(write_site(PRIVATE.format("bay{n}.toml")), ["bay2"])) == {"bay2": 9}
    (tmp_path / "bays.toml").write_text(BAYS.replace("= 9", "= -9") + THIRD)
    path = write_site(PRIVATE.format("bays.toml"))
    assert sizes(load_site(path, ["bay3"])) == {"bay3": 6}
    with pytest.raises(InputError, match=r"bays\.toml, line 5: devices\.bay\.max_kw \(for bay2\)"):
        load_site(path, ["bay2"])


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        (BAYS.replace("= 4", "= 0"), "count = 0", "must be at least 1"),
        (BAYS.replace("= 4", '= "4"'), 'count = "4"', "a whole number"),
        (BAYS.replace("= 4", "= 2001"), "count = 2001", "at most 2000"),
        (BAYS + "[devices.b]\ncount = 1997\n", "count = 1997", "2001 devices, and the limit"),
        (BAYS.replace("count = 4\n", ""), "rotate_phases = true", "a table with a count"),
        (f"[devices.bay]\ncuont = 4\n{KEYS}", "cuont = 4", "did you mean 'count'"),
        (BAYS.replace("= 9", "= -9"), "max_kw = -9", "devices.bay.max_kw (for bay1)"),
        (BAYS + THIRD.replace("= 6", "= -6"), "max_kw = -6", "devices.bay3.max_kw: is -6"),
        (BAYS + THIRD.replace("[1]", "[4]"), "field.phases = [4]", "list some of 1, 2 and 3"),
        (BAYS + THIRD.replace("3", "5"), "[devices.bay5]", "only bay1 to bay4; raise its count"),
        (BAYS + "[devices.bay1]\ncount = 2\n", "count = 4", "rename one of the tables"),
        (BAYS + "[devices]\nbay2 = 1\n", "bay2 = 1", "must be a table of what differs"),
        (BAYS + 'ied = "127.0.0.1:1102"\n', 'ied = "127.0.0.1:1102"', "(for bay2): bay1 listens"),
    ],
)
def test_a_mistake_names_the_line_where_it_is_written(write_site, text, line, said):
    path = write_site(text)
    number = path.read_text().splitlines().index(line) + 1
    with pytest.raises(InputError) as caught:
        load_site(path)
    assert f"{path}, line {number}: " in str(caught.value)
    assert said in str(caught.value)


@pytest.mark.parametrize("name", ["bay", "bay2"])
def test_a_mistake_in_a_set_names_it(write_site, name):
    with pytest.raises(InputError, match=rf"^--set devices\.{name}\.max_kw\b"):
        load_site(write_site(BAYS), overrides=[f"devices.{name}.max_kw=-1"])
