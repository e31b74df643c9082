# For `snakemake --software-deployment-method conda`, in a checkout. By default, jobs use the
# environment that Snakemake runs in.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      # The workflow replaces these relative paths by those of the checkout.
      - --constraint ../../envs/requirements.txt
      - --editable ../..
