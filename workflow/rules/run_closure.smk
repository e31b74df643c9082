rule run_closure:
    """Forecast the test record, and run freely."""
    input:
        model=f"results/closures/{FIT}/model.nc",
        test=lambda wildcards: f"results/data/{point_at(wildcards).tested_run}/test.nc",
    output:
        forecasts=f"results/runs/{POINT}/forecasts.nc",
        free=f"results/runs/{POINT}/free.nc",
    log:
        f"results/logs/run_closure/{POINT}.log",
    benchmark:
        f"results/benchmarks/run_closure/{POINT}.tsv"
    priority: priority_of("run_closure")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(sizes.for_run, at_point),
        runtime=minutes(sizes.for_run, at_point),
    params:
        settings=lambda wildcards: as_json(plan.run_job(point_at(wildcards))),
        code=lambda wildcards: code("run_closure", wildcards),
    shell:
        command("run_closure")
