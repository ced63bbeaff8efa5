import pytest

from gateway.site import load_site
from tests.gateway.charging.yard import Yard


@pytest.fixture
def yard(write_site):
    """Builds a site from its tables, with no car there yet."""

    def build(*tables, **options):
        made = Yard(load_site(write_site("\n".join(tables))), **options)
        made.run(3)
        return made

    return build
