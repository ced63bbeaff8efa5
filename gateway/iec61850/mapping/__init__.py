"""The gateway's own values as attributes of the data model, and back."""
