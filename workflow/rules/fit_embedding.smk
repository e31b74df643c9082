rule fit_embedding:
    """Fit one closure at one grid point."""
    input:
        train=f"results/data/{RUN}/train.nc",
    output:
        f"results/closures/{POINT}/model.nc",
    log:
        f"results/logs/fit_embedding/{POINT}.log",
    benchmark:
        f"results/benchmarks/fit_embedding/{POINT}.tsv"
    priority: PRIORITIES["fit_embedding"]
    conda:
        ENVIRONMENT
    threads: lambda wildcards: plan.cores_for(point_at(wildcards))
    resources:
        mem_mb=memory(sizes.for_fit, at_point),
        runtime=minutes(sizes.for_fit, at_point),
    params:
        settings=lambda wildcards: as_json(plan.fit_job(point_at(wildcards))),
        code=lambda wildcards: code("fit_embedding", wildcards),
    shell:
        command("fit_embedding") + " --cores {threads}"
