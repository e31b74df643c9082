/* A closure that missingdyn ${version} fitted. It needs C99 and libm, and nothing else.
 *
 * Each array holds these variables one after another, each flattened in C order:
${variables}
 *
 * Call ${name}_start, then ${name}_remember for each of the last
 * ${NAME}_PAST samples before the start, oldest first. After that, call
 * ${name}_term once a step. With no past, x is taken to have been steady.${advice}
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_DT ${dt}
#define ${NAME}_X_SIZE ${x_size}
#define ${NAME}_Y_SIZE ${y_size}
#define ${NAME}_U_SIZE ${u_size}
#define ${NAME}_PAST ${past}
#define ${NAME}_NOISE_SIZE ${noise_size}

/* All that changes in a run. A copy of it is a restart, and each member has its own.
 * On a large grid it is large, so keep it off the stack. */
typedef struct {
    double values[${state_size}];
} ${name}_state;

/* Begin a run. If `noisy` is 0, the term is the conditional mean alone. */
void ${name}_start(${name}_state *state, int seed, int noisy);

/* Add a past sample. If its missing term y is not known, give NULL; in Fortran, leave it out. */
void ${name}_remember(${name}_state *state, ${c_parameters}, const double *y);

/* Write the missing term to hold over the next step to y, and move on by one step. */
void ${name}_term(${name}_state *state, ${c_parameters}, double *y);

/* Give the standard normal numbers for the next term, in place of the built-in generator's. */
void ${name}_give_noise(${name}_state *state, const double *white);

/* Both return 0 on success. A file of another closure is refused, and changes nothing. */
int ${name}_save(const ${name}_state *state, const char *path);
int ${name}_restore(${name}_state *state, const char *path);

#ifdef __cplusplus
}
#endif

#endif
