rule diagnostics:
    """Score one closure's forecasts and climate."""
    input:
        forecasts=f"results/runs/{POINT}/forecasts.nc",
        free=f"results/runs/{POINT}/free.nc",
        truth=lambda w: diagnostics_of(point_at(w).tested_run),
    output:
        diagnostics=f"results/diagnostics/{POINT}/diagnostics.nc",
    log:
        f"results/logs/diagnostics/{POINT}.log",
    benchmark:
        f"results/benchmarks/diagnostics/{POINT}.tsv"
    priority: 1
    group:
        "closure"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_diagnostics(plan, point_at(w))),
        runtime=minutes(lambda w: requests.for_diagnostics(plan, point_at(w))),
    params:
        settings=settings(lambda w: plan.diagnostics_job(point_at(w))),
        code=code(*SCORES, "study/diagnostics"),
    script:
        "../../scripts/diagnostics.py"


rule true_climate:
    """The statistics of the full model, replicate by replicate."""
    input:
        user_files=sources_of,
    output:
        diagnostics=f"results/diagnostics/{RUN}/truth.nc",
    log:
        f"results/logs/true_climate/{RUN}.log",
    benchmark:
        f"results/benchmarks/true_climate/{RUN}.tsv"
    priority: 3
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_diagnostics(plan, run_at(w))),
        runtime=minutes(lambda w: requests.for_diagnostics(plan, run_at(w))),
    params:
        settings=settings(lambda w: plan.diagnostics_job(run_at(w))),
        code=lambda w: simulation_code(w, "scores/climate", "scores/intervals", "study/diagnostics"),
    script:
        "../../scripts/true_climate.py"


rule exact_linear:
    """What the linear model's covariances say exactly."""
    output:
        diagnostics="results/diagnostics/linear/eps={eps}/exact.nc",
    log:
        "results/logs/exact_linear/eps={eps}.log",
    benchmark:
        "results/benchmarks/exact_linear/eps={eps}.tsv"
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: plan.exact_job(float(w.eps))),
        code=code(*SIMULATION, "study/systems/linear"),
    script:
        "../../scripts/exact_linear.py"
