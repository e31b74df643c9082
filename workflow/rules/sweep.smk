rule gather_sweep:
    """One dataset of skill and climate error over a system's grid."""
    input:
        points=lambda wildcards: [diagnostics_of(p) for p in plan.sweep_points(wildcards.system)],
        truths=lambda wildcards: [
            diagnostics_of(p.tested_run) for p in plan.sweep_points(wildcards.system)
        ],
    output:
        "results/sweep/{system}.nc",
    log:
        "results/logs/gather_sweep/{system}.log",
    benchmark:
        "results/benchmarks/gather_sweep/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=lambda wildcards, attempt: attempt
        * (3 + len(plan.sweep_points(wildcards.system)) // 200),
    params:
        settings=lambda wildcards: as_json(plan.sweep_job(wildcards.system)),
        code=digest(SCRIPTS / "gather_sweep.py"),
    shell:
        command("gather_sweep", with_inputs=False)


rule sweep_maps:
    """Draw a sweep's skill maps."""
    input:
        "results/sweep/{system}.nc",
    output:
        "results/sweep/{system}_maps.pdf",
        report(
            "results/sweep/{system}_maps.png",
            caption="../report/sweep.rst",
            category="Sweeps",
            labels={"system": "{system}"},
        ),
    log:
        "results/logs/sweep_maps/{system}.log",
    benchmark:
        "results/benchmarks/sweep_maps/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json({}),
        code=digest(SCRIPTS / "sweep_maps.py"),
    shell:
        command("sweep_maps")


rule transfer_table:
    """Tabulate and draw how closures fare at other values than they were fitted to."""
    input:
        lambda wildcards: list(transfer_files(wildcards).values()),
    output:
        "results/transfer.csv",
        "results/transfer.md",
        "results/figures/transfer.pdf",
        report(
            "results/figures/transfer.png",
            caption="../report/transfer.rst",
            category="Sweeps",
            labels={"system": "transfer"},
        ),
        "results/figures/transfer.nc",
    log:
        "results/logs/transfer.log",
    benchmark:
        "results/benchmarks/transfer.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(plan.transfer_job() | keyed(transfer_files(wildcards))),
        code=digest(SCRIPTS / "transfer.py"),
    shell:
        command("transfer")
