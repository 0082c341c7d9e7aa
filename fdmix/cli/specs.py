"""Families, bases and priors from the text of a flag."""

import ast
import re
from typing import Any

import fdmix

_WORDS = {"true": True, "false": False}
_NAMED = re.compile(r"""(?:(?P<name>.+?):)??(?P<spec>(?:'[^']*'|"[^"]*"|[^:'"])*)""", re.DOTALL)


def read_named_spec(text: str, kinds: tuple[str, ...]) -> tuple[str | None, Any]:
    """Read `[name:]kind[(option=value, ...)]`; the name ends at the last colon outside quotes."""
    match = _NAMED.fullmatch(text)
    return (
        (match["name"], read_spec(match["spec"], kinds))
        if match
        else (None, read_spec(text, kinds))
    )


def read_spec(text: str, kinds: tuple[str, ...]) -> Any:
    """Build one of fdmix's `kinds` from the text of a call, which is parsed and never run."""
    try:
        return _build(ast.parse(text.strip(), mode="eval").body, kinds)
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r}. Write options as kind(option=value), and put labels that are "
            "not single words in quotes, as in ordinal(levels=[low, 'very high'])."
        ) from None


def _build(node: ast.expr, kinds: tuple[str, ...]) -> Any:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _build(node.left, kinds) * _build(node.right, kinds)
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    known, name = {kind.lower(): kind for kind in kinds}, ast.unparse(call.func)
    key = name.lower().replace("_", "")
    key = f"{key}t" if f"{key}t" in known else key  # "student", as in Python
    if key not in known:
        raise ValueError(f"{name!r} is not one of: {', '.join(known)}. --help has examples.")
    keywords = {str(item.arg): _value(item.value, kinds) for item in call.keywords}
    arguments = [_value(item, kinds) for item in call.args]
    return getattr(fdmix, known[key])(*arguments, **keywords)


def _value(node: ast.expr, kinds: tuple[str, ...]) -> Any:
    """Return an option's value, where a bare word is text."""
    if isinstance(node, ast.Call):
        return _build(node, kinds)
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(_value(item, kinds) for item in node.elts)
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id, node.id)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise SyntaxError from None
