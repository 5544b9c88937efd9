"""`python ecell_case.py SECONDS`: the binding case in E-Cell4's next-subvolume solver, writing nothing."""

import sys

from ecell4_base import core, meso

if __name__ == "__main__":
    # Units: um and s.
    a, b, c = (
        core.Species(name, 0.005, diffusion) for name, diffusion in (("A", 2.5), ("B", 0.01), ("C", 0.01))
    )
    model = core.NetworkModel()
    for species in (a, b, c):
        model.add_species_attribute(species)
    model.add_reaction_rule(core.create_binding_reaction_rule(a, b, c, 1e7 / 6.02214076e8))
    model.add_reaction_rule(core.create_unbinding_reaction_rule(c, a, b, 10))
    world = meso.MesoscopicWorld(core.Real3(1, 1, 1), core.Integer3(50, 50, 50))
    world.bind_to(model)
    # It is too slow for a long run, so it starts at the equilibrium in which the others spend theirs.
    for species, count in ((a, 531), (b, 531), (c, 469)):
        world.add_molecules(species, count)
    meso.MesoscopicSimulator(world, model).run(float(sys.argv[1]), False)
