from missingdyn.figures.comparison import summary
from missingdyn.figures.draw import save
from missingdyn.storage import read
from missingdyn.study.logs import logged

with logged(snakemake.log[0]):
    files = snakemake.params.files
    figure = summary({key: read(path, "diagnostics") for key, path in files.items()})
    save(figure, snakemake.output, {"seed": snakemake.params.seed, "from": files})
