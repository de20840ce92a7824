"""From config sections to systems, networks and chains."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache, cached_property
from typing import cast

import jax
import netket as nk
import numpy as np
from jaxtyping import Float, PyTree

from srlab.config.physics import J1J2, Factory, ModelSection, Rbm, ShastrySutherland, SystemSection, Tfim
from srlab.config.schema import Config
from srlab.errors import InputError, SettingError, require
from srlab.models.adapters import Model, apply_function, initial_variables
from srlab.models.projection import Projected, coset_representatives
from srlab.models.rbm import rbm
from srlab.models.vit import ViT
from srlab.sampling.batch import derive_seed
from srlab.sampling.chains import Layout
from srlab.sampling.enumeration import enumerate_space
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.factories import call_factory
from srlab.stages.moves import moves_of
from srlab.systems import heisenberg, lattice
from srlab.systems.system import System
from srlab.systems.tfim import tfim
from srlab.tracking.formats import fingerprint

_TRAINING_EXACT_STATES = 2**16  # a Lanczos run that nobody notices


@cache
def build_system(section: SystemSection) -> System:
    if isinstance(section, Tfim):
        field = (section.field[0], section.field[1]) if len(section.field) == 2 else section.field[0]
        return tfim(section.size, field, section.periodic, section.j)
    if isinstance(section, J1J2 | ShastrySutherland):
        settings = asdict(section)
        build: Callable[..., System] = (
            heisenberg.j1j2 if isinstance(section, J1J2) else heisenberg.shastry_sutherland
        )
        return build(settings.pop("size"), **settings)
    operator = call_factory(section, "system")
    if not isinstance(operator, nk.operator.DiscreteOperator):
        cause = f"must return a discrete NetKet operator, not a {type(operator).__name__}"
        raise SettingError("system.factory", cause)
    return system_with(operator)


def system_with(operator: nk.operator.DiscreteOperator) -> System:
    with suppress(AttributeError, NotImplementedError):
        operator = operator.to_jax_operator()
    return System(operator)


def build_model(section: ModelSection, system: SystemSection, hilbert: nk.hilbert.DiscreteHilbert) -> Model:
    """A built-in model takes only the number of sites from `hilbert`."""
    if isinstance(section, Factory):
        return cast(Model, call_factory(section, "model", hilbert))
    is_complex = not isinstance(system, Tfim) if section.complex is None else section.complex
    if isinstance(section, Rbm):
        return rbm(section.alpha, is_complex)
    shape = (hilbert.size,) if isinstance(system, Factory) else system.size
    require(shape[0] % section.patch == 0, "model.patch", f"must divide the {shape[0]} sites")
    settings = {key: value for key, value in asdict(section).items() if key != "complex"}
    return ViT(shape, is_complex=is_complex, **settings)


def shapes_of(model: Model, n_inputs: int) -> str:
    """Two models with the same fingerprint read a vector of coordinates alike."""
    variables = jax.eval_shape(lambda: initial_variables(model, jax.random.key(0), np.ones((2, n_inputs))))
    return _shapes(variables)


def _shapes(variables: PyTree) -> str:
    return fingerprint([(leaf.shape, leaf.dtype.kind) for leaf in jax.tree.leaves(variables["params"])])


class Setup:
    """One system with one model. Get a config's from `setup_for`, so that compiled code is shared."""

    def __init__(self, system: System, model: Model, mixed: bool) -> None:
        self.system, self.model, self._mixed = system, model, mixed
        sites, family = self.system.hilbert.size, self.system.is_family
        self._example = np.ones((2, sites + family), float if family else np.int8)
        self._templates: dict[str, Wavefunction] = {}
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

    def template(self, symmetry: str = "identity") -> Wavefunction:
        """The wave function under a projection. `at` gives it parameters."""
        if symmetry not in self._templates:
            variables, system = self._layout_of_variables, self.system
            apply, group = apply_function(self.model), getattr(self.model, "invariances", None)
            if symmetry != "identity":
                assert system.shape is not None
                own, group = group, lattice.symmetry_group(system.shape, symmetry)
                apply = Projected(apply, coset_representatives(group, own))
            passes = len(getattr(apply, "permutations", [0]))
            psi = Wavefunction.create(apply, variables, self._example, mixed=self._mixed)
            enumeration = None if system.is_family else enumerate_space(system.hilbert, group)
            self._templates[symmetry] = psi.replace(
                chunk=max(8, psi.chunk // passes), enumeration=enumeration
            )
        return self._templates[symmetry]

    def exact_energies(
        self, fields: Float[np.ndarray, " fields"] | None
    ) -> Float[np.ndarray, " fields"] | None:
        key = b"" if fields is None else fields.tobytes()
        if key not in self._exact:
            self._exact[key] = self.system.exact_energies(fields, _TRAINING_EXACT_STATES)
        return self._exact[key]

    def layout(
        self, config: Config, step: int, sweeps: int | None = None, burn_in: int | None = None
    ) -> Layout:
        """The shape of a training batch at `step`."""
        sampling, n = config.sampling, config.n_samples(step)
        chains, fields = sampling.n_chains or n, self.system.training_fields(n // sampling.samples_per_field)
        burn_in = sampling.burn_in if burn_in is None else burn_in
        return Layout(chains, n // chains, fields, sweeps or sampling.sweeps, burn_in, moves_of(sampling))

    def require_enumerable(self) -> None:
        if self.template().enumeration is None:
            raise InputError(
                f"system: exact diagnostics sum over all states, and {self.system.hilbert} has too many"
            )


@cache
def _setup(system: SystemSection, model: ModelSection, mixed: bool) -> Setup:
    built = build_system(system)
    return Setup(built, build_model(model, system, built.hilbert), mixed)


def setup_for(config: Config) -> Setup:
    return _setup(config.system, config.model, config.compute.precision == "mixed")
