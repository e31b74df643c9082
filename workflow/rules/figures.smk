rule figure:
    """Draw one figure, and keep its numbers."""
    input:
        unpack(lambda w: evidence_for(w.name)),
    output:
        pdf="results/figures/{name}.pdf",
        png=report(
            "results/figures/{name}.png",
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{name}"},
        ),
        numbers="results/figures/{name}.nc",
    log:
        "results/logs/figure/{name}.log",
    benchmark:
        "results/benchmarks/figure/{name}.tsv"
    wildcard_constraints:
        name="|".join(DRAWN),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"name": w.name}),
        code=code(*DRAWING, "study/claims"),
    script:
        "../../scripts/figure.py"


rule summary:
    """Climate and skill of every closure and variable of an added system."""
    input:
        unpack(summary_files),
    output:
        pdf="results/summaries/{system}.pdf",
        png=report(
            "results/summaries/{system}.png",
            caption="../report/summary.rst",
            category="Added systems",
            labels={"system": "{system}"},
        ),
        numbers="results/summaries/{system}.nc",
        table="results/summaries/{system}.csv",
    log:
        "results/logs/summary/{system}.log",
    benchmark:
        "results/benchmarks/summary/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"score_lead": plan.system(w.system).score_lead}),
        code=code(*DRAWING, "study/summary"),
    script:
        "../../scripts/summary.py"
