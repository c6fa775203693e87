"""Converts an mdtraj topology to and from plain lists that JSON can store.

A run's folder keeps the topology in this form, so that atom selections and the export of
trajectories work after the run is loaded. mdtraj is imported only when it is needed.
"""

from typing import Any


def topology_to_table(topology: Any) -> dict[str, Any]:
    """Return the chains, residues, atoms and bonds as lists, which refer to each other by index."""
    return {
        "chains": [chain.chain_id for chain in topology.chains],
        "residues": [[r.name, r.resSeq, r.chain.index] for r in topology.residues],
        "atoms": [[a.name, a.element.symbol, a.residue.index] for a in topology.atoms],
        "bonds": [[bond[0].index, bond[1].index] for bond in topology.bonds],
    }


def topology_from_table(table: dict[str, Any]) -> Any:
    """Return the mdtraj topology for a table from `topology_to_table`."""
    import mdtraj

    topology = mdtraj.Topology()
    chains = [topology.add_chain(name) for name in table["chains"]]
    residues = [topology.add_residue(name, chains[c], n) for name, n, c in table["residues"]]
    atoms = [topology.add_atom(name, _element(s), residues[r]) for name, s, r in table["atoms"]]
    for first, second in table["bonds"]:
        topology.add_bond(atoms[first], atoms[second])
    return topology


def unbonded_topology(symbols: list[str], residue: str | None = None) -> Any:
    """Return a topology of atoms with these element `symbols`, each in a residue of its own."""
    return topology_from_table(
        {
            "chains": ["A"],
            "residues": [[residue or s.upper(), i + 1, 0] for i, s in enumerate(symbols)],
            "atoms": [[s, s, i] for i, s in enumerate(symbols)],
            "bonds": [],
        }
    )


def _element(symbol: str) -> Any:
    """Return the element with this symbol. An unknown symbol gives a virtual site."""
    from mdtraj.core import element

    try:
        return element.get_by_symbol(symbol)
    except KeyError:
        return element.virtual
