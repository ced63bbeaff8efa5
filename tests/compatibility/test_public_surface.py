"""A program that was written against a release keeps working."""

from urllib.error import HTTPError
from urllib.request import urlopen

from tests.compatibility import surface

ROUTES = "status.json charts.json export.json plan.csv measurements.csv metrics health"
ROUTES += " alarms.json history.json history.csv"


def test_the_surface_is_what_was_released():
    released, current = surface.recorded(), surface.current()
    assert surface.lacking(released, current) == {}, "these were released, and must stay"
    assert surface.lacking(current, released) == {}, f"new and public: {surface.__doc__}"


def test_every_released_route_and_endpoint_key_answers(simulated_site, write_site):
    ends = simulated_site(write_site('[devices.pv]\nkind = "pv"\navailable_kw = 5')).endpoints
    assert ends["pv"].keys() >= {"mms", "logical_device", "field", "unit_id"}
    assert ends["coordinator"].keys() >= {"mms", "logical_device", "field", "unit_id", "http"}
    for route in "", *ROUTES.split():
        try:
            urlopen(f"{ends['coordinator']['http']}/{route}").close()
        except HTTPError as error:
            assert (route, error.code) == ("health", 503)  # There may be no plan yet.
