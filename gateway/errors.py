"""The two ways in which a command fails. Each message is shown as it is, with no traceback."""


class InputError(Exception):
    """Bad input: exit status 2. The message names the file, the place and the cure."""


class WorkError(Exception):
    """The work failed, as with no feasible plan or a device out of reach: exit status 1."""
