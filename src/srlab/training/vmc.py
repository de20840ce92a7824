"""The public driver, and its settings."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax
import netket as nk
import optax

from srlab.compute.compiled import release_if_crowded
from srlab.compute.memory import budget_bytes
from srlab.errors import require
from srlab.regression.own_solver import LinearSolver
from srlab.rules.contract import check_instance, first_state
from srlab.rules.rule import Rule
from srlab.rules.settings import Shift, check_count, check_positive, check_shift
from srlab.sampling.state import VariationalState, check_operator, check_state, template_of
from srlab.sampling.state_samplers import (
    FullSum,
    ReseededChains,
)
from srlab.training import keywords
from srlab.training.engine import Engine, check_engine
from srlab.training.netket_private import unsaved
from srlab.training.orthogonal import frozen_copies, objective_above
from srlab.training.samplers import sampler_for
from srlab.training.steps import SteppingDriver


class VMC(SteppingDriver):
    """Ground-state search. It takes the place of `netket.driver.VMC_SR`, and can use any srlab update rule.

        parameters <- parameters + optimizer(the rule's direction)

    A rule's first batch is normally `variational_state.samples`. Further batches come from independent chains
    that persist between steps. Each step logs what `VMC_SR` does and, under `sr`, the shifts, weights, update
    norm, batches drawn and seconds per phase. `flax.serialization` saves all that the next step depends on.

    Args:
        hamiltonian: a NetKet operator.
        optimizer: any Optax optimizer; `optax.sgd` gives the usual SR.
        variational_state: a `netket.vqs.MCState` or `FullSumState`.
        diag_shift: a number or a schedule. It stands for `rule=SR(shift=diag_shift)`.
        momentum: a number or a schedule. It stands for `rule=SPRING(shift=diag_shift, momentum=momentum)`.
        rule: a built-in `Rule`, such as `SPRING`, `MSSR` or `AutoSR`, or one of your own, in place of those two.
            With none of the three, it is SR at a shift of 1e-4.
        mode: "real" leaves out the phase of psi, which suits a real wave function with signs. By default it is
            "complex" if log psi is.
        linear_solver: `solver(matrix, vector)`, as for `VMC_SR`. It then does all of the rule's solves, on a copy of
            the matrix that is outside the memory budget.
        proj_reg: only enters the matrix that a `linear_solver` gets. It lifts a null space in which no update lies.
        use_ntk: whether a `linear_solver` gets the kernel or S. Without one, srlab takes the smaller.
        on_the_fly: a hint, which changes nothing: `memory_gib` decides what is held.
        chunk_size_bwd: likewise.
        memory_gib: the budget of one accelerator, or on a CPU of the process. By default it is all that JAX may
            allocate on the accelerator, or three quarters of the machine's memory.
        precision: under a discrete operator, "mixed" runs a Metropolis sampler and the local energies in single
            precision, and on a CPU a large Jacobian and its kernel where the shift allows. It is checked against
            double precision every ten steps, and gives way to it where it overflows or is too coarse.
        guided_passes: sample with [guided chains](performance.md#guided-chains), at so many passes through the network
            for each sample. It needs two states on each site.
        power: sample from [this power](performance.md#flatter-sampling) of |psi|, at most 2, and weight the samples. With
            either of these two, chains persist without discarded sweeps, and the state's own chains follow them.
        minutes: the time that all calls of `run` may take together, restarts included. The optimizer's schedules then
            count whole seconds in place of steps. It needs a single JAX process.
        orthogonal_to: trained states on the same space, to find [the next level](physics.md#excited-states) above them.
            Each step then also logs `gap`, `gap_error`, and the squared overlap with each as `overlap_0`, `overlap_1`, ...
            The states are copied as they are now, and are left unchanged.
        linear_solver_fn: NetKet's old name for `linear_solver`.

    Example:
        driver = srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=vstate, diag_shift=1e-2)
        log = nk.logging.RuntimeLog()
        driver.run(3, out=log)
        print(log["Energy"].Mean[-1], log["sr"]["update_norm"].values[-1])
    """

    on_the_fly: bool = unsaved()
    chunk_size_bwd: int | None = unsaved()
    _below: tuple[VariationalState, ...] = unsaved()
    _own_chains: tuple[float | None, ...] = unsaved()  # their settings; none for the state's chains

    def __init__(
        self,
        hamiltonian: nk.operator.AbstractOperator,
        optimizer: optax.GradientTransformation,
        *,
        variational_state: VariationalState,
        diag_shift: Shift | None = None,
        momentum: Shift | None = None,
        rule: Rule | None = None,
        mode: str | None = None,
        linear_solver: LinearSolver | None = None,
        proj_reg: Shift | None = None,
        use_ntk: bool | None = None,
        on_the_fly: bool | None = None,
        chunk_size_bwd: int | None = None,
        memory_gib: float | None = None,
        precision: str = "double",
        guided_passes: int | None = None,
        power: float = 2.0,
        minutes: float | None = None,
        orthogonal_to: Sequence[VariationalState] = (),
        linear_solver_fn: LinearSolver | None = None,
    ) -> None:
        if linear_solver_fn is not None:
            warnings.warn(
                "NetKet has renamed linear_solver_fn to linear_solver.", FutureWarning, stacklevel=3
            )
            linear_solver = linear_solver_fn
        rule = keywords.chosen_rule(rule, diag_shift, momentum)
        _check_options(precision, memory_gib, linear_solver, proj_reg, chunk_size_bwd)
        if minutes is not None:
            check_positive(minutes, "minutes")
            require(jax.process_count() == 1, "minutes", "needs a single JAX process, as their clocks differ")
        release_if_crowded()
        check_state(variational_state)
        check_operator(hamiltonian, variational_state)
        sampler = sampler_for(variational_state, hamiltonian, guided_passes, power)
        super().__init__(variational_state, optimizer, minimized_quantity_name="Energy")
        self._sampler, self._template = sampler, template_of(variational_state, precision == "mixed")
        self._own_chains = (guided_passes, power) if isinstance(sampler, ReseededChains) else ()
        self._linear_solver, self.proj_reg = linear_solver, proj_reg
        if isinstance(sampler, FullSum):  # as `VMC_SR` chooses
            use_ntk = False
        self.use_ntk = variational_state.n_parameters > sampler.n_samples if use_ntk is None else use_ntk
        self.on_the_fly = self.use_ntk if on_the_fly is None else on_the_fly
        self.chunk_size_bwd = chunk_size_bwd or variational_state.chunk_size
        self.mode, self._minutes = mode, minutes
        check_instance(rule)
        self._below = frozen_copies(orthogonal_to, variational_state)
        objective = objective_above(self._below, self._template, hamiltonian)
        self._engine = self._checked(Engine(rule, budget_bytes(memory_gib), objective))
        self._rule_state = first_state(rule, self._template.n_parameters)

    @property
    def rule(self) -> Rule:
        """The update rule. One of the same class that is set here keeps the old one's state, such as its momentum."""
        return self._engine.rule

    @rule.setter
    def rule(self, rule: Rule) -> None:
        check_instance(rule)
        engine, n_parameters = self._checked(replace(self._engine, rule=rule)), self._template.n_parameters
        fresh, old = first_state(rule, n_parameters), first_state(self.rule, n_parameters)
        shapes = [{name: value.shape for name, value in state.items()} for state in (fresh, old)]
        if type(rule) is not type(self.rule) or shapes[0] != shapes[1]:
            self._rule_state, self._next_rule_state = fresh, None
        self._engine = engine

    @property
    def diag_shift(self) -> Shift | None:
        """The rule's `shift`, which can be set. None for a rule that chooses its own."""
        return getattr(self.rule, "shift", None)

    @diag_shift.setter
    def diag_shift(self, shift: Shift) -> None:
        self.rule = keywords.with_shift(self.rule, shift)

    @property
    def momentum(self) -> Shift | None:
        """The rule's `momentum`, or None. Setting it turns SR into SPRING, and None turns it back."""
        return getattr(self.rule, "momentum", None)

    @momentum.setter
    def momentum(self, momentum: Shift | None) -> None:
        self.rule = keywords.with_momentum(self.rule, momentum)

    @property
    def mode(self) -> str | None:
        """Either "real" or "complex". It can be set."""
        return self._mode or ("complex" if self._wavefunction().is_complex else "real")

    @mode.setter
    def mode(self, mode: str | None) -> None:
        cause = f"must be 'real' or 'complex', not {mode!r}; 'complex' also serves a holomorphic model"
        require(mode in (None, "real", "complex"), "mode", cause)
        self._mode = mode

    @property
    def hamiltonian(self) -> nk.operator.AbstractOperator:
        """The operator that is minimised. It can be set."""
        return self._sampler.hamiltonian

    @hamiltonian.setter
    def hamiltonian(self, hamiltonian: nk.operator.AbstractOperator) -> None:
        check_operator(hamiltonian, self.state)
        self._sampler.hamiltonian = hamiltonian
        self._engine = replace(
            self._engine, objective=objective_above(self._below, self._template, hamiltonian)
        )

    def _checked(self, engine: Engine) -> Engine:
        check_engine(engine, self._streams(), self._wavefunction())
        return engine


def _check_options(
    precision: str, memory_gib: object, linear_solver: object, proj_reg: object, chunk_size_bwd: object
) -> None:
    require(precision in ("double", "mixed"), "precision", f"must be 'double' or 'mixed', not {precision!r}")
    require(
        linear_solver is None or callable(linear_solver),
        "linear_solver",
        f"must be a function of a matrix and a vector, not {linear_solver!r}",
    )
    if memory_gib is not None:
        check_positive(memory_gib, "memory_gib")
    if proj_reg is not None:
        check_shift(proj_reg, "proj_reg")
    if chunk_size_bwd is not None:
        check_count(chunk_size_bwd, "chunk_size_bwd", 1)
