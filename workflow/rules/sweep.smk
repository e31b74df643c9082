rule gather_sweep:
    """One dataset of skill and climate error over a system's grid."""
    input:
        unpack(sweep_files),
    output:
        sweep="results/sweep/{system}.nc",
    log:
        "results/logs/gather_sweep/{system}.log",
    benchmark:
        "results/benchmarks/gather_sweep/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_sweep(plan, w.system)),
        runtime=minutes(lambda w: requests.for_sweep(plan, w.system)),
    params:
        settings=settings(lambda w: plan.sweep_job(w.system)),
        code=code("study/evidence", "study/sweep"),
    script:
        "../../scripts/gather_sweep.py"


rule sweep_figures:
    """Draw what memory gains, and maps of every point."""
    input:
        sweep="results/sweep/{system}.nc",
    output:
        gain_pdf="results/sweep/{system}_gain.pdf",
        gain_png=report(
            "results/sweep/{system}_gain.png",
            caption="../report/gain.rst",
            category="Sweeps",
            labels={"system": "{system}", "figure": "gain"},
        ),
        maps_pdf="results/sweep/{system}_maps.pdf",
        maps_png=report(
            "results/sweep/{system}_maps.png",
            caption="../report/maps.rst",
            category="Sweeps",
            labels={"system": "{system}", "figure": "maps"},
        ),
    log:
        "results/logs/sweep_figures/{system}.log",
    benchmark:
        "results/benchmarks/sweep_figures/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {}),
        code=code(*DRAWING, "study/sweep_figures"),
    script:
        "../../scripts/sweep_figures.py"


rule transfer_table:
    """Tabulate and draw how closures fare at other values than they were fitted to."""
    input:
        unpack(transfer_files),
    output:
        table="results/transfer.csv",
        page="results/transfer.md",
        pdf="results/figures/transfer.pdf",
        png=report(
            "results/figures/transfer.png",
            caption="../report/transfer.rst",
            category="Sweeps",
            labels={"system": "transfer", "figure": "errors"},
        ),
        numbers="results/figures/transfer.nc",
    log:
        "results/logs/transfer.log",
    benchmark:
        "results/benchmarks/transfer.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: plan.transfer_job()),
        code=code(*DRAWING, "study/transfer"),
    script:
        "../../scripts/transfer.py"
