"""A plain SBML file keeps its meaning on the lattice of the shapes that are laid over it."""

import math

from tests.rd.sbml_builder import reaction, species, write_model
from tests.rd.stated import assert_binomial, follow, replicates, slab, stated

NESTED = {
    "cell": {"shape": "sphere", "radius": 500},
    "core": {"shape": "sphere", "radius": 250, "inside": "cell"},
}
FAST = {"diffusion": 5e6}


def test_a_cell_of_one_voxel_repeats_the_well_mixed_run(tmp_path):
    reactions = [reaction("S -> P", "60 * S / (50 + S)"), reaction("2 P ->", "0.01 * P * P")]
    model = write_model(tmp_path / "m.xml", {"cell": 1e-15}, [species("S", 100), species("P", 0)], reactions)
    mixed = replicates(stated({}, {}, model=model), 20)
    shaped = replicates(stated({"cell": slab(0, 400, 400)}, {}, model=model, voxel_size=400), 20)
    assert mixed["P"].std() > 0 and all((mixed[name] == shaped[name]).all() for name in "SP")


def test_laws_across_a_border_have_their_well_mixed_rates(tmp_path):
    """A shuttles into the core. The catalyst M of the core destroys X, and makes Y, around it."""
    declared = [species("A", 600), species("X", 600), species("Y", 0)]
    declared += [species("B", 0, compartment="core"), species("M", 20, compartment="core")]
    reactions = [
        reaction("A <-> B", "2 * A - B"),
        reaction("X ->", "0.05 * X * M"),
        reaction("-> Y", "30 * M"),
    ]
    model = write_model(tmp_path / "m.xml", {"cell": 1e-15, "core": 2e-16}, declared, reactions)
    counts = follow(stated(NESTED, dict.fromkeys("ABXYM", FAST), model=model, voxel_size=100), [1])[0]
    # Diffusion to the core, at 4 pi D r, takes about 3% off the rates of those that must reach it.
    assert_binomial(counts["B@core"], 600, 2 / 3 * (1 - math.exp(-3)))
    assert_binomial(counts["X@cell"], 600, math.exp(-1), slack=0.03)
    assert abs(counts["Y@cell"] - 600) < 5 * math.sqrt(600)
