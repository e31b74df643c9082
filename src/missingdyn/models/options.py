"""All the groups of options that `fit` takes. Importing them costs no numerical library."""

from missingdyn.data.options import RecordOptions
from missingdyn.equations.options import EquationOptions
from missingdyn.files.options import ReadOptions
from missingdyn.learning.settings import Settings

FIT_OPTIONS = {
    "What the record holds": RecordOptions,
    "What is open in your equations": EquationOptions,
    "What to fit": Settings,
    "For files that are ambiguous": ReadOptions,
}
