"""The exchange of prices and schedules between the coordinator and the controllers."""
