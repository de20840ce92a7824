"""The paper's offline protocol: fresh draws at a fixed checkpoint, shared by the stages that study it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property

from srlab.diagnostics.resampling import Resampler
from srlab.rules import Rule
from srlab.sampling.batch import MAIN, VALIDATION, Batch, derive_seed
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.sampler import falling_back
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context
from srlab.stages.factories import training_shift
from srlab.stages.launch.progress import progress
from srlab.stages.results import Effort, MethodScore, ShiftScore
from srlab.stages.setup import setup_for
from srlab.stages.train import Training

_VALIDATION_LENGTH = 20  # samples per chain, outside a family


class Offline:
    """Nothing is drawn until a stage that has no stored result asks for it."""

    def __init__(self, context: Context, training: Training, step: int) -> None:
        self.context, self.training, self.step = context, training, step
        self.settings = training.config.diagnostics

    @property
    def name(self) -> str:
        """An experiment may also study runs that it trained at other shifts."""
        update = self.training.config.update
        other = "" if update == self.context.config.update else f", trained at {training_shift(update):g}"
        return f"step {self.step}{other}"

    @property
    def identity(self) -> dict[str, object]:
        """What the draws depend on."""
        keys = ["repeats", "n_validation", "samples_per_field", "sweeps", "burn_in"]
        keys += ["allow_for_correlation"] if self.settings.allow_for_correlation else []
        settings = {key: getattr(self.settings, key) for key in keys}
        return {"train": self.training.run_id, "step": self.step, **settings}

    @cached_property
    def _resampler(self) -> Resampler:
        config, settings = self.training.config, self.settings
        setup, checkpoint = setup_for(config), self.training.checkpoint(self.context, self.step)
        seed, start = derive_seed(config.seed, "offline", self.step), checkpoint.positions[str(MAIN)]
        layout = setup.layout(config, self.step - 1, settings.sweeps, settings.burn_in)

        def validated(psi: Wavefunction) -> tuple[Wavefunction, Batch]:
            psi = psi.tabulated(settings.n_validation * setup.system.hilbert.size)
            held_out = Chains(setup.system, self._validation_layout(layout), seed, start)
            validation = held_out.draw(psi, VALIDATION)
            held_out.check_precision(psi, validation)
            return psi, validation

        psi, validation = falling_back(validated, self.training.wavefunction(checkpoint))
        rate = config.train.rate(self.step - 1)
        chains, budget = Chains(setup.system, layout, seed, start), self.context.budget
        return Resampler(psi, chains, validation, budget, rate, settings.allow_for_correlation)

    def _validation_layout(self, training: Layout) -> Layout:
        total, per_field = self.settings.n_validation, self.settings.samples_per_field
        if training.fields is None:
            length = min(_VALIDATION_LENGTH, total // 4)
            return replace(training, n_chains=-(-total // length), length=length)
        system = setup_for(self.training.config).system
        fields = system.held_out_fields(-(-total // per_field), training.fields)
        length = per_field // (1 if per_field % 2 else 2)
        return replace(training, n_chains=len(fields) * per_field // length, length=length, fields=fields)

    def _repeats(self, label: str, n: int | None = None) -> Iterable[int]:
        return progress(range(n or self.settings.repeats), f"{label} step {self.step}", leave=False)

    def sweep(
        self, shifts: Sequence[float], k: int, label: str, repeats: int | None = None
    ) -> list[ShiftScore]:
        scores = self._resampler.sweep(shifts, k, self._repeats(label, repeats))
        return [
            ShiftScore(**asdict(score), method=name, shift=shift) for (name, shift), score in scores.items()
        ]

    def quantile_shifts(self, quantiles: Sequence[float]) -> tuple[float, ...]:
        return self._resampler.quantile_shifts(quantiles, self.settings.spectrum)

    def compare(self, rules: Mapping[str, Rule | None], label: str) -> dict[str, MethodScore]:
        """Each rule's score, with its median shifts and mean weights. None makes no update."""
        return {
            name: MethodScore(
                **asdict(found.score), shifts=found.shifts.tolist(), weights=found.weights.tolist()
            )
            for name, found in self._resampler.compare(rules, self._repeats(label)).items()
        }

    def time_alone(self, rule: Rule) -> Effort:
        return Effort(*self._resampler.time_alone(rule))
