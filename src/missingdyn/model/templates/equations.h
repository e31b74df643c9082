/* A closure that missingdyn ${version} fitted. It needs C99 and libm, and nothing else.
 *
 * It completes equations in continuous time. The arrays hold, in this order:
${variables}
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_X_SIZE ${x_size}
#define ${NAME}_U_SIZE ${u_size}
#define ${NAME}_Y_SIZE ${y_size}
#define ${NAME}_PARAMETER_SIZE ${parameters_size}

/* The parameters that were estimated, for your drift. */
void ${name}_parameters(double *parameters);

/* The unknown terms y. Call it at every stage of your solver, and give y to your drift. */
void ${name}_unknown(double t, const double *x, const double *u, double *y);

#ifdef __cplusplus
}
#endif
#endif
