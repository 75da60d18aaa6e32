VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

# The environment brings its own ROS 2, which must not mix with a sourced one.
unexport AMENT_PREFIX_PATH CMAKE_PREFIX_PATH PYTHONPATH ROS_DISTRO RMW_IMPLEMENTATION
ifdef ROS_DISTRO
unexport LD_LIBRARY_PATH
endif

.PHONY: demo install test test-slow lint bench clean

demo: $(INSTALLED)
	$(BIN)/agile-control fly --world lab

install: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py CMakeLists.txt $(wildcard requirements/* msg/* srv/* action/*)
	scripts/make-venv.sh $(VENV)
	@echo "Installing the libraries and building the ROS 2 messages: a few minutes, once."
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

test: $(INSTALLED)
	$(BIN)/python -m pytest -n $(JOBS) --dist loadfile -m "not slow" $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest -n $(JOBS) --dist loadfile -m slow $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ARGS)

# Flights in runs/ are kept.
clean:
	rm -rf .venv build dist *.egg-info agile_control/msg agile_control/srv agile_control/action agile_control/*.so
