"""Write docs/api.md from the docstrings. A test fails while that page is out of date."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import usec_ray
from usec_ray import estimators, jobs
from usec_ray.execution.history import Event, StepRecord, WorkerInfo

PAGE = Path(__file__).resolve().parent.parent / "docs/api.md"
INTRODUCTION = """# API reference

These are all the public names. Every other submodule is private. `scripts/write_reference.py` makes this page from the
docstrings, and [the Python guide](python.md) explains the terms."""
SECTIONS = {
    "Matrices": ("", [usec_ray.ElasticMatrix, usec_ray.LocalMatrix, usec_ray.Matrix, usec_ray.Part]),
    "Settings and sources": ("", [usec_ray.Policy, usec_ray.Emulation, usec_ray.SymmetricMatrix]),
    "Results and errors": ("", [usec_ray.Result, usec_ray.InputError, usec_ray.ClusterError]),
    "What `workers()` and `history()` return": (None, [WorkerInfo, StepRecord, Event]),
    "Jobs": ("jobs.", [getattr(jobs, name) for name in jobs.__all__]),
    "Estimators": ("estimators.", [getattr(estimators, name) for name in estimators.__all__]),
}


def call(name: str, function: object) -> str:
    def plain(parameter: inspect.Parameter) -> str:
        return re.sub(r"Policy\(.*", "Policy()", str(parameter.replace(annotation=parameter.empty)))

    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    words = [plain(p).replace("<built-in function add>", "operator.add") for p in parameters]
    if keywords := [i for i, p in enumerate(parameters) if p.kind == p.KEYWORD_ONLY]:
        words.insert(keywords[0], "*")
    return f"`{name}({', '.join(words)})`"


def prose(docstring: str) -> str:
    """Sections such as "Args:" become lists."""
    text = re.sub(r"\n {8}(?=\S)", " ", inspect.cleandoc(docstring))
    text = re.sub(r"(?m)^ {4}([*\w]+): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^(Args|Attributes|Raises):\n", lambda m: f"{m[1].replace('Args', 'Arguments')}:\n\n", text)


def members(kind: type) -> Iterator[str]:
    """Those with a docstring of ours. The shared ones of matrices and jobs are listed once, or not at all."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("usec_ray")]
    ours = ours[: ours.index(usec_ray.Matrix) or 1] if usec_ray.Matrix in ours else ours
    found = {name: member for base in reversed(ours) for name, member in vars(base).items() if name[0] != "_"}
    for name, member in {} if kind.__module__.startswith("usec_ray.jobs") else sorted(found.items()):
        if isinstance(member, property):
            yield f"#### `{name}`\n\n{prose(member.__doc__)}"
        elif inspect.isfunction(member) and member.__doc__:
            yield f"#### {call(name, member)}\n\n{prose(member.__doc__)}"


def page() -> str:
    pieces = [INTRODUCTION]
    for heading, (prefix, kinds) in SECTIONS.items():
        pieces.append(f"## {heading}")
        for kind in kinds:
            name = (prefix or "") + kind.__name__
            made_by_users = prefix in ("", "jobs.") and not issubclass(
                kind, Exception | usec_ray.Result | usec_ray.Part
            )
            pieces += [
                f"### {name}",
                *([call(name, kind.__init__)] if made_by_users and kind is not usec_ray.Matrix else []),
            ]
            pieces += [prose(kind.__doc__), *members(kind)]
    return "\n\n".join(pieces) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
