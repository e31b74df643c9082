/* Replay the values that Python stored, with a restart before each step. */
#include "${name}.h"

#include <math.h>
#include <stdio.h>

static int next(FILE *file, double *values, int count) {
    for (int i = 0; i < count; i++)
        if (fscanf(file, "%lf", values + i) != 1) return 0;
    return 1;
}

int main(void) {
    static ${name}_state state;
    static double x[${NAME}_X_SIZE], stepped[${NAME}_X_SIZE], u[${NAME}_U_SIZE + 1];
    static double y[${NAME}_Y_SIZE], expected[${NAME}_Y_SIZE], white[${NAME}_NOISE_SIZE];
    double t, worst = 0.0;
    FILE *file = fopen("${name}_check.txt", "r");
    if (!file) return 2;
    ${name}_start(&state, 0, 1);
    for (int sample = 0; sample < ${NAME}_PAST + ${check_steps}; sample++) {
        if (!(next(file, &t, 1) && next(file, x, ${NAME}_X_SIZE) && next(file, u, ${NAME}_U_SIZE) &&
              next(file, stepped, ${NAME}_X_SIZE) && next(file, white, ${NAME}_NOISE_SIZE) &&
              next(file, expected, ${NAME}_Y_SIZE)))
            return 2;
        if (sample < ${NAME}_PAST) {
            ${name}_remember(&state, ${f_arguments}, expected);
            continue;
        }
        if (${name}_save(&state, "${name}_c.restart")) return 2;
        ${name}_start(&state, 1, 0);
        if (${name}_restore(&state, "${name}_c.restart")) return 2;
        ${name}_give_noise(&state, white);
        ${name}_term(&state, ${f_arguments}, y);
        for (int i = 0; i < ${NAME}_Y_SIZE; i++) {
            double error = fabs(y[i] - expected[i]) / ${check_scale};
            if (isnan(error) || error > worst) worst = error;
        }
    }
    fclose(file);
    printf("C differs from Python by %.1e of the largest term.\n", worst);
    return !(worst <= ${tolerance});
}
