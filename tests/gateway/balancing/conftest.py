import pytest

from gateway.site import load_site
from tests.gateway.live import ExactSite


@pytest.fixture
def field(write_site):
    """Builds a site from its tables, makes the first plan and lets it settle."""

    def build(*tables, load_kw=0.0, start=True, **options):
        made = ExactSite(load_site(write_site("\n".join(tables))), load_kw, **options)
        return made.started() if start else made

    return build
