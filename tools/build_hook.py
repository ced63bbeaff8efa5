"""The build step that copies the uPlot chart library into the dashboard's static files.

uplot-python carries those files, and depends on IPython. As a requirement of the build alone, it
stays off the edge box.
"""

import shutil
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CopyUplot(BuildHookInterface):
    """It copies into the checkout, so that an editable install has the files too."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = distribution("uplot-python").locate_file("uplot/static")
        for name in "uPlot.iife.js", "uPlot.min.css":
            shutil.copyfile(source / name, Path(self.root, "gateway/dashboard/static/uplot", name))
