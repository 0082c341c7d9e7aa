"""One factor of a formula, such as `bs(log(x), df=5)`: the allow-list, and its interpreter."""

import ast
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdmix.formula import habits
from fdmix.formula.levels import Levels
from fdmix.formula.transforms import TRANSFORMS, State, Transform
from fdmix.geometry.domains import is_plane

MAX_DEPTH = 50
_NUMPY = (
    "abs sqrt square exp expm1 log log1p log2 log10 sin cos tan tanh floor ceil sign "
    "minimum maximum power"
)
_FUNCTIONS: dict[str, Any] = {"I": np.positive} | {
    prefix + name: getattr(np, name) for name in _NUMPY.split() for prefix in ("", "np.")
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Quoted text, a name in backticks, or a name (dots allowed) that is no function and no keyword.
_WORD = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))""")
_CONSTANTS = ("True", "False", "None", "np.pi")
# Quoted text, R's power, or the start of an R function whose name Python cannot read.
_FROM_R = re.compile(r"""'[^']*'|"[^"]*"|(\^)|\b(as|is)\.(?=\w+\s*\()""")
_BRACKET_EACH = "Put each comparison in brackets, as in I((x > 1) & (x < 2))."


@dataclasses.dataclass(frozen=True)
class Factor:
    """A column, a constant, or a function of other factors.

    Attributes
    ----------
    label : str
        The expression, spaced in a standard way.
    variables : tuple of str
    action : NumPy function, Transform, constant or None
        None reads the one variable.
    arguments : tuple of Factor
    misread : bool
        Whether it compares the result of & or | without brackets, which R reads the other way.
    """

    label: str
    variables: tuple[str, ...] = ()
    action: Any = None
    arguments: tuple["Factor", ...] = ()
    misread: bool = False

    @property
    def source(self) -> "Factor":
        """What a spline or C() acts on; any other factor is its own source."""
        return self.arguments[0] if isinstance(self.action, Transform | Levels) else self

    def parts(self) -> Iterator["Factor"]:
        """Yield this factor and all those inside it."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def require_clear(self) -> None:
        """Refuse an expression whose operators bind otherwise than they seem to."""
        if any(part.misread for part in self.parts()):
            raise ValueError(f"in {self.label}, & and | act before the comparison. {_BRACKET_EACH}")

    def values(self, table: Mapping[str, Any], state_of: Callable[["Factor"], State]) -> Any:
        """Return one value per row of `table`, or a constant."""
        if self.action is None:
            return table[self.variables[0]]
        if not self.arguments:
            return self.action
        if isinstance(self.action, Transform):
            x = self.arguments[0].numbers(table, state_of)
            return self.action.apply(x, state_of(self))[:, 0]
        if self.action in (np.equal, np.not_equal):
            inputs = self._comparable([part.values(table, state_of) for part in self.arguments])
        else:
            inputs = [part.numbers(table, state_of) for part in self.arguments]
        with np.errstate(all="ignore"):
            return np.asarray(self.action(*inputs), dtype=float)

    def numbers(
        self, table: Mapping[str, Any], state_of: Callable[["Factor"], State]
    ) -> np.ndarray:
        """Return the values, which must be finite numbers."""
        values = np.asarray(self.values(table, state_of))
        if is_plane(values):
            return values
        if not is_numeric(values):
            raise ValueError(
                f"{self.label} must be numbers here, but holds {str(values.flat[0])!r}. "
                "Convert the column to numbers."
            )
        values = values.astype(float, copy=False)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            where = "".join(f", {name} = {np.asarray(table[name])[row]}" for name in self.variables)
            raise ValueError(
                f"{self.label} is {values.flat[row]}{where.replace(',', ' where', 1)}. "
                "Change the formula or correct the value."
            )
        return values

    def _comparable(self, sides: list[Any]) -> list[np.ndarray]:
        inputs = [
            np.asarray(x) if np.size(x) and is_numeric(x) else np.asarray(x, object) for x in sides
        ]
        if all(x.size for x in inputs) and is_numeric(inputs[0]) != is_numeric(inputs[1]):
            raise ValueError(f"{self.label} compares text with a number. Quote text, not numbers.")
        return inputs


def is_numeric(values: Any) -> bool:
    """Return whether `values` are all numbers or booleans."""
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "empty")
    return pd.api.types.infer_dtype(np.asarray(values).ravel()) in kinds


def read_factor(code: str) -> Factor:
    """Return the factor that `code` spells, if all of it is on the allow-list."""
    names: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name is None or match[2] in _CONSTANTS:
            return match[0]
        return names.setdefault(name, f"_v{len(names)}_")

    def translate(match: re.Match[str]) -> str:
        return "**" if match[1] else f"{match[2]}_" if match[2] else match[0]

    try:
        tree = ast.parse(_FROM_R.sub(translate, _WORD.sub(hide, code)).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"{code} is not an expression that a formula allows. Its operators are Python's: "
            "~ & | for not, and, or; % and // for R's %% and %/%."
        ) from None
    if _depth(tree) > MAX_DEPTH:
        raise ValueError(f"{code} nests over {MAX_DEPTH} operations. Compute it as a column.")
    factor = _read(tree, {hidden: name for name, hidden in names.items()}, outermost=True)
    if not factor.variables:
        raise ValueError(f"{factor.label} uses no column. The intercept is written 1.")
    return dataclasses.replace(factor, label=factor.variables[0]) if not factor.action else factor


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def in_formula(name: str) -> str:
    """Return a column's name as a formula spells it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _label(node: ast.AST, names: Mapping[str, str]) -> str:
    return re.sub(r"_v\d+_", lambda x: in_formula(names.get(x[0], x[0])), ast.unparse(node))


def _read(node: ast.expr, names: Mapping[str, str], outermost: bool = False) -> Factor:
    label = _label(node, names)
    action: Any
    match node:
        case ast.Name(id=hidden) if hidden in names:
            return Factor(label, (names[hidden],))
        case ast.Constant(value=str() as text):
            return Factor(label, action=text)
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return Factor(label, action=float(number))
        case ast.Attribute() if label == "np.pi":
            return Factor(label, action=np.pi)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            action, inputs = _OPERATORS[type(op)], [node.left, node.right]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            action, inputs = _OPERATORS[type(op)], [node.operand]
        case ast.Compare(ops=[test]) if type(test) in _OPERATORS:
            action, inputs = _OPERATORS[type(test)], [node.left, *node.comparators]
        case ast.Compare(ops=[_, _, *_]) | ast.BoolOp():
            raise ValueError(f"{label} is not allowed. {_BRACKET_EACH}")
        case ast.Call():
            action, inputs = _read_call(node, names, label)
        case _:
            raise ValueError(
                f"{label} is not allowed. Use columns, numbers, + - * / ** // %, one comparison "
                "at a time, & | ~, and the listed functions."
            )
    arguments = tuple(_read(part, names) for part in inputs)
    used = tuple(dict.fromkeys(name for part in arguments for name in part.variables))
    if isinstance(action, Transform | Levels) and not (used and (outermost or action.nests)):
        raise ValueError(f"{label} must act on a column, and cannot be inside another expression.")
    return Factor(label, used, action, arguments, _is_misread(node))


def _is_misread(node: ast.expr) -> bool:
    if not isinstance(node, ast.Compare):
        return False
    left, right = node.left, node.comparators[0]
    # A side in brackets stops short of the comparison's own end.
    bare = (left.col_offset == node.col_offset, right.end_col_offset == node.end_col_offset)
    return any(
        unbracketed and isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side, unbracketed in zip((left, right), bare, strict=True)
    )


def _read_call(node: ast.Call, names: Mapping[str, str], label: str) -> tuple[Any, list[ast.expr]]:
    name = _label(node.func, names)
    try:
        return _allowed_call(node, name, label)
    except ValueError:
        inputs = [_label(value, names) for value in node.args]
        options = {str(word.arg): _label(word.value, names) for word in node.keywords}
        if advice := habits.for_call(name, inputs, options):
            typed = re.sub(r"\b(as|is)_(?=\w+\()", r"\1.", label)
            raise ValueError(f"{typed} is not allowed. {advice}") from None
        raise


def _allowed_call(node: ast.Call, name: str, label: str) -> tuple[Any, list[ast.expr]]:
    if name in _FUNCTIONS:
        if node.keywords or len(node.args) != _FUNCTIONS[name].nin:
            raise ValueError(f"{label} must have {_FUNCTIONS[name].nin} unnamed argument(s).")
        return _FUNCTIONS[name], node.args
    if name not in TRANSFORMS:
        allowed = ", ".join([*TRANSFORMS, "I", *_NUMPY.split()])
        raise ValueError(f"the function {name} is not allowed. The allow-list is {allowed}.")
    known = ", ".join(field.name for field in dataclasses.fields(TRANSFORMS[name]))
    try:
        given = [ast.literal_eval(value) for value in node.args[1:]]
        named = {str(word.arg): ast.literal_eval(word.value) for word in node.keywords}
    except (ValueError, TypeError):
        raise ValueError(f"the options of {label} must be plain values, such as df=6.") from None
    try:
        return TRANSFORMS[name](*given, **named), node.args[:1]
    except (ValueError, TypeError) as error:
        reason = str(error).rstrip(".").replace(f"{TRANSFORMS[name].__name__}.__init__", name)
        raise ValueError(f"in {label}, {reason}. Its options are: {known or 'none'}.") from None
