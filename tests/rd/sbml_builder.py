"""Writes small SBML models, in MesoRD's dialect or plain, from a few arguments.

    write_model(
        tmp_path / "binding.xml",
        compartments={"cell": box(1000, 1000, 1000)},
        species=[species("A", 1000, 2.5), species("B", 1000, 0.01), species("C", 0, 0.01)],
        reactions=[reaction("A + B -> C", "k * A * B"), reaction("C -> A + B", "10 * C")],
        parameters={"k": 1e7},
    )

Lengths are nm and diffusion constants um^2/s. Laws are in mol/litre and seconds, or without geometry in
molecules and seconds.
"""

import re
from dataclasses import dataclass

import libsbml

MESORD = 'xmlns:MesoRD="http://www.icm.uu.se"'
_NAMESPACES = {(2, 1): "level2", (2, 4): "level2/version4", (3, 1): "level3/version1/core"}


def element(tag, /, *children, **attributes):
    """Any MesoRD element: element("union", a, b), element("scale", a, x=2)."""
    written = "".join(f' MesoRD:{name}="{_text(value)}"' for name, value in attributes.items())
    return f"<MesoRD:{tag} {MESORD}{written}>{''.join(children)}</MesoRD:{tag}>\n"


def box(x, y, z, periodic=""):
    """`periodic` names the axes, as in "xz"."""
    pbc = [element("pbc", **{axis: axis in periodic for axis in "xyz"})] if periodic else []
    return element("box", *pbc, x=x, y=y, z=z, units="nm")


def sphere(radius):
    return element("sphere", radius=radius, units="nm")


def cylinder(radius, height):
    return element("cylinder", radius=radius, height=height, units="nm")


def moved(solid, x=0, y=0, z=0):
    return element("translation", solid, x=x, y=y, z=z, units="nm")


def turned(solid, angle, x=0, y=0, z=0):
    return element("rotation", solid, x=x, y=y, z=z, angle=angle, units="degree")


def without(solid, compartment):
    return element("difference", solid, element("compartment", id=compartment))


@dataclass
class _Species:
    attributes: dict
    diffusion: object
    tracking: object

    def xml(self, first_compartment, spatial, wrapper):
        attributes = {"compartment": first_compartment, **self.attributes}
        rates = (
            self.diffusion
            if isinstance(self.diffusion, dict)
            else {attributes["compartment"]: self.diffusion}
        )
        parts = [
            element("diffusion", compartment=into, rate=rate, units="um2ps") for into, rate in rates.items()
        ]
        parts = parts if spatial else []
        if self.tracking is not None:
            units = "percent" if str(self.tracking).endswith("%") else "item"
            parts.append(element("tracking", initialAmount=str(self.tracking).rstrip("%"), units=units))
        return _tag("species", _annotation(wrapper, parts), **attributes)


def species(id, count=0, diffusion=0, tracking=None, **attributes):
    """`diffusion` is one constant, or one for each compartment hopped into. `tracking` is "50%" or a number.

    `attributes` are SBML's: name, compartment (by default the first), boundaryCondition, ...
    """
    defaults = {"id": id, "initialAmount": count, "hasOnlySubstanceUnits": True, "substanceUnits": "item"}
    if "initialConcentration" in attributes:
        defaults |= {"initialAmount": None, "substanceUnits": "mole"}
    return _Species(defaults | attributes, diffusion, tracking)


@dataclass
class _Reaction:
    equation: str
    law: str
    microscopic: object
    local: dict
    attributes: dict

    def xml(self, number, level):
        left, arrow, right = re.split("(<?->)", self.equation)
        local = "LocalParameter" if level == 3 else "Parameter"
        parameters = _parameters(self.local, local[0].lower() + local[1:])
        parts = [
            _list("Reactants", _references(left)),
            _list("Products", _references(right)),
            _tag("kineticLaw", mathml(self.law) + _list(f"{local}s", parameters)),
        ]
        if self.microscopic:
            rate = element("associationRateConstant", rate=self.microscopic[0], units="pMps")
            radius = element("reactionRadius", size=self.microscopic[1], units="nm")
            parts.append(_annotation("microscopicParameters", [rate, radius]))
        attributes = {"id": f"r{number}", "reversible": arrow == "<->", **self.attributes}
        return _tag("reaction", "".join(parts), **attributes)


def reaction(equation, law, microscopic=None, local=None, **attributes):
    """`equation` is like "2 A + B -> C", "-> A" or "A <-> B". `microscopic` is (k in /M/s, radius in nm)."""
    return _Reaction(equation, law, microscopic, local or {}, attributes)


def write_model(
    path,
    compartments=None,
    species=(),
    reactions=(),
    parameters=None,
    *,
    units=None,
    functions=None,
    assignments=None,
    level=(2, 4),
    wrapper="species",
    extra="",
    **attributes,
):
    """Write the model and return its path.

    compartments: id -> solid, or for plain SBML id -> size. By default there is one, well mixed.
    parameters: id -> value, or (value, units).
    units: id -> [(kind, exponent, scale[, multiplier]), ...].
    functions, assignments: id -> formula, as in {"f": "lambda(x, 2 * x)"}.
    wrapper: that of diffusion and tracking. None is the dialect's first generation.
    """
    compartments = compartments or {"cell": 1}
    spatial = any(isinstance(solid, str) for solid in compartments.values())
    lists = {
        "FunctionDefinitions": [
            _tag("functionDefinition", mathml(f), id=id) for id, f in (functions or {}).items()
        ],
        "UnitDefinitions": [_unit(id, parts) for id, parts in (units or {}).items()],
        "Compartments": [
            _tag("compartment", _annotation(wrapper and "csg", [solid]), id=id)
            if isinstance(solid, str)
            else _tag("compartment", id=id, size=solid)
            for id, solid in compartments.items()
        ],
        "Species": [each.xml(next(iter(compartments)), spatial, wrapper) for each in species],
        "Parameters": _parameters(parameters or {}, "parameter"),
        "InitialAssignments": [
            _tag("initialAssignment", mathml(formula), symbol=id)
            for id, formula in (assignments or {}).items()
        ],
        "Reactions": [each.xml(number, level[0]) for number, each in enumerate(reactions, 1)],
    }
    model = _tag("model", "".join(_list(name, items) for name, items in lists.items()) + extra, **attributes)
    namespace = f"http://www.sbml.org/sbml/{_NAMESPACES[level]}"
    sbml = _tag("sbml", model, xmlns=namespace, level=level[0], version=level[1])
    path.write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{sbml}', encoding="utf-8")
    return path


def mathml(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2].strip() + "\n"


def _text(value):
    return str(value).lower() if isinstance(value, bool) else str(value)


def _tag(tag, content="", /, **attributes):
    written = "".join(f' {key}="{_text(value)}"' for key, value in attributes.items() if value is not None)
    return f"<{tag}{written}>\n{content}</{tag}>\n" if content else f"<{tag}{written}/>\n"


def _list(name, items):
    return _tag(f"listOf{name}", "".join(items)) if items else ""


def _annotation(wrapper, parts):
    return _tag("annotation", element(wrapper, *parts) if wrapper else "".join(parts)) if parts else ""


def _parameters(parameters, tag):
    pairs = {id: value if isinstance(value, tuple) else (value, None) for id, value in parameters.items()}
    return [_tag(tag, id=id, value=value, units=units) for id, (value, units) in pairs.items()]


def _unit(id, parts):
    keys = ("kind", "exponent", "scale", "multiplier")
    units = [_tag("unit", **dict(zip(keys, part, strict=False))) for part in parts]
    return _tag("unitDefinition", _list("Units", units), id=id)


def _references(side):
    return [
        _tag("speciesReference", species=id, stoichiometry=count or 1)
        for count, id in re.findall(r"([\d.]*)\s*([A-Za-z_]\w*)", side)
    ]
