# Written by missingdyn export.
# `make` builds the objects to link, and `make check` compares them with values from Python.
ifeq ($$(origin FC),default)
FC = gfortran
endif
CFLAGS ?= -O2 -std=c99 -Wall -Wextra -pedantic
FFLAGS ?= -O2 -std=f2003 -Wall -Wextra -pedantic

.PHONY: all check check-c check-fortran clean

all: ${name}.o ${name}_module.o

check: check-c check-fortran

check-c: ${name}_check_c
	./${name}_check_c

check-fortran: ${name}_check_f
	./${name}_check_f

${name}.o: ${name}.c ${name}.h ${name}_tables.h
	$$(CC) $$(CFLAGS) -ffp-contract=off -c ${name}.c

${name}_module.o: ${name}_module.f90
	$$(FC) $$(FFLAGS) -c ${name}_module.f90

${name}_check_c: ${name}_check.c ${name}.o
	$$(CC) $$(CFLAGS) $$(LDFLAGS) -o $$@ $$^ -lm

${name}_check_f: ${name}_check.f90 ${name}_module.o ${name}.o
	$$(FC) $$(FFLAGS) $$(filter -fsanitize=%,$$(CFLAGS)) $$(LDFLAGS) -o $$@ $$^ -lm

clean:
	rm -f ${name}.o ${name}_module.o ${name}_module.mod ${name}_check_[cf] ${name}_[cf].restart
