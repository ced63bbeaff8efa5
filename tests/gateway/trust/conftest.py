import pytest

from gateway.site import load_site
from tests.gateway.live import LiveSite


@pytest.fixture
def live(write_site):
    """Builds a site from its tables, and lets it settle with no alarm."""

    def build(*tables, settle_s=20, **options):
        made = LiveSite(load_site(write_site("\n".join(tables))), **options)
        if settle_s:
            made.run(settle_s)
            assert not made.seen
        return made

    return build
