"""The rules of docs/architecture.md, checked on the syntax trees of the package."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import fdmix
from fdmix import families

PACKAGE = Path(fdmix.__file__).parent

# A part imports only from those before it.
ORDER = [
    *(
        "_version",
        "errors",
        "limits",
        "replacing",
        "geometry",
        "specs",
        "families",
        "bases",
        "priors",
    ),
    *(
        "events",
        "tables",
        "axes",
        "data",
        "formula",
        "principal_components",
        "sampler",
        "model",
        "chains",
        "results",
        "fitting",
    ),
    *("selection", "archive", "datasets", "plots", "report", "cli", "__main__"),
]
CONVENIENCES = {("results/fit.py", "archive"), ("results/fit.py", "plots")}
LABELLED = {"xarray", "pandas", "dask", "distributed"}
READING = {"tables", "axes", "data", "formula", "principal_components"}
FORBIDDEN = {
    **dict.fromkeys(["geometry", "specs", "families", "bases", "priors", "events"], LABELLED),
    "sampler": LABELLED | READING,
    "chains": READING | {"model"},
}
ONLY_IN = {"matplotlib": {"plots", "report", "cli"}}

# Within the sampler too, each imports only from those before it.
ROOMS = [
    *("problem", "machinery", "likelihoods", "packing", "state", "predictor", "priors", "gibbs"),
    *("trajectory", "tuning", "sweep", "stored", "conditional", "shards", "sampler", "__init__"),
]
COMPILER = ("compilation", "lanes", "views", "records", "parts")
COMPILER_FILES = {f"sampler/machinery/{name}.py" for name in COMPILER}

NAMES = set(families._BY_NAME) - {"beta", "gamma"}  # which also name parameters
CLASSES = {kind.__name__ for kind in families._BY_NAME.values()}


def sources():
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        if str(name) != "__init__.py":
            yield name.as_posix(), name.parts[0].removesuffix(".py"), path.read_text("utf-8")


def imports(source, within="fdmix."):
    """Yield each part of fdmix or library that is imported, and whether that is on import."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            yield name.removeprefix(within).partition(".")[0], node in tree.body


def upward_imports(name, part, source):
    above = ORDER[ORDER.index(part) + 1 :]
    return [
        target
        for target, eager in imports(source)
        if target in above and (eager or (name, target) not in CONVENIENCES)
    ]


def is_family(node):
    match node:
        case ast.Constant(value=value):
            return value in NAMES | CLASSES
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name in CLASSES
    return False


def family_branches(source):
    """Return the lines that compare with, match on or look up a family's name or class."""
    lines = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare() | ast.MatchValue() | ast.MatchClass():
                tested = [node]
            case ast.Call(func=ast.Name(id="isinstance" | "issubclass")):
                tested = node.args[1:]
            case ast.Dict(keys=keys):
                tested = [key for key in keys if key is not None]
            case _:
                continue
        mentions = sum(is_family(item) for test in tested for item in ast.walk(test))
        # A lone key may be an ordinary word, such as a response called "binary".
        if mentions >= (2 if isinstance(node, ast.Dict) else 1):
            lines.append(node.lineno)
    return lines


def test_every_part_has_a_place_in_the_order():
    assert {part for _, part, _ in sources()} <= set(ORDER)


def test_imports_point_one_way():
    found = {name: upward_imports(name, part, source) for name, part, source in sources()}
    assert {name: targets for name, targets in found.items() if targets} == {}


def test_imports_point_one_way_within_the_sampler():
    for name, part, source in sources():
        if part == "sampler":
            room = name.split("/")[1].removesuffix(".py")
            targets = {target for target, _ in imports(source, "fdmix.sampler.")}
            assert not targets & set(ROOMS[ROOMS.index(room) + 1 :]), name
            assert room != "machinery" or not targets & {"fdmix", "problem"}, name
        else:
            assert "fdmix.sampler." not in source, name


def test_a_few_files_hold_all_use_of_the_compiler():
    users = {
        name
        for name, _, source in sources()
        if {"numba", "llvmlite"} & {target for target, _ in imports(source)}
    }
    assert users == COMPILER_FILES


def test_the_edges_reach_into_a_fit_by_one_door():
    inside = [name for name, _, text in sources() if re.search(r"fit\._(draws|record)", text)]
    assert inside == ["results/fit.py"]


def test_no_two_classes_share_a_name():
    names = Counter(x for _, _, text in sources() for x in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_parts_keep_to_their_libraries():
    found = [
        (name, target)
        for name, part, source in sources()
        for target, _ in imports(source)
        if target in FORBIDDEN.get(part, ()) or part not in ONLY_IN.get(target, [part])
    ]
    assert found == []


def test_only_families_branch_on_a_family():
    found = {
        name: family_branches(source) for name, part, source in sources() if part != "families"
    }
    assert {name: lines for name, lines in found.items() if lines} == {}


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("results/draws.py", "import fdmix.plots"),
        ("results/draws.py", "def f():\n    from fdmix import plots"),
        ("results/fit.py", "from fdmix.plots import FitPlots"),
    ],
)
def test_an_upward_import_is_noticed(name, source):
    assert upward_imports(name, "results", source) == ["plots"]


@pytest.mark.parametrize(
    "source",
    [
        "family.name == 'binary'",
        "name in ('count', 'ordinal')",
        "isinstance(family, families.Binary | Ordinal)",
        "type(family) is Gaussian",
        "{'binary': 1, 'count': 2}[family.name]",
        "match family:\n    case Censored(): pass",
    ],
)
def test_a_branch_on_a_family_is_noticed(source):
    assert family_branches(source)
