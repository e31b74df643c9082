rule generate_data:
    """Simulate the full model, or read a user's files."""
    output:
        f"results/data/{RUN}/{{role}}.nc",
    log:
        f"results/logs/generate_data/{RUN}/{{role}}.log",
    benchmark:
        f"results/benchmarks/generate_data/{RUN}/{{role}}.tsv"
    priority: priority_of("generate_data")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(sizes.for_data, at_role),
        runtime=minutes(sizes.for_data, at_role),
    params:
        settings=lambda wildcards: as_json(plan.data_job(*at_role(wildcards))),
        code=lambda wildcards: code("generate_data", wildcards),
    shell:
        command("generate_data")
