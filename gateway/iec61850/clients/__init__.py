"""MMS clients: the coordinator's link to its controllers, and the reader for `dergate read`."""
