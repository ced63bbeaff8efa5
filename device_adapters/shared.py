"""What the devices of one `Fieldbus` share, such as a connection or a listening port."""

from typing import Protocol, TypeVar


class Resource(Protocol):
    """One protocol's shared connections or listeners. Each closes as its last user disconnects."""

    def __init__(self, read_only: bool) -> None: ...


_Kind = TypeVar("_Kind", bound=Resource)


class Shared:
    """One resource of each class. With `read_only`, no write may reach the wire."""

    def __init__(self, read_only: bool, given: Resource | None = None) -> None:
        self.read_only = read_only
        self._resources = [] if given is None else [given]

    def get(self, kind: type[_Kind]) -> _Kind:
        """The resource of this class, which is made on first use."""
        for resource in self._resources:
            if isinstance(resource, kind):
                return resource
        self._resources.append(made := kind(self.read_only))
        return made
