"""The public surface. To accept an addition, run: python -m tests.test_package"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

LISTING = Path(__file__).with_name("public_names.txt")
MODULES = ["", ".actuarial", ".data", ".extend", ".life", ".plot"]


def signature(function):
    full = inspect.signature(function)
    public = [
        p for name, p in full.parameters.items() if not name.startswith("_") and name != "self"
    ]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))


def describe(name, value):
    if not inspect.isclass(value):
        return [name + signature(value)]
    lines = [name + (signature(value.__init__) if dataclasses.is_dataclass(value) else "")]
    own = [base for base in value.__mro__ if base.__module__.startswith("jaxaffine")]
    members = {member for base in own for member in vars(base)} | set(
        getattr(value, "__members__", ())
    )
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value)}
    for member in sorted(member for member in members if not member.startswith("_")):
        attribute = getattr(value, member, None)
        is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
        lines.append(f"{name}.{member}" + (signature(attribute) if is_method else ""))
    return lines


def surface():
    modules = [importlib.import_module("jaxaffine" + suffix) for suffix in MODULES]
    return [
        line
        for module in modules
        for name in sorted(module.__all__)
        for line in describe(f"{module.__name__}.{name}", getattr(module, name))
    ]


def test_public_names_and_signatures_are_as_listed():
    assert surface() == LISTING.read_text().splitlines()


def test_importing_changes_no_setting_and_starts_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxaffine, jaxaffine.actuarial, jaxaffine.life
assert before == {name: jax.config.values[name] for name in before}
slow = "pandas matplotlib xarray scipy.linalg scipy.optimize scipy.sparse scipy.special scipy.stats"
assert not set(slow.split()) & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 5)  # Refused once a back end has started.
assert len(jax.devices("cpu")) == 5
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    LISTING.write_text("\n".join(surface()) + "\n")
