# The workflow is in workflow/Snakefile. This file lets `snakemake` find it from the top.


include: "workflow/Snakefile"


rule default:
    input:
        default_files,
