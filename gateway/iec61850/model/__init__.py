"""The data model, from which the servers and their SCL description are both built."""
