"""Programs written against a release keep working, so `public_api.txt` may only gain.

After adding a name, or an optional argument, run this file to write the list again.
"""

import inspect
from pathlib import Path

import fdmix
from fdmix.cli import _parser
from fdmix.selection.ranking import Ranking

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [fdmix, fdmix.datasets, fdmix.plots]


def call(name, function):
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def members(name, kind):
    for member in sorted(vars(kind)):
        if not member.startswith("_"):
            value = getattr(kind, member)
            yield call(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"


def describe():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, full_name = getattr(module, name), f"{module.__name__}.{name}"
            if value in (fdmix.Fit, fdmix.plots.FitPlots):  # users are handed these
                yield from members(full_name, value)
            elif inspect.isclass(value) and issubclass(value, Exception):
                yield f"{full_name}: {value.__base__.__name__}"
            else:
                yield call(full_name, value) if callable(value) else full_name
    yield call("fdmix.Priors.paper", fdmix.Priors.paper)
    yield from members("fdmix.search()", Ranking)
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        for flag in sorted(command._option_string_actions):
            yield f"$ fdmix {name} {flag}"


def test_public_names_and_arguments_are_those_pinned():
    assert list(describe()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in describe()))
