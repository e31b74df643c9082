usage:
  mandatory-flags:
    desc: Install the package missingdyn beside Snakemake first, since the rules import it.
    flags: ""
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
