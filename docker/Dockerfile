# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-bddc .
#   docker run --rm -v "$PWD/out:/dolfinx-bddc/out" dolfinx-bddc
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /dolfinx-bddc
COPY pyproject.toml README.md LICENSE ./
COPY dolfinx_bddc dolfinx_bddc
# What the image ships meets our bounds, so pip keeps it. PYTHONPATH, which finds DOLFINx, stays too.
RUN pip install --no-cache-dir ".[demos]"
# Compile now, so that no container has to.
RUN python3 -m dolfinx_bddc
COPY demos demos

CMD ["python3", "demos/elasticity_jagged.py"]
