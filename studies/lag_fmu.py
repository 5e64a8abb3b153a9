"""Building the made-up FMU of lag.c, with gcc. One step of 1 takes its `heat` to 2 × `gear` × `load`."""

import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

SOURCE = Path(__file__).with_suffix(".c").with_stem("lag")
FAULTS = re.findall(
    r"\w+", re.findall(r"enum \{(.*?)\}", SOURCE.read_text(), re.DOTALL)[1].lower()
)  # by the value of `fault`
_PARAMETER = 'causality="parameter" variability="fixed"', 'start="0"'
_VARIABLES = {
    "load": ('causality="input"', 'start="0" unit="kW"'),
    "heat": ('causality="output" initial="{initial}"', 'start="0" unit="K"'),
    **dict.fromkeys(("lag", "fault", "above", "work"), _PARAMETER),
    "rate": ("", 'derivative="{heat}" unit="K/s"'),  # a unit that is not declared
    "gear": ('causality="input" variability="discrete"', 'start="1"'),
}


def _description(version: int, kind: str, step: float, stop: float, initial: str) -> str:
    variables = []
    for number, (name, (role, values)) in enumerate(_VARIABLES.items()):
        own = f'name="{name}" valueReference="{number}" {role.format(initial=initial)}', values.format(heat=4 - version)
        type_ = {2: ("Real", "Integer"), 3: ("Float64", "UInt8")}[version][name == "gear"]
        form = "<ScalarVariable {}><{type} {}/></ScalarVariable>" if version == 2 else "<{type} {} {}/>"
        variables.append(form.format(*own, type=type_))
    token, structure = (
        "guid",
        "".join(
            f'<{list_}><Unknown index="{index}"/></{list_}>'
            for list_, index in (("Outputs", 2), ("Derivatives", 7), ("InitialUnknowns", 7))
        ),
    )
    if version == 3:
        token, structure = "instantiationToken", '<Output valueReference="1"/>'
        structure += '<ContinuousStateDerivative valueReference="6"/><InitialUnknown valueReference="6"/>'
        variables.append('<Float64 name="time" valueReference="9" causality="independent"/>')
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="lag" {token}="1">'
        f'<{kind} modelIdentifier="lag" canBeInstantiatedOnlyOncePerProcess="true"/>'
        '<UnitDefinitions><Unit name="kW"/><Unit name="K"/></UnitDefinitions>'
        f'<DefaultExperiment stopTime="{stop}" stepSize="{step}"/><ModelVariables>{"".join(variables)}</ModelVariables>'
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build(
    path: Path,
    version: int = 2,
    kind: str = "CoSimulation",
    step: float = 1.0,
    stop: float = 1.0,
    initial: str = "exact",
) -> Path:
    """`initial` says how `heat` takes its start value. Every other function of the standard does nothing."""
    source, header = SOURCE.read_text(), Path(fmpy.__file__).with_name("c-code") / f"fmi{version}Functions.h"
    idle = set(re.findall(rf"#define (fmi{version}\w+)\s+fmi\dFullName", header.read_text()))
    source += "".join(f"int {name}() {{ return 0; }}\n" for name in idle - set(re.findall(r"fmi\d\w+", source)))
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "w") as archive:
        library = Path(folder, f"lag{fmpy.sharedLibraryExtension}")
        subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source.encode(), check=True)
        archive.write(library, f"binaries/{platform}/{library.name}")
        archive.writestr("modelDescription.xml", _description(version, kind, step, stop, initial))
    return path
