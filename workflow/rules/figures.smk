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
        name="|".join(DRAWN),
    priority: PAPER_PRIORITY
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(
            {"name": wildcards.name} | keyed(evidence_for(wildcards.name))
        ),
        code=digest(SCRIPTS / "figure.py"),
    shell:
        command("figure")


for figure_name in DRAWN:

    rule:
        name:
            figure_name
        input:
            f"results/figures/{figure_name}.pdf",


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
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(keyed(summary_files(wildcards))),
        code=digest(SCRIPTS / "summary.py"),
    shell:
        command("summary")
