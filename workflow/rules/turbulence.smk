OCEAN_CLOSURES = ["none", "smagorinsky", "backscatter", "learnt"]


wildcard_constraints:
    grid=r"\d+",


rule turbulence_generate:
    """Run the fine ocean model."""
    output:
        "results/turbulence/fine.nc",
    log:
        "results/logs/turbulence_generate/fine.log",
    benchmark:
        "results/benchmarks/turbulence_generate/fine.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(1500),
        runtime=growing(45),
    params:
        settings=lambda wildcards: as_json(ocean_job("generate", wildcards)),
        code=ocean_code,
    shell:
        command("turbulence")


rule turbulence_fit:
    """Learn a closure for one grid, or tune a baseline's coefficients."""
    input:
        "results/turbulence/fine.nc",
    output:
        "results/turbulence/{grid}/{closure}/closure.nc",
    log:
        "results/logs/turbulence_fit/{grid}/{closure}.log",
    benchmark:
        "results/benchmarks/turbulence_fit/{grid}/{closure}.tsv"
    conda:
        ENVIRONMENT
    threads: lambda wildcards: 2 if wildcards.closure == "learnt" else 1
    resources:
        mem_mb=megabytes(4000),
        runtime=growing(30),
    params:
        settings=lambda wildcards: as_json(ocean_job("fit", wildcards)),
        code=ocean_code,
    shell:
        command("turbulence") + " --cores {threads}"


rule turbulence_run:
    """Run the coarse model freely with one closure."""
    input:
        "results/turbulence/fine.nc",
        "results/turbulence/{grid}/{closure}/closure.nc",
    output:
        "results/turbulence/{grid}/{closure}/run.nc",
    log:
        "results/logs/turbulence_run/{grid}/{closure}.log",
    benchmark:
        "results/benchmarks/turbulence_run/{grid}/{closure}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(2500),
        runtime=growing(15),
    params:
        settings=lambda wildcards: as_json(ocean_job("run", wildcards)),
        code=ocean_code,
    shell:
        command("turbulence")


rule turbulence_diagnostics:
    """Compare each run's energy and spectrum with the fine model's."""
    input:
        "results/turbulence/fine.nc",
        expand("results/turbulence/{{grid}}/{closure}/run.nc", closure=OCEAN_CLOSURES),
    output:
        "results/turbulence/{grid}/diagnostics.nc",
    log:
        "results/logs/turbulence_diagnostics/{grid}.log",
    benchmark:
        "results/benchmarks/turbulence_diagnostics/{grid}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(2500),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(ocean_job("diagnose", wildcards)),
        code=ocean_code,
    shell:
        command("turbulence")


rule turbulence_figure:
    """Draw the snapshots and the spectra."""
    input:
        "results/turbulence/{grid}/diagnostics.nc",
    output:
        "results/turbulence/{grid}/scores.csv",
        expand("results/turbulence/{{grid}}/figure.{end}", end=FORMATS),
    log:
        "results/logs/turbulence_figure/{grid}.log",
    benchmark:
        "results/benchmarks/turbulence_figure/{grid}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json({}),
        code=digest(SCRIPTS / "turbulence_figure.py"),
    shell:
        command("turbulence_figure")
