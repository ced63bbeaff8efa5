"""The site file.

`load_site("site.toml")`, or a bundled example's name, gives a checked `Site` or an `InputError`.
With `only`, it opens just the files that a box running those parties needs.
"""

from gateway.site.loader import load_site
from gateway.site.site import COORDINATOR, OwnedDevice, PublicDevice, Site

__all__ = ["COORDINATOR", "OwnedDevice", "PublicDevice", "Site", "load_site"]
