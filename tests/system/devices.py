"""The keys of batteries that several sites share."""

# At a price of 0.1, its wear makes the cheapest discharge 0.1 / (2 × 0.002) = 25 kW in every step.
STEADY_BATTERY = """\
kind = "battery"
capacity_kwh = 1000
max_charge_kw = 50
max_discharge_kw = 50
soc_initial = 0.8
soc_final = 0.1
power_cost_per_kw2h = 0.002
"""
# At a flat price it rests, so whatever it does is its answer to the test.
RESTING_BATTERY = """\
kind = "battery"
capacity_kwh = 400
max_charge_kw = 30
max_discharge_kw = 30
soc_initial = 0.5
throughput_cost_per_kwh = 0.01
"""
