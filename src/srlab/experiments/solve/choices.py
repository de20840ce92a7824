"""The model, start, sector, samples and schedule, from the Hamiltonian, the time and short trials."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

from srlab.compute.hardware import n_devices
from srlab.config.checks import check_training
from srlab.config.coercion import annotations
from srlab.config.models import Cnn, Gcnn, ModelSettings, Pairs, Rbm
from srlab.config.physics import Phase, Sampling, Target, Train
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.errors import SettingError
from srlab.experiments.solve.costs import BATCHES, Costs
from srlab.experiments.solve.sectors import candidates, described, projections
from srlab.experiments.solve.settings import CHOSEN, Plan
from srlab.experiments.solve.trials import FEWEST_TRIAL_STEPS, Races
from srlab.physics.operators import share_against_positive, width_at_infinite_temperature
from srlab.physics.pairs.moves import is_complex
from srlab.physics.pairs.pairing import SPINS, Pairing
from srlab.physics.system import LANCZOS_STATES
from srlab.stages.context import Context
from srlab.stages.setup import build_system
from srlab.stages.train import Training

_RATE = 0.055  # over the width of H's spectrum, for the root of a site
_TRIALS, _LONGEST_TRIALS = 0.14, 0.3  # shares of the time: as planned, and on a slow machine
_MOST_TRIAL_STEPS, _NETWORK_TRIAL_STEPS = 2000, 300  # of one race
_FEWEST_STEPS = 150  # that a projection must get
_ORDERS = (0.0, 0.7)
_FACTOR_COST = 1.25  # up to which a spin model's Jastrow factor and hidden units pay
_TOO_FEW, _PLENTY = 0.75, 2.5  # of the samples that free amplitudes need: for a period, and to beat a network
_CHECKPOINTS, _CHECKPOINT_SECONDS = 30, 15  # the most, and the least between two


def first_plan(context: Context, question: Config, minutes: float) -> Plan:
    system, seconds = build_system(question.system), 60 * minutes
    races, costs = Races(context, _LONGEST_TRIALS * seconds), _costs(question)
    width = width_at_infinite_temperature(system.hamiltonian) / system.n_sites**0.5
    config = replace(question, train=Train(learning_rate=float(f"{_RATE / (width or 1):.2g}"), warmup=5))
    if system.has_at_most(LANCZOS_STATES):  # the state can become too exact for single precision
        config = replace(config, compute=replace(config.compute, precision="double"))

    phases, positive = projections(question), _positive(config)
    # Without signs, a convolutional network gets further on a large lattice than a starved determinant.
    is_plane = positive and len(system.shape or ()) == 2
    if costs and is_plane and not costs.can_train(Pairs(1), phases[-1], seconds, _PLENTY):
        costs = None
    if costs:
        config, phases = _with_pairs(races, costs, config, phases, seconds)
    else:
        config, phases = _with_network(races, positive or config, phases, bool(positive))

    n_levels = 1 + question.target.level + (question.target.total_spin is not None)
    left = max(seconds - context.checking_seconds - races.seconds, seconds / 4) / n_levels
    phase, speed = races.timed
    if costs and isinstance(config.model, Pairs):
        speed *= costs.of_sample(config.model, phase) / costs.of_sample(config.model, phases[-1])
    config = replace(config, train=Train(100, config.train.learning_rate, 10, "cosine", ramp=(phases[-1],)))
    plan = Plan(minutes, {}, speed, system.n_sites, races.seconds, races.trials, config.compute.precision)
    return _sized(plan, config, question, costs, left)


def continued(before: Plan, start: Training, question: Config, minutes: float) -> Plan:
    """The same state for the further minutes, from half the learning rate, and with more determinants if they allow."""
    own = start.config.train
    schedule = replace(
        own, steps=100, learning_rate=own.learning_rate / (1 if own.init else 2), init=start.pin
    )
    costs = _costs(question) if isinstance(start.config.model, Pairs) else None
    plan = replace(before, minutes=minutes, seconds=0.0, trials=[])
    return _sized(
        plan, replace(start.config, train=schedule), question, costs, 60 * (minutes - before.minutes)
    )


def _sized(plan: Plan, config: Config, question: Config, costs: Costs | None, seconds: float) -> Plan:
    """The plan comes with the speed of the config's model, and leaves with that of its own."""
    phase, speed = config.train.phase(0), plan.samples_per_second
    steps = seconds * speed / config.sampling.n_samples
    if costs:
        costs = costs.calibrated(small := cast(Pairs, config.model), phase, speed)
        model, batch = costs.largest(small, phase, seconds)
        config = replace(config, model=model, sampling=replace(config.sampling, n_samples=batch))
        speed, steps = 1 / costs.of_sample(model, phase), costs.n_steps(model, phase, seconds, batch)
    every = int(max(10, round(steps / min(_CHECKPOINTS, seconds / _CHECKPOINT_SECONDS), -1)))
    config = replace(
        config, train=replace(config.train, checkpoint_every=every, minutes=float(f"{seconds / 60:.4g}"))
    )
    keys = (*CHOSEN, "target", *(["system"] if config.system != question.system else []))
    sections = {key: essence(getattr(config, key), annotations(Config)[key]) for key in keys}
    return replace(plan, sections=sections, samples_per_second=speed)


def _costs(question: Config) -> Costs | None:
    """None where `pairs` does not suit."""
    system = build_system(question.system)
    pairing = Pairing.of(system.hilbert)
    return Costs(question, pairing) if pairing and not is_complex(system.hamiltonian, pairing) else None


def _fits(config: Config) -> bool:
    with suppress(SettingError):
        check_training(config)
        return True
    return False


def _positive(config: Config) -> Config | None:
    """In a frame in which the state asked for has no signs, if there is one."""
    if config.target != Target() or build_system(config.system).has_fermions:
        return None
    if hasattr(config.system, "sign_rule"):
        with suppress(SettingError):
            config = replace(config, system=replace(config.system, sign_rule="marshall"))  # type: ignore[call-arg]
    return None if share_against_positive(build_system(config.system).hamiltonian) else config


def _with_pairs(
    races: Races, costs: Costs, config: Config, phases: list[Phase], seconds: float
) -> tuple[Config, list[Phase]]:
    pairing, plain = costs.pairing, Pairs(1, jastrow=False)
    model = Pairs(1, hidden=pairing.n_sites // 4 if pairing.kind == SPINS else 0)
    if pairing.kind == SPINS and costs.of_term(model) > _FACTOR_COST * costs.of_term(plain):
        model = plain
    periodic = replace(model, period=2, hidden=min(model.hidden, 2))
    if not costs.can_train(model, phases[-1], seconds, _TOO_FEW) and config.target == Target():
        model = periodic if _fits(replace(config, model=periodic)) else model
    phases = [each for each in phases if costs.n_steps(model, each, seconds) >= _FEWEST_STEPS] or phases[:1]

    chains = min(BATCHES[0], max(4, 2 ** (n_devices() - 1).bit_length()))
    power = round(2 - min(0.6, 3 / pairing.n_sites**0.5), 1)  # the weights scatter with the root of the sites
    config = replace(config, sampling=Sampling(BATCHES[0], chains, burn_in=100, power=power))
    steps = [min(costs.n_steps(model, each, _TRIALS * seconds / 2), _MOST_TRIAL_STEPS) for each in phases]
    orders = _ORDERS if steps[-2:][0] >= len(_ORDERS) * FEWEST_TRIAL_STEPS else _ORDERS[:1]
    models = {f"order {order:g}": replace(model, order=order) for order in orders}
    return _raced(races, config, models, phases, steps), phases


def _with_network(
    races: Races, config: Config, phases: list[Phase], is_positive: bool
) -> tuple[Config, list[Phase]]:
    """A convolutional one has its symmetries built in, which costs far less than a projection."""
    system, size = build_system(config.system), config.system.facts.size
    passes = round(system.n_sites**0.5) if set(system.hilbert.shape) == {2} and size else None
    config = replace(config, sampling=Sampling(BATCHES[0], guided_passes=passes))
    if is_positive and size:
        reach, kernel = min(9, (size[0] - 1) // 2 * 2 + 1), 5 if len(size) == 1 else 3
        options = [
            (Gcnn((6, 4, 4), (reach, 3, 3)), Phase()),
            (Cnn(2, 8, kernel, "product", False), phases[0]),
        ]
        for network, phase in options if config.system.facts.can_invert_spins else options[1:]:
            if _fits(replace(config, model=network)):
                return _raced(races, config, {"": network}, [phase], [0]), [phase]
    models = {"": Rbm(2, not is_positive)}
    return _raced(races, config, models, phases[:2], [_NETWORK_TRIAL_STEPS] * 2), phases[:2]


def _raced(
    races: Races,
    config: Config,
    models: Mapping[str, ModelSettings],
    phases: list[Phase],
    steps: Sequence[float],
) -> Config:
    """The start and the momentum under a smaller group, and then the rest of the sector."""
    asked, question = config.target, "start and sector"
    rounds = list(zip(phases, steps, strict=False))
    for phase, n_steps in rounds[1:] or rounds:
        # Levels count over all that the target does not name, so trials have no sector to choose.
        is_open = not asked.is_excited and phase != Phase()
        targets = (is_open and candidates(config, phase, phases[-1])) or [config.target]
        entrants = {
            ", ".join(filter(None, [described(target), label])): replace(
                config,
                model=model,
                target=replace(target, level=0, total_spin=None),
                train=replace(config.train, ramp=(phase,)),
            )
            for target in targets
            for label, model in models.items()
        }
        config = races.winner(question, entrants, int(n_steps))
        models, question = {"": config.model}, "point group"
    return replace(config, target=asked) if asked.is_excited else config
