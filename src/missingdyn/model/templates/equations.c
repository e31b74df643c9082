/* A closure that missingdyn ${version} fitted; see ${name}.h.
 *
 * In each term, z holds the variables that it reads.
 */
#include "${name}.h"

#include <math.h>

#include "${name}_tables.h"
${functions}
void ${name}_parameters(double *parameters) {
    static const double fitted[] = {${constants}}; /* the last only keeps it from being empty */
    for (int i = 0; i < ${NAME}_PARAMETER_SIZE; i++) parameters[i] = fitted[i];
}

void ${name}_unknown(double t, const double *x, const double *u, double *y) ${statements}
