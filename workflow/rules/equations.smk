rule complete_equations:
    """Fit what is open in a user's equations, and score them on the runs that were held out."""
    input:
        user_files=equation_files,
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
        runtime=minutes(20),
    params:
        settings=settings(lambda w: plan.equations_job(w.system)),
        code=code(*LIBRARY, "study/user_data"),
    script:
        "../../scripts/complete_equations.py"
