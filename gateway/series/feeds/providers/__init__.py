"""One file for each service. `PROVIDERS` has them by the name that `feed` gives."""

from gateway.series.feeds.provider import Provider
from gateway.series.feeds.providers.awattar import Awattar
from gateway.series.feeds.providers.energi_data_service import EnergiDataService
from gateway.series.feeds.providers.energy_charts import EnergyCharts
from gateway.series.feeds.providers.entsoe import Entsoe
from gateway.series.feeds.providers.forecast_solar import ForecastSolar
from gateway.series.feeds.providers.octopus import Octopus
from gateway.series.feeds.providers.open_meteo import OpenMeteo
from gateway.series.feeds.providers.solcast import Solcast

PROVIDERS: dict[str, type[Provider]] = {
    "awattar": Awattar,
    "energi-data-service": EnergiDataService,
    "energy-charts": EnergyCharts,
    "entsoe": Entsoe,
    "forecast-solar": ForecastSolar,
    "octopus": Octopus,
    "open-meteo": OpenMeteo,
    "solcast": Solcast,
}
