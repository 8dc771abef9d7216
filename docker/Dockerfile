# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-bddc .
#   docker run --rm -v "$PWD/out:/dolfinx-bddc/out" dolfinx-bddc
FROM dolfinx/dolfinx:v0.11.0

# The source stays out of the working folder, where it would hide the installed and compiled copy.
COPY pyproject.toml README.md LICENSE /usr/src/dolfinx-bddc/
COPY dolfinx_bddc /usr/src/dolfinx-bddc/dolfinx_bddc
# What the image ships meets our bounds, so pip keeps it. PYTHONPATH, which finds DOLFINx, stays too.
RUN pip install --no-cache-dir "/usr/src/dolfinx-bddc[demos]"

WORKDIR /dolfinx-bddc
# Compile now, so that a container does not start by compiling.
RUN python3 -m dolfinx_bddc
COPY demos demos

CMD ["python3", "demos/elasticity_jagged.py"]
