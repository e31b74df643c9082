rule complete_equations:
    """Fit what is open in a user's equations, and score them on the runs that were held out."""
    output:
        model="results/equations/{system}/model.nc",
        summary="results/equations/{system}/summary.txt",
        scores="results/equations/{system}/scores.nc",
        figure=report(
            "results/equations/{system}/fit.png",
            caption="../report/equations.rst",
            category="Added systems",
            labels={"system": "{system}"},
        ),
    log:
        "results/logs/complete_equations/{system}.log",
    benchmark:
        "results/benchmarks/complete_equations/{system}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(1500),
        runtime=growing(20),
    params:
        settings=lambda wildcards: as_json(plan.equations_job(wildcards.system)),
        code=digest(SCRIPTS / "complete_equations.py"),
    shell:
        command("complete_equations", with_inputs=False)
