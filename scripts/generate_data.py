from missingdyn.study.provenance import this_job

with this_job() as job:
    if "source" in job.settings:
        from missingdyn.study.user_data import import_data as generate_data
    else:
        from missingdyn.study.generate_data import generate_data

    generate_data(job.settings, *job.outputs)
