"""The link for studies: controllers in the same process, asked by plain calls."""

from collections.abc import Mapping
from typing import Protocol

from ems.negotiation.messages import Answer, Question


class Answering(Protocol):
    """Anything that answers a controller's questions."""

    def answer(self, question: Question) -> Answer: ...


class MemoryLink:
    """A link to controllers in the same process. A name with no responder is silent."""

    def __init__(self, responders: Mapping[str, Answering]) -> None:
        self._responders = responders

    def ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        return {
            name: self._responders[name].answer(question)
            for name, question in questions.items()
            if name in self._responders
        }
