OCEAN_CLOSURES = ["none", "smagorinsky", "backscatter", "learnt"]


wildcard_constraints:
    grid=r"\d+",


rule turbulence_generate:
    """Run the fine ocean model."""
    output:
        fine="results/turbulence/fine.nc",
    log:
        "results/logs/turbulence_generate/fine.log",
    benchmark:
        "results/benchmarks/turbulence_generate/fine.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(1500),
        runtime=minutes(45),
    params:
        settings=settings(lambda w: plan.ocean_job()),
        code=code("study/ocean"),
    script:
        "../../scripts/turbulence_generate.py"


rule turbulence_fit:
    """Learn a closure for one grid, or tune a baseline's coefficients."""
    input:
        fine="results/turbulence/fine.nc",
    output:
        closure="results/turbulence/{grid}/{closure}/closure.nc",
    log:
        "results/logs/turbulence_fit/{grid}/{closure}.log",
    benchmark:
        "results/benchmarks/turbulence_fit/{grid}/{closure}.tsv"
    conda:
        ENVIRONMENT
    threads: lambda w: 2 if w.closure == "learnt" else 1
    resources:
        mem_mb=megabytes(4000),
        runtime=minutes(30),
    params:
        settings=settings(
            lambda w: {"grid": int(w.grid), "closure": w.closure} | plan.ocean_fit_job(w.closure)
        ),
        code=lambda w: code(*LIBRARY) if w.closure == "learnt" else {},
    script:
        "../../scripts/turbulence_fit.py"


rule turbulence_run:
    """Run the coarse model freely with one closure."""
    input:
        fine="results/turbulence/fine.nc",
        closure="results/turbulence/{grid}/{closure}/closure.nc",
    output:
        run="results/turbulence/{grid}/{closure}/run.nc",
    log:
        "results/logs/turbulence_run/{grid}/{closure}.log",
    benchmark:
        "results/benchmarks/turbulence_run/{grid}/{closure}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(2500),
        runtime=minutes(15),
    params:
        settings=settings(
            lambda w: {
                "grid": int(w.grid),
                "closure": w.closure,
                "years": plan.config.turbulence.run_years,
            }
        ),
        code={},
    script:
        "../../scripts/turbulence_run.py"


rule turbulence_diagnostics:
    """Compare each run's energy and spectrum with the fine model's."""
    input:
        fine="results/turbulence/fine.nc",
        runs=expand("results/turbulence/{{grid}}/{closure}/run.nc", closure=OCEAN_CLOSURES),
    output:
        scores="results/turbulence/{grid}/diagnostics.nc",
    log:
        "results/logs/turbulence_diagnostics/{grid}.log",
    benchmark:
        "results/benchmarks/turbulence_diagnostics/{grid}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(2500),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"grid": int(w.grid), "closures": OCEAN_CLOSURES}),
        code={},
    script:
        "../../scripts/turbulence_diagnostics.py"


rule turbulence_figure:
    """Draw the snapshots and the spectra."""
    input:
        scores="results/turbulence/{grid}/diagnostics.nc",
    output:
        table="results/turbulence/{grid}/scores.csv",
        figure=expand("results/turbulence/{{grid}}/figure.{end}", end=FORMATS),
    log:
        "results/logs/turbulence_figure/{grid}.log",
    benchmark:
        "results/benchmarks/turbulence_figure/{grid}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {}),
        code=code("scores/draw"),
    script:
        "../../scripts/turbulence_figure.py"
