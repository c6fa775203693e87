"""Small molecules from a notation like SMILES, in which each atom states its hydrogens."""

import re

import mdtraj


def molecule(text, topology=None, residue="MOL"):
    """Return a topology. Toluene is "CH3 C.1 CH CH CH CH CH.1": equal digits close a ring."""
    topology = topology or mdtraj.Topology()
    residue = topology.add_residue(residue, topology.add_chain(), 1)
    previous, stack, rings, count = None, [], {}, 0
    for token in re.findall(r"[()]|[^\s()]+", text):
        if token == "(":
            stack.append(previous)
        elif token == ")":
            previous = stack.pop()
        else:
            symbol, hydrogens, closures = re.fullmatch(r"(Cl|\w)(H\d?)?\.?(\d*)", token).groups()
            count += 1
            element = mdtraj.element.get_by_symbol(symbol)
            atom = topology.add_atom(f"{symbol}{count}", element, residue)
            for _ in range(int(hydrogens[1:] or 1) if hydrogens else 0):
                topology.add_bond(atom, topology.add_atom("H", mdtraj.element.hydrogen, residue))
            if previous is not None:
                topology.add_bond(previous, atom)
            for ring in closures:
                if rings.setdefault(ring, atom) is not atom:
                    topology.add_bond(rings.pop(ring), atom)
            previous = atom
    return topology
