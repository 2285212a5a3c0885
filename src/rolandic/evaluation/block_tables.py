"""One block of a unit, from its fits to its rows of the run's tables."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import with_adaptation
from rolandic.evaluation.blocks import Block
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.evaluation.commands.tables import fold_rules, with_commands
from rolandic.evaluation.learning_curve import learning_curve
from rolandic.evaluation.scoring import Pipeline, TestedFold, cross_validate
from rolandic.evaluation.tables import Tables, score_tables, session_tables
from rolandic.evaluation.unit import ADAPTED, Unit

# Saves a fold's model, and says where.
SaveFold = Callable[[Trials, TestedFold, CommandRule | None], str]


def block_tables(
    unit: Unit, block: Block, pipeline: Pipeline, metric: str, save_fold: SaveFold | None
) -> Iterator[Tables]:
    scored = cross_validate(block, pipeline)
    pipeline = replace(pipeline, logs=None)
    template = pipeline.build(block.trials.layout)
    rules = fold_rules(scored, unit.loader, pipeline, unit.protocol.n_folds)
    sizes = unit.protocol.calibration_trials
    if sizes:
        curve = learning_curve(block, pipeline, sizes, metric)
        yield {"learning_curve": curve}
        if skipped := sorted(set(sizes) - set(curve["calibration_trials"])):
            note = (
                f"{unit.model}: protocol.calibration_trials={skipped} has no effect, since the "
                "model needs more trials or a fold has no more."
            )
            yield {"notes": pd.DataFrame({"note": [note]})}
    step = next((rule.window / 2 for rule in rules.values()), None)  # between labelled windows
    adapted = with_adaptation(scored, step) if unit.protocol.adapt and not unit.searching else None
    for session, folds in scored.by_session().items():
        tables = session_tables(scored, folds, metric, template)
        if rule := rules.get(folds[0].number):
            tables = with_commands(tables, scored.trials, folds[0], unit.loader, rule)
        if adapted:
            own = score_tables(adapted, adapted.by_session()[session], metric)
            if rule:
                own = with_commands(own, scored.trials, folds[0], unit.loader, rule, adapt=True)
            tables |= {f"{ADAPTED}:{name}": table for name, table in own.items()}
        tables["results"]["kind"] = template.kind
        notes = [f"{unit.model}: {note}" for fold in folds for note in fold.fit.decoder.notes]
        tables["notes"] = pd.DataFrame({"note": [*scored.trials.notes, *notes]})
        if save_fold:
            saved = [save_fold(scored.seen_by(one)[0], one, rule) for one in folds]
            tables["folds"]["model_folder"] = saved
        if sizes:
            whole = tables["results"][["samples", "score"]]
            tables["learning_curve"] = whole.rename(columns={"samples": "calibration_trials"})
        for table in tables.values():
            if "session" not in table:
                table.insert(0, "session", session)
        yield tables
