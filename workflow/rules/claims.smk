rule stated_setups:
    """Run the paper's numerical set-ups as it states them."""
    output:
        "results/diagnostics/stated_setups.nc",
    log:
        "results/logs/stated_setups.log",
    benchmark:
        "results/benchmarks/stated_setups.tsv"
    priority: 10  # as the other jobs that only the verdicts need
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(500),
        runtime=growing(10),
    params:
        settings=lambda wildcards: as_json(plan.stated_job()),
        code=digest(SCRIPTS / "stated_setups.py", "study.systems.l96"),
    shell:
        command("stated_setups")


rule verdicts:
    """CrossValidator each claim."""
    input:
        list(evidence_for("claims").values()),
    output:
        csv=report(
            "results/claims.csv",
            caption="../report/claims.rst",
            category="Verdicts",
            labels={"table": "claims"},
        ),
        checks=report(
            "results/checks.csv",
            caption="../report/checks.rst",
            category="Verdicts",
            labels={"table": "every check"},
        ),
        markdown="results/claims.md",
    log:
        "results/logs/verdicts.log",
    benchmark:
        "results/benchmarks/verdicts.tsv"
    priority: PAPER_PRIORITY
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(plan.claims_job() | keyed(evidence_for("claims"))),
        code=digest(SCRIPTS / "verdicts.py"),
    shell:
        command("verdicts")


rule agreement:
    """Compare the verdicts with the committed ones."""
    input:
        checks="results/checks.csv",
        reference=REFERENCE / "checks.csv",
    output:
        "results/agreement.md",
    log:
        "results/logs/agreement.log",
    benchmark:
        "results/benchmarks/agreement.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json({"comparable": at_paper_scale()}),
        code=digest(SCRIPTS / "agreement.py"),
    shell:
        command("agreement")


rule comparison_table:
    """Tabulate the automatic closure beside the others."""
    input:
        list(evidence_for("fig7_comparison").values()),
    output:
        csv=report(
            "results/comparison.csv",
            caption="../report/comparison.rst",
            category="Verdicts",
            labels={"table": "closures compared"},
        ),
        markdown="results/comparison.md",
    log:
        "results/logs/comparison_table.log",
    benchmark:
        "results/benchmarks/comparison_table.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json(keyed(evidence_for("fig7_comparison"))),
        code=digest(SCRIPTS / "comparison_table.py"),
    shell:
        command("comparison_table")


rule robustness_table:
    """CrossValidator each claim on independent repeats of the study."""
    input:
        [file for files in repeated_evidence() for file in files.values()],
    output:
        csv=report(
            "results/robustness.csv",
            caption="../report/robustness.rst",
            category="Verdicts",
            labels={"table": "robustness"},
        ),
        markdown="results/robustness.md",
    log:
        "results/logs/robustness.log",
    benchmark:
        "results/benchmarks/robustness.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(10),
    params:
        settings=lambda wildcards: as_json(plan.claims_job() | keyed(evidence_for("claims"))),
        code=digest(SCRIPTS / "robustness.py"),
    shell:
        command("robustness")


rule reference:
    """Refresh results/reference. Its files are not outputs, or a fresh clone would look finished."""
    input:
        expand("results/figures/{name}.png", name=DRAWN),
        expand("results/{table}", table=["claims.csv", "claims.md", "checks.csv", "comparison.md"]),
        expand("results/{file}", file=["robustness.md", "transfer.md", "figures/transfer.png"]),
    output:
        temp("results/reference.done"),
    log:
        "results/logs/reference.log",
    benchmark:
        "results/benchmarks/reference.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json({"comparable": at_paper_scale()}),
        code=digest(SCRIPTS / "reference.py"),
    shell:
        command("reference")


rule write_archive:
    """Put the results, the settings and the pins into one file."""
    input:
        expand("results/figures/{name}.{end}", name=DRAWN, end=["pdf", "nc"]),
        expand("results/{table}.{end}", table=["claims", "comparison"], end=["csv", "md"]),
        "results/checks.csv",
        ROOT / "envs" / "requirements.txt",
    output:
        "results/archive.zip",
    log:
        "results/logs/archive.log",
    benchmark:
        "results/benchmarks/archive.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(500),
        runtime=growing(5),
    params:
        settings=lambda wildcards: as_json({"config": SETTINGS}),
        code=digest(SCRIPTS / "archive.py"),
    shell:
        command("archive")
