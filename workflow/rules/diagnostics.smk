rule diagnostics:
    """Score one closure's forecasts and climate."""
    input:
        forecasts=f"results/runs/{POINT}/forecasts.nc",
        free=f"results/runs/{POINT}/free.nc",
        truth=lambda wildcards: diagnostics_of(point_at(wildcards).tested_run),
    output:
        f"results/diagnostics/{POINT}/diagnostics.nc",
    log:
        f"results/logs/diagnostics/{POINT}.log",
    benchmark:
        f"results/benchmarks/diagnostics/{POINT}.tsv"
    priority: priority_of("diagnostics")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(sizes.for_diagnostics, at_point),
        runtime=minutes(sizes.for_diagnostics, at_point),
    params:
        settings=lambda wildcards: as_json(plan.diagnostics_job(point_at(wildcards))),
        code=digest(SCRIPTS / "diagnostics.py"),
    shell:
        command("diagnostics")


rule true_climate:
    """The statistics of the full model, replicate by replicate."""
    output:
        f"results/diagnostics/{RUN}/truth.nc",
    log:
        f"results/logs/true_climate/{RUN}.log",
    benchmark:
        f"results/benchmarks/true_climate/{RUN}.tsv"
    priority: priority_of("true_climate")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(sizes.for_diagnostics, at_run),
        runtime=minutes(sizes.for_diagnostics, at_run),
    params:
        settings=lambda wildcards: as_json(plan.diagnostics_job(run_at(wildcards))),
        code=lambda wildcards: code("true_climate", wildcards),
    shell:
        command("true_climate")


rule exact_linear:
    """What the linear model's covariances say exactly."""
    output:
        "results/diagnostics/linear/eps={eps}/exact.nc",
    log:
        "results/logs/exact_linear/eps={eps}.log",
    benchmark:
        "results/benchmarks/exact_linear/eps={eps}.tsv"
    priority: PAPER_PRIORITY
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(plan.exact_job(float(wildcards.eps))),
        code=digest(SCRIPTS / "exact_linear.py", "study.systems.linear"),
    shell:
        command("exact_linear")
