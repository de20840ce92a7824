"""`srlab.pairs`."""

from collections.abc import Sequence

import netket as nk

from srlab.errors import SettingError, require
from srlab.physics.characters import IRREPS
from srlab.physics.pairs.model import Pairs, unprojected
from srlab.physics.pairs.pairing import SPINLESS
from srlab.physics.sectors import Group, in_sector
from srlab.physics.system import laid_out, system_with


def pairs(
    hamiltonian: nk.operator.DiscreteOperator,
    graph: object = None,
    *,
    momentum: Sequence[int] | None = None,
    irrep: str | int | None = None,
    spin_inversion: int | None = None,
    determinants: int = 4,
    jastrow: bool = True,
    hidden: int = 0,
    order: float = 0.0,
) -> Pairs:
    """The [`pairs` model](pairs.md) as a Flax module, which starts from a mean-field state of the Hamiltonian.

    It is summed over the symmetries whose [quantum numbers](physics.md#sectors) are named. On a CPU, `VMC` trains it with
    its own kernel and moves, in place of those of the state's Metropolis sampler.

    Args:
        hamiltonian: a real NetKet operator on spins 1/2 with a fixed total Sz, or on a fixed number of fermions of each spin.
        graph: the NetKet lattice or permutation group, for `momentum` and `irrep`.
        momentum: in units of 2 pi / L.
        irrep: a name such as "A1", with a momentum; or a row of the group's character table.
        spin_inversion: 1 or -1.
        determinants: how many to sum.
        jastrow: whether each has a Jastrow factor.
        hidden: the hidden units of each one's restricted Boltzmann machine.
        order: from 0 to 1, how far the mean-field state may order.

    Example:
        ring = nk.graph.Chain(8)
        spins = nk.hilbert.Spin(0.5, 8, total_sz=0)
        heisenberg = nk.operator.Heisenberg(spins, ring)
        model = srlab.pairs(heisenberg, ring, momentum=[0], irrep="A1", spin_inversion=1)
        state = nk.vqs.MCState(nk.sampler.MetropolisExchange(spins, graph=ring), model, n_samples=128, chunk_size=64)
        srlab.VMC(heisenberg, optax.sgd(0.02), variational_state=state, rule=srlab.AutoSR()).run(3)
    """
    for key, value, least in (("determinants", determinants, 1), ("hidden", hidden, 0)):
        require(
            type(value) is int and value >= least,
            key,
            f"must be a whole number, at least {least}, not {value!r}",
        )
    require(0 <= order <= 1, "order", f"must be from 0 to 1, not {order!r}")
    require(spin_inversion in (None, 1, -1), "spin_inversion", "must be 1 or -1")
    is_spatial = momentum is not None or irrep is not None
    require(graph is None or is_spatial, "graph", "is for a projection, so name its momentum or irrep")
    require(graph is not None or not is_spatial, "graph", "is needed for a momentum or an irrep")
    require(not isinstance(irrep, str) or momentum is not None, "irrep", "needs a momentum too")
    require(
        not isinstance(irrep, str) or irrep in IRREPS,
        "irrep",
        f"must be one of {', '.join(IRREPS)}, or a number",
    )

    system = system_with(hamiltonian, "hamiltonian")
    model = unprojected(system, order, determinants=determinants, jastrow=bool(jastrow), hidden=hidden)
    can_invert = model.pairing.kind != SPINLESS and len(set(model.pairing.counts)) == 1
    require(can_invert or not spin_inversion, "spin_inversion", "needs as many spins up as down")
    if not (is_spatial or spin_inversion):
        return model
    name = "identity" if not is_spatial else "translations" if irrep is None else "space_group"
    try:
        group = Group(laid_out(system, graph, "graph") if is_spatial else system, name, bool(spin_inversion))
        given = group.named(None if momentum is None else tuple(momentum), irrep, spin_inversion)
    except SettingError as error:
        raise SettingError(
            error.key.removeprefix("target.").replace("train.ramp", "graph"), error.cause
        ) from None
    require(not (lacking := group.lacking()), "hamiltonian", f"is not symmetric under {lacking}")
    return model.projected(in_sector(list(group.symmetries.values()), group.sector(given, "as named")))
