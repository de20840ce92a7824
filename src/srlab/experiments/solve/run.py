from dataclasses import replace

from srlab.config.schema import MINUTES, Config
from srlab.config.stored import essence
from srlab.experiments.solve.choices import continued, first_plan
from srlab.experiments.solve.settings import PLAN, Plan, questions
from srlab.stages.context import Context, Done
from srlab.stages.levels import ladder
from srlab.stages.observe import observed
from srlab.stages.plan import training_peak
from srlab.stages.results import TRAIN, Record
from srlab.stages.train import train, training_identity
from srlab.store.formats import fingerprint
from srlab.store.run import Run

peak = training_peak
_QUESTION = "srlab.question"  # the tag of every plan for one state, whatever its minutes


def run(context: Context) -> list[Record]:
    own, *others = questions(context.config)
    minutes, records = (context.config.minutes or MINUTES) / (1 + len(others)), []
    context = replace(context, checking_seconds=context.checking_seconds / (1 + len(others)))
    for state, question in zip(["", *(gap.name for gap in own.gaps)], [own, *others], strict=True):
        plan = _planned(context, question, minutes, ", ".join(filter(None, [state, context.label])))
        config = replace(
            plan.result.applied(question), evaluation=plan.result.evaluation(question.evaluation)
        )
        training, found = ladder(context, config, state)
        records += [
            *found,
            *observed(context, training),
            plan.record("plan", state=state, train=training.run_id),
        ]
        while plan.result.before:  # so that `srlab gc` keeps them
            plan = Done(plan.result.before, context.result(PLAN, plan.result.before))
            records.append(plan.record("earlier"))
    return sorted(records, key=lambda record: record.role != "train")


def _planned(context: Context, question: Config, minutes: float, name: str) -> Done[Plan]:
    """It goes on from the longest plan for the same state that had fewer minutes."""
    identity = training_identity(replace(question, sector=None))
    asked = {key: identity[key] for key in ("system", "seed", "precision")} | {
        "target": essence(question.target)
    }
    mark, store = fingerprint([asked, PLAN.revision]), context.store

    def compute(run: Run) -> Plan:
        store.log(run.id, tags={_QUESTION: mark})
        plans = {
            each.id: context.result(PLAN, each.id)
            for each in store.tagged(_QUESTION, mark)
            if each.finished and not each.deleted
        }
        shorter = [each for each in plans if plans[each].minutes < minutes]
        # An excited state's lower levels would have to go on too.
        if shorter and not question.target.is_excited:
            before = max(shorter, key=lambda each: plans[each].minutes)
            start = train(context, plans[before].applied(question), f"{name}: training", may_diverge=True)
            if not start.failure:
                return replace(continued(plans[before], start, question, minutes), before=before)
        return first_plan(replace(context, parent=run.id), question, minutes)

    return context.stage(PLAN, f"{name}: plan", asked | {"minutes": minutes}, compute, inner=[TRAIN])
