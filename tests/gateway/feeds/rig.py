"""A feed under a clock that the test moves."""

import asyncio
import json
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from gateway.series.feeds.pool import FeedPool
from gateway.series.feeds.providers import PROVIDERS
from gateway.site.parts import Parts
from tests.gateway.feeds import services
from tests.gateway.feeds.services import ROOF, unix

NOW = unix("2026-03-28T09:00")
"""A Saturday morning, before the day's auction and the night of a clock change."""
_TOKEN = {"token_env": "FEED_TOKEN"}
FEEDS = {
    "entsoe": ({"area": "NL", **_TOKEN}, "EUR", services.entsoe),
    "energy-charts": ({"area": "nl"}, "€", services.energy_charts),
    "awattar": ({"area": "AT"}, "", services.awattar),
    "octopus": ({"product": "agile-1", "region": "c"}, "GBP", services.octopus),
    "energi-data-service": ({"area": "DK1"}, "DKK", services.energi_data_service),
    "open-meteo": (ROOF | _TOKEN, "EUR", services.open_meteo),
    "forecast-solar": (ROOF | _TOKEN, "EUR", partial(services.forecast_solar, now=NOW)),
    "solcast": (
        {"site": "ab12-cd", "peak_kw": 10, **_TOKEN},
        "EUR",
        partial(services.solcast, now=NOW),
    ),
}


def inline(keys):
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()) + " }"


def table(service, name, **keys):
    return {"feed": name, **FEEDS[name][0], "url": service.url, **keys}


class Followed:
    """One start of a gateway with one feed. `folder` is its `state_dir`."""

    def __init__(self, service, name, folder, now=NOW, currency=None, **keys):
        service.answer = service.answer or FEEDS[name][2]
        parts = Parts(folder, ZoneInfo("Europe/Amsterdam"), None, currency or FEEDS[name][1])
        self.series = parts.series(table(service, name, **keys), PROVIDERS[name].quantity, str)
        self.pool, self.now = FeedPool(folder), now
        self.pool.follow([self.series])
        self.feed = self.series.feed

    def fetch(self):
        asyncio.run(self.feed.fetch(lambda: self.now, self.now, self.now + 2 * 86400))
        return self

    def run_for(self, seconds, every_s=5):
        """As the pool polls."""
        for _ in range(int(seconds / every_s)):
            if self.feed.is_due(self.now):
                self.fetch()
            self.now += every_s
        return self

    def hours(self, count=24, start=NOW):
        return self.series.means(start + 3600.0 * np.arange(count + 1)).tolist()

    @property
    def trouble(self):
        return self.series.trouble(self.now)
