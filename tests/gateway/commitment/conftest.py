import pytest

from gateway.site import load_site
from tests.gateway.commitment.rig import MILL, TERMS


@pytest.fixture
def committed(write_site):
    """Loads a site with a 10 kW mill and these devices. Keywords go into its [commitment]."""

    def load(devices="", *overrides, **terms):
        changed = [f"commitment.{key}={value}" for key, value in terms.items()]
        return load_site(write_site(MILL + devices + TERMS), overrides=[*overrides, *changed])

    return load
