rule figure:
    """Draw one figure, and keep its numbers."""
    input:
        lambda wildcards: list(evidence_for(wildcards.name).values()),
    output:
        "results/figures/{name}.pdf",
        report(
            "results/figures/{name}.png",
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{name}"},
        ),
        "results/figures/{name}.nc",
    log:
        "results/logs/figure/{name}.log",
    benchmark:
        "results/benchmarks/figure/{name}.tsv"
    wildcard_constraints:
        name="|".join([*FIGURES, "fig7_comparison", "memory_convergence"]),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        files=lambda wildcards: evidence_for(wildcards.name),
        seed=plan.config.seed,
        code=lambda wildcards: digest(*drawing_modules(wildcards.name)),
    script:
        "../../scripts/figure.py"


rule summary:
    """Climate and skill of every closure of an added system."""
    input:
        lambda wildcards: list(summary_files(wildcards).values()),
    output:
        "results/summaries/{system}.pdf",
        report(
            "results/summaries/{system}.png",
            caption="../report/summary.rst",
            category="Added systems",
            labels={"system": "{system}"},
        ),
        "results/summaries/{system}.nc",
    log:
        "results/logs/summary/{system}.log",
    benchmark:
        "results/benchmarks/summary/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        files=summary_files,
        seed=plan.config.seed,
        code=digest("figures.comparison"),
    script:
        "../../scripts/summary.py"
