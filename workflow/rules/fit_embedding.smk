rule fit_embedding:
    """Fit one closure at one grid point."""
    input:
        train=lambda w: [f"results/data/{run}/train.nc" for run in plan.training_runs(point_at(w))],
        checks=lambda w: drift_checks(plan.training_runs(point_at(w)), "train"),
        user_files=lambda w: as_inputs(plan.user_code(point_at(w).system)),
    output:
        model=f"results/closures/{FIT}/model.nc",
    log:
        f"results/logs/fit_embedding/{FIT}.log",
    benchmark:
        f"results/benchmarks/fit_embedding/{FIT}.tsv"
    priority: 3
    group:
        # If one job of a group fails, Snakemake throws away what the others made.
        lambda w: None if plan.is_tested_elsewhere(point_at(w).system) else "closure"
    conda:
        ENVIRONMENT
    threads: lambda w: plan.cores_for(point_at(w))
    resources:
        mem_mb=megabytes(lambda w: requests.for_fit(plan, point_at(w))),
        runtime=minutes(lambda w: requests.for_fit(plan, point_at(w))),
    params:
        settings=settings(lambda w: plan.fit_job(point_at(w))),
        code=lambda w: code(*FITTING, *(["search"] if plan.searches(point_at(w)) else [])),
    script:
        "../../scripts/fit_embedding.py"
