"""An operator with open61850, and an installer with pysunspec2. Neither shares our code."""

from contextlib import closing, contextmanager
from datetime import UTC, datetime
from urllib.parse import urlsplit

from open61850 import data
from open61850.mms import MmsClient, ObjectName, decode_report, rcb
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


class Operator:
    def __init__(self, client, logical_device):
        self._client, self._domain = client, logical_device

    def name(self, item):
        return ObjectName(item.replace(".", "$"), self._domain)

    def read(self, item):
        return self._client.read(self.name(item))

    def schedule(self, node="DSCH1"):
        count, values, _ = self.read(f"{node}.SP.SchdAbsTm").members
        return [element.value for element in values.elements[: count.value]]

    def write_schedule(self, node, entries):
        """`entries` maps Unix times to values. With none, the schedule is withdrawn."""
        item = f"{node}.SP.SchdAbsTm"
        padding = [0] * (len(self.read(f"{item}.val").elements) - len(entries))
        values = [data.FloatData(float(value)) for value in [*entries.values(), *padding]]
        times = [data.TimestampData(datetime.fromtimestamp(t, UTC)) for t in [*entries, *padding]]
        if entries:
            self._client.write(self.name(f"{item}.val"), data.ArrayData(values))
            self._client.write(self.name(f"{item}.time"), data.ArrayData(times))
        self._client.write(self.name(f"{item}.numPts"), data.UIntData(len(entries)))

    def set_mode(self, mode):
        number = ["withdrawn", "grid", "island"].index(mode)
        self._client.write(self.name("IsldGGIO1.SP.Mode.setVal"), data.IntData(number))

    def subscribe(self):
        """A list that fills with the active power schedules that reports bring."""
        schedules = []

        def on_report(message):
            for entry in decode_report(message).entries:
                if entry.index == 0:
                    count, values, _ = entry.value.members
                    schedules.append([one.value for one in values.elements[: count.value]])

        self._client.add_report_listener(on_report)
        rcb.enable(self._client, self.name("LLN0.RP.urcbSchedules01"))
        return schedules


@contextmanager
def operator(endpoint):
    host, port = endpoint["mms"].split(":")
    with MmsClient.connect(host, int(port), timeout=30) as client:
        yield Operator(client, endpoint["logical_device"])


def _scanned(endpoint):
    url = urlsplit(endpoint["field"])
    device = SunSpecModbusClientDeviceTCP(endpoint["unit_id"], url.hostname, url.port, timeout=30)
    with closing(device):
        device.scan()
        return device.models


def inverter(endpoint):
    """The power in kW, and whether a setpoint is in force."""
    models = _scanned(endpoint)
    return models[701][0].W.cvalue / 1000, bool(models[704][0].WSetEna.value)


def breaker_is_closed(endpoint):
    return bool(_scanned(endpoint)[701][0].ConnSt.value)
