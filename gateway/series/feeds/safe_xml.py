"""XML from a stranger."""

from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from gateway.series.feeds.provider import FeedError

_MOST_ELEMENTS = 200_000


def parse_xml(body: bytes) -> Element:
    """A tree of local names. A document type is refused, and with it every entity."""
    builder, parser, count = TreeBuilder(), expat.ParserCreate(namespace_separator=" "), 0

    def start(name: str, _: object) -> None:
        nonlocal count
        if (count := count + 1) > _MOST_ELEMENTS:
            raise FeedError(f"the reply has more than {_MOST_ELEMENTS:,} elements")
        builder.start(name.rpartition(" ")[2], {})

    def refuse(*_: object) -> NoReturn:
        raise FeedError("the reply declares a document type, as a web page does")

    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: builder.end(name.rpartition(" ")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(body, True)
    except (expat.ExpatError, LookupError, ValueError):
        raise FeedError("the reply is not XML, or is cut short") from None
    return builder.close()
