"""A config's system and model together: its wave functions and the shape of its batches."""

from functools import cache, cached_property

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from srlab.config.models import ModelSection
from srlab.config.physics import Phase
from srlab.config.schema import Config
from srlab.config.systems import SystemSection
from srlab.errors import SettingError, require
from srlab.physics.characters import PLAIN, Sector
from srlab.physics.networks.adapters import Model, apply_function, initial_variables
from srlab.physics.networks.local_updates import updater_of
from srlab.physics.networks.projection import Projected, coset_representatives, n_passes
from srlab.physics.operators import some_states
from srlab.physics.pairs.model import Pairs
from srlab.physics.sectors import in_sector
from srlab.physics.symmetries import Symmetry, symmetries
from srlab.physics.system import System
from srlab.sampling.batch import derive_seed
from srlab.sampling.chains import Layout
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.guide import Guide
from srlab.sampling.guided_chains import guide_for
from srlab.sampling.pairs.kernel import kernel_of
from srlab.sampling.wavefunction import Wavefunction, log_amplitudes
from srlab.stages.factories import moves_of
from srlab.store.digests import digest
from srlab.store.formats import fingerprint
from srlab.store.programs import network_digest

QUICK_STATES = 2**16  # a Lanczos run that nobody notices
UNPROJECTED = Phase()


@cache
def build_system(section: SystemSection) -> System:
    return section.build()


@cache
def check_operator(section: SystemSection) -> None:
    section.check_built(build_system(section))


def shapes_of(model: Model, n_inputs: int) -> str:
    """Two models with the same fingerprint read a vector of coordinates alike."""
    variables = jax.eval_shape(lambda: initial_variables(model, jax.random.key(0), np.ones((2, n_inputs))))
    return _shapes(variables)


def _shapes(variables: PyTree) -> str:
    return fingerprint([(leaf.shape, leaf.dtype.kind) for leaf in jax.tree.leaves(variables["params"])])


class Setup:
    """One system with one model. Get a config's from `setup_for`, so that compiled code is shared."""

    def __init__(self, system: System, model: Model, mixed: bool, sector: Sector = PLAIN) -> None:
        self.system, self.model, self._mixed, self._sector = system, model, mixed, sector
        sites, family = self.system.hilbert.size, self.system.is_family
        self._example = np.ones((2, sites + family), float if family else np.int8)
        self._templates: dict[Phase, Wavefunction] = {}
        self._exact: dict[bytes, np.ndarray | None] = {}

    def initial_coordinates(self, seed: int) -> Float[np.ndarray, " P"]:
        return self.template().with_variables(self._variables(seed)).coordinates

    def _variables(self, seed: int) -> PyTree:
        return initial_variables(self.model, jax.random.key(derive_seed(seed, "parameters")), self._example)

    @cached_property
    def _layout_of_variables(self) -> PyTree:
        try:
            apply = apply_function(self.model)
            variables = self._variables(0)
            shape = jax.eval_shape(apply, variables, self._example).shape
        except Exception as error:
            raise SettingError("model", f"cannot be applied to this system: {error}") from None
        require(
            shape == (2,), "model", f"must map 2 configurations to 2 log amplitudes, not to the shape {shape}"
        )
        return variables

    @property
    def shapes(self) -> str:
        """As `shapes_of` gives them."""
        return _shapes(self._layout_of_variables)

    def template(self, phase: Phase = UNPROJECTED) -> Wavefunction:
        """The wave function under a phase's projection. `at` gives it parameters."""
        if phase.projection not in self._templates:
            self._templates[phase.projection] = self._projected(phase.projection)
        return self._templates[phase.projection]

    def invariances(self, phase: Phase) -> Int[np.ndarray, "elements sites"] | None:
        """Permutations that leave psi as it is. Under a projection, fermions have a sign with each."""
        if phase.projection == UNPROJECTED:
            return getattr(self.model, "invariances", None)
        group = [] if self.system.has_fermions else self._group(Phase(symmetry=phase.symmetry))
        return np.array([s.permutation for s in group if s.only_permutes]) if group else None

    def at_random(self, phase: Phase = UNPROJECTED) -> Wavefunction:
        """In double precision, at parameters that are the same everywhere and have no symmetry."""
        psi = self.template(phase).bare()
        sizes = np.concatenate([np.full(rows * columns, 0.5 / np.sqrt(rows)) for rows, columns in psi.blocks])
        # A stream that NumPy never changes.
        return psi.at(sizes * np.random.RandomState(0).normal(size=len(sizes)))

    def vanishes(self, phase: Phase) -> bool:
        """Whether the projection cancels every state of the model, as when the two have opposite symmetries."""
        if isinstance(model := self.model_under(phase), Pairs) and model.cancels:
            return True
        if not self._sector.generators and not any(symmetry.phase for symmetry in self._group(phase)):
            return False
        rows = some_states(self.system.hilbert, 64)
        rows = np.c_[rows, np.ones(len(rows))] if self.system.is_family else rows
        projected, plain = (log_amplitudes(self.at_random(each), rows).real for each in (phase, UNPROJECTED))
        return not np.any(projected - plain.max() > np.log(self.template().eps) / 2)  # only round-off is left

    @cached_property
    def model_digest(self) -> str:
        """Of what it computes, and of where it starts."""
        variables, apply = self._layout_of_variables, apply_function(self.model)
        return digest(
            [network_digest(apply, variables, self._example), variables, self.invariances(UNPROJECTED)]
        )

    def _group(self, phase: Phase) -> list[Symmetry]:
        return in_sector(symmetries(self.system, phase.symmetry, phase.spin_inversion), self._sector)

    def model_under(self, phase: Phase) -> Model:
        """`pairs` sums over the group itself. Any other model is left as it is."""
        model = self.model
        if isinstance(model, Pairs) and phase.projection != UNPROJECTED and not model.symmetries:
            return model.projected(self._group(phase))
        return model

    def _projected(self, phase: Phase) -> Wavefunction:
        variables, system = self._layout_of_variables, self.system
        own = None if system.has_fermions else self.invariances(UNPROJECTED)
        passes = coset_representatives(self._group(phase), own)
        model = self.model_under(phase)
        apply, updates = apply_function(model), None if system.is_family else updater_of(model)
        kernel = kernel_of(model)
        if phase != UNPROJECTED and model is self.model:
            apply = projected = Projected(apply, passes, system.has_fermions)
            updates, kernel = updates and projected.updater(updates), None
        psi = Wavefunction.create(
            apply, variables, self._example, mixed=self._mixed, updates=updates, kernel=kernel
        )
        enumeration = None if system.is_family else enumerate_space(system.hilbert, self.invariances(phase))
        if enumeration and phase != UNPROJECTED:
            enumeration = enumeration.under(self._group(phase))
        has_real_characters = all(abs(np.sin(symmetry.phase)) < 1e-9 for symmetry in passes)
        if getattr(self.model, "has_only_signs", False) and has_real_characters:
            psi = psi.replace(is_complex=False)
        return psi.replace(chunk=max(8, self._passes_at_once // n_passes(apply)), enumeration=enumeration)

    @cached_property
    def _passes_at_once(self) -> int:
        apply, variables = apply_function(self.model), self._layout_of_variables
        psi = Wavefunction.create(apply, variables, self._example, mixed=self._mixed)
        return psi.cpu_chunk() if psi.is_rewritten else psi.chunk

    def exact_energies(
        self, fields: Float[np.ndarray, " fields"] | None
    ) -> Float[np.ndarray, " fields"] | None:
        key = b"" if fields is None else fields.tobytes()
        if key not in self._exact:
            self._exact[key] = self.system.exact_energies(fields, QUICK_STATES)
        return self._exact[key]

    def layout(
        self, config: Config, step: int, sweeps: int | None = None, burn_in: int | None = None
    ) -> Layout:
        """The shape of a training batch at `step`."""
        sampling, n = config.sampling, config.n_samples(step)
        chains, fields = sampling.n_chains or n, self.system.training_fields(n // sampling.samples_per_field)
        burn_in = sampling.burn_in if burn_in is None else burn_in
        return Layout(
            chains,
            n // chains,
            fields,
            sweeps or sampling.sweeps,
            burn_in,
            moves_of(sampling),
            is_fitted=True,
        )

    def guide(self, config: Config) -> Guide:
        return guide_for(self.system, moves_of(config.sampling), config.system.facts.has_translations)


@cache
def _setup(system: SystemSection, model: ModelSection, mixed: bool, sector: Sector) -> Setup:
    built = build_system(system)
    if sector != PLAIN:  # a factory is called once
        return Setup(built, _setup(system, model, mixed, PLAIN).model, mixed, sector)
    return Setup(built, model.build(system.facts, built), mixed)


def setup_for(config: Config) -> Setup:
    return _setup(config.system, config.model, config.compute.precision == "mixed", config.sector or PLAIN)
