"""Score a model beside persistence, climatology and the closure without memory."""

from argparse import ArgumentParser, Namespace
from math import ceil
from pathlib import Path
from typing import Any

from missingdyn.cli import arguments
from missingdyn.support import outputs
from missingdyn.support.errors import FunctionError, InputError

_FIGURES = ("run", "skill", "uncertainty")
_IS_OUR_TABLE = outputs.begins_with("variable,forecaster,lead,|(series,)?variable,rmse,nse,")
_DENSITIES = 4  # that are drawn
_DENSITY_SPAN = 400  # the last samples, from which they are picked


def add_verify_arguments(parser: ArgumentParser) -> None:
    arguments.add_run(
        parser,
        "9, or up to 100 in one long run",
        "DIR",
        "the folder for the scores and figures",
        several=True,
    )


def run_verify(options: Namespace) -> None:
    """Score a model beside persistence, climatology and the closure without memory.

    Example: missingdyn verify model.nc later.csv --steps 50 -o scores
    """
    from missingdyn import api
    from missingdyn.models.later_data import history_datasets
    from missingdyn.models.model import whole_content_of
    from missingdyn.scoring import plots
    from missingdyn.support import storage

    model = api.load(options.model)
    folder = Path(options.output)
    inputs = [options.model, *options.data, options.dynamics]
    is_our_scores = storage.holds("verification")
    arguments.check_output(folder / "scores.nc", is_our_scores, inputs)
    arguments.check_output(folder / "scores.csv", _IS_OUR_TABLE, inputs)
    data = history_datasets(
        whole_content_of(model).data, options.data, arguments.reading_of(options)
    )
    settings = arguments.given(options, "members", "seed", "dynamics")
    scores = api.verify(model, data, options.steps, **settings)
    if options.steps is None:
        figures = {"run": plots.long_run(scores)}
        table = shown = (
            scores[["rmse", "nse", "kge", "coverage"]].reset_coords(drop=True).to_dataframe()
        )
        heading = f"In one run of {scores.sizes['time']:,} steps:"
        verdict = ""
        if scores.attrs["diverged"]:
            verdict = f"{scores.attrs['diverged']} runs diverged."
    else:
        densities = _densities(model, data[-1], options.dynamics)
        figures = {
            "skill": plots.skill(scores),
            "uncertainty": plots.uncertainty(scores, densities),
        }
        flat = scores.drop_dims(["rank", "series"], errors="ignore").drop_vars("variable_units")
        table = flat.to_dataframe(["variable", "forecaster", "lead"])
        shown = table.xs(options.steps, level="lead")[["rmse", "correlation", "crps"]]
        heading = f"At lead {options.steps}, over {scores.attrs['starts']} starts:"
        verdict = scores.attrs["spread"]
    _write(folder, scores, table.reset_index(), figures, vars(options))
    lines = heading, shown.to_string(float_format="{:.3g}".format, na_rep="-"), verdict
    print("\n".join(filter(None, lines)))
    print(f"Wrote scores and figures to {folder}.")


def _write(
    folder: Path, scores: Any, table: Any, figures: dict[str, Any], provenance: dict[str, Any]
) -> None:
    """The scores and their figures, in place of all that an earlier run left."""
    from missingdyn.scoring import draw
    from missingdyn.support import storage
    from missingdyn.support.tables import write_csv

    with outputs.all_or_nothing():
        storage.write(scores, folder / "scores.nc", "verification", provenance)
        write_csv(table, folder / "scores.csv", labels=["series"], is_ours=_IS_OUR_TABLE)
        for name in _FIGURES:
            paths = [folder / f"{name}.png", folder / f"{name}.pdf"]
            if name in figures:
                draw.save(figures[name], paths, {})
            else:
                for path in paths:
                    outputs.remove(path, draw.is_our_picture)


def _densities(model: Any, data: Any, dynamics: str | None) -> Any:
    """p(y | z) for the first missing term, at a few times near the end of the data."""
    from missingdyn import api
    from missingdyn.files.trajectories import rows_of_each
    from missingdyn.models.model import content_of, continuous_of

    if continuous_of(model):
        return None
    layout = content_of(model).layout
    needed = model.history + _DENSITY_SPAN // layout.sites + _DENSITIES
    tail = data.isel(time=rows_of_each(data)[-1][-needed:])
    try:
        density = api.density(model, tail, y=layout.channel_names[layout.nx], dynamics=dynamics)
    except FunctionError:
        raise
    except InputError:  # a model of the study has no law, and the tail may be all gaps
        return None
    density = density[:, 0] if density.ndim > 2 else density
    if len(density):
        return density[:: ceil(len(density) / _DENSITIES)]
    return None
