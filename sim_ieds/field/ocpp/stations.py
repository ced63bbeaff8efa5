"""The emulated stations of one process, and how each reaches its central system."""

import os
import socket
import ssl
from base64 import b64encode

from device_adapters import FieldConfig
from device_adapters.ocpp.config import OcppConfig
from gateway.errors import InputError
from sim_ieds.field.ocpp.connector import Connector
from sim_ieds.field.ocpp.station import Station
from sim_ieds.field.unit import Unit

_ANY_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Stations:
    """Tables with one url are the connectors of one station."""

    def __init__(self) -> None:
        self._stations: dict[str, Station] = {}

    def add(self, unit: Unit, config: FieldConfig) -> Connector:
        """It dials once the plant runs. Raises `InputError`."""
        assert isinstance(config, OcppConfig)
        name = unit.nameplate.name
        try:
            if config.url not in self._stations:
                self._stations[config.url] = Station(_url(config), _headers(config), _tls(config))
            station = self._stations[config.url]
            if config.connector in station.connectors:
                raise InputError("another has that station's id and connector; change one")
        except InputError as error:
            raise InputError(f"cannot emulate {name} at {config.url}: {error}") from None
        station.connectors[config.connector] = connector = Connector(unit, config, station)
        return connector

    async def close(self) -> None:
        for station in self._stations.values():
            await station.link.close()


def _url(config: OcppConfig) -> str:
    """Only this machine is dialled, so that no made-up car reaches a real site's gateway."""
    address = config.address
    host = _ANY_HOST.get(address.host, address.host)
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as trial:
            trial.bind((host, 0))
    except OSError:
        raise InputError("that is not an address of this machine; use 127.0.0.1") from None
    return config.url.replace(address.host, host, 1)


def _headers(config: OcppConfig) -> dict[str, str]:
    if config.password_env is None:
        return {}
    if not (password := os.environ.get(config.password_env)):
        raise InputError(f"{config.password_env} is not set; put the station's password in it")
    return {"Authorization": f"Basic {b64encode(f'{config.station}:{password}'.encode()).decode()}"}


def _tls(config: OcppConfig) -> ssl.SSLContext | None:
    """It trusts the table's own certificate alone, whatever name that is for."""
    if config.certificate is None:
        return None
    try:
        context = ssl.create_default_context(cafile=config.certificate)
    except OSError as error:
        raise InputError(f"cannot read the certificate {config.certificate}: {error}") from None
    context.check_hostname = False
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
