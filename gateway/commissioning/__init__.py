"""Moving each device a little, on request, to confirm its signs and scales against the meter."""
