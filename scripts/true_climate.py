from missingdyn.study.diagnostics import diagnose_truth
from missingdyn.study.provenance import this_job

with this_job() as job:
    if "source" in job.settings["data"]:
        from missingdyn.study.user_data import climate_runs
    else:
        from missingdyn.study.generate_data import climate_runs

    values, layout, _ = climate_runs(job.settings["data"])
    diagnose_truth(job.settings, values, layout, *job.outputs)
