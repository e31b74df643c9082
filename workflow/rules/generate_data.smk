rule generate_data:
    """Simulate the full model, or read a user's files."""
    input:
        user_files=sources_of,
    output:
        record=f"results/data/{RUN}/{{role}}.nc",
    log:
        f"results/logs/generate_data/{RUN}/{{role}}.log",
    benchmark:
        f"results/benchmarks/generate_data/{RUN}/{{role}}.tsv"
    priority: 4  # the earlier stages go first, so that short jobs are left to fill the cores
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_data(plan, run_at(w), w.role)),
        runtime=minutes(lambda w: requests.for_data(plan, run_at(w), w.role)),
    params:
        settings=settings(lambda w: plan.data_job(run_at(w), w.role)),
        code=lambda w: simulation_code(w),
    script:
        "../../scripts/generate_data.py"


rule check_drift:
    """Hold a user's drift against a record from their simulator."""
    input:
        record=f"results/data/{RUN}/{{role}}.nc",
    output:
        report=f"results/data/{RUN}/{{role}}_drift.txt",
    log:
        f"results/logs/check_drift/{RUN}/{{role}}.log",
    benchmark:
        f"results/benchmarks/check_drift/{RUN}/{{role}}.tsv"
    priority: 4
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes(lambda w: requests.for_data(plan, run_at(w), w.role)),
        runtime=minutes(lambda w: requests.for_data(plan, run_at(w), w.role)),
    params:
        settings=settings(lambda w: {"system": plan.system_job(run_at(w))}),
        code=code("study/check_drift"),
    script:
        "../../scripts/check_drift.py"
