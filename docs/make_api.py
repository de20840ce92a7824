"""Writes docs/api.md from the docstrings of srlab's public names. Run `python docs/make_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import srlab
from srlab.diagnostics.diagnose import Diagnosis
from srlab.regression.problem import Problem
from srlab.results.loading import Result

PAGE = Path(__file__).with_name("api.md")
FIRST = (
    "VMC",
    "TDVP",
    "SR",
    "SPRING",
    "AutoSR",
    "BaggedSR",
    "MSSR",
    "diagnose",
    "MLflowLog",
    "Rule",
    "Update",
    "Step",
)
RETURNED = {
    "diagnose": Diagnosis,
    "Step": Problem,
    "load": Result,
}  # classes that a user meets but never names
NOT_CONSTRUCTED = (srlab.Rule, srlab.Step, srlab.LocalUpdates, *RETURNED.values())

HEAD = """\
# Python API

These names are the whole public interface. Every submodule is private. `python docs/make_api.py` writes this page from
their docstrings. S is the quantum geometric tensor of a batch and g its energy gradient; [Method](method.md) has the
conventions. The tests execute the examples, which start from:

```python
import netket as nk
import optax

import srlab

hilbert = nk.hilbert.Spin(0.5, 6)
hamiltonian = nk.operator.Ising(hilbert, nk.graph.Chain(6), h=1.0)
sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=256)
vstate = nk.vqs.MCState(sampler, nk.models.RBM(), n_samples=512, seed=0, sampler_seed=0)
driver = srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, rule=srlab.SR(shift=1e-2))
```"""


def entries() -> Iterator[tuple[str, object]]:
    """Each public name, the classes that they return, and the documented members of all of those."""
    for name in [*FIRST, *sorted(set(srlab.__all__) - set(FIRST))]:
        owners = {f"srlab.{name}": getattr(srlab, name)}
        owners |= {RETURNED[name].__name__: RETURNED[name]} if name in RETURNED else {}
        for title, owner in owners.items():
            yield title, owner
            for key, member in vars(owner).items() if inspect.isclass(owner) else ():
                is_member = inspect.isfunction(member) or isinstance(member, property | cached_property)
                if is_member and not key.startswith("_") and member.__doc__:
                    yield f"{owner.__name__}.{key}", member


def signature(thing: object) -> inspect.Signature | None:
    """Without annotations or `self`. None for what is never called."""
    if isinstance(thing, property | cached_property) or thing in NOT_CONSTRUCTED:
        return None
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in found if p.name != "self"])


def sections(thing: object) -> dict[str, str]:
    """A docstring by its headings, such as Args and Example. The text before them is under ""."""
    text, *rest = re.split(r"^([A-Z][a-z]+):\n", inspect.cleandoc(thing.__doc__), flags=re.MULTILINE)
    bodies = [textwrap.dedent(body).strip() for body in rest[1::2]]
    return {"": text.strip(), **dict(zip(rest[::2], bodies, strict=True))}


def items(section: str) -> dict[str, str]:
    found = re.findall(r"^(\w+): (.*(?:\n .*)*)", section, flags=re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}


def _markdown(heading: str, body: str) -> str:
    if heading == "Example":
        code = re.sub(r"^(>>>|\.\.\.) ?", "", body, flags=re.MULTILINE)
        return f"```python\n{code}\n```"
    if heading in ("Args", "Attributes"):
        rows = [f"| `{name}` | " + text.replace("|", r"\|") + " |" for name, text in items(body).items()]
        return "\n".join([f"| {'Argument' if heading == 'Args' else 'Attribute'} | |", "|---|---|", *rows])
    return f"{heading}: {body}" if heading else body


def page() -> str:
    parts = [HEAD]
    for title, thing in entries():
        level = "##" if title.startswith("srlab.") or "." not in title else "###"
        parts.append(f"{level} `{title}`")
        if (called := signature(thing)) is not None:
            parts.append(f"`{title.split('.')[-1]}{called}`".replace("<factory>", "{}"))
        parts += [_markdown(heading, body) for heading, body in sections(thing).items()]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
