"""A plain pymodbus server, with registers laid out by pysunspec2. It shares no code with ours."""

import struct

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2 import mb
from sunspec2.device import Model


def model_words(model_id, length=None, **points):
    """Raw values by point name. Any other point is not implemented."""
    model = Model(model_id, data={"ID": model_id, **points})
    data = model.get_mb()
    words = list(struct.unpack(f">{len(data) // 2}H", data))[2:][:length]
    return model, [model_id, len(words), *words]


def common(manufacturer="Acme", length=None, **points):
    return model_words(1, length, Mn=manufacturer, **{"Md": "One", **points})


class PlainServer:
    """`interfere(function, address, count, values)` may return an exception code."""

    def __init__(self, *models, base=40000, end=(0xFFFF, 0), unit_id=1):
        self.unit_id = unit_id
        self.requests = []
        self.writes = []
        self.interfere = None
        self.lay_out(*models, base=base, end=end)

    def lay_out(self, *models, base=40000, end=(0xFFFF, 0)):
        words = [0x5375, 0x6E53]
        self.points = {}
        for model, model_data in models:
            for name, point in model.points.items():
                self.points[model.model_id, name] = base + len(words) + point.offset, point
            words += model_data
        self.registers = dict(enumerate([*words, *end], base))

    def address(self, model_id, name):
        return self.points[model_id, name][0]

    def __getitem__(self, key):
        address, point = self.points[key]
        words = [self.registers[address + n] for n in range(point.len)]
        return mb.point_type_info[point.pdef["type"]].data_to(struct.pack(f">{point.len}H", *words))

    def __setitem__(self, key, value):
        address, point = self.points[key]
        data = mb.point_type_info[point.pdef["type"]].to_data(value, 2 * point.len)
        self.registers.update(enumerate(struct.unpack(f">{point.len}H", data), address))

    def written(self):
        """The name of the first point of each write so far."""
        names = {address: name for (_, name), (address, _) in self.points.items()}
        return [names[address] for address, _ in self.writes]

    @property
    def device(self):
        addresses = sorted(self.registers)
        data = [SimData(at, values=0, datatype=DataType.REGISTERS) for at in addresses]
        return SimDevice(self.unit_id, data, action=self._act)

    async def start(self, server_type=ModbusTcpServer, port=0, beside=(), **options):
        """`beside` are more servers, which are not started, to be units at the same port."""
        devices = [one.device for one in (self, *beside)]
        self._server = server_type(devices, address=("127.0.0.1", port), **options)
        await self._server.serve_forever(background=True)
        transport = self._server.transport
        is_tcp = server_type is ModbusTcpServer
        name = (
            transport.sockets[0].getsockname() if is_tcp else transport.get_extra_info("sockname")
        )
        self.port = name[1]
        self.url = f"{'tcp' if is_tcp else 'udp'}://127.0.0.1:{self.port}"
        return self

    async def stop(self):
        await self._server.shutdown()

    async def _act(self, function, start, address, count, live, values):
        self.requests.append((function, address, count))
        if self.interfere and (refusal := self.interfere(function, address, count, values)):
            return refusal
        if values:
            self.writes.append((address, list(values)))
            self.registers.update(enumerate(values, address))
        for at in range(address, address + count):
            live[at - start] = self.registers.get(at, 0)
        return None


def raw_server(words, unit_id=1):
    """From each address on, one word or a list of them."""
    server = PlainServer(unit_id=unit_id)
    server.registers = flat(words)
    return server


def flat(words):
    runs = ((at, run if isinstance(run, list) else [run]) for at, run in words.items())
    return {address: word for at, run in runs for address, word in enumerate(run, at)}


def inverter(watts=4000, **points):
    return model_words(103, **{"W": watts, "W_SF": 0, "St": 4, **points})


def ratings(watts=10_000, **points):
    return model_words(120, WRtg=watts // 10, WRtg_SF=1, **points)


def limit_123(**points):
    usual = {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": 0}
    return model_words(123, **usual | points)


def storage_124(**points):
    usual = {"WChaMax": 5000, "WChaMax_SF": 0, "ChaState": 5500, "ChaState_SF": -2, "ChaGriSet": 0}
    rates = {"OutWRte": 10000, "InWRte": 10000, "InOutWRte_SF": -2, "InOutWRte_RvrtTms": 0}
    return model_words(124, **usual | rates | {"StorCtl_Mod": 0} | points)


def strings_160(*modules):
    """Each module is a label and a power."""
    data = [{"IDStr": name, "DCW": watts} for name, watts in modules]
    return model_words(160, N=len(data), DCW_SF=0, module=data)


def meter(watts=1500):
    return model_words(203, W=watts, W_SF=0)
