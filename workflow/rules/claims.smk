rule stated_setups:
    """Run the paper's numerical set-ups as it states them."""
    output:
        "results/diagnostics/stated_setups.nc",
    log:
        "results/logs/stated_setups.log",
    benchmark:
        "results/benchmarks/stated_setups.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 500 * attempt,
        runtime=10,
    params:
        job=plan.stated_job(),
        code=digest("study.references", "systems.l96", "systems.tbh"),
    script:
        "../../scripts/stated_setups.py"


rule verdicts:
    """Judge each claim."""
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
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        job=plan.claims_job(),
        files=evidence_for("claims"),
        code=digest("study.report"),
    script:
        "../../scripts/verdicts.py"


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
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        comparable=at_paper_scale(),
        code=digest("study.report"),
    script:
        "../../scripts/agreement.py"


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
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        files=evidence_for("fig7_comparison"),
        code=digest("study.comparison"),
    script:
        "../../scripts/comparison_table.py"


rule reference:
    """Refresh results/reference. Its files are not outputs, or a fresh clone would look finished."""
    input:
        expand(
            "results/figures/{name}.png", name=[*FIGURES, "fig7_comparison", "memory_convergence"]
        ),
        expand("results/{table}", table=["claims.csv", "claims.md", "checks.csv", "comparison.md"]),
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
        mem_mb=lambda wildcards, attempt: 700 * attempt,
        runtime=5,
    params:
        comparable=at_paper_scale(),
    script:
        "../../scripts/reference.py"
