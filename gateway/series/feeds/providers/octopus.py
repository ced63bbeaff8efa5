"""Octopus Energy: the retail rates of a tariff in Great Britain, such as Agile."""

import math
from dataclasses import replace
from datetime import time
from urllib.parse import parse_qsl

from pydantic import AwareDatetime, BaseModel, Field, field_validator

from gateway.series.feeds.prices import PriceProvider
from gateway.series.feeds.provider import Limit, Page, Request, Row, parse_json, utc

_REGIONS = "ABCDEFGHJKLMNP"
_LARGEST_PAGE = 1500


class _Rate(BaseModel):
    valid_from: AwareDatetime
    valid_to: AwareDatetime | None = None
    value_inc_vat: float
    payment_method: str | None = None


class _Rates(BaseModel):
    results: list[_Rate]
    next: str | None = None


class Octopus(PriceProvider):
    """`feed = "octopus"`."""

    host = "api.octopus.energy"
    limit = Limit(30, 60)  # It states none.
    currencies = ("GBP",)
    published_at = time(17)

    product: str = Field(pattern=r"^[A-Za-z0-9-]{3,60}$")
    region: str

    @field_validator("region")
    @classmethod
    def _is_region(cls, region: str) -> str:
        if region.upper() not in set(_REGIONS):
            raise ValueError(f"write the last letter of the tariff's code: {', '.join(_REGIONS)}")
        return region.upper()

    @property
    def subject(self) -> str:
        return f"rates of {self.product} in region {self.region}, with VAT"

    def request(self, start: float, end: float, token: str | None) -> Request:
        product = self.product.upper()
        tariff = f"E-1R-{product}-{self.region}"
        span = {"period_from": f"{utc(start):%FT%RZ}", "period_to": f"{utc(end):%FT%RZ}"}
        return Request(
            f"/v1/products/{product}/electricity-tariffs/{tariff}/standard-unit-rates/",
            {**span, "page_size": _LARGEST_PAGE},
        )

    def read(self, request: Request, body: bytes, currency: str) -> Page:
        reply, factor = parse_json(_Rates, body), self.rate("GBP", currency) / 100
        rows = [
            Row(
                rate.valid_from.timestamp(),
                rate.valid_to.timestamp() if rate.valid_to else math.inf,
                rate.value_inc_vat * factor,
            )
            for rate in reply.results
            if rate.payment_method in (None, "DIRECT_DEBIT")
        ]
        # Only the query of the link is followed, so that a reply cannot lead to another host.
        query = dict(parse_qsl((reply.next or "").partition("?")[2]))
        return Page(sorted(rows), replace(request, query=query) if query else None)
