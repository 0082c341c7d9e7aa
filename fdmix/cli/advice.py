"""The advice in messages, which spells Python calls, turned into commands and flags."""

import ast
import re
import shlex
from typing import Any

_ADVICE: dict[str, Any] = {
    r'subject=(\[".*?"\])': lambda match: _flags("--subject", match[1]),
    r'\bt=(\[".*?"\])': lambda match: _flags("--t", match[1]),
    r"domain='own'": "--domain own",
    r"fdmix\.Scalar\((.*?)\)": r"scalar(\1)",
    r"visit_times=(\{.*?\})(?=\.)": lambda match: _flags("--visit-times", match[1]),
    r"missing_values=(\{.*?\]\})": lambda match: _flags("--missing-values", match[1]),
    r'wide=(".*?")': lambda match: _flags("--wide", match[1]),
    r"""\b(layout|sheet|encoding|separator|decimal|date_format)=('[^']*'|"[^"]*"|(?=\.))""": (
        lambda match: f"--{match[1].replace('_', '-')} {match[2]}".strip()
    ),
    r"basis=(fdmix\.\w+\([^()]*\)|\{.*?\)\})": lambda match: _flags(
        "--basis", re.sub(r"fdmix\.(\w+\([^()]*\))", r"'\1'", match[1])
    ),
    r"groups=('.*?')": lambda match: _flags("--groups", match[1]),
    r"groups=\{'(.*?)': fdmix\.(\w+\(\d\))\}": r"--groups '\1=\2'",
    r"fit\.contrast\(\{'.*?': \((\S+), (\S+)\)\}\)": r"--values \1 \2",
    r"event=fdmix\.Event\(time='(\w+)', status='(\w+)'\)": r"--event \1,\2",
    r"kind='(\w+)'": r"--kind \1",
    r"scale='(\w+)'": r"--scale \1",
    r"""\bmean=('[^']*'|"[^"]*")""": lambda match: _flags("--mean", match[1]),
    r"\b(noise|zeros)=(\{.*?['\"]\})": lambda match: " ".join(
        f"--{match[1]} {shlex.quote(f'{name} ~ {formula}')}"
        for name, formula in ast.literal_eval(match[2]).items()
    ),
    r"\bslopes=(\{.*?\})": lambda match: _flags("--slopes", match[1]),
    r"\btune=(\d+)": r"--tune \1",
    r"(?:fit = )?fit\.extend\(draws=([\d.]+)\)": r"'fdmix extend --draws \1'",
    r"fit\.extend\(ess=(\d+)\)": r"'fdmix extend --ess \1'",
    r"fit\.diagnostics\(\)": "'fdmix report'",
    r'missing_covariates="drop"': "--missing-covariates drop",
}


def as_commands(message: str) -> str:
    """Return a message for the command line."""
    for call, command in _ADVICE.items():
        message = re.sub(call, command, message)
    return message


def _flags(flag: str, argument: str) -> str:
    """Return the flags that pass what the text of a Python argument does."""
    try:
        value = ast.literal_eval(argument)
    except (ValueError, SyntaxError):  # a value in the message was cut short
        return f"{flag} {argument}"
    if isinstance(value, dict):
        lists = {key: each if isinstance(each, list) else [each] for key, each in value.items()}
        value = [f"{key}:{item}" for key, each in lists.items() for item in each or [""]]
    items = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(item))}" for item in items)
