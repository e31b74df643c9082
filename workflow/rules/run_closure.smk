rule run_closure:
    """Forecast the test record, and run freely."""
    input:
        model=f"results/closures/{FIT}/model.nc",
        test=lambda w: f"results/data/{point_at(w).tested_run}/test.nc",
        checks=lambda w: drift_checks([point_at(w).tested_run], "test"),
        user_files=lambda w: as_inputs(plan.user_code(point_at(w).system)),
    output:
        forecasts=f"results/runs/{POINT}/forecasts.nc",
        free=f"results/runs/{POINT}/free.nc",
    log:
        f"results/logs/run_closure/{POINT}.log",
    benchmark:
        f"results/benchmarks/run_closure/{POINT}.tsv"
    priority: 2
    group:
        "closure"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_run(plan, point_at(w))),
        runtime=minutes(lambda w: requests.for_run(plan, point_at(w))),
    params:
        settings=settings(lambda w: plan.run_job(point_at(w))),
        code=code("study/run_closure"),
    script:
        "../../scripts/run_closure.py"
