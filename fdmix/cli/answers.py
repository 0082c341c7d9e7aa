"""The commands that ask an archive a question."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fdmix
from fdmix.cli.advice import as_commands
from fdmix.cli.files import require_writable, say
from fdmix.replacing import write_text

if TYPE_CHECKING:
    import pandas as pd

    from fdmix.results import Fit

CONTRAST: dict[str, dict[str, Any]] = {
    "--values": {"nargs": "+", "metavar": "VALUE", "help": "the values to compare, as in 50 60"},
    "--kind": {"choices": ["difference", "ratio", "odds_ratio"], "help": "default: difference"},
    "--reference": {"metavar": "LEVEL", "help": "default: the formula's, or the first value"},
    "--by": {"action": "append", "metavar": "COLUMN", "help": "within each of its levels"},
    "--covariates": {
        "action": "append",
        "metavar": "COLUMN=VALUE",
        "help": "hold a covariate fixed; repeat for each",
    },
    "--t": {
        "nargs": "+",
        "metavar": "T",
        "help": "the locations, on a surface as X,Y (default: the data's)",
    },
    "--scale": {"choices": ["response", "latent"], "help": "default: response"},
    "--derivative": {"type": int, "choices": [0, 1], "help": "1 for the slope in t"},
    "--prob": {"type": float, "help": "probability of the intervals (default: 0.95)"},
    "--simultaneous": {"action": "store_true", "help": "intervals that hold the whole curve"},
    "--out": {"metavar": "FILE", "help": "write the table as CSV, such as arm.csv"},
}
_AT_ONCE = 2**29  # bytes of an archive that is read into memory
_RUN_BY_SPREADSHEETS = ("=", "+", "-", "@", "\t", "\r")


def contrast(
    archive: str,
    covariate: str,
    values: list[str] | None = None,
    prob: float = 0.95,
    simultaneous: bool = False,
    out: str | None = None,
    **options: Any,
) -> int:
    """Print a covariate's contrasts along t, or write them as CSV."""
    from fdmix.report.tables import contrast_rows, contrast_table, doubts
    from fdmix.results.fit import draws_of
    from fdmix.results.posterior.tables import printable

    if out:
        require_writable(out, archive)
    fit = fdmix.open_fit(archive, chunks={})
    held = [text.partition("=") for text in options.pop("covariates", [])]
    if bare := [name for name, sign, _ in held if not sign]:
        raise ValueError(f"--covariates {bare[0]} needs a column and a value, as in age=50.")
    options["covariates"] = {name: _value(fit, name, text) for name, _, text in held}
    if "t" in options and len(names := draws_of(fit).model.axis.part_names) > 1:
        pairs = [text.strip("( )").split(",") for text in options["t"]]
        if any(len(pair) != len(names) for pair in pairs):
            raise ValueError(f"On a surface, --t takes points as {','.join(names)}, such as 3,9.")
        options["t"] = dict(zip(names, zip(*pairs, strict=True), strict=True))
    if "reference" in options:
        options["reference"] = _value(fit, covariate, options["reference"])
    compared = {covariate: [_value(fit, covariate, x) for x in values]} if values else covariate
    table = contrast_table(fit.contrast(compared, **options), prob, simultaneous)
    if out:
        _write(table.to_dataframe(table["estimate"].dims).reset_index(), out)
        say(f"saved {out}")
    else:
        attrs = table.attrs
        lines = [
            f"{covariate}: {attrs['long_name']}, on the {attrs['scale']} scale, averaged over "
            f"{attrs['averaged_over']}{', at ' + attrs['held_at'] if 'held_at' in attrs else ''}.",
            f"The intervals are {prob:.0%} {'simultaneous' if simultaneous else 'pointwise'}; p "
            "allows for looking at the whole curve.",
        ]
        rows = contrast_rows(fit, table).rename(index=lambda label: printable(str(label)))
        print(*map(printable, lines), "", rows.to_string(), sep="\n")
    for reason in doubts(fit, fit.diagnostics()):
        say(f"warning: {reason}")
    return 0


def _value(fit: "Fit", name: str, text: str) -> Any:
    """Return text as the covariate's value that it spells."""
    from fdmix.results.fit import draws_of
    from fdmix.results.population.contrasts import as_text
    from fdmix.results.population.whom import levels_of, require_covariate

    require_covariate(draws_of(fit), name)
    for level in levels_of(draws_of(fit), name) or []:
        if as_text(level) == text:
            return level
    try:
        return float(text)
    except ValueError:
        return text


def _write(rows: "pd.DataFrame", out: str) -> None:
    """Write CSV with its text quoted, and marked as text where a spreadsheet would run it."""

    def guarded(cell: Any) -> Any:
        runs = isinstance(cell, str) and cell.lstrip(" \n").startswith(_RUN_BY_SPREADSHEETS)
        return f"'{cell}" if runs else cell

    rows = rows.map(guarded).rename(columns=guarded)
    text = rows.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Without the byte order mark, Excel reads a local code page.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    write_text(out, text, encoding)


def check(archive: str) -> int:
    """Print what looks wrong with an archive's model, and what to do."""
    findings = _with_curves(archive).check()
    findings["advice"] = findings["advice"].map(as_commands)
    print(findings)
    return 0


def summary(archive: str, **options: Any) -> int:
    """Print an archive's model and estimates."""
    from fdmix.report.tables import doubts

    fit = fdmix.open_fit(archive, chunks={})
    print_summary(fit, **options)
    for reason in doubts(fit, fit.diagnostics()):
        say(f"warning: {reason}")
    return 0


def report(archive: str, out: str, progress: bool = True) -> int:
    """Write an archive's findings, checks, tables and plots as one HTML page."""
    import matplotlib

    from fdmix.report import render

    require_writable(out, archive)
    matplotlib.use("agg")
    title = f"fdmix report: {Path(archive).name}"
    page = render(_with_curves(archive), title, progress=progress)
    write_text(out, page, "utf-8")
    say(f"saved {out}")
    return 0


def _with_curves(archive: str) -> "Fit":
    """Open an archive whose subjects' draws will be read several times."""
    large = Path(archive).expanduser().stat().st_size > _AT_ONCE
    return fdmix.open_fit(archive, chunks={} if large else None)


def print_summary(fit: "Fit", **options: Any) -> None:
    """Print the model and its table of estimates."""
    from fdmix.report.tables import estimates

    print(f"{fit!r}\n\n{estimates(fit, **options).to_string()}", flush=True)
