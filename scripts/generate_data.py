from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    if "source" in snakemake.params.job:
        from missingdyn.study.own_data import import_data as generate_data
    else:
        from missingdyn.study.generate import generate_data

    generate_data(snakemake.params.job, snakemake.output[0])
