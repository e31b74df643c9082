/* Compare the unknown terms with the values that Python stored. */
#include "${name}.h"

#include <math.h>
#include <stdio.h>

enum { U = 1 + ${NAME}_X_SIZE, Y = U + ${NAME}_U_SIZE, WIDTH = Y + ${NAME}_Y_SIZE };

int main(void) {
    static double row[WIDTH + 1], y[${NAME}_Y_SIZE + 1];
    double worst = 0.0;
    FILE *file = fopen("${name}_check.txt", "r");
    if (!file) return 2;
    for (int sample = 0; sample < ${check_rows}; sample++) {
        for (int i = 0; i < WIDTH; i++)
            if (fscanf(file, "%lf", row + i) != 1) return 2;
        ${name}_unknown(row[0], row + 1, row + U, y);
        for (int i = 0; i < ${NAME}_Y_SIZE; i++) {
            double error = fabs(y[i] - row[Y + i]) / ${check_scale};
            if (isnan(error) || error > worst) worst = error;
        }
    }
    fclose(file);
    printf("C differs from Python by %.1e of the largest term.\n", worst);
    return !(worst <= ${tolerance});
}
