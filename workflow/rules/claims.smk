rule stated_setups:
    """Run the paper's numerical set-ups as it states them."""
    output:
        diagnostics="results/diagnostics/stated_setups.nc",
    log:
        "results/logs/stated_setups.log",
    benchmark:
        "results/benchmarks/stated_setups.tsv"
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(500),
        runtime=minutes(10),
    params:
        settings=settings(lambda w: plan.stated_job()),
        code=code(*SIMULATION, "study/systems/l96"),
    script:
        "../../scripts/stated_setups.py"


rule verdicts:
    """Judge each claim."""
    input:
        unpack(lambda w: evidence_for("claims")),
    output:
        claims=report(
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
        page="results/claims.md",
    log:
        "results/logs/verdicts.log",
    benchmark:
        "results/benchmarks/verdicts.tsv"
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: plan.claims_job()),
        code=code(*VERDICTS),
    script:
        "../../scripts/verdicts.py"


rule agreement:
    """Compare the verdicts with the committed ones."""
    input:
        checks="results/checks.csv",
        reference=ROOT / "results" / "reference" / "checks.csv",
    output:
        page="results/agreement.md",
    log:
        "results/logs/agreement.log",
    benchmark:
        "results/benchmarks/agreement.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"comparable": at_paper_scale()}),
        code=code(*VERDICTS),
    script:
        "../../scripts/agreement.py"


rule comparison_table:
    """Tabulate the automatic closure beside the others."""
    input:
        unpack(lambda w: evidence_for("fig7_comparison")),
    output:
        table=report(
            "results/comparison.csv",
            caption="../report/comparison.rst",
            category="Verdicts",
            labels={"table": "closures compared"},
        ),
        page="results/comparison.md",
    log:
        "results/logs/comparison_table.log",
    benchmark:
        "results/benchmarks/comparison_table.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {}),
        code=code(*VERDICTS),
    script:
        "../../scripts/comparison_table.py"


rule robustness_table:
    """Judge each claim on independent repeats of the study."""
    input:
        unpack(repeated_files),
    output:
        table=report(
            "results/robustness.csv",
            caption="../report/robustness.rst",
            category="Verdicts",
            labels={"table": "robustness"},
        ),
        page="results/robustness.md",
    log:
        "results/logs/robustness.log",
    benchmark:
        "results/benchmarks/robustness.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(1000),
        runtime=minutes(10),
    params:
        settings=settings(lambda w: plan.claims_job() | {"keys": list(evidence_for("claims"))}),
        code=code(*VERDICTS),
    script:
        "../../scripts/robustness.py"


rule reference:
    """Refresh results/reference. Its files are not outputs, or a fresh clone would look finished."""
    input:
        figures=expand("results/figures/{name}.png", name=[*DRAWN, "transfer"]),
        pages=expand("results/{name}.md", name=["claims", "comparison", "robustness", "transfer"]),
        tables=["results/claims.csv", "results/checks.csv"],
        sweep=["results/sweep/l96_gain.png", "results/sweep/l96_maps.png"],
    output:
        temp(touch("results/reference.done")),
    log:
        "results/logs/reference.log",
    benchmark:
        "results/benchmarks/reference.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(700),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"comparable": at_paper_scale() and sweeps_as_published()}),
        code={},
    script:
        "../../scripts/reference.py"


rule write_archive:
    """Put the results, the settings and the pins into one file."""
    input:
        figures=expand("results/figures/{name}.{end}", name=DRAWN, end=["pdf", "nc"]),
        tables=expand("results/{table}.{end}", table=["claims", "comparison"], end=["csv", "md"]),
        checks="results/checks.csv",
        pins=ROOT / "envs" / "requirements.txt",
    output:
        archive="results/archive.zip",
    log:
        "results/logs/archive.log",
    benchmark:
        "results/benchmarks/archive.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(500),
        runtime=minutes(5),
    params:
        settings=settings(lambda w: {"config": plan.archived(SETTINGS)}),
        code=code(*VERDICTS),
    script:
        "../../scripts/archive.py"
