"""The two kinds of IED that the gateway serves: a controller's and the coordinator's."""
