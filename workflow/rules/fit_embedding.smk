rule fit_embedding:
    """Fit one closure at one grid point."""
    input:
        train=lambda wildcards: [
            f"results/data/{run}/train.nc" for run in plan.training_runs(point_at(wildcards))
        ],
    output:
        f"results/closures/{FIT}/model.nc",
    log:
        f"results/logs/fit_embedding/{FIT}.log",
    benchmark:
        f"results/benchmarks/fit_embedding/{FIT}.tsv"
    priority: priority_of("fit_embedding")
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
