# Each target does all its own set-up. PYTHON picks an interpreter; ARGS go to the script.
ENVIRONMENT = $$(sh .ci/environment)
KERNEL_TESTS = tests/linalg
RANKS = 2

.PHONY: demo test test-ranks test-debian test-arm64 test-image test-oldest campaign lint
.PHONY: benchmark benchmark-jobs check-install clean

demo:
	@python=$(ENVIRONMENT) && "$$python" demos/elasticity_jagged.py $(ARGS)

test:
	@python=$(ENVIRONMENT) && sh .ci/test "$$python" $(ARGS)

test-ranks:
	@python=$(ENVIRONMENT) && OMP_NUM_THREADS=1 MPIEXEC_TIMEOUT=3600 \
		.venv/bin/mpiexec -n $(RANKS) "$$python" -m pytest -q $(ARGS)

test-debian:
	@sh .ci/debian sh .ci/test-debian $(ARGS)

test-arm64:
	@sh .ci/test-arm64 $(KERNEL_TESTS) $(ARGS)

test-image:
	@sh .ci/test-image

test-oldest:
	@sh .ci/test-oldest $(ARGS)

campaign:
	@python=$(ENVIRONMENT) && PYTHONPATH="demos:tests:$$PYTHONPATH" "$$python" -m campaign $(ARGS)

lint:
	@python=$(ENVIRONMENT) && "$$python" -m ruff check . && "$$python" -m ruff format --check . \
		&& "$$python" -m mypy

benchmark-jobs:
	@python=$(ENVIRONMENT) && "$$python" benchmarks/whole_jobs.py $(ARGS)

# ARGS are for the single solves, and leave the whole jobs out.
benchmark: $(if $(ARGS),,benchmark-jobs)
	@python=$(ENVIRONMENT) && "$$python" benchmarks/compare.py $(ARGS)

check-install:
	@python=$(ENVIRONMENT) && sh .ci/check-install "$$python"

clean:
	rm -rf .venv .venv-debian .venv-oldest out
