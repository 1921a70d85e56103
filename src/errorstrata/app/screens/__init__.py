"""The tasks that the page can ask for. Each takes the choices, and yields messages for the page."""

from collections.abc import Callable, Iterator

from errorstrata.app.choices import Choices
from errorstrata.app.rendering import Message
from errorstrata.app.screens import data, design, plan, results, take

TASKS: dict[str, Callable[[Choices], Iterator[Message]]] = {
    "open": data.open_spec,
    "data": data.screen,
    "design": design.screen,
    "results": results.screen,
    "take": take.screen,
    "download": take.download,
    "plan": plan.screen,
    "plan-open": plan.open_spec,
    "plan-download": plan.download,
}
