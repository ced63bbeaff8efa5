"""A coordinator and real controllers, behind a link that can misbehave."""

from functools import partial

from gateway.controller.core import Controller
from gateway.coordinator.core import Coordinator
from gateway.coordinator.planner import TimeBudget
from gateway.state.store import Store


class LinkedSite:
    """`tamper` gets a name, its question, and a function that asks the controller."""

    def __init__(self, site, make_planner, store, now):
        self.now = now
        self.controllers = {
            name: Controller(site, one, Store(None), now) for name, one in site.owned.items()
        }
        self.tamper = lambda name, question, answer: answer()
        planner = make_planner(site.public(), self, "admm", TimeBudget())
        self.coordinator = Coordinator(site, planner, store, now)

    def ask(self, questions):
        answers = {
            name: self.tamper(name, asked, partial(self.controllers[name].answer, asked, self.now))
            for name, asked in questions.items()
        }
        return {name: answer for name, answer in answers.items() if answer}

    def replan_at(self, now):
        self.now = now
        assert self.coordinator.replan(now), self.coordinator.failure
        return self.coordinator.in_force.plan
